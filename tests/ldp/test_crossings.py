"""Messages and changes that cross, between two routers."""

import pytest

from lsrd.wire.address import to_prefix
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.tlv import HopCount, Status
from tests.support.config import interface, table
from tests.support.ldp_peer import ScriptedPeer, fec

NET = "203.0.113.0/24"
SAT, BOTH = interface("sat0"), interface("eth0") + interface("eth1")
RESTARTS = table("ldp.graceful_restart", mode="on")


def pair(net, name, tables):
    a, b = net.chain(name)
    net.link(a, "eth1", b, "eth1")
    b.attach("out", "198.18.9.1")
    b.route(NET, "198.18.9.2")
    a.route(NET, "198.18.1.2")
    for node in (a, b):
        node.start(tables)
    net.run(21)
    return a, b


def pushes(node):
    return bool(node.show("fib", table="ftn", prefix=NET, action="push"))


def test_a_release_that_crosses_a_withdraw_does_not_hide_the_next_one(net):
    a, b = pair(net, "sat0", SAT)
    a.route(NET)
    a.route(NET, "198.18.1.2")
    b.reload(table("ldp", advertise=[]) + SAT)
    net.run(0.1)
    b.reload(SAT)
    net.run(10)
    assert pushes(a)
    b.route(NET)
    net.run(10)
    assert not pushes(a)


def test_a_restarting_router_drops_the_labels_of_a_peer_that_started_cold(net):
    a, b = pair(net, "sat0", RESTARTS + SAT)
    saved = a.router.ldp.save()
    a.kill()
    b.kill()
    del b.routes[to_prefix(NET)]
    b.start(RESTARTS + SAT)
    a.start(RESTARTS + SAT, saved=saved)
    net.run(15)
    assert not pushes(a)


def test_a_restart_keeps_the_lsp_on_a_parallel_link(net):
    a, _ = pair(net, "eth0", RESTARTS + BOTH)
    a.route(NET, "198.18.2.2")
    saved = a.router.ldp.save()
    a.kill()
    net.run(1)
    a.start(RESTARTS + BOTH, saved=saved)
    for _ in range(300):
        net.run(0.02)
        assert pushes(a)


@pytest.mark.parametrize(
    "tables", [table("ldp", accept=[]), table("ldp.graceful_restart", mode="off")]
)
def test_a_reload_reaches_a_peer_that_is_away(net, tables):
    a, b = pair(net, "eth0", RESTARTS + BOTH)
    b.kill()
    net.run(1)
    assert pushes(a)
    a.reload(tables + BOTH)
    net.run(1)
    assert not pushes(a)


def test_a_filter_resets_nothing_though_the_links_have_changed(net):
    a, b = pair(net, "sat0", SAT + interface("eth1"))
    for node in (a, b):
        node.change_interface("eth1", up=False)
    net.run(100)
    a.reload(table("ldp", advertise=["0.0.0.0/0"]) + SAT + interface("eth1"))
    assert a.one("neighbors")["state"] == "operational"


def test_routers_that_only_answer_each_other_part(net):
    a, _, b = net.chain("eth0", "eth1")
    accepts = table("ldp", accept_targeted=["198.19.0.0/24"]) + BOTH
    a.start(accepts + table("[ldp.targeted]", address=b.router_id))
    b.start(accepts)
    net.until(lambda: a.show("neighbors", state="operational"))
    a.reload(accepts)
    net.until(lambda: not a.show("neighbors") and not b.show("neighbors"), within=100)


def test_on_demand_a_loops_release_does_not_cancel_a_later_mapping(idle):
    on_demand = interface("eth0", advertisement="on-demand") + interface("eth1")
    idle.start(table("ldp", loop_detection=True) + on_demand).net.run(1)
    upstream, downstream = (
        ScriptedPeer(idle),
        ScriptedPeer(idle, "198.19.0.8", "eth1", "198.18.2.2"),
    )
    upstream.establish(flags=0xC0)
    downstream.establish()
    idle.route(NET, downstream.address)
    upstream.send(MessageType.LABEL_REQUEST, fec(NET))
    (first,) = [m for m in upstream.take() if m.kind == MessageType.LABEL_MAPPING]
    downstream.map(NET, 100, HopCount(1))
    assert [kind for kind, *_ in upstream.take_labels()] == ["mapping"]
    loop = Status.of(StatusCode.LOOP_DETECTED, first.id, first.kind)
    upstream.send(MessageType.LABEL_RELEASE, *first.tlvs[:2], loop)
    idle.route(NET)
    assert [kind for kind, *_ in upstream.take_labels()] == ["withdraw"]
