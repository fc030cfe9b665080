"""Two lsrds over WireGuard, which carries only IP."""

from types import SimpleNamespace

import pytest

from lsrd.lab.lsrd import Lsrd
from tests.kernel.links import wireguard
from tests.kernel.network import (
    EAST_HOST,
    EAST_LAN,
    WEST_HOST,
    WEST_LAN,
    pushed,
    row,
    settings,
    start,
)
from tests.kernel.traffic import Tap, assert_pings_of_every_size, tcp_rate, wait_reachable
from tests.support.config import interface


@pytest.fixture(scope="module")
def net(new_lab, engine):
    def tables(name, **keys):
        return settings(engine, explicit_null=True) + interface(name, rsvp=False, **keys)

    def configure(**keys):
        a.reload(tables("east", **keys))
        b.reload(tables("west", **keys))

    with new_lab() as lab:
        west, near, far, east = row(lab, "a", "b", join=wireguard)
        wait_reachable(west, EAST_HOST)
        a, b = Lsrd(near, tables("east")), Lsrd(far, tables("west"))
        start(a, b)
        yield SimpleNamespace(west=west, east=east, a=a, b=b, configure=configure)


def crossing(net):
    """The label stacks that traffic has on the link, each with whether it was in UDP."""
    wait_reachable(net.west, EAST_HOST)
    with Tap(net.b.node, "west") as out, Tap(net.a.node, "east") as back:
        assert_pings_of_every_size(net.west, EAST_HOST)
        assert tcp_rate(net.west, net.east, EAST_HOST)
    arrivals = out.to(EAST_HOST) | back.to(WEST_HOST)
    return {(each.labels, each.in_udp) for each in arrivals}


def test_by_default_it_gets_no_label_and_ip_still_works(net):
    net.configure()
    for router in net.a, net.b:
        router.expect_none("interfaces", timeout=5, state="up")
    assert crossing(net) == {((), False)}
    for router in net.a, net.b:
        assert {each["remote_label"] for each in router.show("bindings")} <= {None, 3}
        assert not router.show("interfaces", state="up")


def test_labels_cross_in_udp(net):
    net.configure(encapsulation="udp")
    assert pushed(net.a, EAST_LAN) == pushed(net.b, WEST_LAN) == 0
    assert net.a.show("interfaces", name="east", state="up", satellite=False)
    assert crossing(net) == {((0,), True)}
