from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsrd.ldp.effects import Connect, Write
from lsrd.wire.address import to_address
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.fec import OpaqueFec, Wildcard
from lsrd.wire.ldp.message import LdpId, Message, Pdu, pack_pdus
from lsrd.wire.ldp.tlv import (
    AddressList,
    ConfigurationSequence,
    DynamicAnnouncement,
    Fec,
    GenericLabel,
    ReturnedTlvs,
    Status,
    UnknownTlv,
)
from tests.support.config import interface
from tests.support.ldp_peer import ScriptedPeer, fec
from tests.support.network import Network

MAPPING, NET = MessageType.LABEL_MAPPING, "203.0.113.0/24"


@pytest.fixture
def lower(node):
    """A neighbour with the lower address, so that the router is active."""
    return ScriptedPeer(node, "198.19.0.1")


def connect_times(node):
    return [time for time, effect in node.effects if isinstance(effect, Connect)]


def test_the_passive_role(node, peer):
    said = peer.establish()
    kinds = [MessageType.INITIALIZATION, MessageType.KEEPALIVE, MessageType.ADDRESS, MAPPING]
    assert [message.kind for message in said[:4]] == kinds
    assert said[0].find(DynamicAnnouncement)
    assert node.one("neighbors", state="operational")["role"] == "passive"
    assert not node.sent(Connect)


def test_the_active_role(node, lower):
    lower.hello()
    lower.answer()
    assert [message.kind for message in lower.take()] == [MessageType.INITIALIZATION]
    lower.initialize()
    assert node.one("neighbors")["state"] == "openrec"
    lower.send(MessageType.KEEPALIVE)
    assert node.one("neighbors", state="operational")["role"] == "active"


def test_a_connection_may_come_before_its_hello(net, node, peer):
    peer.connect()
    peer.initialize()
    net.run(4)
    peer.hello()
    peer.send(MessageType.KEEPALIVE)
    assert node.one("neighbors")["state"] == "operational"


def test_a_connection_with_no_hello_is_turned_away(net, peer):
    peer.connect()
    peer.initialize()
    net.run(11)
    assert peer.take_statuses() == [(StatusCode.NO_HELLO, True)]
    assert peer.closed


def test_a_new_connection_replaces_the_session_of_a_rebooted_peer(node, peer):
    peer.establish()
    reborn = ScriptedPeer(node)
    reborn.establish()
    assert peer.closed
    assert not reborn.closed
    assert node.one("neighbors")["state"] == "operational"


def test_rejections_back_off_from_15_to_120_seconds(net, node, lower):
    lower.keep_saying_hello()
    for attempt in range(1, 7):
        net.until(lambda n=attempt: len(connect_times(node)) == n, within=130)
        lower.answer()
        lower.send(MessageType.NOTIFICATION, Status.of(StatusCode.BAD_ADVERTISEMENT_MODE))
    assert [b - a for a, b in pairwise(connect_times(node))] == [15, 30, 60, 120, 120]
    assert "bad advertisement mode" in node.one("neighbors")["error"]
    lower.hello(lower.hello_pdu(ConfigurationSequence(2)))
    net.until(lambda: len(connect_times(node)) == 7, within=1)


def test_refused_connections_back_off_too(net, node, lower):
    lower.keep_saying_hello()
    for attempt in range(1, 8):
        net.until(lambda n=attempt: len(connect_times(node)) == n)
        node.do(node.router.ldp.disconnected, node.sent(Connect)[-1].connection, "refused")
    assert [b - a for a, b in pairwise(connect_times(node))] == [1, 2, 4, 8, 15, 15]


def test_keepalives_follow_the_lesser_proposal(net, node, peer):
    peer.establish(keepalive_time=9)
    net.run(8.9)
    assert [message.kind for message in peer.take()] == [MessageType.KEEPALIVE] * 2
    net.run(0.2)
    assert peer.take_statuses() == [(StatusCode.KEEPALIVE_TIMER_EXPIRED, True)]
    assert peer.closed


def test_an_initialization_that_never_comes_times_out(net, peer):
    peer.keep_saying_hello()
    peer.connect()
    net.run(16)
    assert peer.closed


