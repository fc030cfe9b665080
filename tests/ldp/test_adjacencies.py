"""Targeted Hellos, timers of one's own, and the dual-stack rules (RFC 7552)."""

import pytest

from lsrd.ldp.effects import Connect, SendHello
from lsrd.wire.address import format_address
from tests.support.config import interface, neighbor, table


def target(address, **values):
    return table("[ldp.targeted]", address=address, **values)


def test_a_target_that_accepts_answers_for_as_long_as_it_is_asked(net):
    near, _, far = net.chain("eth0", "eth1")
    near.start(interface("eth0") + target(far.router_id, hello_interval=1, hello_hold=4))
    far.start(interface("eth1"))
    net.run(5)
    assert near.one("discovery", type="targeted")["lsr_id"] is None
    far.reload(table("ldp", accept_targeted=["198.19.0.0/24"]) + interface("eth1"))
    net.run(30)
    assert near.one("neighbors", state="operational")["targeted"]
    assert far.one("discovery", type="targeted")["hold_s"] == 4
    assert near.show("bindings", peer=far.router_id) and not near.show("bindings", in_use=True)
    near.reload(interface("eth0"))
    net.run(5)
    assert not far.show("discovery", type="targeted") and not far.show("neighbors")


@pytest.fixture
def protected(net):
    near, far = net.chain("eth0")
    near.start(interface("eth0") + target(far.router_id))
    far.start(table("ldp", accept_targeted=["0.0.0.0/0"]) + interface("eth0"))
    net.run(10)
    assert near.show("bindings", in_use=True)
    return near, far


def test_a_link_without_ldp_loses_its_labels_while_a_target_holds_the_session(net, protected):
    near, far = protected
    near.reload(interface("eth0", ldp=False) + target(far.router_id))
    net.run(60)
    assert near.one("neighbors")["uptime_s"] > 60 and not near.show("fib", table="ftn")
    assert not near.one("neighbors")["gtsm"]


def test_timers_of_an_interface_and_of_a_neighbour(net):
    near, far = net.chain("eth0")
    near.start(
        interface("eth0", hello_interval=1, hello_hold=9)
        + neighbor(far.router_id, keepalive_hold=7)
    )
    far.start(interface("eth0"))
    net.run(20)
    assert 20 <= len(near.sent(SendHello)) <= 22
    assert (far.one("discovery")["hold_s"], far.one("neighbors")["keepalive_hold_s"]) == (9, 7)


def stacks(net, left, right, **ldp):
    nodes = net.chain("eth0")
    for number, (node, families) in enumerate(zip(nodes, (left, right), strict=True), 1):
        node.add_ipv6("lo", f"2001:db8::{number}/128")
        node.add_ipv6("eth0", f"fe80::{number}/64")
        node.route(f"2001:db8::{3 - number}/128", f"fe80::{3 - number}")
        own = table(
            "ldp", ipv6_transport_address=f"2001:db8::{number}", **(ldp if number == 1 else {})
        )
        node.tables = own
        node.start(own + interface("eth0", ldp_families=families))
    net.run(20)
    return nodes


BOTH = ["ipv4", "ipv6"]


@pytest.mark.parametrize(
    ("theirs", "transport"),
    [(BOTH, "2001:db8::2"), (["ipv4"], "198.19.0.2"), (["ipv6"], "2001:db8::2")],
)
def test_one_session_carries_the_families_that_both_have(net, theirs, transport):
    near, far = stacks(net, BOTH, theirs)
    row = near.one("neighbors", state="operational")
    assert (row["transport_address"], row["families"]) == (transport, theirs)
    used = {"ipv6" if ":" in row["prefix"] else "ipv4" for row in far.show("bindings", in_use=True)}
    assert sorted(used) == theirs
    assert [format_address(connect.local) for connect in far.sent(Connect)] == [transport]


def test_a_link_with_both_families_is_lost_as_one(net):
    near, _ = stacks(net, BOTH, BOTH, economy=["198.19.0.2/32"])
    near.change_interface("eth0", up=False)
    net.run(1)
    assert near.one("es-lsps", state="blocked")["cause"] == "carrier"
    assert any("(carrier)" in line for line in near.logs)
    assert not any("ldp.prefer" in line for line in near.logs)


def test_routers_that_prefer_different_families_have_no_session(net):
    near, _ = stacks(net, BOTH, BOTH, prefer="ipv4")
    assert not near.show("neighbors") and near.router.context.drops["ldp", "dual_stack"]


def test_a_family_that_is_taken_away_takes_its_labels(net):
    near, far = stacks(net, BOTH, BOTH)
    far.reload(far.tables + interface("eth0"))
    net.run(40)
    assert near.one("neighbors", state="operational")["families"] == ["ipv4"]
    assert not any(":" in row["prefix"] for row in far.show("bindings") + far.show("fib"))
