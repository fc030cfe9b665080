"""The client of a running daemon. This module is public API.

>>> router = Client("/run/lsrd/lsrd.sock")
>>> router.add_tunnel("video", to="198.19.0.3", bandwidth="2Mbit/s")
>>> router.show("lsps")[0]["state"]
'pending'
"""

import json
import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from lsrd.core.defaults import DEFAULT_SOCKET

__all__ = ["Client", "ControlError"]

_PATIENCE = 60.0


class ControlError(Exception):
    """The daemon cannot be reached, or refuses. A refused request has changed nothing."""


class Client:
    """Each call makes a connection of its own, and may raise ControlError."""

    def __init__(self, path: str | os.PathLike[str] | None = None) -> None:
        self._path = Path(path or os.environ.get("LSRD_SOCKET") or DEFAULT_SOCKET)

    def show(self, table: str) -> list[dict[str, Any]]:
        """The rows of `lsrd show TABLE --json`."""
        return self._ask(command="show", table=table)

    def reload(self) -> None:
        self._ask(command="reload")

    def clear(self, lsr_id: str | None = None, *, soft: bool = False) -> None:
        self._ask(command="clear", lsr_id=lsr_id, soft=soft)

    def add_tunnel(self, name: str, /, **keys: object) -> None:
        """With the keys and values of a `[[tunnel]]` table. It returns before the LSP is up."""
        self._ask(command="tunnel", action="add", tunnel=keys | {"name": name})

    def change_tunnel(self, name: str, /, **keys: object) -> None:
        """Other keys stay as they are. None gives a key its default."""
        self._ask(command="tunnel", action="change", tunnel=keys | {"name": name})

    def remove_tunnel(self, name: str, /) -> None:
        self._ask(command="tunnel", action="remove", tunnel={"name": name})

    def events(self, *sources: str, level: str = "info") -> Iterator[dict[str, Any]]:
        """The objects of `lsrd events --json`, as they come. The first says that it follows."""
        return ask(self._path, {"command": "events", "level": level, "sources": sources})

    def _ask(self, **request: object) -> list[dict[str, Any]]:
        return list(ask(self._path, request))


def ask(
    path: Path, request: dict[str, object], patience: float | None = _PATIENCE
) -> Iterator[dict[str, Any]]:
    """The rows of any request, as they come. Not public."""
    try:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(patience)
            sock.connect(str(path))
            with suppress(ConnectionError):  # It has refused already, and said why.
                sock.sendall(json.dumps(request, default=str).encode() + b"\n")
            with sock.makefile("rb") as replies:
                for reply in map(json.loads, replies):
                    if "error" in reply:
                        raise ControlError(reply["error"])
                    if "ok" in reply:
                        return
                    yield from reply["rows"]
    except (FileNotFoundError, ConnectionRefusedError):
        hint = "start it with `lsrd run`, or name its control.socket with --socket"
        raise ControlError(f"no daemon is listening on {path}; {hint}") from None
    except PermissionError:
        raise ControlError(f"{path} is for its owner alone; run as the daemon's user") from None
    except OSError as error:
        raise ControlError(f"cannot talk to the daemon on {path}: {error}") from None
    except (ValueError, KeyError, TypeError):
        raise ControlError(f"what listens on {path} is not lsrd") from None
    raise ControlError(f"the daemon on {path} stopped before it had answered")
