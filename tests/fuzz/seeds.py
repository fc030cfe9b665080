"""Well-formed inputs for the fuzzer to start from."""

import json
import struct
from ipaddress import ip_address
from pathlib import Path

from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Dot1Q, Ether

from lsrd.linux import netlink
from lsrd.sisap import BROADCAST, BsmId, QidSpec, QueueOpenRequest, UnitdataRequest
from lsrd.snmp.mibs import LSR
from lsrd.wire import agentx, echo
from lsrd.wire.address import to_address, to_prefix
from lsrd.wire.diffserv import Diffserv
from lsrd.wire.ldp import tlv
from lsrd.wire.ldp.codes import MessageType as Ldp
from lsrd.wire.ldp.fec import EconomyFec, TypedWildcard, Wildcard
from lsrd.wire.ldp.message import LdpId, Message, pack_pdus
from lsrd.wire.mpls import encode_stack
from lsrd.wire.rsvp import delivery, intserv, message, objects, private, route
from lsrd.wire.rsvp.codes import MessageType as Rsvp
from lsrd_remote import frames
from lsrd_remote.frames import Frame, Kind
from tests.support.rsvp_peer import HEAD, TAIL, TO_US, bucket, path, resv

BREAK = b"\xfe\xed"
"""Between the messages of one input."""

_NET, _PEER = to_prefix("203.0.113.0/24"), LdpId(to_address("198.19.0.9"))


def _ldp(kind, *tlvs):
    return Message(kind, 1, tlvs).encode()


def _hello(flags, *tlvs):
    start = tlv.HelloParameters(15, flags), tlv.TransportAddress(_PEER.lsr_id)
    return pack_pdus(_PEER, [_ldp(Ldp.HELLO, *start, *tlvs)])


def _opening(flags):
    offer = tlv.SessionParameters(1, 180, flags, 32, 0, to_address("198.19.0.5"), 0)
    more = tlv.FtSession(1, 9000, 9000), tlv.EconomyCapability(500).tlv(), tlv.DynamicAnnouncement()
    addresses = tlv.AddressList.of(1, [to_address("198.18.1.2")])
    return (
        _ldp(Ldp.INITIALIZATION, offer, *more) + _ldp(Ldp.KEEPALIVE) + _ldp(Ldp.ADDRESS, addresses)
    )


HELLOS = [
    _hello(0x2000),
    _hello(0, tlv.DualStack.of(1), tlv.ConfigurationSequence(2)) + BREAK + _hello(0xC000),
]

_FEC, _LABEL = tlv.Fec((_NET,)), tlv.GenericLabel(20)
_PATH = tlv.HopCount(2), tlv.PathVector(bytes(4)), tlv.DiffservTlv.of(Diffserv(psc=46))
_LDP_MESSAGES = [
    _ldp(Ldp.LABEL_MAPPING, _FEC, _LABEL) * 3,
    _ldp(
        Ldp.LABEL_MAPPING,
        tlv.Fec((EconomyFec(_NET),)),
        _LABEL,
        *_PATH,
        tlv.UnknownTlv(0xC777, b"x"),
    ),
    _ldp(Ldp.LABEL_REQUEST, _FEC, tlv.QueueRequest())
    + _ldp(Ldp.LABEL_ABORT, _FEC, tlv.RequestId(1)),
    _ldp(Ldp.LABEL_REQUEST, tlv.Fec((TypedWildcard.of_prefixes(1),))),
    _ldp(Ldp.LABEL_WITHDRAW, tlv.Fec((Wildcard(),)))
    + _ldp(Ldp.LABEL_RELEASE, _FEC, tlv.GenericLabel(16)),
    _ldp(Ldp.NOTIFICATION, tlv.Status(0x0D, 4, 0x401))
    + _ldp(Ldp.CAPABILITY, tlv.UnknownTlv(0x850B, b"\0")),
]
LDP_SESSIONS = [
    BREAK.join([_opening(flags), _LDP_MESSAGES[0], each])
    for flags in (0, 0xC0)
    for each in _LDP_MESSAGES
]


def _rsvp(kind, *items):
    return message.Message(kind, items, flags=1).encode()


