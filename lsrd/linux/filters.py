"""Our eBPF tc filters, among whatever else is there.

A filter's name says that it is ours, and whether we made its qdisc. So a later run can tell what to
remove with no state but the kernel's.
"""

import errno
import socket
import struct
from contextlib import suppress
from typing import NamedTuple

from lsrd.linux.netlink import NEW, NLM_F_DUMP, Requests, attribute, read_attributes

_RTM_NEWQDISC, _RTM_DELQDISC, _RTM_GETQDISC = 36, 37, 38
_RTM_NEWTFILTER, _RTM_DELTFILTER, _RTM_GETTFILTER = 44, 45, 46
_TC = struct.Struct("=4xiIII")  # interface, handle, parent, priority and protocol
_TCA_KIND, _TCA_OPTIONS = 1, 2
_TCA_BPF_FD, _TCA_BPF_NAME, _TCA_BPF_FLAGS = 6, 7, 8
_DIRECT_ACTION = 1
_CLSACT_HANDLE, _CLSACT, _INGRESS, _EGRESS = 0xFFFF_0000, 0xFFFF_FFF1, 0xFFFF_FFF2, 0xFFFF_FFF3
_GUEST, _OWNER = b"lsrd\0", b"lsrd+clsact\0"


class Filter(NamedTuple):
    interface: int
    key: bytes
    owner: bool


class Filters:
    def __init__(self, requests: Requests) -> None:
        self._requests = requests

    def attach(self, interface: int, ethertype: int, program: int, egress: bool = False) -> None:
        """It goes ahead of those that are there."""
        name, made = _OWNER, True
        try:
            self._requests.ask(_RTM_NEWQDISC, _clsact(interface), NEW)
        except OSError as error:
            if error.errno != errno.EEXIST:
                raise
            made = False
            name = _OWNER if any(each.owner for each in self._ours_on(interface)) else _GUEST
        options = attribute(_TCA_BPF_FD, program) + attribute(_TCA_BPF_NAME, name)
        options += attribute(_TCA_BPF_FLAGS, _DIRECT_ACTION)
        # With no priority given, the kernel picks one that nobody else has.
        body = _TC.pack(interface, 0, _EGRESS if egress else _INGRESS, socket.htons(ethertype))
        body += attribute(_TCA_KIND, "bpf") + attribute(_TCA_OPTIONS, options)
        try:
            self._requests.ask(_RTM_NEWTFILTER, body, NEW)
        except OSError:
            if made:
                self._requests.ask(_RTM_DELQDISC, _clsact(interface))
            raise

    def ours(self) -> list[Filter]:
        """On every interface."""
        found = []
        for body in self._requests.ask(_RTM_GETQDISC, _TC.pack(0, 0, 0, 0), NLM_F_DUMP):
            interface, _, parent, _ = _TC.unpack_from(body)
            if parent == _CLSACT:
                found += self._ours_on(interface)
        return found

    def detach(self, interface: int) -> None:
        self.remove(self._ours_on(interface))

    def remove(self, filters: list[Filter]) -> None:
        """With them goes a qdisc that we made, if nothing is left on it."""
        for each in filters:
            with suppress(OSError):  # Its interface may be gone.
                self._requests.ask(_RTM_DELTFILTER, each.key + attribute(_TCA_KIND, "bpf"))
        for interface in {each.interface for each in filters if each.owner}:
            with suppress(OSError):
                if not self._list(interface, _INGRESS) and not self._list(interface, _EGRESS):
                    self._requests.ask(_RTM_DELQDISC, _clsact(interface))

    def _ours_on(self, interface: int) -> list[Filter]:
        found = []
        for body in self._list(interface, _INGRESS) + self._list(interface, _EGRESS):
            attributes = read_attributes(body, _TC.size)
            if attributes.get(_TCA_KIND) == b"bpf\0":
                name = read_attributes(attributes.get(_TCA_OPTIONS, b""), 0).get(_TCA_BPF_NAME)
                if name in (_GUEST, _OWNER):
                    whole = _TC.pack(interface, 0, *_TC.unpack_from(body)[2:])
                    found.append(Filter(interface, whole, name == _OWNER))
        return found

    def _list(self, interface: int, parent: int) -> list[bytes]:
        return self._requests.ask(_RTM_GETTFILTER, _TC.pack(interface, 0, parent, 0), NLM_F_DUMP)


def _clsact(interface: int) -> bytes:
    return _TC.pack(interface, _CLSACT_HANDLE, _CLSACT, 0) + attribute(_TCA_KIND, "clsact")
