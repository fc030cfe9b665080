"""Loop detection by hop count and path vector (RFC 5036, 2.8)."""

import pytest

from lsrd.wire.ldp.codes import MessageType as Type
from lsrd.wire.ldp.codes import StatusCode
from lsrd.wire.ldp.tlv import HopCount, PathVector, SessionParameters, Status
from tests.support.config import interface, table
from tests.support.ldp_peer import ScriptedPeer, fec

NET = "203.0.113.0/24"
DETECTING = table("ldp", loop_detection=True, max_hops=4)
US, THEM = bytes([198, 19, 0, 5]), bytes([198, 19, 0, 8])


@pytest.fixture
def ends(node, peer):
    node.reload(DETECTING + interface("eth0") + interface("eth1"))
    down = ScriptedPeer(node, "198.19.0.8", "eth1", "198.18.2.2")
    offer = down.establish()[0].require(SessionParameters)
    assert (offer.flags, offer.path_vector_limit) == (offer.LOOP_DETECTION, 4)
    peer.establish()
    node.route(NET, down.address)
    assert peer.take()[0].tlvs[2:] == down.take()[0].tlvs[2:] == (HopCount(0), PathVector(US))
    return peer, down


def test_we_add_ourselves(ends):
    up, down = ends
    down.map(NET, 500, HopCount(2), PathVector(THEM))
    assert up.take()[0].tlvs[2:] == (HopCount(3), PathVector(US + THEM))


@pytest.mark.parametrize("tlvs", [[HopCount(5)], [PathVector(THEM + US)], [PathVector(THEM * 5)]])
def test_a_looping_mapping_or_request_is_turned_down(node, ends, tlvs):
    up, down = ends
    down.map(NET, 500)
    down.map(NET, 500, *tlvs)
    assert down.take()[0].require(Status).status_code == StatusCode.LOOP_DETECTED
    assert not node.show("fib", table="ftn")
    up.take()
    up.send(Type.LABEL_REQUEST, fec(NET), *tlvs)
    assert up.take_statuses() == [(StatusCode.LOOP_DETECTED, False)]


@pytest.mark.parametrize("advertisement", ["unsolicited", "on-demand"])
def test_a_routing_loop_gets_no_lsp_and_its_end_does(net, advertisement):
    a, b, c = nodes = [net.node() for _ in range(3)]
    onward = [net.link(x, "next", y, "last") for x, y in ((a, b), (b, c), (c, a))]
    links = "".join(interface(name, advertisement=advertisement) for name in ("next", "last"))
    for node, (_, gateway) in zip(nodes, onward, strict=True):
        node.start(DETECTING + links)
        node.route(NET, gateway)
    net.run(100)
    assert sum(len(node.show("fib", table="ftn", prefix=NET)) for node in nodes) < 3
    sent = a.router.context.messages["ldp", "out", "label_mapping"]
    net.run(100)
    assert a.router.context.messages["ldp", "out", "label_mapping"] <= sent + 4
    b.attach("lan", "203.0.113.1")
    b.route(NET)
    a.route(NET, onward[2][0])  # Now by way of c, which had been upstream.
    c.route(NET, onward[1][0])
    net.run(70)
    assert [node.one("fib", table="ftn", prefix=NET)["action"] for node in (a, c)] == [
        "push",
        "forward",
    ]


@pytest.mark.parametrize("control", ["independent", "ordered"])
def test_two_loops_through_one_router_come_to_rest(net, control):
    a, b, c = nodes = [net.node() for _ in range(3)]
    ab, ac = net.link(a, "sat0", b, "sat0"), net.link(a, "eth0", c, "eth0")
    links = interface("sat0", advertisement="unsolicited") + interface("eth0")
    for node in nodes:
        node.start(
            table("ldp", loop_detection=True, control=control if node is a else "independent")
            + links
        )
    b.route(NET, ab[0])
    c.route(NET, ac[0])
    a.route(NET, ab[1])
    net.run(20)
    a.route(NET, ac[1], ab[1])
    net.run(20)
    sent = a.router.context.messages["ldp", "out", "label_mapping"]
    net.run(60)
    assert a.router.context.messages["ldp", "out", "label_mapping"] == sent
