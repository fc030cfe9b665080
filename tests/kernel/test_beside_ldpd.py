"""lsrd's RSVP-TE on three routers whose LDP is FRR's, and whose kernels switch its labels."""

from types import SimpleNamespace

import pytest

from lsrd.lab.frr import SwitchingFrr
from lsrd.lab.lab import wait_for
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
from tests.support.config import interface, tunnel

LINKS = ["east"], ["west", "east"], ["west"]
TUNNELLED = [f"203.0.113.{n}" for n in range(11, 15)]


@pytest.fixture(scope="module")
def ldp(new_lab, engine):
    """New for each engine: these FRRs do not always find their way back from explicit null."""
    with new_lab() as lab:
        west, *nodes, east = row(lab, "a", "b", "c")
        east.ip(*(f"address add {address}/24 dev lan" for address in TUNNELLED))
        frrs = [SwitchingFrr(node, names) for node, names in zip(nodes, LINKS, strict=True)]
        start(*frrs)
        yield SimpleNamespace(west=west, east=east, nodes=nodes, frrs=frrs)


@pytest.fixture(scope="module")
def lsrds(ldp, engine):
    converge(ldp, explicit=False)
    wait_reachable(ldp.west, EAST_HOST)
    routers, tail = [], ldp.nodes[-1].router_id
    tunnels = "".join(tunnel(to, tail, 0, prefixes=[f"{to}/32"]) for to in TUNNELLED)
    for node, names in zip(ldp.nodes, LINKS, strict=True):
        links = "".join(interface(name, ldp=False) for name in names)
        routers.append(Lsrd(node, settings(engine) + links + ("" if routers else tunnels)))
    start(*reversed(routers))
    for to in TUNNELLED:
        pushed(routers[0], f"{to}/32")
    yield routers
    assert [router.stop() for router in routers] == [0, 0, 0]


def converge(net, explicit):
    """Returns the middle kernel's label for the east LAN."""
    first, middle, last = net.frrs
    for frr in first, last:
        set_explicit_null(frr, explicit)
    labels = pushed_by_kernel(first, EAST_LAN), pushed_by_kernel(last, WEST_LAN)
    for label in labels:
        wait_kernel_swaps(middle, label, (0,) if explicit else ())
    return labels[0]


def test_tunnels_carry_packets_under_their_own_labels(ldp, lsrds):
    for to in TUNNELLED:
        label = pushed(lsrds[0], f"{to}/32")
        assert label not in ldp.frrs[1].swaps()  # Else its packets may loop and multiply.
        wait_reachable(ldp.west, to)
        with Tap(ldp.nodes[1], "west") as tap:
            assert_pings_of_every_size(ldp.west, to)
        assert tap.stacks(to) == {(label,)}
    assert tcp_rate(ldp.west, ldp.east, TUNNELLED[0])


def test_no_label_is_both_the_kernels_and_lsrds(ldp, lsrds):
    """Nor is one that FRR gives out after lsrd has chosen its own."""
    frr, before = ldp.frrs[1], ldp.frrs[1].swaps()
    later = [f"198.51.100.{len(before) + n}/32" for n in range(8)]
    ldp.nodes[2].ip(*(f"address add {prefix} dev lo" for prefix in later))
    frr.route(later, "198.18.2.2")
    wait_for(
        lambda: len(frr.swaps()) >= len(before) + len(later),
        "FRR's new labels",
        CONVERGENCE,
        pause=0.5,
    )
    ours = {each["in_label"] for each in lsrds[1].show("fib", table="ilm")}
    assert len(ours) >= len(TUNNELLED)
    assert not ours & frr.swaps().keys()


# Last, as it leaves explicit null on.
@pytest.mark.usefixtures("lsrds")
@pytest.mark.parametrize("null", ["implicit", "explicit"])
def test_ldps_packets_go_on_crossing(ldp, null):
    label = converge(ldp, null == "explicit")
    wait_reachable(ldp.west, EAST_HOST)
    with Tap(ldp.nodes[1], "west") as before, Tap(ldp.nodes[2], "west") as after:
        assert_pings_of_every_size(ldp.west, EAST_HOST)
        assert_pings(ldp.east, WEST_HOST)
        assert tcp_rate(ldp.west, ldp.east, EAST_HOST)
    assert before.stacks(EAST_HOST) == {(label,)}
    assert after.stacks(EAST_HOST) == {(0,) if null == "explicit" else ()}
