"""Frames over a stream, between two ends that hold the same key.

Each end opens with a HELLO that has a fresh nonce. Every later frame is followed by a tag over its
number and its octets, under a key made from both nonces and the direction. So a frame cannot be
forged, replayed, reordered or reflected. Nothing is encrypted.
"""

import asyncio
import hmac
import itertools
import secrets
import struct
from collections.abc import Callable
from ipaddress import ip_address
from pathlib import Path

from lsrd_remote.frames import (
    HEADER,
    LONGEST_BODY,
    NONCE_SIZE,
    TAG_SIZE,
    Frame,
    Kind,
    ProtocolError,
    body_length,
)

DEFAULT_PORT = 9647
DEFAULT_ENDPOINT = f"127.0.0.1:{DEFAULT_PORT}"

Endpoint = Path | tuple[str, int]

_SHORTEST_KEY, _LONGEST_KEY = 16, 4096
_LONGEST_FIRST_BODY = 4096  # before the peer has shown that it holds the key
_KEEPALIVE, _SILENCE = 1.0, 5.0
_CONGESTED, _STALLED = 1 << 20, 32 << 20  # octets that wait to be written


def parse_endpoint(value: object) -> Endpoint:
    text = str(value).strip()
    if "/" in text and "\0" not in text and len(text.encode()) <= 107:
        return Path(text)
    host, _, port = text.rpartition(":")
    try:
        if 0 < int(port) <= 0xFFFF:
            return str(ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))), int(
                port
            )
    except ValueError:
        pass
    example = f'an address and a port, like "{DEFAULT_ENDPOINT}", or a path, like "./sky.sock"'
    raise ValueError(f'cannot use "{value}"; write {example}')


def format_endpoint(endpoint: Endpoint) -> str:
    return str(endpoint) if isinstance(endpoint, Path) else f"{endpoint[0]}:{endpoint[1]}"


def read_key(path: object) -> bytes:
    """Raises ValueError with the cause."""
    try:
        with Path(str(path)).open("rb") as file:
            key = file.read(_LONGEST_KEY + 1).strip()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from None
    if not _SHORTEST_KEY <= len(key) <= _LONGEST_KEY:
        raise ValueError(f"the key in {path} must have {_SHORTEST_KEY} to {_LONGEST_KEY} octets")
    return key


class Channel:
    """Whatever goes wrong on it raises OSError."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer
        self._loop = asyncio.get_running_loop()
        self._sending_key = self._receiving_key = b""
        self._sent, self._received = itertools.count(), itertools.count()
        self._longest = _LONGEST_FIRST_BODY
        self._heard_at = self._loop.time()
        self._timer = self._loop.call_later(_KEEPALIVE, self._tick)

    @classmethod
    async def connect(cls, endpoint: Endpoint, key: bytes) -> "Channel":
        try:
            async with asyncio.timeout(_SILENCE):
                if isinstance(endpoint, Path):
                    channel = cls(*await asyncio.open_unix_connection(str(endpoint)))
                else:
                    channel = cls(*await asyncio.open_connection(*endpoint))
        except OSError as error:
            cause = error.strerror or "no answer"
            raise ConnectionError(f"no modem at {format_endpoint(endpoint)}: {cause}") from None
        try:
            await channel.greet(key, as_modem=False)
        except BaseException:
            channel.close()
            raise
        return channel

    async def greet(self, key: bytes, as_modem: bool) -> None:
        """Returns once the peer has shown that it holds the key."""
        own = secrets.token_bytes(NONCE_SIZE)
        self._writer.write(Frame(Kind.HELLO, own).encode())
        hello = Frame.decode(await self._read_frame())
        if hello.kind != Kind.HELLO or len(hello.body) != NONCE_SIZE:
            raise ProtocolError("the peer did not begin with a HELLO")
        nonces = hello.body + own if as_modem else own + hello.body
        keys = [hmac.digest(key, name + nonces, "sha256") for name in (b"to modem", b"from modem")]
        self._sending_key, self._receiving_key = reversed(keys) if as_modem else keys
        self.send(Frame(Kind.KEEPALIVE))
        await self.receive()
        self._longest = LONGEST_BODY

    @property
    def congested(self) -> bool:
        """If so, packets should be dropped, to leave room for the C-plane."""
        return self._writer.is_closing() or self._backlog() > _CONGESTED

    def send(self, frame: Frame) -> None:
        if self._writer.is_closing():
            return
        data = frame.encode()
        self._writer.write(data + _tag(self._sending_key, next(self._sent), data))
        if self._backlog() > _STALLED:
            self.close("the peer has stopped reading")

    async def receive(self) -> Frame:
        data = await self._read_frame()
        expected = _tag(self._receiving_key, next(self._received), data)
        if not hmac.compare_digest(await self._read(TAG_SIZE), expected):
            raise ProtocolError("authentication failed: the two ends' keys must be the same")
        self._heard_at = self._loop.time()
        return Frame.decode(data)

    async def serve(self, handle: Callable[[Frame], None]) -> None:
        """Until it fails. `handle` may let a decoder's error through."""
        for number in itertools.count(1):
            frame = await self.receive()
            try:
                handle(frame)
            except (ValueError, struct.error):
                raise ProtocolError(f"a frame of type {frame.kind:#04x} is malformed") from None
            if not number % 64:  # Reading does not yield while there is more to read.
                await asyncio.sleep(0)

    def close(self, why: str = "the connection is closed") -> None:
        self._timer.cancel()
        if self._reader.exception() is None:
            self._reader.set_exception(ConnectionError(why))
        if not self._writer.is_closing():
            (self._writer.transport.abort if self._backlog() else self._writer.close)()

    def _backlog(self) -> int:
        return self._writer.transport.get_write_buffer_size()

    async def _read_frame(self) -> bytes:
        header = await self._read(HEADER.size)
        return header + await self._read(body_length(header, self._longest))

    async def _read(self, octets: int) -> bytes:
        try:
            return await self._reader.readexactly(octets)
        except asyncio.IncompleteReadError:
            raise ConnectionError("the peer closed the connection") from None

    def _tick(self) -> None:
        self._timer = self._loop.call_later(_KEEPALIVE, self._tick)
        if self._loop.time() - self._heard_at > _SILENCE:
            self.close(f"the peer was silent for {_SILENCE:g} s")
        elif self._sending_key:
            self.send(Frame(Kind.KEEPALIVE))


def _tag(key: bytes, number: int, data: bytes) -> bytes:
    return hmac.digest(key, number.to_bytes(8) + data, "sha256")[:TAG_SIZE]
