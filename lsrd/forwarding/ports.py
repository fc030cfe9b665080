"""The sockets of the Python switch."""

import socket
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from lsrd.forwarding.hairpin import FAR, NEAR, to_link
from lsrd.forwarding.model import NO_ADDRESS, Adjacency
from lsrd.linux.sockets import Reader, attach_filter, enlarge_receive_buffer, enlarge_send_buffer
from lsrd.wire import ip, udp
from lsrd.wire.address import Address, format_address, unpack_address
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_MPLS, QID_PRIORITY, QID_SOURCE

Handler = Callable[[bytes], None]

_PACKET_TYPE = 0xFFFF_F000 + 4  # SKF_AD_OFF + SKF_AD_PKTTYPE
_DESTINATION = 0xFFF0_0000 + 16  # SKF_NET_OFF, and where an IPv4 header has it
_LONGEST_FRAME = 0xFFFF + 256
_SOL_PACKET, _PACKET_VNET_HDR = 263, 15
_MARK = int.from_bytes(b"lsrd")  # The eBPF programs clear it, and leave the packet alone.


class _Writer:
    """A link with no header takes a packet's EtherType from the socket. Others need none."""

    def __init__(self, interface: int, ethertype: int, marked: bool) -> None:
        with _closed_on_error(_open()) as sock:
            attach_filter(sock, [(0x06, 0, 0, 0)])
            sock.bind((socket.if_indextoname(interface), ethertype))
            # What waits in a full queue counts against this, and must not hold up the others.
            enlarge_send_buffer(sock, 16 << 20)
            if marked:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, _MARK)
        self.socket = sock
        self._qid = 0  # what its priority stands for

    def send(self, frame: bytes, qid: int) -> None:
        if qid != self._qid:
            self.socket.setsockopt(
                socket.SOL_SOCKET, socket.SO_PRIORITY, qid and QID_PRIORITY + qid
            )
            self._qid = qid
        self.socket.send(frame)


