import pytest
from msgspec.structs import replace

from lsrd.core.agenda import Agenda
from lsrd.mpls.interfaces import Interface
from lsrd.mpls.rib import NextHop, Placement, Rib, Route
from lsrd.wire.address import to_address, to_prefix

NET = to_prefix("203.0.113.0/24")
A, B = NextHop(1, to_address("198.18.1.2")), NextHop(2, to_address("198.18.2.2"))


@pytest.fixture
def rib():
    rib = Rib(Agenda(0))
    rib.set_interfaces({n: Interface(n, f"eth{n}", True, 1500) for n in (1, 2)})
    return rib


def test_the_lowest_metric_on_a_live_link_wins(rib):
    rib.add_route(NET, Route(20, (B,)), Placement.FIRST)
    rib.add_route(NET, Route(10, (A,)), Placement.FIRST)
    assert rib.next_hops(NET) == (A,)
    rib.set_interfaces(rib.interfaces | {1: replace(rib.interfaces[1], up=False)})
    assert rib.next_hops(NET) == (B,)


def test_replaying_notifications_changes_nothing(rib):
    for _ in range(2):
        rib.add_route(NET, Route(0, (A,)), Placement.FIRST)
        rib.add_route(NET, Route(0, (B,)), Placement.REPLACE)
        assert rib.routes[NET] == (Route(0, (B,)),)
    assert not rib.prefixes_via(A)


def test_lookup_takes_the_longest_match_and_stops_at_a_blackhole(rib):
    rib.set_routes(to_prefix("0.0.0.0/0"), (Route(0, (A,)),))
    rib.set_routes(NET, (Route(0, (B,)),))
    rib.set_routes(to_prefix("203.0.113.128/25"), (Route(0, ()),))
    found = [rib.lookup(to_address(a))[1] for a in ("192.0.2.1", "203.0.113.1", "203.0.113.200")]
    assert found == [(A,), (B,), ()]
