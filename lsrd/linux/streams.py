"""The TCP connections of LDP sessions.

What they hear waits in one line, which is served for a few milliseconds at a time. So neither one
peer's table nor a thousand peers at once can keep a timer waiting.
"""

import asyncio
import errno
import os
import socket
import time
from collections import deque
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager, suppress
from functools import partial
from typing import Protocol, cast

from lsrd.core.units import Secret
from lsrd.linux import tcp
from lsrd.linux.errors import explained
from lsrd.linux.sockets import SOCKET_FAMILIES
from lsrd.wire.address import IPV4_FAMILY, Address, family, format_address, to_address
from lsrd.wire.ldp.codes import PORT
from lsrd.wire.ldp.message import Handshake

_READ_OCTETS, _PIECE = 1 << 16, 1 << 12
_MOST_UNSENT = 16 << 20  # Answers to a peer that writes but never reads.
_CLOSE_TIME = 3.0
_BUDGET = 0.005


class Listener(Protocol):
    def accepted(self, address: Address, handshake: Handshake) -> int: ...
    def connected(self, connection: int) -> None: ...
    def received(self, connection: int, data: bytes) -> None: ...
    def set_writable(self, connection: int, writable: bool) -> None: ...
    def disconnected(self, connection: int, reason: str) -> None: ...


def _reason(error: BaseException | None) -> str:
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error or "the peer closed the connection")


