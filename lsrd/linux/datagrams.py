"""Datagram sockets, one for each link: LDP's Hellos, and RSVP on raw IP.

A socket bound to its link hears nothing from interfaces that are not configured, leaves their
Router Alert packets to be forwarded, and is not subject to the limit on groups per socket. uvloop
has no transport for raw sockets or ancillary data, so both kinds are read through `add_reader`.
"""

import asyncio
import socket
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import suppress

from lsrd.linux.errors import explained
from lsrd.mpls.interfaces import Link, signalling_dscp
from lsrd.wire.address import Address, format_address, pack_address, to_address, unpack_address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.ldp.codes import ALL_ROUTERS, PORT
from lsrd.wire.rsvp.codes import PROTOCOL

_IP_ROUTER_ALERT = 5
_IP_PKTINFO = 8
_SO_RCVBUFFORCE = 33
_PKTINFO = struct.Struct("=i4s4s")
_BURST = 64  # datagrams read before other sockets get a turn

Trouble = Callable[[str, str], None]
"""Hears of a socket error: a short reason, and the detail."""


def enlarge_receive_buffer(sock: socket.socket, octets: int) -> None:
    """Past the system's limit, if we have the privilege."""
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, octets)
    with suppress(PermissionError):
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, octets)


class _LinkSockets(ABC):
    def __init__(self, trouble: Trouble) -> None:
        self._trouble = trouble
        self._sockets: dict[int, socket.socket] = {}

    def listen_on(self, links: Iterable[Link]) -> None:
        loop, wanted = asyncio.get_running_loop(), {link.index: link for link in links}
        for index in self._sockets.keys() - wanted.keys():
            with self._sockets.pop(index) as sock:
                loop.remove_reader(sock.fileno())
        for index in wanted.keys() - self._sockets.keys():
            try:
                self._sockets[index] = sock = self._open(wanted[index])
            except OSError as error:
                self._trouble("socket", f"cannot listen on {wanted[index].name}: {error}")
            else:
                loop.add_reader(sock.fileno(), self._drain, index, sock)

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

    def _drain(self, index: int, sock: socket.socket) -> None:
        for _ in range(_BURST):
            if self._sockets.get(index) is not sock:
                return
            try:
                self._read(index, sock)
            except BlockingIOError:
                return
            except OSError as error:
                self._trouble("socket", f"cannot receive: {error}")
                return

    def _send(
        self, index: int, data: bytes, to: tuple[str, int], *options: tuple[int, int, bytes]
    ) -> None:
        if sock := self._sockets.get(index):
            try:
                sock.sendmsg([data], options, 0, to)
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


def forwards_ip(interface: str) -> bool:
    """Linux hands a transit Path to a Router Alert socket only on its way to being forwarded."""
    try:
        with open(f"/proc/sys/net/ipv4/conf/{interface}/forwarding") as setting:
            return setting.read().strip() != "0"
    except OSError:
        return True
