"""The client's end of the control socket."""

import json
import socket
from pathlib import Path
from typing import Any

_PATIENCE = 60.0


class ControlError(Exception):
    """The daemon cannot be reached, or refuses."""


def show(path: Path, table: str) -> list[dict[str, Any]]:
    return _ask(path, {"command": "show", "table": table})


def reload(path: Path) -> None:
    _ask(path, {"command": "reload"})


def clear(path: Path, lsr_id: str | None, soft: bool) -> None:
    _ask(path, {"command": "clear", "lsr_id": lsr_id, "soft": soft})


def _ask(path: Path, request: dict[str, object]) -> list[dict[str, Any]]:
    rows: list[dict[str, Any]] = []
    try:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(_PATIENCE)
            sock.connect(str(path))
            sock.sendall(json.dumps(request).encode() + b"\n")
            with sock.makefile("rb") as replies:
                for reply in map(json.loads, replies):
                    if "error" in reply:
                        raise ControlError(reply["error"])
                    if "ok" in reply:
                        return rows
                    rows += reply["rows"]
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
