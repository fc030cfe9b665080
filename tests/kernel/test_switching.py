"""lsrd and FRR's kernel on one LSP, over veth with its offloads on."""

from contextlib import contextmanager

import pytest

from lsrd.lab.frr import SwitchingFrr
from lsrd.lab.lsrd import Lsrd
from tests.kernel.network import (
    CONVERGENCE,
    EAST_HOST,
    EAST_LAN,
    WEST_HOST,
    WEST_LAN,
    pushed,
    pushed_by_kernel,
    row,
    set_explicit_null,
    settings,
    start,
    wait_kernel_swaps,
)
from tests.kernel.traffic import (
    Tap,
    assert_pings,
    assert_pings_of_every_size,
    tcp_rate,
    wait_reachable,
)
from tests.support.config import interface


class FrrInTheMiddle:
    def __init__(self, lab, engine):
        self.west, a, self.middle, self.last, self.east = row(lab, "a", "b", "c")
        self.engine = engine
        self.ends = {"east": Lsrd(a, ""), "west": Lsrd(self.last, "")}
        for name, router in self.ends.items():
            router.write(self._tables(name, explicit=False))
        self.frr = SwitchingFrr(self.middle, ["west", "east"])
        self.frr_links = [(self.middle, "west"), (self.middle, "east")]
        start(self.frr, *self.ends.values())

    def converge(self, explicit):
        """Returns the middle router's label for the east LAN."""
        for name, router in self.ends.items():
            router.reload(self._tables(name, explicit))
        labels = pushed(self.ends["east"], EAST_LAN), pushed(self.ends["west"], WEST_LAN)
        for label in labels:
            wait_kernel_swaps(self.frr, label, (0,) if explicit else ())
        return labels[0]

    def _tables(self, name, explicit):
        return settings(self.engine, explicit_null=explicit) + interface(name, rsvp=False)


class LsrdInTheMiddle:
    def __init__(self, lab, engine):
        self.west, a, self.middle, self.last, self.east = row(lab, "a", "b", "c")
        self.frr_links = [(a, "east"), (self.last, "west")]
        self.ends = [SwitchingFrr(node, [name]) for node, name in self.frr_links]
        links = interface("west", rsvp=False) + interface("east", rsvp=False)
        self.lsrd = Lsrd(self.middle, settings(engine) + links)
        start(*self.ends, self.lsrd)

    def converge(self, explicit):
        for frr in self.ends:
            set_explicit_null(frr, explicit)
        for prefix in EAST_LAN, WEST_LAN:
            wanted = {"remote_label": 0 if explicit else 3, "in_use": True}
            self.lsrd.expect("bindings", CONVERGENCE, prefix=prefix, **wanted)
        pushed_by_kernel(self.ends[1], WEST_LAN)
        return pushed_by_kernel(self.ends[0], EAST_LAN)


@pytest.fixture(
    scope="module",
    params=[(kind, e) for kind in (FrrInTheMiddle, LsrdInTheMiddle) for e in ("ebpf", "userspace")],
    ids=lambda p: f"{'lsrd_frr_lsrd' if p[0] is FrrInTheMiddle else 'frr_lsrd_frr'}-{p[1]}",
)
def routers(request, new_lab):
    kind, engine = request.param
    with new_lab() as lab:
        yield kind(lab, engine)


@pytest.fixture(params=["implicit", "explicit"])
def labelled(request, routers):
    """A block whose eastward packets must all be switched by the middle router."""
    explicit = request.param == "explicit"
    label = routers.converge(explicit)
    wait_reachable(routers.west, EAST_HOST)

    @contextmanager
    def watch():
        with Tap(routers.middle, "west") as before, Tap(routers.last, "west") as after:
            yield
        assert label >= 16 and before.stacks(EAST_HOST) == {(label,)}
        assert after.stacks(EAST_HOST) == {(0,) if explicit else ()}

    return watch


@contextmanager
def offloads_off(links):
    for node, name in links:
        node.run("ethtool", "-K", name, "tx", "off")
    try:
        yield
    finally:
        for node, name in links:
            node.run("ethtool", "-K", name, "tx", "on")


def test_ping_crosses(routers, labelled):
    with labelled():
        assert_pings_of_every_size(routers.west, EAST_HOST)
        assert_pings(routers.west, EAST_HOST, "-s", "1468", "-M", "do")  # Fills a labelled link.
        assert_pings(routers.east, WEST_HOST)


def test_tcp_is_not_slowed_by_offloads(routers, labelled):
    def rate():
        return tcp_rate(routers.west, routers.east, EAST_HOST)

    with offloads_off(routers.frr_links):
        floor = rate() / 3
    with labelled():
        best = rate()
    for _ in range(2):  # One retransmission timeout would spoil so short a run.
        best = best if best >= floor else max(best, rate())
    assert best >= floor
