"""Our eBPF tc filters, among whatever else is there.

A filter's name says that it is ours, and whether we made its qdisc. So a later run can tell what to
remove with no state but the kernel's.
"""

import socket
import struct
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

from lsrd.linux.bpf import Program
from lsrd.linux.netlink import NEW, NLM_F_DUMP, Requests, attribute, read_attributes, read_u32

ALL_PROTOCOLS = 3
ROOT = 0xFFFF_FFFF

_RTM_NEWQDISC, _RTM_DELQDISC, _RTM_GETQDISC = 36, 37, 38
_RTM_NEWTFILTER, _RTM_DELTFILTER, _RTM_GETTFILTER = 44, 45, 46
_TC = struct.Struct("=4xiIII")  # interface, handle, parent, priority and protocol
_TCA_KIND, _TCA_OPTIONS, _TCA_CHAIN = 1, 2, 11
_TCA_BPF_FD, _TCA_BPF_NAME, _TCA_BPF_FLAGS, _TCA_BPF_ID = 6, 7, 8, 11
_DIRECT_ACTION = 1
_CLSACT_HANDLE, _INGRESS, _EGRESS = 0xFFFF_0000, 0xFFFF_FFF2, 0xFFFF_FFF3
CLSACT = 0xFFFF_FFF1
_GUEST, _OWNER = b"lsrd\0", b"lsrd+clsact\0"
_ONE_SIDED = "an `ingress` qdisc is in the place of clsact"
_USUAL_PRIORITY = 0x4C53  # Ahead of those that the kernel picks, and unlike those that people do.


class Filter(NamedTuple):
    interface: int
    egress: bool
    priority: int
    protocol: int
    handle: int
    program: int
    """Its ID, if the filter is one of lsrd's. Else 0."""
    owner: bool


class Qdisc(NamedTuple):
    interface: int
    parent: int
    handle: int
    kind: str