class Streams:
    def __init__(
        self,
        listener: Listener,
        turn: Callable[[], AbstractContextManager[None]],
        trouble: Callable[[str, str], None],
    ) -> None:
        """The listener is called only inside `turn()`."""
        self.listener = listener
        self.turn = turn
        self.buffer = memoryview(bytearray(_READ_OCTETS))
        self.open: dict[int, asyncio.Transport] = {}
        self.closing: set[asyncio.BaseTransport] = set()
        self._trouble = trouble
        self._loop = asyncio.get_running_loop()
        self._line: deque[_Connection] = deque()
        self._connecting: dict[int, asyncio.Task[None]] = {}
        self._servers: dict[int, tuple[asyncio.Server, socket.socket]] = {}

    async def listen(self, kind: int) -> None:
        if kind in self._servers:
            return
        with explained(
            f"listen on TCP port {PORT} for LDP",
            denied="run as root or grant CAP_NET_BIND_SERVICE",
            in_use="stop the other LDP daemon, such as FRR's ldpd or another lsrd",
        ):
            sock = socket.socket(SOCKET_FAMILIES[kind])
            try:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                if kind != IPV4_FAMILY:
                    sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 1)
                tcp.keep_handshakes(sock)
                sock.bind(("", PORT))
                accept = partial(_Connection, self, None)
                server = await self._loop.create_server(accept, sock=sock, backlog=4096)
            except OSError:
                sock.close()
                raise
        self._servers[kind] = server, sock

    def listen_only_in(self, families: Collection[int]) -> None:
        for kind in self._servers.keys() - set(families):
            self._servers.pop(kind)[0].close()

    def mark_handshakes(self, dscp: int) -> None:
        for _, sock in self._servers.values():
            tcp.set_header(sock, dscp)

    def set_password(self, remote: Address, password: Secret | None) -> None:
        if server := self._servers.get(family(remote)):
            try:
                tcp.set_password(server[1], remote, password)
            except OSError as error:
                remedy = "that needs CONFIG_TCP_MD5SIG, and room in net.core.optmem_max"
                self._trouble("md5", f"cannot set a password ({_reason(error)}); {remedy}")

    def connect(
        self,
        connection: int,
        local: Address,
        remote: Address,
        dscp: int,
        least_ttl: int,
        password: Secret | None,
    ) -> None:
        def prepare(sock: socket.socket) -> None:
            tcp.set_header(sock, dscp, least_ttl)
            if password:
                tcp.set_password(sock, remote, password)

        attempt = self._connect(connection, local, format_address(remote), prepare)
        self._connecting[connection] = asyncio.create_task(attempt)

    def mark(self, connection: int, dscp: int, least_ttl: int) -> None:
        if transport := self.open.get(connection):
            with suppress(OSError):
                tcp.set_header(transport.get_extra_info("socket"), dscp, least_ttl)

    def write(self, connection: int, data: bytes) -> None:
        if (transport := self.open.get(connection)) and not transport.is_closing():
            transport.write(data)
            if transport.get_write_buffer_size() > _MOST_UNSENT:
                transport.abort()

    def disconnect(self, connection: int) -> None:
        if attempt := self._connecting.pop(connection, None):
            attempt.cancel()
        if (transport := self.open.pop(connection, None)) and not transport.is_closing():
            self.closing.add(transport)
            transport.close()
            self._loop.call_later(_CLOSE_TIME, transport.abort)

    def join_line(self, connection: "_Connection") -> None:
        if not self._line:
            self._loop.call_soon(self._serve)
        self._line.append(connection)

    def _serve(self) -> None:
        deadline = time.monotonic() + _BUDGET
        while self._line and time.monotonic() < deadline:
            if self._line[0].take_turn():
                self._line.rotate(-1)
            else:
                self._line.popleft()
        if self._line:
            self._loop.call_soon(self._serve)

    async def _connect(
        self, connection: int, own: Address, remote: str, prepare: Callable[[socket.socket], None]
    ) -> None:
        local, sock = format_address(own), None
        try:
            kind = SOCKET_FAMILIES[family(own)]
            sock = socket.socket(kind, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            prepare(sock)
            sock.bind((local, 0))
            await self._loop.sock_connect(sock, (remote, PORT))
            owned, sock = sock, None
            await self._loop.create_connection(partial(_Connection, self, connection), sock=owned)
        except OSError as error:
            missing = error.errno == errno.EADDRNOTAVAIL
            reason = f"our transport address {local} is on no interface" if missing else None
            with self.turn():
                self.listener.disconnected(connection, reason or f"{remote}: {_reason(error)}")
        finally:
            self._connecting.pop(connection, None)
            if sock:
                sock.close()


class _Connection(asyncio.BufferedProtocol):
    def __init__(self, streams: Streams, connection: int | None) -> None:
        self._streams = streams
        self._id = connection or 0
        self._news: deque[Callable[[], None]] = deque()
        self._paused = False

    def take_turn(self) -> bool:
        """Pass on one piece of news. True if there is more."""
        with self._streams.turn():
            self._news[0]()
        self._news.popleft()
        if self._paused and not self._news and not self._transport.is_closing():
            self._paused = False
            self._transport.resume_reading()
        return bool(self._news)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        if (remote := transport.get_extra_info("peername")) is None:  # Reset before we could look.
            transport.close()
        elif self._id:
            self._streams.open[self._id] = self._transport
            self._add(partial(self._streams.listener.connected, self._id))
        else:
            handshake = tcp.read_handshake(transport.get_extra_info("socket"))
            self._add(partial(self._accepted, remote[0].partition("%")[0], handshake))

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._streams.buffer

    def buffer_updated(self, nbytes: int) -> None:
        for start in range(0, nbytes, _PIECE):
            piece = bytes(self._streams.buffer[start : min(start + _PIECE, nbytes)])
            self._add(partial(self._received, piece))
        if len(self._news) > 2 and not self._transport.is_closing():
            self._paused = True
            self._transport.pause_reading()

    def pause_writing(self) -> None:
        with self._streams.turn():
            self._streams.listener.set_writable(self._id, False)

    def resume_writing(self) -> None:
        with self._streams.turn():
            self._streams.listener.set_writable(self._id, True)

    def connection_lost(self, exc: Exception | None) -> None:
        self._streams.closing.discard(self._transport)
        self._add(partial(self._lost, _reason(exc)))

    def _add(self, news: Callable[[], None]) -> None:
        self._news.append(news)
        if len(self._news) == 1:
            self._streams.join_line(self)

    def _accepted(self, remote: str, handshake: Handshake) -> None:
        self._id = self._streams.listener.accepted(to_address(remote), handshake)
        self._streams.open[self._id] = self._transport

    def _received(self, data: bytes) -> None:
        self._streams.listener.received(self._id, data)

    def _lost(self, reason: str) -> None:
        self._streams.open.pop(self._id, None)
        self._streams.listener.disconnected(self._id, reason)