_ERROR = objects.ErrorSpec(TAIL, 0, 1, 2)
_RECORD = route.RecordRoute((route.Ipv4Hop(TAIL, flags=0x20), route.RecordedLabel(3)))
SUMMARIES = [struct.pack("!BBHIIBBH", 1, 1, 2, TAIL, HEAD, 0, 1, 1000)]
_RICH_PATH = path(
    attribute=objects.AffinityAttribute(3, 3, 0x17, b"rich", 0, 0, 0),
    adspec=intserv.Adspec.guaranteed(),
    record=_RECORD,
    diffserv=objects.DiffservObject.of(Diffserv(psc=46)),
    id=delivery.MessageId(1 << 56 | 5),
)
_RICH_RESV = resv(
    flowspec=intserv.Flowspec(bucket(1), (250_000, 1000)),
    record=_RECORD,
    confirm=objects.ResvConfirm(TAIL),
)
_RSVP_MESSAGES = [
    (b"e", path(kind=Rsvp.PATH_TEAR).encode()),
    (b"s", resv(kind=Rsvp.RESV_TEAR).encode()),
    (b"s", path(kind=Rsvp.PATH_ERR, hop=None, error=_ERROR).encode()),
    (b"e", resv(kind=Rsvp.RESV_ERR, hop=None, error=_ERROR).encode()),
    (b"e", _RICH_PATH.encode() + BREAK + b"s" + _RICH_RESV.encode()),
    (b"e", path(2, pair=private.PairRequest(1, 64, 500, True).pack(), **TO_US).encode()),
    (b"e", _rsvp(Rsvp.HELLO, delivery.HelloRequest(1, 0), delivery.Capability(0x18))),
    (b"e", _rsvp(Rsvp.SREFRESH, delivery.MessageIdList(0, (5, 6)), delivery.Nack(1))),
    (
        b"e",
        message.frame(
            Rsvp.BUNDLE, message.frame(Rsvp.ACK, delivery.Ack(1).encode(), 1, 1, False), 1, 1
        ),
    ),
    (b"s", _rsvp(Rsvp.TOPOLOGY, private.pack_topology(SUMMARIES[0]))),
    (
        b"e",
        _rsvp(
            Rsvp.INTEGRITY_CHALLENGE,
            delivery.Integrity(0x80, 1, 1, bytes(16)),
            delivery.Challenge(1, 2),
        )
        + b"K",
    ),
]
RSVP_EXCHANGES = [
    BREAK.join([b"e" + path().encode(), b"s" + resv().encode(), link + each])
    for link, each in _RSVP_MESSAGES
]

_MAPPING = echo.Mapping(1500, to_address("198.18.1.2"), (16,))
ECHOES = [
    echo.Echo(1, 1, 2, 0, 0, 1, 1, 0, body=b"".join(each.encode() for each in tlvs)).encode()
    for tlvs in (
        [echo.fec_stack(_NET), _MAPPING.tlv(echo.OLD_MAPPING), echo.Tlv(echo.PAD, b"\x02")],
        [
            echo.fec_stack(echo.RsvpFec(TAIL, 1, HEAD, HEAD, 1)),
            _MAPPING.tlv(),
            echo.Tlv(10, bytes(4)),
        ],
    )
]

_IPV4, _IPV6 = IP(src="198.18.1.2", dst="203.0.113.1"), IPv6(src="2001:db8::1", dst="2001:db8::2")
LABELLED = [
    encode_stack(labels, 0, 9) + bytes(header / UDP(sport=9, dport=9) / bytes(size))
    for labels in ([16], [17], [18], [0, 1, 18, 5])
    for header, size in ((_IPV4, 8), (_IPV4, 150), (_IPV6, 150))
]

_QUEUE = QueueOpenRequest(
    qid=2, ip_queue_label="rsvp", qidspec=QidSpec(rate_bps=1000), destination=BROADCAST, lease_s=1
)
_UNIT = UnitdataRequest(
    destination=BROADCAST, source=BsmId(2), qid=2, sdu_type=0x800, sdu=bytes(_IPV4)
)
_SISAP = [
    Frame(Kind.QUEUE_OPEN, frames.encode_queue(_QUEUE), 1),
    Frame(Kind.UNITDATA_REQ, frames.encode_request(_UNIT)),
    Frame(Kind.ADDRESSES, frames.encode_addresses([ip_address("198.18.1.2")])),
    Frame(Kind.RESOLVE, frames.encode_addresses([ip_address("198.18.1.2")]), 2),
    Frame(Kind.COMMAND, b'{"command": "fade", "capacity_bps": 0, "terminal": null}', 3),
    Frame(Kind.COUNTERS, b"", 4),
    Frame(Kind.QUEUE_CLOSE, frames.encode_qids([2]), 5),
]
SISAP_FRAMES = [BREAK.join(frame.encode() for frame in _SISAP)]

