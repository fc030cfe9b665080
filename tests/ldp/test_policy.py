"""Filters, typed wildcards, End-of-LIB, equal-cost paths, and FECs of other kinds."""

import pytest

from lsrd.daemon.config_file import parse_config
from lsrd.ldp.effects import SetPassword
from lsrd.ldp.filters import Rule, permits
from lsrd.wire.address import to_address, to_prefix
from lsrd.wire.ldp.codes import MessageType as Type
from lsrd.wire.ldp.codes import StatusCode
from lsrd.wire.ldp.fec import OpaqueFec, TypedWildcard
from lsrd.wire.ldp.message import Handshake
from lsrd.wire.ldp.tlv import Fec, GenericLabel, RequestId, Status, UnknownTlv
from tests.support.config import interface, neighbor, table
from tests.support.ldp_peer import ScriptedPeer, labels_in

NET, HOST = "203.0.113.0/24", "192.0.2.1/32"
LINKS = interface("eth0") + interface("eth1")
IPV4 = Fec((TypedWildcard.of_prefixes(1),))
KNOWS_END_OF_LIB = UnknownTlv(0x8603, b"\x80")


@pytest.fixture
def up(node, peer):
    for prefix in (NET, HOST):
        node.route(prefix, peer.address)
    peer.establish(KNOWS_END_OF_LIB)
    return peer


def test_the_first_rule_that_matches_decides():
    rules = [Rule.parse(r) for r in ("deny 192.0.2.0/25 le 26", "192.0.2.0/24 GE 26", "::/0")]
    prefixes = ["192.0.2.0/26", "192.0.2.0/27", "192.0.2.128/25", "0.0.0.0/0", "2001:db8::/32"]
    assert [permits(rules, to_prefix(p)) for p in prefixes] == [False, True, False, False, True]


@pytest.mark.parametrize(
    "tables",
    [
        table("ldp", advertise=[f"deny {NET}", "0.0.0.0/0"]),
        table("ldp", allocate=[f"deny {NET}", "0.0.0.0/0"]),
        neighbor("198.19.0.9", advertise=[f"deny {NET}", "0.0.0.0/0"]),
    ],
)
def test_withdraws_and_mappings_follow_a_filter_with_no_reset(node, up, tables):
    node.route(NET, "198.18.2.2")  # A Request from the next hop would be a loop.
    node.reload(tables + LINKS)
    assert up.take_labels() == [("withdraw", NET, 16)]
    up.release(NET, 16)
    up.send(Type.LABEL_REQUEST, Fec((to_prefix(NET),)))
    assert up.take_statuses() == [(StatusCode.NO_ROUTE, False)]
    node.reload(LINKS)
    assert [(kind, prefix) for kind, prefix, _ in up.take_labels()] == [("mapping", NET)]
    assert not up.closed


def test_a_filter_holds_for_a_new_session_too(node, peer):
    node.reload(table("ldp", advertise=["0.0.0.0/0 ge 32"]) + LINKS)
    assert labels_in(peer.establish()) == [("mapping", "198.19.0.5/32", 3)]


def test_a_label_that_is_not_accepted_waits_for_the_filter_to_change(net, node, up):
    node.reload(table("ldp", accept=[HOST]) + LINKS)
    up.map(NET, 500)
    assert not node.show("fib", table="ftn") and not node.show("bindings", remote_label=500)
    node.reload(LINKS)
    net.run(0)
    assert node.one("fib", table="ftn")["out_label"] == 500


def test_explicit_null_for_some(node, peer):
    node.reload(table("ldp", explicit_null_for=["198.19.0.0/24"]) + LINKS)
    assert sorted(label for _, _, label in labels_in(peer.establish())) == [0, 3, 3]


def test_end_of_lib_follows_the_table_for_a_peer_that_can_take_it(node, peer):
    *_, last = peer.establish(KNOWS_END_OF_LIB)
    assert last.tlvs == (Status.of(StatusCode.END_OF_LIB), IPV4)
    peer.send(Type.NOTIFICATION, *last.tlvs)
    assert node.one("neighbors")["end_of_lib"] == ["ipv4"]
    older = ScriptedPeer(node, "198.19.0.8", "eth1", "198.18.2.2")
    assert older.establish()[-1].kind == Type.LABEL_MAPPING