def test_the_agreed_pdu_length_holds_both_ways(node, peer):
    for host in range(100):
        node.route(f"203.0.113.{host}/32", "198.18.2.2")
    peer.establish(max_pdu_length=256)
    assert 200 < max(len(pdu.encode()) for pdu in peer.pdus) <= 256
    peer.map(NET, 20, UnknownTlv(0xBF00, bytes(256)))
    assert peer.take_statuses() == [(StatusCode.BAD_PDU_LENGTH, True)]


@pytest.mark.parametrize(
    ("status", "say"),
    [
        (StatusCode.BAD_KEEPALIVE_TIME, lambda p: p.initialize(keepalive_time=0)),
        (StatusCode.BAD_PROTOCOL_VERSION, lambda p: p.initialize(version=2)),
        (StatusCode.NO_HELLO, lambda p: p.initialize(receiver_label_space=1)),
        (StatusCode.MISSING_MESSAGE_PARAMETERS, lambda p: p.send(MessageType.INITIALIZATION)),
        (StatusCode.SHUTDOWN, lambda p: p.map(NET, 20)),
        (StatusCode.SHUTDOWN, lambda p: p.send(0xBF00)),
        (StatusCode.UNSUPPORTED_CAPABILITY, lambda p: p.initialize(UnknownTlv(0x05F0, b"\x80"))),
        (StatusCode.MALFORMED_TLV_VALUE, lambda p: p.initialize(*[DynamicAnnouncement()] * 2)),
    ],
)
def test_a_bad_initialization_is_refused(peer, status, say):
    peer.hello()
    peer.connect()
    say(peer)
    assert peer.take_statuses() == [(status, status.fatal)]
    assert peer.closed


def test_an_on_demand_proposal_gives_an_unsolicited_session(peer):
    assert MAPPING in [message.kind for message in peer.establish(flags=0x80)]


def test_capabilities_are_announced_and_withdrawn(node, peer):
    peer.establish(DynamicAnnouncement(), UnknownTlv(0x850B, b"\x80"))
    assert node.one("neighbors")["capabilities"] == [0x0506, 0x050B]
    changes = UnknownTlv(0x850B, b"\x00"), UnknownTlv(0x8603, b"\x80"), DynamicAnnouncement(0)
    peer.send(MessageType.CAPABILITY, *changes)
    assert node.one("neighbors")["capabilities"] == [0x0506, 0x0603]


def raw(body):
    return lambda peer: peer.write(Pdu(peer.id, bytes.fromhex(body)).encode())


def from_stranger(peer):
    peer.id = LdpId(to_address("198.19.0.77"))
    peer.send(MessageType.KEEPALIVE)


@pytest.mark.parametrize(
    ("status", "say"),
    [
        (StatusCode.BAD_PROTOCOL_VERSION, lambda p: p.write(bytes.fromhex("0002 000e"))),
        (StatusCode.BAD_PDU_LENGTH, lambda p: p.write(bytes.fromhex("0001 000d"))),
        (StatusCode.BAD_PDU_LENGTH, lambda p: p.write(bytes.fromhex("0001 1001"))),
        (StatusCode.BAD_LDP_IDENTIFIER, from_stranger),
        (StatusCode.BAD_MESSAGE_LENGTH, raw("0201 0008 00000001")),
        (StatusCode.BAD_MESSAGE_LENGTH, raw("0201 0002 00000001")),
        (StatusCode.BAD_TLV_LENGTH, raw("0400 0008 00000001 0100 0009")),
        (StatusCode.MALFORMED_TLV_VALUE, raw("0400 000c 00000001 0100 0004 02000121")),
        (StatusCode.MALFORMED_TLV_VALUE, lambda p: p.map(NET, 7)),
        (StatusCode.MALFORMED_TLV_VALUE, lambda p: p.map(NET, 2**20)),
        (StatusCode.SHUTDOWN, lambda p: p.initialize()),
    ],
)
def test_a_fatal_fault_ends_the_session(node, peer, status, say):
    peer.establish()
    peer.map("192.0.2.0/24", 99)
    say(peer)
    assert peer.take_statuses() == [(status, True)]
    assert peer.closed
    assert not node.show("bindings", remote_label=99)


LABEL = GenericLabel(20)


