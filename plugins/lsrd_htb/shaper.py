"""The tc objects of one interface. Every method blocks, and all must be called from one thread.

    4c53:      the qdisc
    4c53:ffff  the link, at the capacity
    4c53:QID   each queue, at its rate, borrowing what the others leave
    4c53:fffe  whatever no queue takes, as while lsrd starts

An LSP's packets name their class by their priority. Filters sort the others.

The root is added only where there is none, and deleted only by its handle. The kernel checks both,
so not even a race can cost someone else their qdisc.
"""

import errno
import socket
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from ipaddress import IPv4Address, IPv6Address
from itertools import product

from pyroute2 import IPRoute, NetlinkError

from lsrd.sisap import QID_PRIORITY, BsmId, QueueModifyRequest, QueueOpenRequest
from lsrd_htb.watch import ROOT, Watch

Request = QueueOpenRequest | QueueModifyRequest

_QDISC, _LINK, _UNSORTED = QID_PRIORITY, QID_PRIORITY | 0xFFFF, QID_PRIORITY | 0xFFFE
_ALL, _IPV4, _ARP, _IPV6 = 0x0003, 0x0800, 0x0806, 0x86DD
_ANYTHING = ["0x0/0x0+0"]
_SIGNALLING_RANK, _ARP_RANK, _IPV6_RANK, _FIRST_DSCP_RANK, _LAST_RANK = 1, 2, 3, 100, 200
_SLOWEST, _FASTEST = 1000, 32_000_000_000  # bit/s: what the kernel's fields hold
_ETHERNET_HEADER = 14
_SMALLEST_BUFFER, _LARGEST_BUFFER = 32, 4096  # packets
_BITS_A_SLOT = 24_000  # So a buffer holds half a second of full-sized packets.
_NTF_USE, _NUD_VALID = 0x01, 0xDE


class RootTakenError(OSError):
    """The interface has a root qdisc of someone else's."""


@contextmanager
def _explained(action: str) -> Iterator[None]:
    try:
        yield
    except NetlinkError as error:
        remedies = {
            errno.EPERM: "; that needs CAP_NET_ADMIN",
            errno.ENOENT: "; the kernel needs sch_htb and cls_u32",
        }
        raise OSError(f"cannot {action}: {error.args[1]}{remedies.get(error.code, '')}") from None


