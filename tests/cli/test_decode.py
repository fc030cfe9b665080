"""`lsrd decode`, against tshark and on captures made here."""

import json
import random
from collections import Counter

import pytest
from scapy.contrib.ldp import LDP
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, TCP, UDP, fragment
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Ether
from scapy.utils import rdpcap, wrpcap
from typer.testing import CliRunner

from lsrd.cli.main import app
from lsrd.layers import (
    EsHostFec,
    EsPrefixFec,
    LabelMessage,
    SiSap,
    SiSapQueue,
    SiSapUnitdataReq,
)
from lsrd.wire.address import to_prefix
from lsrd.wire.ldp.fec import EconomyFec
from lsrd.wire.ldp.message import Message
from lsrd.wire.ldp.tlv import Fec, GenericLabel, HopCount
from lsrd.wire.rsvp.message import frame
from lsrd.wire.rsvp.objects import SessionAttribute
from lsrd_remote import frames
from tests.support.captures import ldp_streams, sources, tshark
from tests.support.commands import lsrd, only_line
from tests.support.rsvp_peer import path

ETHER = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
IPV4 = IP(src="198.18.1.1", dst="198.18.1.2")
RSVP = IP(src="198.18.1.1", dst="198.18.1.2", proto=46)
FIELDS = {"ldp": "ldp.msg.type", "rsvp": "rsvp.msg", "lsp-ping": "mpls_echo.msg_type"}


def decode(file):
    result = CliRunner().invoke(app, ["decode", str(file), "--json"], catch_exceptions=False)
    assert result.exit_code == 0
    return [json.loads(line) for line in result.stdout.splitlines() if line.startswith("{")]


def contents(message):
    return {each["name"]: each["text"] for each in message["contents"]}


def counts_by_tshark(file):
    rows = tshark(file, "ldp || rsvp || mpls-echo", *FIELDS.values())
    cells = (pair for row in rows for pair in zip(FIELDS, row, strict=True))
    return Counter((name, int(n, 0)) for name, cell in cells for n in cell.split(",") if n)


def mapping(number):
    fec = [EsPrefixFec(prefix="203.0.113.0", length=24)]
    return bytes(LDP(id="198.19.0.1") / LabelMessage(id=number, fec=fec, label=16 + number))


def segments(stream, size, first=0, port=646):
    starts = range(0, len(stream), size)
    headers = (TCP(sport=999, dport=port, seq=(first + at) % 2**32, flags="A") for at in starts)
    return [
        ETHER / IPV4 / h / stream[at : at + size] for h, at in zip(headers, starts, strict=True)
    ]


@pytest.fixture
def save(tmp_path):
    def write(packets, linktype=1):
        wrpcap(str(tmp_path / "made.pcap"), list(map(bytes, packets)), linktype=linktype)
        return tmp_path / "made.pcap"

    return write


def test_counts_equal_tsharks_on_every_vendors_capture(captures, save):
    for row in sources(captures):
        file = captures / row["file"]
        messages = decode(file)
        assert any(m["damage"] for m in messages) == ("checksum is WRONG" in row["notes"]), file
        if file.name == "freertr-ldp.pcap":
            # tshark skips a segment that overlaps an earlier one, with two new messages in it, and
            # reads a retransmitted one twice. So it is given the same octets without the overlaps.
            streams = enumerate(ldp_streams(file), 1000)
            file = save(ETHER / IPV4 / TCP(sport=n, dport=646, flags="A") / s for n, s in streams)
        assert Counter((m["protocol"], m["type_code"]) for m in messages) == counts_by_tshark(
            file
        ), file


LABELS = MPLS(label=17, s=0) / MPLS(label=18, s=1)


@pytest.mark.parametrize(
    ("linktype", "header", "labels"),
    [
        (1, ETHER / Dot1AD() / Dot1Q(type=0x8847) / LABELS, [17, 18]),
        (1, ETHER / IPV4 / UDP(dport=6635) / LABELS, [17, 18]),
        (113, CookedLinux(proto=0x0800), []),
        (276, CookedLinuxV2(proto=0x0800), []),
        (9, b"\xff\x03\0\x21", []),
        (9, b"\x21", []),
        (107, b"\x4c\x01\x03\xcc", []),
        (107, b"\x4c\x01\x03\0\x80\0\0\0\x88\x47" + bytes(LABELS), [17, 18]),
        (101, b"", []),
    ],
)
def test_each_kind_of_link(save, linktype, header, labels):
    packet = RSVP / path().encode()
    whole = header + bytes(packet) if isinstance(header, bytes) else header / packet
    (message,) = decode(save([whole], linktype))
    assert (message["type"], message["labels"], message["damage"]) == ("path", labels, None)
    assert contents(message)["explicit_route"] == "198.18.1.2, 198.18.2.2, 198.19.0.3"