_LSA = """  LS age: 5
  Advertising Router: 198.19.0.{}
  Opaque-Type 1 (Traffic Engineering LSA)
  Router-Address: 198.19.0.{}
  Link-Type: Point-to-point (1)
  Link-ID: 198.19.0.{}
  Local Interface IP Address(es): 1
    #0: 198.18.1.1
  Traffic Engineering Metric: 10
  Maximum Reservable Bandwidth: 1.25e+06 (Bytes/sec)
  [7]: 1e+06 (Bytes/sec)
  Resource class/color: 0x5
"""
OSPF_ANSWERS = [f"OSPF Router with ID\n{_LSA.format(1, 1, 2)}{_LSA.format(2, 2, 1)}".encode()]

_TUNNEL = {
    "bandwidth": "1M",
    "path": ["198.18.2.2", "loose 198.19.0.3"],
    "prefixes": ["203.0.113.0/24"],
    "dscp": ["ef", 10],
    "diffserv": {"5": "ef"},
    "inner_labels": [0],
    "lag": 0.5,
    "exclude_any": 4,
}
TUNNEL_KEYS = [
    json.dumps(keys).encode()
    for keys in (
        _TUNNEL,
        {"protection": "1+1", "backup_path": ["198.18.1.1"], "window": 9, "selector": "in-order"},
    )
]

_EXAMPLES = sorted(Path(__file__).parents[2].glob("configs/*.toml"))
CONFIGURATIONS = [file.read_bytes() for file in _EXAMPLES] + [
    _EXAMPLES[0].read_text().encode("utf-16"),
    _EXAMPLES[0].read_bytes()
    + b"""[[rsvp.key]]
id = 1
secret = "x"
start = 2027-01-31T12:00:00Z
[[te.link]]
from = "198.19.0.1"
to = "198.19.0.2"
delay = "5ms"
[snmp]
agentx = "tcp:127.0.0.1:705"
""",
]

_SAVED_PEER = {
    "lsr_id": _PEER.lsr_id,
    "links": [{"name": "eth0", "terminals": [to_address("198.18.1.2")]}],
    "addresses": [to_address("198.18.1.2")],
    "fecs": [_NET],
    "labels": [20],
    "contexts": [[_NET, {"psc": 46}]],
}
_SAVED = {"router_id": to_address("198.19.0.5"), "next_label": 18, "fecs": [_NET], "labels": [17]}
SAVED_STATES = [json.dumps(_SAVED | {"peers": [_SAVED_PEER]}).encode()]

_RANGE = agentx.region_payload(LSR)[4:] + bytes(4)
AGENTX_PDUS = [
    agentx.Header(agentx.Kind.GET_NEXT).wrap(_RANGE),
    agentx.Header(agentx.Kind.GET_BULK).wrap(b"\0\x01\0\x09" + _RANGE * 2),
]

_ROUTE = bytes([2, 24, 0, 0, 254, 3, 0, 1]) + bytes(4)
_ROUTE += b"".join(map(netlink.attribute, (15, 1, 5, 4), (254, bytes(4), b"\xc6\x12\x01\x02", 2)))
NETLINK_DUMPS = [netlink.encode(24, 2, _ROUTE) * 3]

_ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
_STREAM = b"".join(frame.encode() + bytes(frames.TAG_SIZE) for frame in _SISAP)
_FRAMES = [
    bytes(_ETHERNET / packet)
    for packet in (
        Dot1Q() / _IPV4 / UDP(sport=646, dport=646) / HELLOS[0],
        _IPV6 / TCP(dport=646) / pack_pdus(_PEER, [_opening(0), *_LDP_MESSAGES]),
        _IPV4 / TCP(dport=9647) / _STREAM,
        _IPV4 / UDP(dport=6635) / encode_stack([16], 0, 1) / _IPV4 / UDP(dport=3503) / ECHOES[1],
        *(IP(src="198.18.1.2", dst="198.19.0.3", proto=46) / each for _, each in _RSVP_MESSAGES),
        IP(src="198.18.1.2", dst="198.19.0.3", proto=46) / _RICH_RESV.encode(),
    )
]
CAPTURED_FRAMES = [b"\x01" + frame for frame in _FRAMES]


def _block(kind, body):
    body += bytes(-len(body) % 4)
    return struct.pack("<II", kind, len(body) + 12) + body + struct.pack("<I", len(body) + 12)


_SIZES = (len(_FRAMES[0]),) * 2
CAPTURE_FILES = [
    struct.pack("<IHH8xII", 0xA1B2C3D4, 2, 4, 9999, 1)
    + struct.pack("<4I", 9, 9, *_SIZES)
    + _FRAMES[0],
    _block(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1))
    + _block(1, struct.pack("<HHIHHI", 1, 0, 9999, 9, 1, 9))
    + _block(6, struct.pack("<5I", 0, 9, 9, *_SIZES) + _FRAMES[0]),
]
