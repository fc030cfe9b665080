"""A scripted LDP neighbour, which shares no code with lsrd's codec and does little while timing."""

import select
import socket
import struct
import time
from collections.abc import Iterator, Sequence

HELLO, INITIALIZATION, KEEPALIVE, ADDRESS = 0x100, 0x200, 0x201, 0x300
MAPPING, REQUEST, WITHDRAW, RELEASE = 0x400, 0x401, 0x402, 0x403
PORT = 646

_IP_PKTINFO = 8


def tlv(kind: int, value: bytes) -> bytes:
    return struct.pack("!HH", kind, len(value)) + value


def message(kind: int, *tlvs: bytes) -> bytes:
    return tlv(kind, struct.pack("!I", 1) + b"".join(tlvs))


def fec(host: str) -> bytes:
    return tlv(0x100, b"\x02\x00\x01\x20" + socket.inet_aton(host))


def label(value: int) -> bytes:
    return tlv(0x200, struct.pack("!I", value))


def messages_in(stream: bytearray) -> Iterator[tuple[int, bytes]]:
    """The type and body of each message of each whole PDU. Those PDUs are removed."""
    while len(stream) >= 4 and len(stream) >= (end := 4 + int.from_bytes(stream[2:4])):
        pdu, at = bytes(stream[:end]), 10
        del stream[:end]
        while at < end:
            kind, length = struct.unpack_from("!HH", pdu, at)
            yield kind, pdu[at + 4 : at + 4 + length]
            at += 4 + length


class Speaker:
    """Its one address is its LSR ID and its transport address too."""

    def __init__(self, address: str, router_id: str, on_demand: bool = False) -> None:
        self.address = address
        self._own = socket.inet_aton(address)
        self.hello = self.pdus([message(HELLO, tlv(0x400, struct.pack("!HH", 15, 0)))])
        parameters = struct.pack(
            "!HHBBH4sH", 1, 180, on_demand << 7, 0, 4096, socket.inet_aton(router_id), 0
        )
        self.opening = self.pdus([message(INITIALIZATION, tlv(0x500, parameters))])
        self.greeting = self.pdus(
            [message(KEEPALIVE), message(ADDRESS, tlv(0x101, b"\0\1" + self._own))]
        )

    def pdus(self, messages: Sequence[bytes]) -> bytes:
        bodies = (b"".join(messages[at : at + 100]) for at in range(0, len(messages), 100))
        return b"".join(tlv(1, self._own + bytes(2) + body) for body in bodies)

    def say_hello(self, sock: socket.socket, interface: int) -> None:
        source = (socket.IPPROTO_IP, _IP_PKTINFO, struct.pack("=i4s4x", interface, self._own))
        sock.sendmsg([self.hello], [source], 0, ("224.0.0.2", PORT))

    def new_socket(self) -> socket.socket:
        sock = socket.socket()
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        sock.bind((self.address, 0))
        return sock


def time_of(sock: socket.socket, kind: int, count: int, octets: int = 0) -> float:
    """When that many such messages had come. Nothing is parsed until `octets` have."""
    chunks: list[tuple[float, bytes]] = []
    stream, total, seen = bytearray(), 0, 0
    while True:
        if not (data := sock.recv(1 << 20)):
            raise ConnectionError("the router closed the session")
        chunks.append((time.monotonic(), data))
        total += len(data)
        while total >= octets and chunks and (octets == 0 or not _more_comes(sock)):
            octets = 0
            when, data = chunks.pop(0)
            stream += data
            seen += sum(found == kind for found, _ in messages_in(stream))
            if seen >= count:
                return when


def _more_comes(sock: socket.socket) -> bool:
    return bool(select.select([sock], [], [], 0.2)[0])
