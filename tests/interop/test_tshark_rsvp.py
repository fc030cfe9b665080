"""tshark reads every RSVP message and object that lsrd can send."""

from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from lsrd.rsvp.effects import SendDatagram
from lsrd.wire.address import to_address
from lsrd.wire.rsvp.base import REGISTRY
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.delivery import MessageIdList
from lsrd.wire.rsvp.intserv import SenderTspec, TokenBucket
from lsrd.wire.rsvp.message import Message
from lsrd.wire.rsvp.objects import ResvConfirm
from tests.support.captures import tshark
from tests.support.config import table, tunnel
from tests.support.domain import Domain
from tests.support.network import Network
from tests.support.rsvp_net import Trio
from tests.support.rsvp_peer import TAIL, TO_US, build, messages_in, path, play, resv

KINDS = [
    {"service": "guaranteed"},
    {"diffserv": "af2", "exclude_any": 0x30},
    {"diffserv": {"0": "be", "3": "ef"}, "record": "labels", "style": "ff"},
]


def conversations():
    trio = Trio(Network(), table("[rsvp.key]", id=0x0102030405, secret="k"))
    tunnels = [tunnel(f"t{n}", **kind) for n, kind in enumerate(KINDS)]
    trio.signal(*tunnels, wait=1300)
    trio.terminal.modem.fade(3_000_000)
    trio.net.run(1)
    trio.signal()
    node, confirm = build(Network()), ResvConfirm(to_address("198.18.2.2"))
    play(node, "eth0", path(**TO_US, tspec=SenderTspec(TokenBucket(0, 0, 0, 0, 99), null=True)))
    play(node, "eth0", path())
    for kind in (Type.RESV, Type.RESV, Type.RESV_TEAR):
        play(node, "sat0", resv(kind=kind, confirm=confirm), wait=1)
    play(node, "sat0", Message(Type.SREFRESH, (MessageIdList(1, (TAIL,)),), flags=1), wait=1)
    domain = Domain(Network(), {"ab": {}, "ac": {}, "cb": {}})
    domain.ports["a"]["b"] = {"topology_peers": domain.hops("ab")}
    kinds = ("1+1", "fast-reroute")
    domain.start().signal("a", *(tunnel(kind, "198.19.0.2", protection=kind) for kind in kinds))
    return [
        send
        for each in (*trio.nodes, node, *domain.nodes.values())
        for send in each.sent(SendDatagram)
    ]


def test_every_message_and_object(tmp_path):
    sends, file = conversations(), tmp_path / "rsvp.pcap"
    frames = [bytes(Ether(type=0x800, src="02:00:00:00:00:01", dst="02:00:00:00:00:02"))] * len(
        sends
    )
    wrpcap(
        str(file), [a + b.datagram.encode() for a, b in zip(frames, sends, strict=True)], linktype=1
    )
    sent = {(o.class_num, o.c_type) for s in sends for m in messages_in(s) for o in m.objects}
    sent -= {(252, 1), (252, 2)}
    assert sent == REGISTRY.keys()
    faulty = "_ws.expert.severity >= 0x600000"
    # tshark 4.0 looks for a session in the messages that it does not know.
    faulty = f"_ws.malformed || (({faulty}) && !(rsvp.msg in {{25, 26, 252}}))"
    assert tshark(file, faulty, "_ws.col.Info", "_ws.expert.message") == []

    def values(field):
        return {value for (row,) in tshark(file, field, field) for value in row.split(",")}

    assert values("rsvp.msg") == {str(int(kind)) for kind in Type}
    assert values("rsvp.object") == {"252", *(str(number) for number, _ in REGISTRY)}
    assert values("rsvp.integrity.key_identifier") == {"000102030405"}
    assert values("rsvp.session_attribute.exclude_any") == {"0x00000030"}
    assert {"3", "200000"} & values("rsvp.ero_rro_subobjects.label")
    assert values("rsvp.message_id_list.message_id") <= values("rsvp.message_id.message_id")
    assert values("rsvp.session_attribute.name") >= {"t0", "scripted"}
    assert "250000" in values("rsvp.tspec.token_bucket_rate") & values("rsvp.flowspec.rate")
    assert values("rsvp.flowspec.slack_term") == {"100000"}
    assert values("rsvp.diffserv.phbid.dscp") == {"0", "18", "46"}
    assert values("rsvp.diffserv.map.exp") == {"0", "3"}
