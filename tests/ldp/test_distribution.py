import pytest

from lsrd.core.pool import Pool
from lsrd.mpls.interfaces import InterfaceAddress
from lsrd.wire.address import format_address, to_address, to_prefix
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.fec import Wildcard
from lsrd.wire.ldp.tlv import AddressList, Fec, GenericLabel, RequestId, Status, UnknownTlv
from tests.support.config import interface, table
from tests.support.ldp_peer import ScriptedPeer, fec, labels_in

NET, OTHER = "203.0.113.0/24", "192.0.2.0/24"
LINKS = interface("eth0") + interface("eth1")
ORDERED = table("ldp", control="ordered") + LINKS


@pytest.fixture
def up(peer):
    peer.establish()
    return peer


@pytest.fixture
def down(node):
    """The next hop for NET, once `routed`."""
    peer = ScriptedPeer(node, "198.19.0.8", "eth1", "198.18.2.2")
    peer.establish()
    return peer


@pytest.fixture
def routed(node, up, down):
    node.route(NET, down.address)
    assert up.take_labels() == down.take_labels() == [("mapping", NET, 16)]


def entries(node):
    node.net.run(0)
    return [(r["in_label"], r["action"], r["out_label"]) for r in node.show("fib", prefix=NET)]


def test_attached_prefixes_get_implicit_null(peer):
    attached = ["198.18.1.0/24", "198.18.2.0/24", "198.19.0.5/32"]
    assert sorted(labels_in(peer.establish())) == [("mapping", p, 3) for p in attached]


def test_addresses_follow_the_interfaces(node, up):
    new = InterfaceAddress(to_address("198.18.7.1"), to_prefix("198.18.7.0/24"))
    node.change_interface("eth1", addresses=(new,))
    lists = [(m.kind, m.find(AddressList)) for m in up.take() if m.find(AddressList)]
    assert [(kind, list(map(format_address, tlv.addresses))) for kind, tlv in lists] == [
        (MessageType.ADDRESS, ["198.18.7.1"]),
        (MessageType.ADDRESS_WITHDRAW, ["198.18.2.1"]),
    ]


@pytest.mark.usefixtures("routed")
class TestWithARoute:
    def test_pop_until_the_next_hop_gives_a_label(self, node, down):
        assert entries(node) == [(16, "pop", None)]
        down.map(NET, 500)
        assert entries(node) == [(16, "swap", 500), (None, "push", 500)]
        down.withdraw(NET, 500)
        assert down.take_labels() == [("release", NET, 500)]
        assert entries(node) == [(16, "pop", None)]

    def test_null_labels(self, node, down):
        down.map(NET, 3)
        assert entries(node) == [(16, "pop", 3), (None, "forward", 3)]
        down.map(NET, 0)
        assert entries(node) == [(16, "swap", 0), (None, "push", 0)]
        assert down.take_labels() == [("release", NET, 3)]

    def test_a_retained_label_is_used_as_soon_as_the_route_moves(self, node, up, down):
        down.map(NET, 500)
        up.map(NET, 600)
        assert node.one("bindings", prefix=NET, in_use=True)["remote_label"] == 500
        node.route(NET, up.address)
        assert entries(node)[0] == (16, "swap", 600)
        assert not up.take()

    def test_a_withdrawn_address_is_no_longer_a_next_hop(self, node, down):
        down.map(NET, 500)
        down.send(MessageType.ADDRESS_WITHDRAW, AddressList.of(1, [to_address(down.address)]))
        assert entries(node) == [(16, "pop", None)]

    def test_a_link_without_ldp_loses_its_labels_though_the_session_stays(self, node, down):
        down.map(NET, 500)
        ScriptedPeer(node, "198.19.0.8", "eth0", "198.18.1.8").keep_saying_hello()
        node.reload(interface("eth0") + interface("eth1", ldp=False))
        assert entries(node) == [(16, "pop", None)]
        assert not down.closed

    def test_a_withdraw_of_another_label_is_released_and_changes_nothing(self, node, down):
        down.map(NET, 500)
        down.withdraw(NET, 501)
        assert down.take_labels() == [("release", NET, 501)]
        assert entries(node)[0] == (16, "swap", 500)

    def test_wildcard_withdraw(self, node, down):
        down.map(NET, 500)
        down.map(OTHER, 501)
        down.send(MessageType.LABEL_WITHDRAW, Fec((Wildcard(),)), GenericLabel(501))
        assert [row["prefix"] for row in node.show("bindings", peer="198.19.0.8")] == [NET]
        down.send(MessageType.LABEL_WITHDRAW, Fec((Wildcard(),)))
        assert entries(node) == [(16, "pop", None)]
        assert [m.require(Fec).elements for m in down.take()] == [(Wildcard(),)] * 2

    def test_a_label_returns_to_the_pool_after_the_last_release(self, node, up, down):
        node.route(NET)
        assert up.take_labels() == down.take_labels() == [("withdraw", NET, 16)]
        assert not entries(node)
        up.release(NET, 16)
        up.release(NET, 16)
        assert node.router.labels.used == 1
        down.send(MessageType.LABEL_RELEASE, Fec((Wildcard(),)))
        assert node.router.labels.used == 0

    def test_a_lost_session_releases_what_it_owed(self, net, node, up, down):
        node.route(NET)
        up.release(NET, 16)
        node.do(node.router.ldp.disconnected, down.connection, "reset")
        net.run(0)
        assert node.router.labels.used == 0

    def test_the_f_bit_carries_an_unknown_tlv_upstream(self, up, down):
        forwarded, kept = UnknownTlv(0xFF00, b"on"), UnknownTlv(0xBF01, b"stay")
        down.map(NET, 500, forwarded, kept)
        assert up.take()[0].tlvs[2:] == (forwarded,)
        down.map(NET, 500)
        assert up.take()[0].tlvs[2:] == ()

    def test_a_request_is_answered_with_its_id(self, up):
        up.release(NET, 16)
        assert not up.take()
        up.send(MessageType.LABEL_REQUEST, fec(NET))
        assert up.take()[0].tlvs == (fec(NET), GenericLabel(16), RequestId(up.last_id))

    def test_requests_that_cannot_be_met(self, up, down):
        up.send(MessageType.LABEL_REQUEST, fec(OTHER))
        refusal = Status.of(StatusCode.NO_ROUTE, up.last_id, MessageType.LABEL_REQUEST)
        assert up.take()[0].tlvs == (refusal,)
        down.send(MessageType.LABEL_REQUEST, fec(NET))
        assert down.take_statuses() == [(StatusCode.LOOP_DETECTED, False)]

    def test_a_reload_changes_the_control_mode_without_a_reset(self, node, up):
        node.reload(ORDERED)
        assert up.take_labels() == [("withdraw", NET, 16)]
        node.reload(LINKS)
        assert up.take_labels() == [("mapping", NET, 17)]


