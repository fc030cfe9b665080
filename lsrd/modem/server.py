"""The emulator's process: its key, its socket and its clock."""

import asyncio
import logging
import os
import secrets
import signal
import socket
import stat
import struct
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from random import Random

import uvloop

from lsrd.core.context import Context, Effect, Log
from lsrd.core.units import format_rate
from lsrd.daemon.driver import Driver
from lsrd.daemon.logs import start_logging
from lsrd.linux.errors import HostError, explained
from lsrd.modem.commands import obey
from lsrd.modem.satellite import Satellite, Terminal
from lsrd_remote.channel import Channel, Endpoint, format_endpoint, read_key
from lsrd_remote.frames import Frame, Kind, ProtocolError

log = logging.getLogger("lsrd.modem")

_MOST_STRANGERS = 256


def run(endpoint: Endpoint, key_file: Path, capacity_bps: int, delay: float, loss: float) -> None:
    """Until SIGTERM or SIGINT. Raises HostError, or ValueError for a bad key."""
    start_logging()
    logging.getLogger().setLevel(logging.INFO)
    _make_key(key_file)
    key = read_key(key_file)

    async def main() -> None:
        stop = asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, stop.set)
        async with Emulator(key, capacity_bps, delay, loss).listening(endpoint):
            where, rate = format_endpoint(endpoint), format_rate(capacity_bps)
            log.info("listening on %s: %s, %g ms, %g%% loss", where, rate, delay * 1e3, loss * 100)
            await stop.wait()

    uvloop.run(main())


def _make_key(path: Path) -> None:
    with explained(f"make the key file {path}"), suppress(FileExistsError):
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            print(secrets.token_hex(32), file=file)
        log.info("made a new key in %s; give it to each router", path)


class Emulator:
    def __init__(self, key: bytes, capacity_bps: int, delay: float, loss: float) -> None:
        self._key = key
        self._context = Context(time.monotonic(), Random())
        self._driver = Driver(self._context, _log)
        self._channels: set[Channel] = set()
        self._strangers: dict[Channel, None] = {}
        with self._driver.turn():
            self.sky = Satellite(self._context, capacity_bps, delay, loss)

    @asynccontextmanager
    async def listening(self, endpoint: Endpoint) -> AsyncIterator[None]:
        with explained(f"listen on {format_endpoint(endpoint)}", in_use="is another modem there?"):
            if isinstance(endpoint, Path):
                _require_free(endpoint)
                server = await asyncio.start_unix_server(self._serve, str(endpoint), backlog=1024)
            else:
                server = await asyncio.start_server(self._serve, *endpoint, backlog=1024)
        try:
            yield
        finally:
            server.close()
            for channel in self._channels:
                channel.close("the modem is stopping")
            if isinstance(endpoint, Path):
                with suppress(OSError):
                    os.unlink(endpoint)
            await asyncio.sleep(0)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        channel, terminal = Channel(reader, writer), None

        def handle(frame: Frame) -> None:
            nonlocal terminal
            malformed = None
            with self._driver.turn():
                try:
                    terminal = self._handle(channel, terminal, frame)
                except (ValueError, struct.error) as error:
                    malformed = error
            if malformed:
                raise malformed

        self._channels.add(channel)
        try:
            await self._greet(channel)
            await channel.serve(handle)
        except OSError as error:
            with self._driver.turn():
                if terminal:
                    self._context.info("modem", f"terminal {terminal.bsm_id} is gone: {error}")
                    self.sky.log_off(terminal, channel)
                elif isinstance(error, ProtocolError):
                    self._context.warn_rarely("modem", "refused", f"refused a connection: {error}")
        finally:
            self._channels.discard(channel)
            channel.close()

    async def _greet(self, channel: Channel) -> None:
        if len(self._strangers) >= _MOST_STRANGERS:
            oldest = next(iter(self._strangers))
            del self._strangers[oldest]
            oldest.close()
        self._strangers[channel] = None
        try:
            await channel.greet(self._key, as_modem=True)
        finally:
            self._strangers.pop(channel, None)

    def _handle(self, channel: Channel, terminal: Terminal | None, frame: Frame) -> Terminal | None:
        if frame.kind == Kind.COMMAND:
            channel.send(obey(self.sky, frame))
        elif terminal:
            self.sky.receive(terminal, frame)
        elif frame.kind == Kind.LOGON:
            return self.sky.log_on(channel, frame)
        return terminal


def _require_free(path: Path) -> None:
    """The event loop would take a live modem's socket from it."""
    if os.path.lexists(path) and not stat.S_ISSOCK(path.lstat().st_mode):
        raise HostError(f"{path} exists and is not a socket")
    with socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(str(path)) == 0:
            raise HostError(f"another modem is listening on {path}")


def _log(effect: Effect) -> None:
    assert isinstance(effect, Log)
    log.log(effect.level, "%s", effect.text)
