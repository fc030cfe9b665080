"""The TCP connections of LDP sessions."""

import asyncio
import errno
import os
import socket
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from typing import Protocol, cast

from lsrd.linux.errors import explained
from lsrd.wire.address import Address, format_address, to_address
from lsrd.wire.ldp.codes import PORT

_READ_OCTETS = 1 << 14
_MOST_UNSENT = 16 << 20  # Answers to a peer that writes but never reads.
_CLOSE_TIME = 3.0


class Listener(Protocol):
    def accepted(self, address: Address) -> int: ...
    def connected(self, connection: int) -> None: ...
    def received(self, connection: int, data: bytes) -> None: ...
    def set_writable(self, connection: int, writable: bool) -> None: ...
    def disconnected(self, connection: int, reason: str) -> None: ...


def _set_header(sock: socket.socket, dscp: int) -> None:
    # FRR asks for GTSM (RFC 6720), and drops segments that start with a lower TTL.
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)


def _reason(error: BaseException | None) -> str:
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return str(error or "the peer closed the connection")


class Streams:
    def __init__(
        self, listener: Listener, turn: Callable[[], AbstractContextManager[None]]
    ) -> None:
        """The listener is called only inside `turn()`."""
        self.listener = listener
        self.turn = turn
        self.buffer = memoryview(bytearray(_READ_OCTETS))
        self.open: dict[int, asyncio.Transport] = {}
        self.closing: set[asyncio.BaseTransport] = set()
        self._connecting: dict[int, asyncio.Task[None]] = {}
        self._server: asyncio.Server | None = None
        self._socket: socket.socket | None = None

    async def listen(self) -> None:
        if self._server:
            return
        sock = socket.socket()
        with explained(
            f"listen on TCP port {PORT} for LDP",
            denied="run as root or grant CAP_NET_BIND_SERVICE",
            in_use="stop the other LDP daemon, such as FRR's ldpd or another lsrd",
        ):
            try:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
                sock.bind(("0.0.0.0", PORT))
                self._server = await asyncio.get_running_loop().create_server(
                    lambda: _Connection(self, None), sock=sock, backlog=1024
                )
            except OSError:
                sock.close()
                raise
        self._socket = sock

    def stop_listening(self) -> None:
        if self._server:
            self._server.close()
            self._server = self._socket = None

    def mark_handshakes(self, dscp: int) -> None:
        if self._socket:
            _set_header(self._socket, dscp)

    def connect(self, connection: int, local: Address, remote: Address, dscp: int) -> None:
        attempt = self._connect(connection, format_address(local), format_address(remote), dscp)
        self._connecting[connection] = asyncio.create_task(attempt)

    def mark(self, connection: int, dscp: int) -> None:
        if transport := self.open.get(connection):
            with suppress(OSError):
                _set_header(transport.get_extra_info("socket"), dscp)

    def write(self, connection: int, data: bytes) -> None:
        if (transport := self.open.get(connection)) and not transport.is_closing():
            transport.write(data)
            if transport.get_write_buffer_size() > _MOST_UNSENT:
                transport.abort()

    def disconnect(self, connection: int) -> None:
        if attempt := self._connecting.pop(connection, None):
            attempt.cancel()
        if transport := self.open.pop(connection, None):
            self.closing.add(transport)
            transport.close()
            asyncio.get_running_loop().call_later(_CLOSE_TIME, transport.abort)

    async def _connect(self, connection: int, local: str, remote: str, dscp: int) -> None:
        loop, sock = asyncio.get_running_loop(), None
        try:
            sock = socket.socket(socket.AF_INET, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
            _set_header(sock, dscp)
            sock.bind((local, 0))
            await loop.sock_connect(sock, (remote, PORT))
            owned, sock = sock, None
            await loop.create_connection(lambda: _Connection(self, connection), sock=owned)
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
        self._incoming = connection is None
        self._id = connection or 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        streams, self._transport = self._streams, cast(asyncio.Transport, transport)
        remote = transport.get_extra_info("peername")
        with streams.turn():
            if remote is None:  # Reset before we could look.
                transport.close()
            elif self._incoming:
                self._id = streams.listener.accepted(to_address(remote[0]))
                streams.open[self._id] = self._transport
            else:
                streams.open[self._id] = self._transport
                streams.listener.connected(self._id)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._streams.buffer

    def buffer_updated(self, nbytes: int) -> None:
        with self._streams.turn():
            self._streams.listener.received(self._id, bytes(self._streams.buffer[:nbytes]))
        if nbytes == _READ_OCTETS and not self._transport.is_closing():
            # uvloop would go on reading a busy socket; a table must not keep Hellos waiting.
            self._transport.pause_reading()
            asyncio.get_running_loop().call_soon(self._resume_reading)

    def _resume_reading(self) -> None:
        if not self._transport.is_closing():
            self._transport.resume_reading()

    def pause_writing(self) -> None:
        with self._streams.turn():
            self._streams.listener.set_writable(self._id, False)

    def resume_writing(self) -> None:
        with self._streams.turn():
            self._streams.listener.set_writable(self._id, True)

    def connection_lost(self, exc: Exception | None) -> None:
        self._streams.closing.discard(self._transport)
        self._streams.open.pop(self._id, None)
        with self._streams.turn():
            self._streams.listener.disconnected(self._id, _reason(exc))
