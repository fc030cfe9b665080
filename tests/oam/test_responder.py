"""The responder, given other routers' requests."""

import pytest

from lsrd.forwarding.model import Accelerator
from lsrd.oam.responder import SendReply
from lsrd.wire import echo
from lsrd.wire.address import format_address, prefix_address, prefix_length, to_address, to_prefix
from lsrd.wire.echo import Code, Echo, Mapping, Tlv
from lsrd.wire.mpls import encode_stack
from lsrd.wire.rsvp.objects import SenderTemplate, Session
from tests.forwarding.test_agreement import LINK, PEER, Bench
from tests.support.captures import tshark
from tests.support.config import interface
from tests.support.ldp_peer import ScriptedPeer
from tests.support.rsvp_peer import HEAD, path, play

NET = "192.168.6.0/24"


def payloads(file, kind):
    rows = tshark(file, f"mpls_echo.msg_type == {kind}", "udp.payload")
    return [Echo.decode(bytes.fromhex(payload)) for (payload,) in rows]


def ask(node, request, label=None):
    nhlfe = label and node.router.fib.ilm.get(label)
    node.effects.clear()
    node.do(
        node.router.responder.receive, node.index("eth0"), label, nhlfe, echo.wrap(HEAD, 9, request)
    )
    return [Echo.decode(reply.data) for reply in node.sent(SendReply)]


def router(net, address):
    node = net.node("198.19.0.5")
    node.attach("eth0", address)
    node.attach("eth1", "23.1.1.2")
    node.start(interface("eth0") + interface("eth1"))
    net.run(1)
    return node


@pytest.fixture
def transit(net):
    """In the place of Huawei's second router, with its labels: 100 in, and 200 out."""
    node = router(net, "12.1.1.2")
    node.router.labels.skip_to(100)
    peer = ScriptedPeer(node, "198.19.0.8", "eth1", "23.1.1.3")
    peer.establish()
    node.route(NET, peer.address)
    peer.map(NET, 200)
    return node


def test_a_trace_is_answered_as_huawei_answers_it(transit, captures):
    file = captures / "huawei-lsp-traceroute.pcapng"
    (ours,), theirs = ask(transit, payloads(file, 1)[0], 100), payloads(file, 2)[0]
    assert ours[:8] == theirs[:8]
    mappings = [Mapping.read(echo.read_tlvs(reply.body)[-1]) for reply in (ours, theirs)]
    assert mappings[0] == mappings[1] and echo.read_tlvs(ours.body)[0].kind == echo.OLD_MAPPING
    assert ask(transit, payloads(file, 1)[1], 100)[0].code == Code.DOWNSTREAM_MAPPING_MISMATCH


@pytest.mark.parametrize(
    "name",
    ["huawei-lsp-ping.pcapng", "tcpdump-lspping-fec-ldp.pcap", "tcpdump-lspping-fec-rsvp.pcap"],
)
def test_every_captured_ping_gets_the_captured_code_once_the_fec_ends_here(net, captures, name):
    node, requests = router(net, "198.18.1.2"), payloads(captures / name, 1)
    assert ask(node, requests[0])[0].code == Code.NO_MAPPING_FOR_THE_FEC
    fec = echo.read_fec(echo.read_tlvs(requests[0].body)[0])
    if isinstance(fec, echo.RsvpFec):
        node.attach("own", "12.1.1.1", length=32)
        play(
            node,
            "eth0",
            path(session=Session(*fec[:3]), sender=SenderTemplate(*fec[3:]), route=None),
        )
    else:
        node.attach("own", format_address(prefix_address(fec)), length=prefix_length(fec))
        net.run(0)
    for request, theirs in zip(requests, payloads(captures / name, 2), strict=True):
        (ours,) = ask(node, request)
        assert ours._replace(subcode=0)[:8] == theirs._replace(subcode=0)[:8]


def request(*tlvs, fec=NET, mode=echo.BY_UDP):
    body = b"".join(map(Tlv.encode, (echo.fec_stack(to_prefix(fec)), *tlvs)))
    return Echo(0, echo.REQUEST, mode, 0, 0, 1, 1, 0, 0, body)


@pytest.mark.parametrize(
    ("asked", "label", "code"),
    [
        (request(), 99, Code.NO_ENTRY_FOR_THE_LABEL),
        (request(), None, Code.LABEL_IS_NOT_THE_FECS),
        (request(fec="12.1.1.0/24"), 100, Code.LABEL_IS_NOT_THE_FECS),
        (request(Tlv(99, b"x")), 100, Code.TLV_NOT_UNDERSTOOD),
        (request(Tlv(0x8099, b"x")), 100, Code.LABEL_SWITCHED),
        (request(Tlv(echo.MAPPING, b"x")), 100, Code.MALFORMED_REQUEST),
        (request()._replace(body=b"\0\x01\xff\xff"), 100, Code.MALFORMED_REQUEST),
        (request(Mapping(1500, to_address("224.0.0.2"), ()).tlv()), 100, Code.LABEL_SWITCHED),
        (request(mode=echo.NO_REPLY), 100, None),
    ],
)
def test_faults_have_their_codes(transit, asked, label, code):
    assert [reply.code for reply in ask(transit, asked, label)] == [code] * bool(code)


def test_a_next_hop_that_gave_no_label_is_told_apart_and_a_flood_is_cut_short(transit):
    transit.route("203.0.113.0/24", "23.1.1.3")
    replies = [ask(transit, request(fec="203.0.113.0/24"), 101) for _ in range(300)]
    assert replies[0][0].code == Code.NO_LABEL_ONWARD and 199 <= sum(map(len, replies)) <= 202


def test_a_request_that_expires_within_a_bypass_is_answered(transit):
    bench = Bench(Accelerator())
    bench.apply([("label", (None, 100), transit.router.fib.ilm.get(100))])
    bench.switch.on_echo = lambda *args: transit.do(transit.router.responder.receive, *args)
    request = Echo(0, 1, 2, 0, 0, 1, 1, 0, body=echo.fec_stack(to_prefix("192.0.2.0/24")).encode())
    bench.switch.labelled(LINK, PEER, encode_stack((100, 777), 0, 1) + echo.wrap(HEAD, 9, request))
    reply = Echo.decode(transit.sent(SendReply)[-1].data)
    assert (reply.code, reply.subcode) == (Code.LABEL_SWITCHED, 2)