def test_typed_wildcards(node, up):
    up.send(Type.LABEL_REQUEST, IPV4)
    *mappings, end = up.take()
    assert [m.require(RequestId).message_id for m in mappings] == [up.last_id] * 5
    assert end.require(Status).status_code == StatusCode.END_OF_LIB
    up.map(NET, 500)
    for family, left in ((2, 1), (1, 0)):
        up.send(Type.LABEL_WITHDRAW, wildcard := Fec((TypedWildcard.of_prefixes(family),)))
        assert (up.take()[0].tlvs, len(node.show("fib", table="ftn"))) == ((wildcard,), left)
    up.send(Type.LABEL_RELEASE, IPV4)
    node.route(NET)
    assert (up.take(), node.router.labels.used) == ([], 1)


@pytest.mark.parametrize(
    "element", [OpaqueFec(bytes.fromhex("80000504 00000000 00000064")), TypedWildcard(0x80, b"")]
)
@pytest.mark.parametrize("kind", [Type.LABEL_MAPPING, Type.LABEL_WITHDRAW, Type.LABEL_REQUEST])
def test_a_pseudowire_costs_only_its_own_message(up, element, kind):
    up.send(kind, Fec((element,)), GenericLabel(99), UnknownTlv(0x896A, bytes(4)))
    assert (up.take_statuses(), up.closed) == ([(StatusCode.UNKNOWN_FEC, False)], False)


def test_every_next_hop_that_has_a_label_is_used(node, up):
    down = ScriptedPeer(node, "198.19.0.8", "eth1", "198.18.2.2")
    down.establish()
    node.route(NET, up.address, down.address, "198.18.2.9")
    up.map(NET, 500)
    down.map(NET, 600)
    assert [row["out_label"] for row in node.show("fib", prefix=NET)] == [500, 600] * 2
    up.withdraw(NET, 500)
    assert [row["out_label"] for row in node.show("fib", prefix=NET)] == [600] * 2


def test_a_changed_password_resets_that_session_alone_and_is_never_shown(node, up):
    other = ScriptedPeer(node, "198.19.0.8", "eth1", "198.18.2.2")
    other.establish()
    node.reload(LINKS + neighbor("198.19.0.9", password="open sesame"))
    assert (up.closed, other.closed) == (True, False)
    assert node.sent(SetPassword)[0].password.octets == b"open sesame"
    up.connect()
    assert up.closed and node.router.context.drops["ldp", "md5"] == 1
    assert "sesame" not in repr([node.effects, node.show("neighbors"), node.router.config])


def test_a_handshake_from_afar_is_refused_once_gtsm_is_agreed(node, peer):
    peer.hello(peer.hello_pdu(flags=0x2000))
    for ttl, state in ((254, "nonexistent"), (255, "initialized")):
        node.do(node.router.ldp.accepted, to_address("198.19.0.9"), Handshake(ttl))
        assert node.one("neighbors")["state"] == state


@pytest.mark.parametrize(
    ("tables", "error"),
    [
        (table("ldp", password="s" * 81), "ldp.password: is longer than the 80 octets"),
        (table("ldp", password=12345), "ldp.password: must be text"),
        (table("ldp", accept=["192.0.2.0/24 le 8"]), r"ldp.accept\[0\]: .* needs 24 <= ge <= le"),
        (table("ldp", allocate=["allow all"]), "is not a rule"),
        (table("[ldp.targeted]", address="2001:db8::1"), "ipv6_transport_address: is required"),
        (table("[ldp.targeted]", address="fe80::1"), "not one that a far router can have"),
        (neighbor("198.19.0.9") * 2, "ldp.neighbor.lsr_id: .* more than once"),
        (neighbor("198.19.0.9", advertisement="ondemand"), 'did you mean "on-demand"'),
    ],
)
def test_bad_settings(tables, error):
    with pytest.raises(ValueError, match=error) as caught:
        parse_config(f'router_id = "198.19.0.1"\n{tables}{LINKS}')
    assert "sss" not in str(caught.value) and "12345" not in str(caught.value)
