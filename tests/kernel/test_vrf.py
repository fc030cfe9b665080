"""A router with a customer's VRF beside its core link."""

from types import SimpleNamespace

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.kernel.network import CONVERGENCE, EAST_HOST, EAST_LAN, pushed, row, settings, start
from tests.kernel.traffic import Tap, assert_pings, wait_reachable
from tests.support.config import interface


@pytest.fixture(scope="module")
def net(new_lab):
    with new_lab() as lab:
        west, near, far, _ = row(lab, "a", "b")
        near.ip("link add red up type vrf table 10")
        add_customer(near, "early", "198.18.71")
        common = settings("ebpf", explicit_null=True)
        a = Lsrd(near, common + interface("east", rsvp=False))
        b = Lsrd(far, common + interface("west", rsvp=False))
        start(a, b)
        pushed(a, EAST_LAN)
        yield SimpleNamespace(west=west, a=a, b=b)


def add_customer(node, name, subnet):
    """An attached prefix, and a route beyond it."""
    node.ip(
        f"link add {name} up master red type veth peer name {name}-far",
        f"link set {name}-far up",
        f"address add {subnet}.1/25 dev {name}",
        f"route add {subnet}.128/25 via {subnet}.2 vrf red",
    )


def wait_until_told(net, marker):
    """Changes are told in order, so once the peer has this one it has all that came before."""
    net.a.node.ip(f"address add {marker} dev lo")
    net.b.expect("bindings", prefix=marker, peer=net.a.node.router_id)


def test_its_prefixes_do_not_reach_the_peer(net):
    add_customer(net.a.node, "late", "198.18.72")
    net.a.node.ip("address add 198.18.73.1/32 dev red")
    wait_until_told(net, "198.51.100.1/32")
    assert [r["prefix"] for r in net.b.show("bindings") if "198.18.7" in r["prefix"]] == []
    (neighbor,) = net.b.show("neighbors")
    assert [each for each in neighbor["addresses"] if "198.18.7" in each] == []


def test_a_prefix_that_it_shares_with_the_main_table_keeps_its_lsp(net):
    net.a.node.ip("address add 203.0.113.9/24 dev early")
    wait_until_told(net, "198.51.100.2/32")
    wait_reachable(net.west, EAST_HOST)
    with Tap(net.b.node, "west") as tap:
        assert_pings(net.west, EAST_HOST)
    assert tap.stacks(EAST_HOST) == {(0,)}


def test_a_configured_interface_says_so_while_it_is_in_one(net):
    net.a.node.ip("link set east master red")
    try:
        wait_for(
            lambda: "VRF" in net.a.show("interfaces")[0]["state"], "the state to name the VRF", 10
        )
    finally:
        net.a.node.ip("link set east nomaster")
        net.a.node.route([net.b.node, EAST_LAN], "198.18.1.2")  # They went with the move.
    net.a.expect("interfaces", name="east", state="up")
    net.a.expect("neighbors", CONVERGENCE, state="operational")
