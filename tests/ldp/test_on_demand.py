"""Downstream on demand, with conservative retention. The steps are RFC 5036's, appendix A."""

import pytest

from lsrd.wire.address import to_address
from lsrd.wire.ldp.codes import MessageType as Type
from lsrd.wire.ldp.codes import StatusCode
from lsrd.wire.ldp.tlv import GenericLabel, QueueRequest, RequestId, SessionParameters, Status
from tests.support.config import interface, table
from tests.support.ldp_peer import ScriptedPeer, fec

NET, OTHER = "203.0.113.0/24", "192.0.2.0/24"
LINKS = interface("eth0", advertisement="on-demand") + interface("eth1")
ON_DEMAND = SessionParameters.ON_DEMAND


@pytest.fixture
def up(node, peer):
    node.reload(LINKS)
    opening = peer.establish(flags=ON_DEMAND)
    assert opening[0].require(SessionParameters).flags == ON_DEMAND
    assert Type.LABEL_MAPPING not in [message.kind for message in opening]
    return peer


@pytest.fixture
def asked(node, up):
    node.route(NET, up.address)
    (request,) = up.take()
    assert request.tlvs == (fec(NET), QueueRequest())
    return request


def refuse(peer, request, code):
    peer.send(Type.NOTIFICATION, Status.of(code, request.id, Type.LABEL_REQUEST))


def test_a_peer_that_proposes_unsolicited_gets_that(node, peer):
    node.reload(LINKS)
    assert Type.LABEL_MAPPING in [message.kind for message in peer.establish()]
    assert node.one("neighbors")["advertisement"] == "unsolicited"


def test_a_label_is_released_when_the_route_leaves(node, up, asked):  # NH.4
    up.map(NET, 500, RequestId(asked.id))
    assert node.one("fib", table="ftn")["out_label"] == 500
    node.route(NET, "198.18.2.2")
    assert up.take_labels() == [("release", NET, 500)]


def test_a_request_is_aborted_when_the_route_leaves(node, up, asked):  # NH.8, LMp.13
    node.route(NET)
    (abort,) = up.take()
    assert (abort.kind, abort.tlvs) == (Type.LABEL_ABORT, (fec(NET), RequestId(asked.id)))
    up.map(NET, 500, RequestId(asked.id))
    assert up.take_labels() == [("release", NET, 500)]


def test_a_withdrawn_label_is_asked_for_again(up, asked):  # LWd.7
    up.map(NET, 500)
    up.withdraw(NET, 500)
    assert up.take_labels() == [("release", NET, 500), ("request", NET, None)]


@pytest.mark.parametrize("code", [StatusCode.NO_ROUTE, StatusCode.LOOP_DETECTED])
def test_a_refused_request_is_repeated_with_back_off(net, up, asked, code):  # A.1.10, A.1.15
    for wait in (2, 4, 8):
        refuse(up, asked, code)
        net.run(wait - 0.1)
        assert not up.take()
        net.run(0.2)
        (asked,) = up.take()


def test_a_peer_with_no_labels_is_left_alone_until_it_has_some(node, up, asked):  # A.1.9, A.1.12
    refuse(up, asked, StatusCode.NO_LABEL_RESOURCES)
    node.route(OTHER, up.address)
    assert not up.take()
    up.send(Type.NOTIFICATION, Status.of(StatusCode.LABEL_RESOURCES_AVAILABLE))
    assert sorted(up.take_labels()) == [("request", OTHER, None), ("request", NET, None)]


def test_a_queued_request_waits_for_a_route_and_each_gets_its_answer(node, up):  # LRq.6
    for _ in range(2):
        up.send(Type.LABEL_REQUEST, fec(NET), QueueRequest())
    assert not up.take()
    node.route(NET, "198.18.2.2")
    assert [m.require(RequestId).message_id for m in up.take()] == [up.last_id - 1, up.last_id]
    node.route(NET)
    node.route(NET, "198.18.2.2")
    assert up.take_labels() == [("withdraw", NET, 16)]


def test_what_it_released_is_of_no_more_concern_to_it(node, up):
    node.route(NET, "198.18.2.2")
    up.send(Type.LABEL_REQUEST, fec(NET))
    up.release(NET, up.take()[0].require(GenericLabel).label)
    node.route(NET)
    assert (up.take(), node.router.labels.used) == ([], 0)
    assert not node.router.ldp.distribution.advertiser.interested


def test_what_we_would_not_accept_is_not_asked_for(node, up, asked):
    up.map(NET, 500)
    node.reload(table("ldp", accept=[OTHER]) + LINKS)
    node.route("198.51.100.0/24", up.address)
    assert up.take_labels() == [("release", NET, 500)]


def test_a_second_next_hop_is_asked_too(node, up, asked):
    other = ScriptedPeer(node, "198.19.0.8", address="198.18.1.8")
    other.establish(flags=ON_DEMAND)
    node.route(NET, up.address, other.address)
    assert (up.take(), other.take_labels()) == ([], [("request", NET, None)])


@pytest.mark.parametrize("advertisement", ["on-demand", "unsolicited"])
@pytest.mark.parametrize("economy", [[], [NET]])
def test_a_terminal_with_a_default_route_gets_the_fecs_that_it_names(net, advertisement, economy):
    terminal, hub, far = net.node(), net.node(), net.node()
    terminal.route("0.0.0.0/0", net.link(terminal, "sat0", hub, "sat0")[1])
    gateway = net.link(hub, "eth0", far, "eth0")[1]
    terminal.start(table("ldp", request=[NET], economy=economy) + interface("sat0"))
    hub.start(interface("sat0", advertisement=advertisement) + interface("eth0"))
    net.run(30)
    for prefix in (NET, OTHER):
        hub.route(prefix, gateway)
    net.run(1)
    row = terminal.one("fib", table="ftn")
    assert (row["prefix"], row["action"]) == (NET, "push")
    assert bool(terminal.show("bindings", prefix=OTHER)) == (advertisement == "unsolicited")
    assert len(hub.show("es-lsps")) == len(economy)
    terminal.reload(interface("sat0"))
    net.run(1)
    assert not terminal.show("fib", prefix=NET) and not hub.show("es-lsps")
    assert to_address(hub.router_id) in terminal.router.ldp.neighbors
