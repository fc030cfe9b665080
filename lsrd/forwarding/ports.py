"""The packet sockets of the Python switch."""

import socket
from collections.abc import Callable

from lsrd.forwarding.hairpin import FAR, NEAR
from lsrd.forwarding.model import Adjacency
from lsrd.linux.sockets import Reader, attach_filter, enlarge_receive_buffer
from lsrd.wire.mpls import ETHERTYPE_IPV4

Handler = Callable[[bytes], None]

_PACKET_TYPE = 0xFFFF_F000 + 4  # SKF_AD_OFF + SKF_AD_PKTTYPE
_LONGEST_FRAME = 0xFFFF + 14
_TO_FAR, _TO_NEAR = (end.mac + bytes(6) + ETHERTYPE_IPV4.to_bytes(2) for end in (FAR, NEAR))


class Ports:
    def __init__(self, near: int, far: int) -> None:
        self._near, self._far = near, far
        self._readers: dict[tuple[int, int], Reader] = {}
        self._writers: dict[int, socket.socket] = {}

    def listen(self, interface: int, ethertype: int, packet_type: int, handle: Handler) -> None:
        """Hear the frames of one type, such as those addressed to this host."""
        sock = _open()
        try:
            only = ((0x20, 0, 0, _PACKET_TYPE), (0x15, 0, 1, packet_type))  # ld, jeq
            attach_filter(sock, (*only, (0x06, 0, 0, _LONGEST_FRAME), (0x06, 0, 0, 0)))
            enlarge_receive_buffer(sock, 1 << 20)
            sock.bind((socket.if_indextoname(interface), ethertype))
        except OSError:
            sock.close()
            raise
        self._readers[interface, ethertype] = Reader(sock, lambda s: handle(s.recv(_LONGEST_FRAME)))

    def stop_listening(self, interface: int, ethertype: int) -> None:
        if reader := self._readers.pop((interface, ethertype), None):
            reader.close()

    def forget(self, interface: int) -> None:
        """It no longer exists."""
        if sock := self._writers.pop(interface, None):
            sock.close()

    def close(self) -> None:
        for key in list(self._readers):
            self.stop_listening(*key)
        for interface in list(self._writers):
            self.forget(interface)

    def transmit(self, adjacency: Adjacency, ethertype: int, packet: bytes) -> bool:
        return self._send(adjacency.interface, adjacency.header + ethertype.to_bytes(2) + packet)

    def route(self, packet: bytes, steer: bool) -> bool:
        if steer:
            return self._send(self._near, _TO_FAR + packet)
        return self._send(self._far, _TO_NEAR + packet)

    def _send(self, interface: int, frame: bytes) -> bool:
        try:
            if (sock := self._writers.get(interface)) is None:
                name = socket.if_indextoname(interface)
                sock = _open()
                sock.bind((name, 0))
                self._writers[interface] = sock
            sock.send(frame)
        except OSError:
            return False
        return True


def _open() -> socket.socket:
    return socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
