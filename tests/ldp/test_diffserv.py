"""The Diff-Serv TLV (RFC 3270, section 6)."""

import pytest

from lsrd.wire.ldp.codes import MessageType as Type
from lsrd.wire.ldp.codes import StatusCode
from lsrd.wire.ldp.tlv import DiffservTlv, Fec, GenericLabel, RequestId, Status
from tests.support.config import aggregate, interface, ldp_diffserv, table
from tests.support.ldp_peer import fec

FEC, OWN = "203.0.113.0/24", "198.19.0.5/32"
EF, AF1 = DiffservTlv(bytes.fromhex("8000b800")), DiffservTlv(bytes.fromhex("80002802"))


@pytest.mark.parametrize("economy", [[], ["198.19.0.0/24"]])
@pytest.mark.parametrize(
    ("lsp", "shown", "queues"),
    [
        ("ef", "l-lsp ef", ["ef"]),
        ({"0": "be", "1": "ef"}, "e-lsp 0=be 1=ef", ["ef", "ldp"]),
        ("e-lsp", None, ["ef", "ldp"]),
    ],
)
def test_the_egress_chooses_and_every_hop_follows(net, economy, lsp, shown, queues):
    head, terminal, hub, egress = net.chain("eth0", "sat0", "eth1")
    head.start(table("ldp", economy=economy) + interface("eth0"))
    terminal.start(interface("eth0") + interface("sat0") + aggregate("ef", rate="1M", slack="9ms"))
    hub.start(interface("sat0") + interface("eth1"))
    egress.start(interface("eth1") + ldp_diffserv(["198.19.0.0/24"], lsp))
    net.run(20)
    far = {"table": "ftn", "prefix": "198.19.0.4/32"}
    assert [node.one("fib", **far)["diffserv"] for node in (head, terminal, hub)] == [shown] * 3
    qids = terminal.one("fib", **far)["qids"]
    assert [terminal.one("qids", qid=qid)["ip_queue_label"] for qid in qids] == queues
    egress.reload(interface("eth1"))
    net.run(2)
    assert head.one("fib", **far)["diffserv"] is None


def test_the_tlv_follows_the_label_as_frr_needs(node, peer):
    node.reload(interface("eth0") + ldp_diffserv([OWN], "af1"))
    (mapping,) = [m for m in peer.establish() if m.find(Fec) == fec(OWN)]
    assert mapping.tlvs[1:] == (GenericLabel(3), AF1)


@pytest.mark.parametrize(
    ("status", "tlvs"),
    [
        (StatusCode.UNEXPECTED_DIFFSERV_TLV, [RequestId(1), EF]),
        (StatusCode.UNSUPPORTED_PHB, [DiffservTlv(bytes.fromhex("00000001 00000400"))]),
        (StatusCode.INVALID_TC_MAPPING, [DiffservTlv(bytes(4))]),
        (StatusCode.UNSUPPORTED_PSC, [DiffservTlv(bytes.fromhex("80000400"))]),
    ],
)
def test_a_mapping_that_we_cannot_use_is_released_with_the_reason(node, peer, status, tlvs):
    peer.establish()
    peer.map(FEC, 500, *tlvs)
    (release,) = peer.take()
    assert (release.kind, release.require(GenericLabel).label) == (Type.LABEL_RELEASE, 500)
    assert (release.require(Status).word, node.show("bindings", prefix=FEC)) == (status, [])


def test_a_second_lsp_for_a_fec_does_not_displace_the_first(node, peer):
    peer.establish()
    peer.map(FEC, 500)
    peer.map(FEC, 501, EF)
    assert peer.take_labels() == [("release", FEC, 501)]
    assert node.one("bindings", prefix=FEC)["remote_label"] == 500


def test_a_request_is_answered_only_for_the_lsp_that_there_is(node, peer):
    node.reload(interface("eth0") + ldp_diffserv([OWN], "ef"))
    peer.establish()
    peer.send(Type.LABEL_REQUEST, fec(OWN), EF)
    assert peer.take()[0].tlvs[2:] == (RequestId(peer.last_id),)
    for prefix, status in (
        (OWN, StatusCode.CONTEXT_ALLOCATION_FAILURE),
        (FEC, StatusCode.NO_ROUTE),
    ):
        peer.send(Type.LABEL_REQUEST, fec(prefix), AF1)
        refusal = peer.take()[0]
        assert (refusal.require(Status).word, refusal.find(DiffservTlv)) == (status, AF1)
    peer.send(Type.LABEL_REQUEST, fec(OWN), DiffservTlv(bytes.fromhex("80000400")))
    assert peer.take_statuses() == [(StatusCode.UNSUPPORTED_PSC, False)]
