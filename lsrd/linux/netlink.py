"""Netlink's framing, and requests to rtnetlink, which answers before `send` returns."""

import os
import socket
import struct
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from typing import NamedTuple

NLM_F_DUMP_INTR = 0x10
NLM_F_REPLACE, NLM_F_EXCL, NLM_F_DUMP, NLM_F_CREATE, NLM_F_APPEND = (
    0x100,
    0x200,
    0x300,
    0x400,
    0x800,
)
NEW = NLM_F_CREATE | NLM_F_EXCL

HEADER = struct.Struct("=IHHII")
READ_OCTETS = 1 << 16

_NLMSG_ERROR, _NLMSG_DONE = 2, 3
_NLM_F_REQUEST, _NLM_F_ACK = 0x1, 0x4
_ATTRIBUTE = struct.Struct("=HH")
_U32 = struct.Struct("=I")
SOL_NETLINK, _NETLINK_GET_STRICT_CHK = 270, 12
_BATCH = 128  # The receive buffer has room for an error about each.


class Message(NamedTuple):
    kind: int
    flags: int
    body: bytes


def open_socket(protocol: int = socket.NETLINK_ROUTE) -> socket.socket:
    return socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK, protocol)


def encode(kind: int, flags: int, body: bytes) -> bytes:
    return HEADER.pack(HEADER.size + len(body), kind, _NLM_F_REQUEST | flags, 1, 0) + body


def attribute(kind: int, value: bytes | int | str) -> bytes:
    if not isinstance(value, bytes):
        value = _U32.pack(value) if isinstance(value, int) else value.encode() + b"\0"
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + bytes(-len(value) % 4)


def split(data: bytes) -> Iterator[Message]:
    offset = 0
    while offset + HEADER.size <= len(data):
        length, kind, flags, _, _ = HEADER.unpack_from(data, offset)
        yield Message(kind, flags, data[offset + HEADER.size : offset + length])
        offset += max(length + 3 & ~3, HEADER.size)


def read_attributes(body: bytes, offset: int) -> dict[int, bytes]:
    found = {}
    while offset + _ATTRIBUTE.size <= len(body):
        length, kind = _ATTRIBUTE.unpack_from(body, offset)
        found[kind & 0x3FFF] = body[offset + _ATTRIBUTE.size : offset + length]
        offset += max(length + 3 & ~3, _ATTRIBUTE.size)
    return found


def read_u32(value: bytes | None) -> int:
    return int(_U32.unpack(value)[0]) if value else 0


def is_last(message: Message) -> bool:
    """Whether it ends an answer. Raises OSError if that is a refusal."""
    if message.kind not in (_NLMSG_DONE, _NLMSG_ERROR):
        return False
    if code := -struct.unpack_from("=i", message.body)[0]:
        raise OSError(code, os.strerror(code))
    return True


class Requests:
    def __init__(self, protocol: int = socket.NETLINK_ROUTE) -> None:
        self._socket = open_socket(protocol)

    def close(self) -> None:
        self._socket.close()

    def ask(self, kind: int, body: bytes, flags: int = 0) -> list[bytes]:
        """The bodies of the answers. Raises OSError for a refusal."""
        self._socket.send(encode(kind, flags | _NLM_F_ACK, body))
        bodies: list[bytes] = []
        while True:
            for message in split(self._socket.recv(READ_OCTETS)):
                if is_last(message):
                    return bodies
                bodies.append(message.body)

    def dump_selected(self, kind: int, body: bytes) -> list[bytes]:
        """The kernel leaves out what `body` does not ask for, unless it is older than 4.20."""
        with closing(Requests()) as strict:
            with suppress(OSError):
                strict._socket.setsockopt(SOL_NETLINK, _NETLINK_GET_STRICT_CHK, 1)
            try:
                return strict.ask(kind, body, NLM_F_DUMP)
            except FileNotFoundError:
                return []

    def tell(self, messages: Sequence[bytes]) -> list[OSError]:
        """Send many encoded requests at once. Returns the refusals."""
        errors = []
        for start in range(0, len(messages), _BATCH):
            self._socket.send(b"".join(messages[start : start + _BATCH]))
            while True:
                try:
                    is_last(next(split(self._socket.recv(READ_OCTETS))))
                except BlockingIOError:
                    break
                except OSError as error:
                    errors.append(error)
        return errors
