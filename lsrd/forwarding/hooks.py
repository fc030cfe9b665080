"""Where the eBPF programs run: on the tcx hooks if the kernel has them, and else as tc filters."""

import socket
from collections.abc import Collection
from contextlib import suppress

from lsrd.forwarding import hairpin
from lsrd.linux import tcx
from lsrd.linux.bpf import Program
from lsrd.linux.filters import Filters
from lsrd.linux.netlink import Requests
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS

RIVAL_TYPES = (ETHERTYPE_MPLS,), (ETHERTYPE_IPV4, ETHERTYPE_IPV6)
"""What another filter could take from ours: at the ingress, and at the egress."""

_NAMES = (b"lsrd_in", b"lsrd_out", b"lsrd_hairpin")
_SIDES = False, True


class Hooks:
    def __init__(self, requests: Requests, programs: Collection[Program] = ()) -> None:
        """`programs` are this run's."""
        self._requests = requests
        self._filters = Filters(requests)
        self._has_tcx = tcx.is_available()
        self._own = {each.id for each in programs}
        self._earlier = hairpin.read_programs(requests)

    def sign(self) -> None:
        """Leave word for the next run, which may lack the privilege to read a program's name."""
        hairpin.note_programs(self._requests, self._own | self._earlier)

    def keep(self, interface: int, egress: bool, program: Program) -> bool:
        """See that it runs first. Returns whether it did not. Raises OSError with the cause."""
        if not self._has_tcx:
            return self._filters.keep(interface, egress, program, RIVAL_TYPES[egress])
        if tcx.programs(interface, egress)[:1] == [program.id]:
            return False
        tcx.detach(interface, egress, program.id)
        tcx.attach_first(interface, egress, program.descriptor)
        return True

    def is_on(self, interface: int) -> bool:
        """Whether a program of any run is."""
        return bool(self._on_tcx(interface) or self._filters.ours_on(interface))

    def detach(self, interface: int) -> None:
        with suppress(OSError):  # It may be gone.
            self._detach_tcx(interface, ())
            self._filters.remove(self._filters.ours_on(interface))
            self._filters.remove_qdiscs()

    def remove_earlier(self) -> None:
        """Their qdiscs stay until we stop, so that no packet is lost."""
        self._remove_all_but(self._own)
        self._earlier = set()
        self.sign()

    def remove_all(self) -> None:
        self._remove_all_but(())
        self._filters.remove_qdiscs()

    def _remove_all_but(self, kept: Collection[int]) -> None:
        for interface, _ in socket.if_nameindex():
            with suppress(OSError):
                self._detach_tcx(interface, kept)
        self._filters.remove([each for each in self._filters.ours() if each.program not in kept])

    def _detach_tcx(self, interface: int, kept: Collection[int]) -> None:
        for egress, program in self._on_tcx(interface):
            if program not in kept:
                tcx.detach(interface, egress, program)

    def _on_tcx(self, interface: int) -> list[tuple[bool, int]]:
        known = self._own | self._earlier
        return [
            (egress, program)
            for egress in (_SIDES if self._has_tcx else ())
            for program in tcx.programs(interface, egress)
            if program in known or tcx.name_of(program) in _NAMES
        ]