class Ports:
    def __init__(self, near: int, far: int, marked: bool) -> None:
        """`marked` is for beside the eBPF programs."""
        self._near, self._far = near, far
        self._marked = marked
        self._readers: dict[tuple[int, int], Reader] = {}
        self._writers: dict[tuple[int, int, bool], _Writer] = {}
        self._raw: dict[bool, socket.socket] = {}

    def listen(
        self, interface: int, ethertype: int, kind: int, handle: Handler, offloads: bool = False
    ) -> None:
        """Hear the frames of one kind, such as those addressed to this host, unless we do.

        With `offloads`, each comes behind a virtio header.
        """
        only = ((0x20, 0, 0, _PACKET_TYPE), (0x15, 0, 1, kind))  # ld, jeq
        self._listen(interface, ethertype, only, handle, offloads)

    def listen_for_echoes(self, interface: int, handle: Handler) -> None:
        """Hear IPv4 for this host's link address and for 127.0.0.0/8."""
        ours = ((0x20, 0, 0, _PACKET_TYPE), (0x15, 0, 3, socket.PACKET_HOST))
        only = (*ours, (0x30, 0, 0, _DESTINATION), (0x15, 0, 1, 127))
        self._listen(interface, ETHERTYPE_IPV4, only, handle, False)

    def _listen(
        self,
        interface: int,
        ethertype: int,
        only: Sequence[tuple[int, int, int, int]],
        handle: Handler,
        offloads: bool,
    ) -> None:
        """`only` ends by going on to accept a frame, or by skipping one step to refuse it."""
        if (interface, ethertype) in self._readers:
            return
        with _closed_on_error(_open()) as sock:
            attach_filter(sock, (*only, (0x06, 0, 0, _LONGEST_FRAME), (0x06, 0, 0, 0)))
            sock.setsockopt(_SOL_PACKET, _PACKET_VNET_HDR, offloads)
            enlarge_receive_buffer(sock, 1 << 20)
            sock.bind((socket.if_indextoname(interface), ethertype))
        self._readers[interface, ethertype] = Reader(sock, lambda s: handle(s.recv(_LONGEST_FRAME)))

    def listen_udp(self, interface: int, handle: Callable[[Address, bytes], None]) -> None:
        """Hear MPLS in UDP. This takes the place of MPLS frames, and is stopped as they are."""

        def read(sock: socket.socket) -> None:
            packet, (source, _) = sock.recvfrom(_LONGEST_FRAME)
            handle(unpack_address(socket.inet_aton(source)), packet)

        if (interface, ETHERTYPE_MPLS) in self._readers:
            return
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with _closed_on_error(socket.socket(socket.AF_INET, kind)) as sock:
            name = socket.if_indextoname(interface).encode()
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
            enlarge_receive_buffer(sock, 1 << 20)
            try:
                sock.bind(("0.0.0.0", udp.PORT))
            except OSError as error:
                raise OSError(error.errno, f"UDP port {udp.PORT}: {error.strerror}") from None
        self._readers[interface, ETHERTYPE_MPLS] = Reader(sock, read)

    def stop_listening(self, interface: int, ethertype: int) -> None:
        if reader := self._readers.pop((interface, ethertype), None):
            reader.close()

    def forget(self, interface: int) -> None:
        """It no longer exists."""
        for key in [key for key in self._writers if key[0] == interface]:
            self._writers.pop(key).socket.close()

    def close(self) -> None:
        for key in list(self._readers):
            self.stop_listening(*key)
        for sock in (*(each.socket for each in self._writers.values()), *self._raw.values()):
            sock.close()

    def transmit(self, adjacency: Adjacency, ethertype: int, packet: bytes, qid: int) -> bool:
        header = adjacency.header
        if qid and adjacency.tagged:
            header = header[:6] + QID_SOURCE + qid.to_bytes(2)
        frame = packet if adjacency.bare else header + ethertype.to_bytes(2) + packet
        marked = self._marked and ethertype != ETHERTYPE_MPLS
        return self._send(adjacency.interface, frame, ethertype * adjacency.bare, qid, marked)

    def deliver(self, interface: int, packet: bytes, steer: bool) -> bool:
        if not (self._marked or steer):
            return self.hand_back(packet)
        addresses = to_link(interface, NO_ADDRESS) if self._marked else FAR.mac + NO_ADDRESS
        return self._cross(self._near, addresses, ip.ethertype(packet), packet)

    def hand_back(self, packet: bytes) -> bool:
        return self._cross(self._far, NEAR.mac + NO_ADDRESS, ip.ethertype(packet), packet)

    def give_back(self, interface: int, source: bytes, packet: bytes) -> None:
        """A labelled packet that a program has passed up is for the kernel's own MPLS."""
        self._cross(self._near, to_link(interface, source), ETHERTYPE_MPLS, packet, marked=True)

    def originate(self, packet: bytes) -> bool:
        is_ipv6 = ip.is_ipv6(packet)
        try:
            if is_ipv6 not in self._raw:
                family = socket.AF_INET6 if is_ipv6 else socket.AF_INET
                kind = socket.SOCK_RAW | socket.SOCK_NONBLOCK
                self._raw[is_ipv6] = socket.socket(family, kind, socket.IPPROTO_RAW)
            self._raw[is_ipv6].sendto(packet, (format_address(ip.destination(packet)), 0))
        except OSError:
            return False
        return True

    def _cross(
        self, end: int, addresses: bytes, ethertype: int, packet: bytes, marked: bool = False
    ) -> bool:
        return self._send(end, addresses + ethertype.to_bytes(2) + packet, 0, 0, marked)

    def _send(self, interface: int, frame: bytes, ethertype: int, qid: int, marked: bool) -> bool:
        try:
            if (writer := self._writers.get(key := (interface, ethertype, marked))) is None:
                writer = self._writers[key] = _Writer(*key)
            writer.send(frame, qid)
        except OSError:
            return False
        return True


def _open() -> socket.socket:
    return socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)


@contextmanager
def _closed_on_error(sock: socket.socket) -> Iterator[socket.socket]:
    try:
        yield sock
    except OSError:
        sock.close()
        raise
