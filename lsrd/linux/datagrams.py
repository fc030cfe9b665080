"""Datagram sockets, one for each link: LDP's Hellos, and RSVP on raw IP.

A socket bound to its link hears nothing from interfaces that are not configured, leaves their
Router Alert packets to be forwarded, and is not subject to the limit on groups per socket.
"""

import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial

from lsrd.linux.errors import explained
from lsrd.linux.sockets import Reader, enlarge_receive_buffer
from lsrd.mpls.interfaces import Link, signalling_dscp
from lsrd.wire.address import Address, format_address, pack_address, to_address, unpack_address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.ldp.codes import ALL_ROUTERS, PORT
from lsrd.wire.rsvp.codes import PROTOCOL

_IP_ROUTER_ALERT = 5
_IP_PKTINFO = 8
_PKTINFO = struct.Struct("=i4s4s")

Trouble = Callable[[str, str], None]
"""Hears of a socket error: a short reason, and the detail."""


class _LinkSockets(ABC):
    def __init__(self, trouble: Trouble) -> None:
        self._trouble = trouble
        self._readers: dict[int, Reader] = {}

    def listen_on(self, links: Iterable[Link]) -> None:
        wanted = {link.index: link for link in links}
        for index in self._readers.keys() - wanted.keys():
            self._readers.pop(index).close()
        for index in wanted.keys() - self._readers.keys():
            try:
                sock = self._open(wanted[index])
            except OSError as error:
                self._trouble("socket", f"cannot listen on {wanted[index].name}: {error}")
            else:
                self._readers[index] = Reader(sock, partial(self._read, index), self._failed)

    def _open(self, link: Link) -> socket.socket:
        sock = self._create()
        try:
            sock.setblocking(False)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, link.name.encode())
            enlarge_receive_buffer(sock, 2 << 20)
            self._prepare(sock, link)
        except OSError:
            sock.close()
            raise
        return sock

    def _failed(self, error: OSError) -> None:
        self._trouble("socket", f"cannot receive: {error}")

    def _send(
        self, index: int, data: bytes, to: tuple[str, int], *options: tuple[int, int, bytes]
    ) -> None:
        if reader := self._readers.get(index):
            try:
                reader.socket.sendmsg([data], options, 0, to)
            except OSError as error:
                self._trouble("send_failed", f"a message to {to[0]}: {error}")

    @abstractmethod
    def _create(self) -> socket.socket: ...

    @abstractmethod
    def _prepare(self, sock: socket.socket, link: Link) -> None: ...

    @abstractmethod
    def _read(self, index: int, sock: socket.socket) -> None: ...


class HelloSockets(_LinkSockets):
    def __init__(
        self, received: Callable[[int, Address, Address, bytes], None], trouble: Trouble
    ) -> None:
        """`received` takes the interface, source, destination and payload."""
        super().__init__(trouble)
        self._received = received

    def send(self, link: Link, pdu: bytes) -> None:
        source = _PKTINFO.pack(link.index, pack_address(link.address), bytes(4))
        tos = struct.pack("=i", signalling_dscp(link.satellite) << 2)
        options = (socket.IPPROTO_IP, _IP_PKTINFO, source), (socket.IPPROTO_IP, socket.IP_TOS, tos)
        self._send(link.index, pdu, (format_address(ALL_ROUTERS), PORT), *options)

    def _create(self) -> socket.socket:
        return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def _prepare(self, sock: socket.socket, link: Link) -> None:
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        sock.bind(("0.0.0.0", PORT))
        membership = struct.pack("=4s4si", pack_address(ALL_ROUTERS), bytes(4), link.index)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)

    def _read(self, index: int, sock: socket.socket) -> None:
        data, ancillary, _, (source, _) = sock.recvmsg(0xFFFF, socket.CMSG_SPACE(_PKTINFO.size))
        _, _, destination = _PKTINFO.unpack(ancillary[0][2])
        self._received(index, to_address(source), unpack_address(destination), data)


class RsvpSockets(_LinkSockets):
    def __init__(self, received: Callable[[int, Datagram], None], trouble: Trouble) -> None:
        super().__init__(trouble)
        self._received = received

    def check_privilege(self) -> None:
        with explained("open a raw socket for RSVP", denied="run as root or grant CAP_NET_RAW"):
            self._create().close()

    def send(self, interface: int, next_hop: Address, datagram: Datagram) -> None:
        # With our own IP header, the kernel routes by the address given here, not by the header's.
        self._send(interface, datagram.encode(), (format_address(next_hop), 0))

    def _create(self) -> socket.socket:
        return socket.socket(socket.AF_INET, socket.SOCK_RAW, PROTOCOL)

    def _prepare(self, sock: socket.socket, link: Link) -> None:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
        sock.setsockopt(socket.IPPROTO_IP, _IP_ROUTER_ALERT, 1)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2 << 20)

    def _read(self, index: int, sock: socket.socket) -> None:
        self._received(index, Datagram.decode(sock.recv(0xFFFF)))
