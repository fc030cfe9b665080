"""What one neighbour can cost a router and its other neighbours, in memory."""

import pytest

from lsrd.ldp.effects import Disconnect
from lsrd.wire.address import to_address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.ldp.codes import MessageType as Ldp
from lsrd.wire.ldp.codes import StatusCode
from lsrd.wire.ldp.fec import Wildcard
from lsrd.wire.ldp.message import Message as LdpMessage
from lsrd.wire.ldp.message import pack_pdus
from lsrd.wire.ldp.tlv import AddressList, Fec, GenericLabel, QueueRequest, Status, UnknownTlv
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.base import UnknownObject
from lsrd.wire.rsvp.codes import MessageType as Rsvp
from lsrd.wire.rsvp.objects import ErrorSpec, Hop, Label
from tests.support.config import interface, table
from tests.support.ldp_peer import ScriptedPeer, fec
from tests.support.rsvp_peer import LINKS, TO_US, build, path, play, problem, resv

NET = "203.0.113.0/24"


def ldp_router(net, **limits):
    """With a healthy neighbour, whose label is in use, and another on a second link."""
    node = net.node("198.19.0.5")
    for number, name in enumerate(("eth0", "eth1", "eth2"), 1):
        node.attach(name, f"198.18.{number}.1")
    node.start(table("limits", **limits) + interface("eth0") + interface("eth1"))
    net.run(1)
    healthy, other = ScriptedPeer(node), ScriptedPeer(node, "198.19.0.8", "eth1", "198.18.2.2")
    healthy.establish()
    other.establish()
    node.route(NET, healthy.address)
    healthy.map(NET, 100)
    return node, healthy, other


def drops(node, protocol, reason):
    return node.router.context.drops[protocol, reason]


def assert_unharmed(node, healthy):
    node.net.run(10)
    assert not healthy.closed and node.one("fib", table="ftn", prefix=NET)["out_label"] == 100


def from_station(address, message):
    return Datagram(
        to_address(address), to_address("198.19.0.2"), 46, 255, 0, False, message.encode()
    )


def station(address):
    return Hop(to_address(address), 0)


def test_ldp_neighbours_past_the_limit_are_ignored(net):
    node, healthy, _ = ldp_router(net, neighbors=3)
    for host in range(10, 20):
        ScriptedPeer(node, f"198.19.1.{host}", address=f"198.18.1.{host}").hello()
    assert (len(node.show("neighbors")), drops(node, "ldp", "limit_neighbors")) == (3, 9)
    assert any("limits.neighbors is 3" in line for line in node.logs)
    assert_unharmed(node, healthy)


def test_pending_connections_make_way_for_newer_ones(net):
    node, healthy, _ = ldp_router(net, pending_connections=4)
    ids = [node.do(node.router.ldp.accepted, to_address("198.18.2.77")) for _ in range(10)]
    assert [each.connection for each in node.sent(Disconnect)] == ids[:6]
    assert drops(node, "ldp", "limit_pending_connections") == 6
    assert_unharmed(node, healthy)


@pytest.mark.parametrize(("extra", "kept"), [((), 50), ((UnknownTlv(0xC777, bytes(1100)),), 10)])
def test_mappings_past_the_limit_are_released(net, extra, kept):
    node, healthy, other = ldp_router(net, fecs_per_peer=50)
    other.take()
    tlvs = [(fec(f"198.51.100.{n}/32"), GenericLabel(200 + n), *extra) for n in range(80)]
    other.write(pack_pdus(other.id, [LdpMessage(Ldp.LABEL_MAPPING, 1, t).encode() for t in tlvs]))
    statuses = [message.require(Status).status_code for message in other.take()]
    assert statuses == [StatusCode.NO_LABEL_RESOURCES] * (80 - kept) and not other.closed
    assert drops(node, "ldp", "limit_fecs_per_peer") == 80 - kept
    assert len(node.router.ldp.neighbors[other.id.lsr_id].peer.received) == kept
    assert_unharmed(node, healthy)


def test_requests_that_wait_for_a_route_are_limited_too(net):
    node, healthy, other = ldp_router(net, fecs_per_peer=80)
    for n in range(30):
        other.send(Ldp.LABEL_REQUEST, fec(f"198.51.100.{n}/32"), QueueRequest())
    assert other.take_statuses() == [(StatusCode.NO_LABEL_RESOURCES, False)] * 19
    assert_unharmed(node, healthy)


def test_a_flood_of_hellos_is_dropped_unread(net):
    node, healthy, other = ldp_router(net)
    net.run(1.5)
    for _ in range(600):
        other.hello()
    assert drops(node, "ldp", "limit_hello_rate") == 100
    assert_unharmed(node, healthy)


def test_an_ldp_neighbour_cannot_act_in_anothers_name(net):
    node, healthy, other = ldp_router(net)
    other.send(Ldp.ADDRESS, AddressList.of(1, [to_address(healthy.address)]))
    other.map(NET, 666)
    other.send(Ldp.ADDRESS_WITHDRAW, AddressList.of(1, [to_address(healthy.address)]))
    other.send(Ldp.LABEL_WITHDRAW, Fec((Wildcard(),)))
    shutdown = LdpMessage(Ldp.NOTIFICATION, 1, (Status.of(StatusCode.SHUTDOWN),))
    other.write(pack_pdus(healthy.id, [shutdown.encode()]))
    assert other.closed
    impostor = ScriptedPeer(node, address="198.18.1.66")
    impostor.hello(impostor.hello_pdu(hold=1))
    assert drops(node, "ldp", "impostor") == 1
    assert_unharmed(node, healthy)


