"""The link addresses of next hops, from the kernel's neighbour table.

Labelled packets pass that table by, so the kernel would let its entries go stale and then drop
them. We ask it to confirm those that do. An address once learned is kept until another is.
"""

import asyncio
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

from lsrd.linux import netlink
from lsrd.linux.netlink import Requests, attribute
from lsrd.linux.sockets import Reader, enlarge_receive_buffer
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import pack_address, unpack_address

_RTM_NEWNEIGH, _RTM_GETNEIGH = 28, 30
_GROUP = 1 << 2
_NEIGHBOUR = struct.Struct("=B3xiHBB")
_NDA_DST, _NDA_LLADDR = 1, 2
_NTF_USE = 0x01
_NUD_STALE, _NUD_FAILED = 0x04, 0x20
_PERIOD = 3.0
_REVIVED_FOR = 10.0


class Neighbours:
    def __init__(self, requests: Requests, resolved: Callable[[NextHop, bytes], None]) -> None:
        self._requests = requests
        self._resolved = resolved
        self._watched: set[NextHop] = set()
        self._doubtful: set[NextHop] = set()
        self._revived: dict[NextHop, tuple[bytes, float]] = {}
        self._loop = asyncio.get_running_loop()
        sock = netlink.open_socket()
        sock.bind((0, _GROUP))
        enlarge_receive_buffer(sock, 1 << 20)
        # After an overrun, anything may have changed.
        self._reader = Reader(sock, self._read, lambda _: self._doubtful.update(self._watched))
        self._timer = self._loop.call_later(_PERIOD, self._confirm)

    def close(self) -> None:
        self._timer.cancel()
        self._reader.close()

    def watch(self, hop: NextHop) -> bytes | None:
        self._watched.add(hop)
        return self._check(hop)

    def forget(self, hop: NextHop) -> None:
        self._watched.discard(hop)
        self._doubtful.discard(hop)

    def revive(self, hop: NextHop, mac: bytes) -> None:
        """For a while, have the kernel go on sending to a next hop that is gone.

        It holds back a packet whose next hop is unresolved, so the engine could not turn it aside.
        """
        self._revived[hop] = mac, self._loop.time() + _REVIVED_FOR
        self._restore(hop, mac)

    def _restore(self, hop: NextHop, mac: bytes) -> None:
        """As a stale entry, which any news of the neighbour overrides, and which goes by itself."""
        with suppress(OSError):
            if _read_entry(self._requests.ask(_RTM_GETNEIGH, _entry(hop))[0])[1]:
                return
        with suppress(OSError):
            entry = _entry(hop, state=_NUD_STALE) + attribute(_NDA_LLADDR, mac)
            self._requests.ask(_RTM_NEWNEIGH, entry, netlink.NLM_F_CREATE)

    def _check(self, hop: NextHop) -> bytes | None:
        try:
            _, mac, doubtful = _read_entry(self._requests.ask(_RTM_GETNEIGH, _entry(hop))[0])
        except OSError:
            mac, doubtful = None, True
        (self._doubtful.add if doubtful else self._doubtful.discard)(hop)
        if doubtful:  # Never otherwise: this would strip a permanent entry of its permanence.
            with suppress(OSError):
                self._requests.ask(_RTM_NEWNEIGH, _entry(hop, _NTF_USE), netlink.NLM_F_CREATE)
        return mac

    def _confirm(self) -> None:
        self._timer = self._loop.call_later(_PERIOD, self._confirm)
        self._revived = {h: r for h, r in self._revived.items() if r[1] > self._loop.time()}
        for hop in list(self._doubtful):
            if hop in self._watched and (mac := self._check(hop)):
                self._resolved(hop, mac)

    def _read(self, sock: socket.socket) -> None:
        for message in netlink.split(sock.recv(netlink.READ_OCTETS)):
            hop, mac, doubtful = _read_entry(message.body)
            if hop in self._revived and (not mac or message.kind != _RTM_NEWNEIGH):
                self._restore(hop, self._revived[hop][0])
            if hop in self._watched:
                if doubtful or message.kind != _RTM_NEWNEIGH:
                    self._doubtful.add(hop)
                if mac:
                    self._resolved(hop, mac)


def _entry(hop: NextHop, flags: int = 0, state: int = 0) -> bytes:
    assert hop.gateway is not None
    address = pack_address(hop.gateway)
    family = socket.AF_INET if len(address) == 4 else socket.AF_INET6
    return _NEIGHBOUR.pack(family, hop.interface, state, flags, 0) + attribute(_NDA_DST, address)


def _read_entry(body: bytes) -> tuple[NextHop, bytes | None, bool]:
    _, index, state, _, _ = _NEIGHBOUR.unpack_from(body)
    attributes = netlink.read_attributes(body, _NEIGHBOUR.size)
    address, mac = attributes.get(_NDA_DST), attributes.get(_NDA_LLADDR, b"")
    hop = NextHop(index, unpack_address(address) if address else None)
    return hop, mac if len(mac) == 6 else None, state in (0, _NUD_STALE, _NUD_FAILED)
