"""What goes on the wire about ES-LSPs, to peers that know them and to peers that do not."""

import pytest

from lsrd.wire.address import to_prefix
from lsrd.wire.ldp.codes import MessageType, StatusCode
from lsrd.wire.ldp.fec import EconomyFec, OpaqueFec
from lsrd.wire.ldp.tlv import EconomyCapability, Fec, GenericLabel, UnknownTlv
from tests.support.config import interface, table
from tests.support.ldp_peer import ScriptedPeer

NET, HOST = "203.0.113.0/24", "203.0.113.9/32"
LINKS = interface("eth0") + interface("eth1")
CONFIGURED = table("ldp", economy=[NET]) + LINKS
CAPABLE = EconomyCapability(900).tlv()


def elements(peer):
    fecs = [(m.kind, m.find(Fec)) for m in peer.take() if m.find(Fec)]
    return [(MessageType(kind).name, fec.encode_value().hex()) for kind, fec in fecs]


def test_the_capability_is_experimental_and_may_be_ignored(peer):
    offer = next(m for m in peer.establish() if m.kind == MessageType.INITIALIZATION)
    assert offer.tlvs[-1].encode().hex() == "bf160006" + "f0455301" + f"{540:04x}"


def test_a_capable_peer_gets_the_drafts_elements(node, peer):
    node.reload(CONFIGURED)
    peer.establish(CAPABLE)
    for prefix, element in ((NET, "16000118cb0071"), (HOST, "17000104cb007109")):
        node.route(prefix, "198.18.2.2")
        assert elements(peer) == [("LABEL_MAPPING", element)]
        node.route(prefix)
        assert elements(peer) == [("LABEL_WITHDRAW", element)]
    assert node.one("neighbors")["keepalive_hold_s"] == 540


@pytest.mark.parametrize("tlvs", [(), (UnknownTlv(0xBF16, bytes(8)),), (UnknownTlv(0xBF16, b""),)])
def test_any_other_peer_gets_a_prefix_and_no_news_of_the_class(node, peer, tlvs):
    peer.establish(*tlvs)
    node.route(NET, peer.address)
    peer.map(NET, 500)
    assert elements(peer) == [("LABEL_MAPPING", "02000118cb0071")]
    node.reload(CONFIGURED)
    assert elements(peer) == [] and node.one("es-lsps")["state"] == "unblocked"
    assert node.one("neighbors")["keepalive_hold_s"] == 180


def test_the_capability_can_be_withdrawn(node, peer):
    node.reload(CONFIGURED)
    peer.establish(CAPABLE)
    peer.send(MessageType.CAPABILITY, EconomyCapability(0, announced=False).tlv())
    node.route(NET, "198.18.2.2")
    assert elements(peer) == [("LABEL_MAPPING", "02000118cb0071")]


def test_the_next_hop_is_asked_once_and_only_if_it_does_not_know(node, peer):
    node.reload(CONFIGURED)
    peer.establish(CAPABLE)
    for prefix in (NET, HOST):
        node.route(prefix, peer.address)
    peer.take()
    peer.send(MessageType.LABEL_MAPPING, Fec((EconomyFec(to_prefix(HOST)),)), GenericLabel(501))
    peer.map(NET, 500)
    peer.map(NET, 500)
    assert elements(peer) == [("LABEL_REQUEST", "16000118cb0071")]


def test_a_request_stands_until_a_release(node, peer):
    peer.establish(CAPABLE)
    node.route(NET, "198.18.2.2")
    peer.send(MessageType.LABEL_REQUEST, Fec((EconomyFec(to_prefix(NET)),)))
    assert elements(peer)[-1] == ("LABEL_MAPPING", "16000118cb0071") and node.show("es-lsps")
    peer.release(NET, 16)
    assert not node.show("es-lsps")


def test_a_host_element_of_the_wrong_length_is_malformed(peer):
    peer.establish(CAPABLE)
    peer.send(MessageType.LABEL_REQUEST, Fec((OpaqueFec(bytes.fromhex("17000120cb007109")),)))
    assert peer.take_statuses() == [(StatusCode.MALFORMED_TLV_VALUE, True)]


def test_another_labelled_path_ends_the_block(net, node, peer):
    other = ScriptedPeer(node, "198.19.0.8", "eth1", "198.18.2.2")
    node.reload(CONFIGURED)
    node.route(NET, peer.address, backup=other.address)
    for label, giver in ((500, peer), (600, other)):
        giver.establish()
        giver.map(NET, label)
    peer.alive = False
    node.change_interface("eth0", up=False)
    net.run(0)
    assert node.one("fib", table="ilm")["out_label"] == 600
    assert node.one("es-lsps")["state"] == "unblocked"
