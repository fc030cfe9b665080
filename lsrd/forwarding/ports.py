"""The packet sockets of the Python switch."""

import socket
from collections.abc import Callable, Sequence

from lsrd.forwarding.hairpin import FAR, NEAR
from lsrd.forwarding.model import Adjacency
from lsrd.linux.sockets import Reader, attach_filter, enlarge_receive_buffer, enlarge_send_buffer
from lsrd.wire import ip, udp
from lsrd.wire.address import Address, unpack_address
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_MPLS, QID_PRIORITY, QID_SOURCE

Handler = Callable[[bytes], None]

_PACKET_TYPE = 0xFFFF_F000 + 4  # SKF_AD_OFF + SKF_AD_PKTTYPE
_LONGEST_FRAME = 0xFFFF + 14


class Ports:
    def __init__(self, near: int, far: int) -> None:
        self._near, self._far = near, far
        self._readers: dict[tuple[int, int], Reader] = {}
        self._writers: dict[int, socket.socket] = {}
        self._qids: dict[int, int] = {}  # what each writer's priority stands for

    def listen(self, interface: int, ethertype: int, packet_type: int, handle: Handler) -> None:
        """Hear the frames of one type, such as those addressed to this host."""
        only = ((0x20, 0, 0, _PACKET_TYPE), (0x15, 0, 1, packet_type))  # ld, jeq
        self._listen(interface, ethertype, only, handle)

    def listen_for_echoes(self, interface: int, handle: Handler) -> None:
        """Hear IPv4 for this host's link address and for 127.0.0.0/8."""
        ours = ((0x20, 0, 0, _PACKET_TYPE), (0x15, 0, 3, socket.PACKET_HOST))
        self._listen(
            interface, ETHERTYPE_IPV4, (*ours, (0x30, 0, 0, 30), (0x15, 0, 1, 127)), handle
        )

    def _listen(
        self,
        interface: int,
        ethertype: int,
        only: Sequence[tuple[int, int, int, int]],
        handle: Handler,
    ) -> None:
        """`only` ends by going on to accept a frame, or by skipping one step to refuse it."""
        self.stop_listening(interface, ethertype)
        sock = _open()
        try:
            attach_filter(sock, (*only, (0x06, 0, 0, _LONGEST_FRAME), (0x06, 0, 0, 0)))
            enlarge_receive_buffer(sock, 1 << 20)
            sock.bind((socket.if_indextoname(interface), ethertype))
        except OSError:
            sock.close()
            raise
        self._readers[interface, ethertype] = Reader(sock, lambda s: handle(s.recv(_LONGEST_FRAME)))

    def listen_udp(self, interface: int, handle: Callable[[Address, bytes], None]) -> None:
        """Hear MPLS in UDP. This takes the place of MPLS frames, and is stopped as they are."""

        def read(sock: socket.socket) -> None:
            packet, (source, _) = sock.recvfrom(_LONGEST_FRAME)
            handle(unpack_address(socket.inet_aton(source)), packet)

        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
        try:
            name = socket.if_indextoname(interface).encode()
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name)
            enlarge_receive_buffer(sock, 1 << 20)
            sock.bind(("0.0.0.0", udp.PORT))
        except OSError:
            sock.close()
            raise
        self._readers[interface, ETHERTYPE_MPLS] = Reader(sock, read)

    def stop_listening(self, interface: int, ethertype: int) -> None:
        if reader := self._readers.pop((interface, ethertype), None):
            reader.close()

    def forget(self, interface: int) -> None:
        """It no longer exists."""
        if sock := self._writers.pop(interface, None):
            del self._qids[interface]
            sock.close()

    def close(self) -> None:
        for key in list(self._readers):
            self.stop_listening(*key)
        for interface in list(self._writers):
            self.forget(interface)

    def transmit(self, adjacency: Adjacency, ethertype: int, packet: bytes, qid: int) -> bool:
        header = adjacency.header
        if qid and adjacency.tagged:
            header = header[:6] + QID_SOURCE + qid.to_bytes(2)
        return self._send(adjacency.interface, header + ethertype.to_bytes(2) + packet, qid)

    def route(self, packet: bytes, steer: bool) -> bool:
        rest = bytes(6) + ip.ethertype(packet).to_bytes(2) + packet
        return (
            self._send(self._near, FAR.mac + rest)
            if steer
            else self._send(self._far, NEAR.mac + rest)
        )

    def _send(self, interface: int, frame: bytes, qid: int = 0) -> bool:
        try:
            if (sock := self._writers.get(interface)) is None:
                name = socket.if_indextoname(interface)
                sock = _open()
                sock.bind((name, 0))
                # What waits in a full queue counts against this, and must not hold up the others.
                enlarge_send_buffer(sock, 16 << 20)
                self._writers[interface], self._qids[interface] = sock, 0
            if qid != self._qids[interface]:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, qid and QID_PRIORITY + qid)
                self._qids[interface] = qid
            sock.send(frame)
        except OSError:
            return False
        return True


def _open() -> socket.socket:
    return socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