class TestOrderedControl:
    @pytest.fixture(autouse=True)
    def _ordered(self, node, up, down):
        node.reload(ORDERED)
        node.route(NET, down.address)

    def test_our_mapping_follows_the_next_hop(self, up, down):
        up.map(NET, 600)
        assert not up.take()
        down.map(NET, 500)
        assert up.take_labels() == [("mapping", NET, 16)]
        down.withdraw(NET, 500)
        assert up.take_labels() == [("withdraw", NET, 16)]

    def test_losing_the_next_hop_withdraws(self, node, up, down):
        down.map(NET, 500)
        up.take()
        node.do(node.router.ldp.disconnected, down.connection, "reset")
        assert up.take_labels() == [("withdraw", NET, 16)]

    def test_we_are_the_egress_where_ldp_ends(self, node, up):
        node.attach("lan0", "198.18.3.1")
        up.take()
        node.route(OTHER, "198.18.3.2")
        assert up.take_labels() == [("mapping", OTHER, 16)]

    def test_a_request_waits_for_the_next_hop(self, up, down):
        up.send(MessageType.LABEL_REQUEST, fec(NET))
        assert not up.take()
        down.map(NET, 500)
        assert up.take()[0].find(RequestId) == RequestId(up.last_id)

    def test_a_waiting_request_can_be_aborted(self, up):
        up.send(MessageType.LABEL_REQUEST, fec(NET))
        up.send(MessageType.LABEL_ABORT, fec(NET), RequestId(up.last_id))
        assert up.take_statuses() == [(StatusCode.LABEL_REQUEST_ABORTED, False)]

    def test_a_waiting_request_ends_with_its_route(self, node, up):
        up.send(MessageType.LABEL_REQUEST, fec(NET))
        node.route(NET)
        assert up.take_statuses() == [(StatusCode.NO_ROUTE, False)]


def test_a_late_release_does_not_cancel_a_newer_mapping(node, up):
    node.change_interface("eth1", up=False)
    assert up.take_labels() == [("withdraw", "198.18.2.0/24", 3)]
    node.change_interface("eth1", up=True)
    assert up.take_labels() == [("mapping", "198.18.2.0/24", 3)]
    up.release("198.18.2.0/24", 3)
    node.change_interface("eth1", up=False)
    assert up.take_labels() == [("withdraw", "198.18.2.0/24", 3)]


def test_a_peer_that_stops_reading_gets_only_the_outcome(net, node, up):
    node.do(node.router.ldp.set_writable, up.connection, False)
    for host in range(200):
        node.route(f"203.0.113.{host}/32", "198.18.2.2")
        net.run(0)
        node.route(f"203.0.113.{host}/32")
    node.route(NET, "198.18.2.2")
    assert not up.take()
    assert len(node.router.ldp.neighbors[up.id.lsr_id].peer.holdings.backlog) == 1
    node.do(node.router.ldp.set_writable, up.connection, True)
    assert up.take_labels() == [("mapping", NET, 216)]


def test_running_out_of_labels_and_recovering(idle):
    node = idle.start(LINKS, labels=Pool(16, 16))
    peer = ScriptedPeer(node)
    node.route(NET, "198.18.2.2")
    node.route(OTHER, "198.18.2.2")
    peer.establish()
    peer.send(MessageType.LABEL_REQUEST, fec(OTHER))
    assert peer.take_statuses() == [(StatusCode.NO_LABEL_RESOURCES, False)]
    node.route(NET)
    assert peer.take_labels() == [("withdraw", NET, 16)]
    peer.release(NET, 16)
    said = peer.take()
    assert said[0].require(Status).status_code == StatusCode.LABEL_RESOURCES_AVAILABLE
    assert labels_in(said) == [("mapping", OTHER, 16)]


def test_a_release_without_a_label_frees_all_that_were_withdrawn(node, up):
    for gateways in (["198.18.2.2"], [], ["198.18.2.2"], []):
        node.route(NET, *gateways)
        up.take()
    up.send(MessageType.LABEL_RELEASE, fec(NET))
    assert node.router.labels.used == 0


def test_a_released_mapping_is_not_sent_again_unasked(routed, up, down):
    up.release(NET, 16)
    down.map(NET, 500, UnknownTlv(0xFF00, b"abcd"))
    assert up.take_labels() == []


def test_ipv6_explicit_null_is_no_label_for_ipv4(routed, down):
    down.map(NET, 2)
    assert down.take_statuses() == [(StatusCode.MALFORMED_TLV_VALUE, True)]