class Filters:
    def __init__(self, requests: Requests) -> None:
        self._requests = requests
        self._made: set[int] = set()  # the interfaces whose qdisc may have lost its last filter

    def keep(self, interface: int, egress: bool, program: Program, types: Collection[int]) -> bool:
        """See that it runs before all others that could take packets of those EtherTypes.

        Returns whether anything had to be done. Raises OSError with what is in the way.
        """
        listed = self.listed(interface, egress)
        own = [each for each in listed if each.program == program.id]
        if self._is_one_sided(interface, listed):
            self.remove(own)
            raise OSError(_ONE_SIDED)
        if own and own[0].priority < _first_rival(listed, types):
            return False
        self._add(interface, egress, _free_priority(listed, types), program)
        self.remove(own)
        return True

    def obstacle(self, interface: int, egress: bool, types: Collection[int]) -> str | None:
        """What `keep` would raise, if anything."""
        if egress and Qdisc(interface, CLSACT, _CLSACT_HANDLE, "ingress") in self.qdiscs():
            return _ONE_SIDED
        try:
            _free_priority([f for f in self.listed(interface, egress) if not f.program], types)
        except OSError as error:
            return str(error)
        return None

    def qdiscs(self) -> list[Qdisc]:
        found = []
        for body in self._requests.ask(_RTM_GETQDISC, _TC.pack(0, 0, 0, 0), NLM_F_DUMP):
            interface, handle, parent, _ = _TC.unpack_from(body)
            kind = read_attributes(body, _TC.size).get(_TCA_KIND, b"").rstrip(b"\0")
            found.append(Qdisc(interface, parent, handle, kind.decode(errors="replace")))
        return found

    def ours(self) -> list[Filter]:
        """On every interface."""
        hooked = [each.interface for each in self.qdiscs() if each.parent == CLSACT]
        return [each for interface in hooked for each in self.ours_on(interface)]

    def ours_on(self, interface: int) -> list[Filter]:
        both = self.listed(interface, False) + self.listed(interface, True)
        return [each for each in both if each.program]

    def remove(self, filters: list[Filter]) -> None:
        for each in filters:
            key = _key(each.interface, each.egress, each.priority, each.protocol, each.handle)
            with suppress(OSError):  # Its interface may be gone.
                self._requests.ask(_RTM_DELTFILTER, key)
        self._made.update(each.interface for each in filters if each.owner)

    def remove_qdiscs(self) -> None:
        """Those that we made, with nothing left on them. Each costs its link a moment's packets."""
        while self._made:
            interface = self._made.pop()
            with suppress(OSError):
                if not self._dump(interface, False) and not self._dump(interface, True):
                    self._requests.ask(_RTM_DELQDISC, _clsact(interface))

    def listed(self, interface: int, egress: bool) -> list[Filter]:
        """Those of the chain that packets start on."""
        found = []
        for body in self._dump(interface, egress):
            _, handle, _, info = _TC.unpack_from(body)
            attributes = read_attributes(body, _TC.size)
            if not handle or read_u32(attributes.get(_TCA_CHAIN)):
                continue
            is_bpf = attributes.get(_TCA_KIND) == b"bpf\0"
            options = read_attributes(attributes.get(_TCA_OPTIONS, b"") * is_bpf, 0)
            name = options.get(_TCA_BPF_NAME)
            program = read_u32(options.get(_TCA_BPF_ID)) if name in (_GUEST, _OWNER) else 0
            rank = info >> 16, socket.ntohs(info & 0xFFFF)
            found.append(Filter(interface, egress, *rank, handle, program, name == _OWNER))
        return found

    def _is_one_sided(self, interface: int, listed: list[Filter]) -> bool:
        """An `ingress` qdisc has one side, and answers for it whichever is named."""
        other = self.listed(interface, False) if listed and listed[0].egress else []
        return bool(other) and [each._replace(egress=True) for each in other] == listed

    def _add(self, interface: int, egress: bool, priority: int, program: Program) -> None:
        name, made = _OWNER, True
        try:
            self._requests.ask(_RTM_NEWQDISC, _clsact(interface), NEW)
        except FileExistsError:
            made = False
            name = _OWNER if any(each.owner for each in self.ours_on(interface)) else _GUEST
        options = attribute(_TCA_BPF_FD, program.descriptor) + attribute(_TCA_BPF_NAME, name)
        options += attribute(_TCA_BPF_FLAGS, _DIRECT_ACTION)
        body = _key(interface, egress, priority, ALL_PROTOCOLS) + attribute(_TCA_OPTIONS, options)
        try:
            self._requests.ask(_RTM_NEWTFILTER, body, NEW)
        except OSError:
            if made:
                self._requests.ask(_RTM_DELQDISC, _clsact(interface))
            raise

    def _dump(self, interface: int, egress: bool) -> list[bytes]:
        where = _TC.pack(interface, 0, _EGRESS if egress else _INGRESS, 0)
        return self._requests.ask(_RTM_GETTFILTER, where, NLM_F_DUMP)


def _first_rival(listed: list[Filter], types: Collection[int]) -> int:
    rivals = (f for f in listed if not f.program and f.protocol in (ALL_PROTOCOLS, *types))
    return min((each.priority for each in rivals), default=1 << 16)


def _free_priority(listed: list[Filter], types: Collection[int]) -> int:
    limit, taken = _first_rival(listed, types), {each.priority for each in listed}
    for priority in range(min(limit - 1, _USUAL_PRIORITY), 0, -1):
        if priority not in taken:
            return priority
    raise OSError(f"no tc filter can go before the one of priority {limit}")


def _key(interface: int, egress: bool, priority: int, protocol: int, handle: int = 0) -> bytes:
    info = priority << 16 | socket.htons(protocol)
    head = _TC.pack(interface, handle, _EGRESS if egress else _INGRESS, info)
    return head + attribute(_TCA_KIND, "bpf")


def _clsact(interface: int) -> bytes:
    return _TC.pack(interface, _CLSACT_HANDLE, CLSACT, 0) + attribute(_TCA_KIND, "clsact")