class Shaper:
    def __init__(self, interface: str) -> None:
        self._name = interface
        self._capacity_bps = 0
        self._filters: dict[int, list[int]] = {}  # by QID: their ranks
        self._netlink = IPRoute()
        self._index = 0
        self._watch: Watch | None = None

    def close(self) -> None:
        self._remove_root()
        self._netlink.close()
        if self._watch:
            self._watch.close()

    def build(self, capacity_bps: int, queues: Iterable[Request]) -> None:
        """Make everything afresh, in place of what is left of this run's or a killed one's."""
        self._follow_interface()
        self._filters.clear()
        self._remove_root()
        with _explained(f"shape {self._name}"):
            self._add_root()
            self.set_capacity(capacity_bps)
            self._set_class(_UNSORTED, _LINK, 0, _FASTEST, 1)
        for request in queues:
            self.set_queue(request, new=True)

    def was_touched(self) -> bool:
        """Whether someone else has changed any of it since the last call, or since `build`."""
        return bool(self._watch and self._watch.heard())

    def has_root(self) -> bool:
        """An interface that goes takes its qdisc along, with no word to the watch."""
        try:
            return bool(self._netlink.link("get", index=self._index)[0].get("IFLA_QDISC") == "htb")
        except NetlinkError:
            return False

    def set_capacity(self, capacity_bps: int) -> None:
        self._capacity_bps = capacity_bps
        self._set_class(_LINK, _QDISC, capacity_bps, capacity_bps, 0)

    def set_queue(self, request: Request, new: bool) -> None:
        handle, label, rate = _QDISC | request.qid, request.ip_queue_label, request.qidspec.rate_bps
        urgent = label in ("signalling", "ef")
        # EF goes first, so it needs a limit (RFC 3246, 2.8): one with room for its headers.
        ceiling = 2 * rate if label == "ef" else _FASTEST
        slots = min(
            max((rate or self._capacity_bps) // _BITS_A_SLOT, _SMALLEST_BUFFER), _LARGEST_BUFFER
        )
        limit = _LARGEST_BUFFER if label == "signalling" else slots
        with _explained(f"set the class of QID {request.qid}"):
            self._set_class(handle, _LINK, rate, ceiling, 0 if urgent else 1)
            self._netlink.tc("replace", "pfifo", self._index, 0, parent=handle, limit=limit)
            if new:
                self._add_filters(request)

    def remove_queue(self, qid: int) -> None:
        for rank in self._filters.pop(qid, ()):
            with suppress(NetlinkError):
                self._netlink.tc("del-filter", index=self._index, parent=_QDISC, info=rank << 16)
        try:
            self._netlink.tc("del-class", index=self._index, handle=_QDISC | qid, parent=_LINK)
        except NetlinkError as error:
            if error.code != errno.ENOENT:
                raise

    def counters(self) -> dict[int, tuple[int, int]]:
        """By QID, the octets sent and the octets waiting, less their Ethernet headers."""
        found = {}
        for message in self._netlink.get_classes(self._index):
            if message["handle"] >> 16 == _QDISC >> 16 and (stats := message.get("TCA_STATS")):
                found[message["handle"] & 0xFFFF] = (
                    message.get(("TCA_STATS2", "TCA_STATS_BASIC"))["bytes"]
                    - _ETHERNET_HEADER * stats["packets"],
                    max(0, stats["backlog"] - _ETHERNET_HEADER * stats["qlen"]),
                )
        return found

    def neighbour(self, address: IPv4Address | IPv6Address, solicit: bool) -> BsmId | None:
        family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        where = {"ifindex": self._index, "dst": str(address), "family": family}
        with suppress(NetlinkError):
            for entry in self._netlink.neigh("get", **where, state=0):
                if entry["state"] & _NUD_VALID and (mac := entry.get("NDA_LLADDR")):
                    return BsmId(int(mac.replace(":", ""), 16))
        if solicit:
            with suppress(NetlinkError):
                self._netlink.neigh("replace", **where, state=0, flags=_NTF_USE)
        return None

    def _follow_interface(self) -> None:
        if self._watch:
            self._watch.close()
            self._watch = None
        try:
            self._index = socket.if_nametoindex(self._name)
        except OSError:
            raise OSError(f"there is no interface {self._name}") from None
        self.has_root()  # A netlink socket has no port before its first request.
        self._watch = Watch(self._index, self._netlink.getsockname()[0])

    def _add_root(self) -> None:
        try:
            self._netlink.tc("add", "htb", self._index, _QDISC, default=_UNSORTED & 0xFFFF)
        except NetlinkError as error:
            if error.code != errno.EEXIST:
                raise
            remedy = f"`tc qdisc del dev {self._name} root` removes it"
            raise RootTakenError(f"the root qdisc is not lsrd's; {remedy}") from None

    def _remove_root(self) -> None:
        with suppress(NetlinkError):  # There is none, or it is another's, or the interface is gone.
            self._netlink.tc("del", "htb", self._index, _QDISC, parent=ROOT)

    def _set_class(self, handle: int, parent: int, rate: int, ceiling: int, priority: int) -> None:
        rate, ceiling = (min(max(bps, _SLOWEST), _FASTEST) // 8 for bps in (rate, ceiling))
        self._netlink.tc(
            *("replace-class", "htb", self._index, handle),
            parent=parent,
            rate=rate,
            ceil=ceiling,
            prio=priority,
            quantum=1514,
            burst=_burst(rate),
            cburst=_burst(ceiling),
        )

    def _add_filters(self, request: Request) -> None:
        ranks = self._filters[request.qid] = []
        for rank, protocol, keys in _matches(request):
            if rank not in ranks:
                ranks.append(rank)
            self._netlink.tc(
                *("add-filter", "u32", self._index),
                parent=_QDISC,
                prio=rank,
                protocol=protocol,
                keys=keys,
                target=_QDISC | request.qid,
            )


def _burst(octets_a_second: int) -> int:
    return 1600 + octets_a_second // 100


def _matches(request: Request) -> Iterator[tuple[int, int, list[str]]]:
    """The rank, EtherType and u32 keys of each filter that leads to a queue."""
    for dscp in request.dscps:
        marked = f"{dscp << 2:#x}/0xfc+1"
        if request.ip_queue_label != "signalling":
            yield _FIRST_DSCP_RANK + dscp, _IPV4, [marked]
            continue
        yield _SIGNALLING_RANK, _IPV4, [marked, "0x2e/0xff+9"]  # RSVP
        for protocol in ("0x6", "0x11"):  # LDP, whose packets have no IP options
            for port in ("0x286/0xffff+20", "0x286/0xffff+22"):
                yield _SIGNALLING_RANK, _IPV4, [marked, f"{protocol}/0xff+9", port]
    if request.ip_queue_label == "signalling":  # Without ARP there are no neighbours.
        yield _ARP_RANK, _ARP, _ANYTHING
        yield _IPV6_RANK, _IPV6, ["0x3aff/0xffff+6"]  # Nor without ND: ICMPv6 at hop limit 255.
        for dscp in request.dscps:
            both = [f"{dscp >> 2:#x}/0xf+0", f"{dscp << 6 & 0xC0:#x}/0xc0+1"]
            for kind, at in product(("0x6", "0x11"), (40, 42)):
                yield _IPV6_RANK, _IPV6, [*both, f"{kind}/0xff+6", f"0x286/0xffff+{at}"]
    elif request.ip_queue_label == "ip":
        yield _LAST_RANK, _ALL, _ANYTHING