def test_tcp_is_put_together_from_shuffled_and_repeated_segments(save):
    stream, first = b"".join(map(mapping, range(50))), 2**32 - 100
    pieces = segments(stream, 23, first) + segments(stream, 61, first)
    random.Random(0).shuffle(pieces)
    syn = ETHER / IPV4 / TCP(sport=999, dport=646, seq=first - 1, flags="S")
    messages = decode(save([syn, *pieces]))
    assert [contents(m)["label"] for m in messages] == [str(16 + n) for n in range(50)]
    assert contents(messages[0])["fec"] == "203.0.113.0/24 (ES-LSP)"


def test_a_gap_or_damage_costs_one_message(save):
    pdus = list(map(mapping, range(8)))
    pdus[1] = pdus[1].replace(b"\x16\0\x01\x18", b"\x16\0\x01\x99")
    pdus[3] = b"\x99" + pdus[3][1:]
    pieces = segments(b"".join(pdus)[:-3], 20)
    del pieces[(5 * len(pdus[0]) + 20) // 20]
    messages = decode(
        save([*pieces, ETHER / IPv6(src="fe80::1", dst="ff02::2") / UDP(dport=646) / mapping(9)])
    )
    sound = sorted(contents(m)["id"] for m in messages if not m["damage"])
    damage = " ".join(m["damage"] or "" for m in messages)
    frame_of = {contents(m).get("id"): m["frame"] for m in messages}
    assert frame_of["6"] < len(pieces)
    assert sound == ["0", "2", "4", "6", "9"]
    assert all(
        why in damage for why in ("153 bits", "no PDU starts", "capture lacks", "capture ends")
    )


def test_rsvp_in_fragments_in_a_bundle_and_damaged(save):
    hostile = path(attribute=SessionAttribute(7, 7, 0, b"a\n\x1b[2J")).encode()
    bundle = RSVP / frame(12, hostile * 3, 255, 1)
    file = save(
        [*(ETHER / piece for piece in fragment(bundle, 96)[::-1]), ETHER / RSVP / hostile[:-8]]
    )
    messages = decode(file)
    assert [m["type_code"] for m in messages] == [12, 1, 1, 1, 1]
    assert "claim to be" in messages[-1]["damage"] and "sender_tspec" in contents(messages[-1])
    text = lsrd("decode", file).stdout
    assert decode(save([ETHER / fragment(RSVP / hostile, 96)[0]]))[0]["damage"]
    assert text.count("DAMAGED") == 1 and text.count('"a\\n\\x1b[2J"') == 4


def test_sisap_primitives_on_any_port_and_the_packets_in_them(save):
    primitives = [
        SiSap(transaction=7) / SiSapQueue(qid=4, rate_bps=2_000_000, slack_us=20_000, lease_s=120),
        SiSap() / SiSapUnitdataReq(qid=4) / MPLS(label=20) / RSVP / path().encode(),
        SiSap(type="queue_open") / b"short",
    ]
    stream = bytes(SiSap(type="hello") / bytes(32)) + b"".join(
        bytes(p) + bytes(16) for p in primitives
    )
    _, opened, unit, carried, short = decode(save(segments(stream, 50, port=5000)))
    assert contents(opened)["qidspec"] == "rate 2Mbit/s, slack 0.02 s"
    assert (unit["type"], contents(unit)["qid"]) == ("unitdata_req", "4")
    assert (carried["protocol"], carried["labels"]) == ("rsvp", [20]) and short["damage"]
    assert frames.decode_queue(frames.Frame.decode(bytes(primitives[0]))).lease_s == 120
    again = SiSap.split(stream)
    assert (again[1].rate_bps, again[2][MPLS].label) == (2_000_000, 20)
    assert rdpcap(str(save(segments(bytes(primitives[0]), 999, port=9647))))[0][SiSapQueue].qid == 4


def test_the_layers_for_es_lsps_agree_with_the_codec():
    prefixes = ("203.0.113.0/24", "198.19.0.1/32", "2001:db8::1/128")
    fec = Fec(tuple(EconomyFec(to_prefix(prefix)) for prefix in prefixes))
    octets = Message(0x400, 7, (fec, GenericLabel(17), HopCount(2))).encode()
    elements = [
        EsPrefixFec(prefix="203.0.113.0", length=24),
        EsHostFec(address="198.19.0.1"),
        EsHostFec(family="ipv6", length=16, address="2001:db8::1"),
    ]
    assert bytes(LabelMessage(id=7, fec=elements, label=17, tlvs=HopCount(2).encode())) == octets
    read = LabelMessage(octets * 2)
    assert (read.fec[2].address, read.label, read.payload.id) == ("2001:db8::1", 17, 7)


def test_a_file_that_is_no_capture_or_is_cut_short(tmp_path, save):
    (tmp_path / "notes").write_text("not a capture")
    for name, cause in (("notes", "is not a pcap"), ("absent", "cannot be read")):
        result = lsrd("decode", tmp_path / name)
        assert result.returncode == 2 and cause in only_line(result.stderr)
    file = save([ETHER / RSVP / path().encode()] * 2)
    file.write_bytes(file.read_bytes()[:-30])
    result = lsrd("decode", file, "--json")
    assert len(result.stdout.splitlines()) == 2 and "ends within frame 2" in result.stderr
