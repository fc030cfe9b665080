"""The bulk paths against the general ones."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsrd.ldp import session
from lsrd.ldp.advertiser import Advertiser
from lsrd.ldp.distribution import Distribution
from lsrd.wire.address import format_prefix, make_prefix, to_address, width
from lsrd.wire.ldp.codes import MessageType as Type
from lsrd.wire.ldp.message import Message, Pdu, pack_pdus
from lsrd.wire.ldp.runs import read_run, write_runs
from lsrd.wire.ldp.tlv import Fec, GenericLabel, HopCount
from tests.support.config import interface, table
from tests.support.ldp_peer import ScriptedPeer, labels_in
from tests.support.network import Network

ADDRESSES = [to_address(a) for a in ("192.0.2.255", "203.0.113.77", "2001:db8::ffff", "fe80::1")]
PREFIX = st.sampled_from(ADDRESSES).flatmap(
    lambda a: st.builds(make_prefix, st.just(a), st.sampled_from([0, 7, 24, 25, 31, 32, width(a)]))
)
LABEL = st.sampled_from([3, 3, 16, 500, 2**20 - 1])


def mapping(fec, label, number=1):
    return Message(Type.LABEL_MAPPING, number, (Fec((fec,)), GenericLabel(label))).encode()


@given(st.lists(st.tuples(PREFIX, LABEL), min_size=1, max_size=30))
def test_runs_are_written_as_single_messages_would_be(bindings):
    body = b"".join(block for block, _ in write_runs(*zip(*bindings, strict=True), 7))
    messages = [frame.decode() for frame in Pdu(None, body).frames()]
    read = [(m.tlvs[0].elements[0], m.tlvs[1].label) for m in messages]
    assert sorted(read) == sorted(bindings)
    assert body == b"".join(mapping(*binding, number) for number, binding in enumerate(read, 7))


DAMAGE = st.dictionaries(st.integers(0, 200), st.sampled_from([0, 1, 2, 16, 33, 255]), max_size=2)


@given(st.lists(st.tuples(PREFIX, LABEL), max_size=12), DAMAGE)
def test_a_run_is_read_as_single_messages_would_be(bindings, damage):
    body = b"".join(mapping(*binding) for binding in bindings)
    body = bytes(damage.get(place, octet) for place, octet in enumerate(body))
    if run := read_run(body, 0):
        tlvs = [frame.decode().tlvs for frame in Pdu(None, body[: run.end]).frames()]
        assert tlvs == [
            (Fec((f,)), GenericLabel(n)) for f, n in zip(run.fecs, run.labels, strict=True)
        ]


MESSAGE = st.one_of(
    st.builds(mapping, PREFIX, LABEL),
    st.builds(mapping, PREFIX, LABEL | st.sampled_from([0, 2, 9])),
    st.builds(
        lambda kind, fec, more: Message(kind, 1, (Fec((fec,)), GenericLabel(500), *more)).encode(),
        st.sampled_from([Type.LABEL_WITHDRAW, Type.LABEL_MAPPING, Type.LABEL_REQUEST]),
        PREFIX,
        st.sampled_from([(), (HopCount(1),)]),
    ),
)
SETTINGS = st.sampled_from(
    [{}, {"control": "ordered"}, {"economy": ["192.0.2.0/24"]}, {"allocate": ["0.0.0.0/0 ge 25"]}]
) | st.sampled_from([{"advertise": ["203.0.113.0/24"]}, {"request": ["192.0.2.0/24"]}])


def outcome(routes, settings, messages):
    """Labels are left out where they depend on the order of allocation."""
    net = Network()
    node = net.node("198.19.0.5")
    node.attach("eth0", "198.18.1.1")
    node.attach("lan", "198.18.2.1")
    for prefix, gateway in routes.items():
        node.route(format_prefix(prefix), gateway)
    ldp = table("ldp", ipv6_transport_address="2001:db8::5", accept_targeted=["::/0"], **settings)
    node.start(ldp + interface("eth0"))
    peer = ScriptedPeer(node)
    said = peer.establish()
    peer.write(pack_pdus(peer.id, messages))
    said += peer.take()
    fib = sorted(repr(row | {"in_label": None}) for row in node.show("fib"))
    bindings = node.show("bindings")
    heard = {prefix: label for kind, prefix, label in labels_in(said) if kind == "mapping"}
    assert peer.closed or all(
        heard.get(r["prefix"], r["local_label"]) == r["local_label"] for r in bindings
    )
    kept = [(row["prefix"], row["remote_label"], row["local_label"] is None) for row in bindings]
    releases = [each for each in labels_in(said) if each[0] == "release"]
    return fib, kept, sorted(heard), releases, peer.closed


ROUTES = st.dictionaries(
    PREFIX.filter(lambda p: "fe" not in format_prefix(p)),
    st.sampled_from(["198.18.1.2", "198.18.2.2"]),
)


@given(ROUTES, SETTINGS, st.lists(MESSAGE, max_size=12))
def test_a_router_ends_up_the_same_without_them(routes, settings, messages):
    def one_by_one(advertiser, peer):
        peer.holdings.postpone_new(advertiser.local)

    fast = outcome(routes, settings, messages)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(session, "read_run", lambda body, offset: None)
        patch.setattr(Advertiser, "_promise", one_by_one)
        patch.setattr(Advertiser, "_send_plain", lambda _, peer, held: held)
        patch.setattr(Distribution, "special", lambda _: None)
        slow = outcome(routes, settings, messages)
    assert fast[:2] + fast[3:] == slow[:2] + slow[3:]
    assert fast[2] == slow[2] or fast[4]