@pytest.mark.parametrize(
    ("status", "kind", "tlvs"),
    [
        (StatusCode.UNKNOWN_MESSAGE_TYPE, 0x3F00, ()),
        (StatusCode.UNKNOWN_TLV, MAPPING, (fec(NET), LABEL, UnknownTlv(0x3F00, b"x"))),
        (StatusCode.MISSING_MESSAGE_PARAMETERS, MAPPING, (fec(NET),)),
        (StatusCode.UNKNOWN_FEC, MAPPING, (Fec((*fec(NET).elements, OpaqueFec(b"\x80"))), LABEL)),
        (StatusCode.UNKNOWN_FEC, MAPPING, (Fec((Wildcard(),)), LABEL)),
        (StatusCode.UNSUPPORTED_ADDRESS_FAMILY, MAPPING, (fec("2001:db8::/32"), LABEL)),
        (StatusCode.UNSUPPORTED_ADDRESS_FAMILY, MessageType.ADDRESS, (AddressList(2, bytes(16)),)),
    ],
)
def test_an_advisory_fault_costs_only_its_message(node, peer, status, kind, tlvs):
    peer.establish()
    good = Message(MAPPING, 51, (fec("192.0.2.0/24"), GenericLabel(21)))
    peer.write(pack_pdus(peer.id, [Message(kind, 50, tlvs).encode(), good.encode()]))
    (notification,) = peer.take()
    assert notification.require(Status) == Status(status, 50, kind)
    assert [row["remote_label"] for row in node.show("bindings", peer="198.19.0.9")] == [21]


def test_an_unknown_tlv_is_returned(peer):
    peer.establish()
    peer.map(NET, 20, unknown := UnknownTlv(0x3F00, b"x"))
    assert peer.take()[0].require(ReturnedTlvs).value == unknown.encode()


def test_the_u_bit_silences_unknown_messages_and_tlvs(node, peer):
    peer.establish()
    raw("bf00 0007 00000001 616263")(peer)
    peer.map(NET, 20, UnknownTlv(0xBF00, b"x"))
    assert not peer.take()
    assert node.one("bindings", prefix=NET)["remote_label"] == 20


def test_only_a_fatal_notification_ends_the_session(peer):
    peer.establish()
    peer.send(MessageType.NOTIFICATION, Status.of(StatusCode.UNKNOWN_FEC))
    assert not peer.closed
    peer.send(MessageType.NOTIFICATION, Status.of(StatusCode.SHUTDOWN))
    assert peer.closed


def test_stopping_sends_shutdown_and_then_nothing(net, node, peer):
    peer.establish()
    node.do(node.router.shut_down)
    assert peer.take_statuses() == [(StatusCode.SHUTDOWN, True)]
    written = len(node.sent(Write))
    net.run(300)
    assert len(node.sent(Write)) == written


TLV_HEADS = [0x0100, 0x0101, 0x0200, 0x0300, 0x0500, 0x8506, 0x0600, 0x3F00, 0xFF00]
VALUES = [b"\x01", b"\x02\0\x01\x08\xc6", b"\0\0\0\x10", b"\0\x01\xc6\x12\x01\x02", bytes(10)]
TLVS = st.builds(
    UnknownTlv, st.sampled_from(TLV_HEADS), st.sampled_from(VALUES) | st.binary(max_size=14)
)


@given(st.lists(st.tuples(st.sampled_from(list(MessageType)), st.lists(TLVS, max_size=3))))
def test_whatever_a_peer_says_it_can_start_afresh(messages):
    node = Network().node("198.19.0.5")
    node.attach("eth0", "198.18.1.1")
    node.route("198.0.0.0/8", "198.18.1.2")
    peer = ScriptedPeer(node.start(interface("eth0")))
    peer.establish()
    for kind, tlvs in messages:
        peer.send(kind, *tlvs)
    ScriptedPeer(node).establish()
    assert node.one("neighbors")["state"] == "operational"
    assert node.router.labels.used == 1


def test_a_rejection_without_the_e_bit_is_throttled_too(net, node):
    peer = ScriptedPeer(node, "198.19.0.2")
    peer.keep_saying_hello()
    peer.answer()
    peer.send(MessageType.NOTIFICATION, Status.of(StatusCode.UNSUPPORTED_CAPABILITY))
    net.run(14)
    assert peer.closed and len(node.sent(Connect)) == 1


def test_two_vendors_may_use_one_tlv_type(node, peer):
    peer.establish(UnknownTlv(0xBE00, b"\0\0\0\x09a"), UnknownTlv(0xBE00, b"\0\0\x0a\x4cb"))
    assert node.one("neighbors")["state"] == "operational"
