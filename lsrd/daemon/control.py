"""The daemon's end of the control socket.

A client sends one line of JSON. It gets back any number of `{"rows": [...]}` lines, then either
`{"ok": true}` or `{"error": "..."}`, and the connection closes.
"""

import asyncio
import itertools
import json
import os
import socket
import stat
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from lsrd.core.agenda import SLICE
from lsrd.core.units import suggest
from lsrd.daemon.config import ConfigError
from lsrd.daemon.driver import Driver
from lsrd.daemon.router import Router
from lsrd.daemon.tables import TABLES
from lsrd.daemon.tunnels import RunTimeTunnels
from lsrd.linux.errors import HostError, explained
from lsrd.wire.address import parse_address

_PATIENCE = 60.0


class _RequestError(Exception):
    pass


class ControlServer:
    def __init__(
        self,
        router: Router,
        driver: Driver,
        reload: Callable[[], Awaitable[None]],
        reloading: asyncio.Lock,
    ) -> None:
        self._router = router
        self._driver = driver
        self._reload = reload
        self._reloading = reloading
        self._path = Path(router.config.control.socket).absolute()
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
                sock.bind(self._router.config.control.socket)
            finally:
                os.umask(mask)
            sock.listen()
            self._socket = sock

    async def serve(self) -> None:
        self._server = await asyncio.start_unix_server(self._serve, sock=self._socket)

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
                probe.connect(self._router.config.control.socket)
            except ConnectionRefusedError:
                self._path.unlink()
                return
        raise HostError(f"control.socket: another daemon is running on {self._path}")

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            try:
                await self._obey(await _read_request(reader), writer)
            except (_RequestError, ConfigError, HostError) as error:
                await _reply(writer, {"error": str(error)})
            else:
                await _reply(writer, {"ok": True})
        except OSError:  # The client left, or stopped reading.
            writer.transport.abort()
        finally:
            writer.close()

    async def _obey(self, request: dict[str, object], writer: asyncio.StreamWriter) -> None:
        if request.get("command") == "reload":
            await self._reload()
            return
        if request.get("command") == "clear":
            self._clear(request.get("lsr_id"), bool(request.get("soft")))
            return
        if request.get("command") == "tunnel":
            async with self._reloading:
                self._edit_tunnel(request.get("action"), request.get("tunnel"))
            return
        if request.get("command") != "show":
            raise _RequestError(f'unknown command "{request.get("command")}"')
        name = str(request.get("table"))
        if name not in TABLES:
            raise _RequestError(f'unknown table "{name}"; {suggest(name, TABLES)}')
        rows = TABLES[name](self._router)
        while True:
            batch = None
            with self._driver.turn():
                batch = list(itertools.islice(rows, SLICE))
            if batch is None:
                raise _RequestError("internal error; see the daemon's log")
            if not batch:
                return
            await _reply(writer, {"rows": batch})
            await asyncio.sleep(0)

    def _edit_tunnel(self, action: object, table: object) -> None:
        if not isinstance(table, dict) or action not in ("add", "change", "remove"):
            raise _RequestError(
                'a tunnel needs an action, "add", "change" or "remove", and its keys'
            )
        if not self._router.running:
            raise _RequestError("lsrd is stopping")
        tunnels, refusal = RunTimeTunnels(self._router), "internal error; see the daemon's log"
        with self._driver.turn():
            try:
                if action == "remove":
                    tunnels.remove(table.get("name"))
                else:
                    (tunnels.add if action == "add" else tunnels.change)(table)
                refusal = ""
            except ConfigError as error:
                refusal = str(error)
        if refusal:
            raise _RequestError(refusal)

    def _clear(self, name: object, soft: bool) -> None:
        try:
            lsr_id = None if name is None else parse_address(name)
        except ValueError as error:
            raise _RequestError(str(error)) from None
        if lsr_id is not None and lsr_id not in self._router.ldp.neighbors:
            raise _RequestError(f"{name} is not an LDP neighbour; `lsrd show neighbors` lists them")
        with self._driver.turn():
            self._router.ldp.clear(lsr_id, soft)


async def _read_request(reader: asyncio.StreamReader) -> dict[str, object]:
    try:
        async with asyncio.timeout(_PATIENCE):
            request = json.loads(await reader.readline())
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        raise _RequestError("a request is one JSON object on one line")
    return request


async def _reply(writer: asyncio.StreamWriter, reply: dict[str, object]) -> None:
    if writer.is_closing():
        raise ConnectionResetError
    writer.write(json.dumps(reply).encode() + b"\n")
    async with asyncio.timeout(_PATIENCE):
        await writer.drain()
