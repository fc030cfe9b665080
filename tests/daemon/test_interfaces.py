"""Interfaces that can carry no labels: in a VRF, for IP alone, or failed."""

import asyncio
import logging

import pytest

from lsrd.core.context import Log
from lsrd.daemon import state
from lsrd.daemon.mib_rows import RowReader
from tests.ldp.test_restart import ON, VERSION_1
from tests.support.config import interface, table, tunnel
from tests.support.rsvp_net import up

NET = "203.0.113.0/24"
ORDERED = table("ldp", control="ordered")


def in_vrf(node, barred):
    node.change_interface("eth1", vrf="red" if barred else None)


def ip_only(node, barred):
    node.change_interface("eth1", mac=None if barred else bytes(6))


def failed(node, barred):
    node.do(node.router.set_faults, {"eth1": "its filter is gone"} if barred else {})


@pytest.mark.parametrize(
    ("bar", "words"),
    [(in_vrf, "in VRF red"), (ip_only, 'encapsulation = "udp"'), (failed, "failed: its filter")],
)
def test_the_protocols_stop_there_and_lsps_end_before_it_until_it_is_mended(net, bar, words):
    near, middle, far = net.chain("eth0", "eth1")
    middle.route(NET, "198.18.2.2")
    near.start(ORDERED + interface("eth0") + tunnel())
    middle.start(ORDERED + interface("eth0") + interface("eth1"))
    far.start(ORDERED + interface("eth1"))
    net.run(20)
    assert up(near) and not near.show("bindings", prefix=NET)
    bar(middle, True)
    net.run(20)
    assert words in middle.one("interfaces", name="eth1")["state"]
    assert any(words in log.text for log in middle.sent(Log) if log.level == logging.WARNING)
    assert not (far.show("neighbors") or up(near)) and middle.router.unready() is None
    assert near.show("bindings", prefix=NET) and middle.one("fib", prefix=NET)["action"] == "pop"
    assert asyncio.run(RowReader(middle.router).read()).incoming
    bar(middle, False)
    net.until(lambda: up(near) and far.show("neighbors", state="operational"), within=200)
    assert not near.show("bindings", prefix=NET)


@pytest.mark.parametrize(
    "tables",
    [interface("wg0", encapsulation="udp"), table("forwarding", engine="none") + interface("wg0")],
)
def test_a_link_for_ip_alone_runs_with_udp_or_with_no_engine(net, tables):
    nodes = net.chain("wg0")
    for node in nodes:
        node.change_interface("wg0", mac=None)
        node.start(tables)
    net.until(lambda: nodes[0].show("neighbors", state="operational"))


def test_a_restart_restores_no_label_of_a_link_that_cannot_carry_it(net):
    node = net.node()
    node.attach("sat0", "198.18.1.1")
    node.change_interface("sat0", mac=None)
    node.route(NET, "198.18.1.2")
    node.start(ON + interface("sat0"), saved=state.decode(VERSION_1))
    net.run(0)
    assert node.one("fib")["action"] == "pop"


def test_the_loopback_may_be_configured(net):
    assert net.node().start(interface("lo")).one("interfaces")["state"] == "up"


def test_a_failed_satellite_interface_makes_the_router_unready(net):
    node, _ = net.chain("sat0")
    node.start(interface("sat0"))
    net.until(lambda: node.router.unready() is None)
    node.do(node.router.set_faults, {"sat0": "no clsact"})
    assert node.router.unready() == "sat0: failed: no clsact"


def test_a_vrfs_addresses_are_not_ours_and_hide_no_route(net):
    near, far = net.chain("eth0")
    near.route(NET, "198.18.1.2")
    far.attach("lan", "203.0.113.1")
    near.attach("customer", "192.0.2.1")
    near.set_addresses("customer", "192.0.2.1/24", "203.0.113.9/24")
    for node in (near, far):
        node.start(interface("eth0"))
    net.until(lambda: far.show("bindings", prefix="192.0.2.0/24"))
    near.change_interface("customer", vrf="red")
    net.run(1)
    assert not far.show("bindings", prefix="192.0.2.0/24")
    assert far.one("neighbors")["addresses"] == ["198.18.1.1", "198.19.0.1"]
    assert near.one("fib", table="ftn", prefix=NET)["next_hop"] == "198.18.1.2"