def test_signalling_on_an_interface_that_is_not_configured_is_dropped(net):
    node, _, _ = ldp_router(net)
    ScriptedPeer(node, "198.19.0.7", "eth2", "198.18.3.2").hello()
    assert not play(node, "eth2", path(), wait=1)
    assert drops(node, "ldp", "wrong_interface") == drops(node, "rsvp", "wrong_interface") == 1
    assert len(node.show("neighbors")) == 2 and not node.show("lsps")


def test_one_neighbours_lsps_leave_room_for_anothers(net):
    node = build(net, table("limits", lsps_per_neighbor=5, lsps=7) + LINKS)
    answers = [play(node, "eth0", path(n, **TO_US), wait=0.1)[0] for n in range(1, 9)]
    assert [problem(m) for m in answers[5:]] == [codes.TOO_MANY_LSPS] * 3
    for n in range(11, 15):
        play(node, "eth0", path(n, hop=station("198.18.1.9"), **TO_US))
    assert (drops(node, "rsvp", "limit_lsps_per_neighbor"), drops(node, "rsvp", "limit_lsps")) == (
        3,
        2,
    )
    play(node, "eth0", path(1, mbit=3, **TO_US))
    assert len(node.show("lsps", state="up")) == 7 and node.show("lsps", requested_bps=3_000_000)


def test_long_paths_reach_the_limit_sooner(net):
    node = build(net, table("limits", lsps_per_neighbor=100) + LINKS)
    for n in range(1, 20):
        play(node, "eth0", path(n, load=UnknownObject((250, 1), bytes(5000)), **TO_US))
    play(node, "eth0", path(1, load=UnknownObject((250, 1), bytes(5000)), **TO_US))  # A refresh.
    assert len(node.show("lsps")) == 5 and drops(node, "rsvp", "limit_lsps_per_neighbor") == 14


def test_refusals_that_cannot_leave_do_not_pile_up(net):
    node = build(net)
    for n in range(400):
        play(
            node,
            "sat0",
            path(n, hop=station("198.18.2.2"), tspec=UnknownObject((12, 9), bytes(60_000))),
            0.02,
        )
    assert node.one("rsvp-neighbors")["waiting"] < 150


def test_paths_that_were_withdrawn_before_they_left_do_not_pile_up(net):
    node = build(net, table("rsvp", pace=10) + table("limits", message_rate=10**6) + LINKS)
    for _ in range(5000):
        for kind in (Rsvp.PATH, Rsvp.PATH_TEAR):
            play(node, "eth0", path(kind=kind))
    assert node.one("rsvp-neighbors", interface="sat0")["waiting"] < 2100


def test_a_flood_on_one_link_does_not_count_against_an_address_on_another(net):
    node = build(net, table("limits", message_rate=10) + LINKS)
    for _ in range(20):
        play(node, "sat0", from_station("198.18.1.1", path(kind=Rsvp.PATH_TEAR)))
    play(node, "eth0", path(**TO_US))
    assert node.show("lsps", state="up")


def test_rsvp_neighbours_and_their_rates_are_limited(net):
    node = build(net, table("limits", neighbors=3, message_rate=10) + LINKS)
    for n in range(1, 16):
        play(node, "eth0", path(n, **TO_US))
    for host in range(10, 15):
        address = f"198.18.1.{host}"
        play(node, "eth0", from_station(address, path(100 + host, hop=station(address), **TO_US)))
    assert (drops(node, "rsvp", "limit_message_rate"), drops(node, "rsvp", "limit_neighbors")) == (
        5,
        3,
    )
    assert len(node.show("lsps", state="up")) == 12


@pytest.mark.parametrize("link", ["eth0", "sat0"])
def test_an_rsvp_neighbour_cannot_touch_anothers_lsp(net, link):
    node = build(net)
    play(node, "eth0", path())
    play(node, "sat0", resv(), wait=1)
    before, address = node.one("lsps"), f"198.18.{1 if link == 'eth0' else 2}.99"
    hop, error = station(address), ErrorSpec(to_address(address), 0, *codes.NO_ROUTE)
    messages = [
        *([path(hop=hop)] if link == "sat0" else []),
        resv(hop=hop, mbit=9, label=Label(666)),
        resv(hop=hop, kind=Rsvp.RESV_TEAR),
        path(hop=hop, kind=Rsvp.PATH_TEAR),
        path(hop=None, kind=Rsvp.PATH_ERR, error=error),
        resv(hop=hop, kind=Rsvp.RESV_ERR, error=error),
    ]
    for message in messages:
        play(node, link, from_station(address, message), wait=1)
    keys = ("state", "out_label", "bandwidth_bps", "qid", "previous_hop", "error")
    assert [node.one("lsps")[key] for key in keys] == [before[key] for key in keys]
