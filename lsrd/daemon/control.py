"""The daemon's end of the control socket.

A client sends one line of JSON. It gets back any number of `{"rows": [...]}` lines, then either
`{"ok": true}` or `{"error": "..."}`, and the connection closes.
"""

import asyncio
import json
import os
import socket
import stat
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from pathlib import Path

from lsrd.linux.errors import HostError, explained

Answer = Callable[[dict[str, object]], AsyncGenerator[list[dict[str, object]], None]]

_PATIENCE = 60.0
_MOST_CLIENTS = 128
_LONGEST_REQUEST = 1 << 20


class RequestError(Exception):
    pass


class ControlServer:
    def __init__(self, path: str, answer: Answer, refused: Callable[[str, str, str], None]) -> None:
        self._answer = answer
        self._refused = refused
        self._clients = 0
        self._name = path  # A socket's address is short, so it is used as it was given.
        self._path = Path(path).absolute()
        self._server: asyncio.Server | None = None
        self._socket: socket.socket | None = None

    def bind(self) -> None:
        """Take the path. Clients can connect from now on, and wait until `serve`."""
        with explained(
            f"create the control socket {self._path}",
            denied="set control.socket to a path that this user can write",
        ):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._remove_stale()
            sock = socket.socket(socket.AF_UNIX)
            mask = os.umask(0o177)  # The owner's alone from its first moment.
            try:
                sock.bind(self._name)
            finally:
                os.umask(mask)
            sock.listen()
            self._socket = sock

    async def serve(self) -> None:
        self._server = await asyncio.start_unix_server(
            self._serve, sock=self._socket, limit=_LONGEST_REQUEST
        )

    def close(self) -> None:
        if self._server:
            self._server.close()
        if self._socket:
            with suppress(OSError):
                self._path.unlink()

    def _remove_stale(self) -> None:
        if not os.path.lexists(self._path):
            return
        if not stat.S_ISSOCK(self._path.lstat().st_mode):
            raise HostError(f"control.socket: {self._path} exists and is not a socket")
        with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as probe:
            try:
                probe.connect(self._name)
            except ConnectionRefusedError:
                self._path.unlink()
                return
        raise HostError(f"control.socket: another daemon is running on {self._path}")

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients += 1
        try:
            try:
                async with aclosing(self._answer(await self._read(reader))) as batches:
                    async for rows in batches:
                        await _reply(writer, {"rows": rows})
            except RequestError as error:
                await _reply(writer, {"error": str(error)})
            else:
                await _reply(writer, {"ok": True})
        except OSError:  # The client left, or stopped reading.
            writer.transport.abort()
        finally:
            self._clients -= 1
            writer.close()

    async def _read(self, reader: asyncio.StreamReader) -> dict[str, object]:
        if self._clients > _MOST_CLIENTS:
            raise self._refusal("connections", f"more than {_MOST_CLIENTS} clients are connected")
        try:
            async with asyncio.timeout(_PATIENCE):
                line = await reader.readline()
        except ValueError:
            raise self._refusal("request_size", "a request may have at most 1 MiB") from None
        with suppress(ValueError, RecursionError):
            if isinstance(request := json.loads(line), dict):
                return request
        raise RequestError("a request is one JSON object on one line")

    def _refusal(self, limit: str, why: str) -> RequestError:
        self._refused("control", f"limit_{limit}", why)
        return RequestError(why)


async def _reply(writer: asyncio.StreamWriter, reply: dict[str, object]) -> None:
    if writer.is_closing():
        raise ConnectionResetError
    writer.write(json.dumps(reply).encode() + b"\n")
    async with asyncio.timeout(_PATIENCE):
        await writer.drain()
