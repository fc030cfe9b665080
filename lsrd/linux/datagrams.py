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
from lsrd.linux.sockets import Reader, attach_filter, enlarge_receive_buffer, enlarge_send_buffer
from lsrd.mpls.interfaces import Link
from lsrd.wire.address import Address, format_address, pack_address, to_address, unpack_address
from lsrd.wire.ipv4 import Datagram, fragments
from lsrd.wire.ldp.codes import ALL_ROUTERS, ALL_ROUTERS_IPV6, PORT
from lsrd.wire.rsvp.codes import PROTOCOL

_IP_ROUTER_ALERT = 5
_RETURN = 0x06
_IP_PKTINFO = 8
_IP_MULTICAST_ALL, _IPV6_MULTICAST_ALL = 49, 29
_PKTINFO = struct.Struct("=i4s4s")
_IPV6_PKTINFO = struct.Struct("=16si")
_INT = struct.Struct("=i")

Trouble = Callable[[str, str], None]
"""Hears of a socket error: a short reason, and the detail."""


class _LinkSockets(ABC):
    def __init__(self, trouble: Trouble) -> None:
        self._trouble = trouble
        self._readers: dict[int, Reader] = {}

    def listen_on(self, links: Iterable[Link | None]) -> None:
        """None stands for a socket that is bound to no link, and has the index 0."""
        wanted = {link.index if link else 0: link for link in links}
        for index in self._readers.keys() - wanted.keys():
            self._readers.pop(index).close()
        for index in wanted.keys() - self._readers.keys():
            try:
                sock = self._open(wanted[index])
            except OSError as error:
                name = link.name if (link := wanted[index]) else "all links"
                self._trouble("socket", f"cannot listen on {name}: {error}")
            else:
                self._readers[index] = Reader(sock, partial(self._read, index), self._failed)

    def _open(self, link: Link | None) -> socket.socket:
        sock = self._create()
        try:
            sock.setblocking(False)
            if link:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, link.name.encode())
            enlarge_receive_buffer(sock, 8 << 20)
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
    def _prepare(self, sock: socket.socket, link: Link | None) -> None: ...

    @abstractmethod
    def _read(self, index: int, sock: socket.socket) -> None: ...


Hear = Callable[[int, Address, Address, bytes, int], None]
"""Takes a Hello's interface, source, destination, payload and hop limit."""


class HelloSockets(_LinkSockets):
    """A targeted Hello comes to its link's socket if that has one, and else to the unbound one."""

    def __init__(self, received: Hear, trouble: Trouble) -> None:
        super().__init__(trouble)
        self._received = received

    def send(self, index: int, pdu: bytes, source: Address, to: Address, dscp: int) -> None:
        origin = (socket.IPPROTO_IP, _IP_PKTINFO, _PKTINFO.pack(index, pack_address(source), b""))
        tos = (socket.IPPROTO_IP, socket.IP_TOS, _INT.pack(dscp << 2))
        self._send(index, pdu, (format_address(to), PORT), origin, tos)

    def _create(self) -> socket.socket:
        return socket.socket(socket.AF_INET, socket.SOCK_DGRAM)

    def _prepare(self, sock: socket.socket, link: Link | None) -> None:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
        sock.setsockopt(socket.IPPROTO_IP, _IP_MULTICAST_ALL, 0)
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, 255)
        sock.bind(("0.0.0.0", PORT))
        if link:
            membership = struct.pack("=4s4si", pack_address(ALL_ROUTERS), bytes(4), link.index)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)

    def _read(self, index: int, sock: socket.socket) -> None:
        data, ancillary, _, (source, _) = sock.recvmsg(0xFFFF, socket.CMSG_SPACE(_PKTINFO.size))
        _, _, destination = _PKTINFO.unpack(ancillary[0][2])
        sender = unpack_address(socket.inet_aton(source))
        self._received(index, sender, unpack_address(destination), data, 255)


class Ipv6HelloSockets(HelloSockets):
    def send(self, index: int, pdu: bytes, source: Address, to: Address, dscp: int) -> None:
        origin = _IPV6_PKTINFO.pack(pack_address(source), index)
        options = ((socket.IPV6_PKTINFO, origin), (socket.IPV6_TCLASS, _INT.pack(dscp << 2)))
        ancillary = ((socket.IPPROTO_IPV6, *option) for option in options)
        self._send(index, pdu, (format_address(to), PORT), *ancillary)

    def _create(self) -> socket.socket:
        return socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)

    def _prepare(self, sock: socket.socket, link: Link | None) -> None:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        for option, value in (
            (socket.IPV6_V6ONLY, 1),
            (socket.IPV6_RECVPKTINFO, 1),
            (socket.IPV6_RECVHOPLIMIT, 1),
            (socket.IPV6_MULTICAST_LOOP, 0),
            (_IPV6_MULTICAST_ALL, 0),
            (socket.IPV6_MULTICAST_HOPS, 255),
            (socket.IPV6_UNICAST_HOPS, 255),
        ):
            sock.setsockopt(socket.IPPROTO_IPV6, option, value)
        sock.bind(("::", PORT))
        if link:
            membership = _IPV6_PKTINFO.pack(pack_address(ALL_ROUTERS_IPV6), link.index)
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, membership)

    def _read(self, index: int, sock: socket.socket) -> None:
        data, ancillary, _, (source, *_) = sock.recvmsg(0xFFFF, 128)
        given = {kind: value for _, kind, value in ancillary}
        destination, _ = _IPV6_PKTINFO.unpack(given[socket.IPV6_PKTINFO])
        (hop_limit,) = _INT.unpack(given[socket.IPV6_HOPLIMIT])
        sender = to_address(source.partition("%")[0])
        self._received(index, sender, unpack_address(destination), data, hop_limit)


class RsvpSockets(_LinkSockets):
    def __init__(self, received: Callable[[int, Datagram], None], trouble: Trouble) -> None:
        super().__init__(trouble)
        self._received = received
        self._mtus: dict[int, int] = {}
        self._identification = 0

    def listen_on(self, links: Iterable[Link | None]) -> None:
        given = [link for link in links if link]
        self._mtus = {link.index: link.mtu for link in given}
        super().listen_on([*given, None] if given else ())

    def check_privilege(self) -> None:
        with explained("open a raw socket for RSVP", denied="run as root or grant CAP_NET_RAW"):
            self._create().close()

    def send(self, interface: int, next_hop: Address, datagram: Datagram) -> None:
        # With our own IP header, the kernel routes by the address given here, not by the header's.
        # Nor does it fragment.
        self._identification = self._identification % 0xFFFF + 1
        packet, mtu = datagram.encode(self._identification), self._mtus.get(interface, 1500)
        for piece in fragments(packet, mtu) if len(packet) > mtu else (packet,):
            self._send(interface, piece, (format_address(next_hop), 0))

    def _create(self) -> socket.socket:
        return socket.socket(socket.AF_INET, socket.SOCK_RAW, PROTOCOL)

    def _prepare(self, sock: socket.socket, link: Link | None) -> None:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
        enlarge_send_buffer(sock, 8 << 20)
        if link:
            sock.setsockopt(socket.IPPROTO_IP, _IP_ROUTER_ALERT, 1)
        else:  # This one only sends, by the routes.
            attach_filter(sock, [(_RETURN, 0, 0, 0)])

    def _read(self, index: int, sock: socket.socket) -> None:
        self._received(index, Datagram.decode(sock.recv(0xFFFF)))
