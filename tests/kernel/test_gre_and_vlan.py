"""Labels over GRE, which has no Ethernet header, and over a VLAN. FRR is at the far end."""

from types import SimpleNamespace

import pytest

from lsrd.lab.frr import SwitchingFrr
from lsrd.lab.lsrd import Lsrd
from tests.kernel import links
from tests.kernel.network import (
    EAST_HOST,
    EAST_LAN,
    WEST_HOST,
    pushed,
    pushed_by_kernel,
    row,
    set_explicit_null,
    settings,
    start,
)
from tests.kernel.traffic import Tap, assert_pings_of_every_size, tcp_rate, wait_reachable
from tests.support.config import interface

# lsrd gives a label of its own to a prefix that is routed, and not attached.
BEYOND = "198.51.100.1"


@pytest.fixture(
    scope="module",
    params=[(join, engine) for join in ("gre", "vlan") for engine in ("ebpf", "userspace")],
    ids="-".join,
)
def net(request, new_lab):
    join, engine = request.param
    with new_lab() as lab:
        west, near, far, east = row(lab, "lsrd", "frr", join=getattr(links, join))
        west.ip(f"address add {BEYOND}/32 dev lo")
        near.route([BEYOND], WEST_HOST)
        far.route([BEYOND], "198.18.2.1")
        wait_reachable(east, BEYOND)
        lsrd = Lsrd(near, settings(engine) + interface("east", rsvp=False))
        frr = SwitchingFrr(far, ["west"])
        start(frr, lsrd)
        yield SimpleNamespace(west=west, east=east, lsrd=lsrd, frr=frr)


def test_lsrd_pops(net):
    label = pushed_by_kernel(net.frr, f"{BEYOND}/32")
    wait_reachable(net.east, BEYOND)
    with Tap(net.lsrd.node, "east") as tap:
        assert_pings_of_every_size(net.east, BEYOND)
        assert tcp_rate(net.east, net.west, BEYOND)
    assert label >= 16 and tap.stacks(BEYOND) == {(label,)}


def test_lsrd_pushes(net):
    set_explicit_null(net.frr, True)
    assert pushed(net.lsrd, EAST_LAN) == 0
    wait_reachable(net.west, EAST_HOST)
    with Tap(net.frr.node, "west") as tap:
        assert_pings_of_every_size(net.west, EAST_HOST)
        assert tcp_rate(net.west, net.east, EAST_HOST)
    assert tap.stacks(EAST_HOST) == {(0,)}
