"""tshark reads a satellite link while lsrd sends every kind of message over it."""

import struct

import pytest
from scapy.layers.inet import IP, TCP
from scapy.layers.l2 import Ether
from scapy.utils import wrpcap

from lsrd.lab.lab import wait_for
from tests.support.captures import Tap, tshark
from tests.support.config import interface, ldp_diffserv, table, tunnel
from tests.support.trio import Trio, metric

FAULTY = "(_ws.malformed || _ws.expert.severity >= 0x600000)"
KEEPALIVE = bytes.fromhex("0201 0004 ffffffff")
TYPED_WILDCARD = bytes.fromhex("0100 0005 05 02 02 0001")
PREFIX = bytes.fromhex("0100 0005 02 0001 08 c6")


def faulty_pdus(segments, folder):
    """The LDP PDUs in these TCP segments that tshark faults, allowing for two faults of its own.

    tshark 4.0 reads ten octets of every FEC TLV, even past the end of a PDU, so each PDU gets a
    KeepAlive at its end. And it refuses a typed wildcard for prefixes (RFC 5918, section 6), so a
    prefix of the same size stands in for that.
    """
    pdus = []
    for rest in segments:
        while rest:
            end = 4 + int.from_bytes(rest[2:4])
            pdus.append(rest[:end])
            rest = rest[end:]
    ip = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02") / IP(
        src="192.0.2.1", dst="192.0.2.2"
    )
    frames = []
    for port, pdu in enumerate(pdus, 50_000):
        version, length = struct.unpack_from("!HH", pdu)
        body = pdu[4:].replace(TYPED_WILDCARD, PREFIX) + KEEPALIVE
        longer = struct.pack("!HH", version, length + len(KEEPALIVE)) + body
        frames.append(bytes(ip / TCP(sport=port, dport=646, flags="PA") / longer))
    file = folder / "lengthened.pcap"
    wrpcap(str(file), frames, linktype=1)
    rows = tshark(file, f"ldp.msg.id == 0xffffffff && !{FAULTY}", "frame.number")
    return [pdu for number, pdu in enumerate(pdus, 1) if [str(number)] not in rows]


@pytest.mark.parametrize(
    ("message", "sound"),
    [
        pytest.param("0401 0010 00000008 0100 0004 02000100 8971 0000", True, id="default route"),
        pytest.param("0401 000d 00000008 0100 0005 0502020001", True, id="typed wildcard"),
        pytest.param("0401 0018 00000008 0100 0004 02000100 8971 0000", False, id="long message"),
        pytest.param("0401 0010 00000008 0100 0004 02000120 8971 0000", False, id="short prefix"),
    ],
)
def test_the_allowance_for_tshark_hides_no_damage(tmp_path, message, sound):
    body = bytes.fromhex("c6130003 0000" + message)
    pdu = struct.pack("!HH", 1, len(body)) + body
    assert faulty_pdus([pdu + pdu], tmp_path) == ([] if sound else [pdu, pdu])


def test_all_that_we_send_is_well_formed_and_marked(lab):
    trio = Trio(lab)
    head, terminal, hub = trio.routers
    taps = {name: Tap(terminal.node, name) for name in ("eth0", "sat0")}
    trio.start()
    head.expect("bindings", prefix="198.19.0.3/32", in_use=True)
    hub.expect("bindings", prefix="198.19.0.1/32", in_use=True)

    terminal.node.ip(
        "address add 198.19.1.1/32 dev lo",
        "route add default via 198.18.1.1",
        "route add 203.0.113.128/25 via 198.18.1.1",
    )
    hub.node.route(["198.19.1.1/32", "default", "203.0.113.128/25"], "198.18.2.1")
    hub.expect("bindings", prefix="198.19.1.1/32", remote_label=3)
    terminal.node.ip("address del 198.19.1.1/32 dev lo")
    hub.expect_none("bindings", prefix="198.19.1.1/32", remote_label=3)
    hub.node.ip("route del 198.19.1.1/32")
    wait_for(lambda: metric(terminal, "lsrd_messages_total", type="label_abort"), "an Abort")

    kinds = [{"service": "guaranteed"}, {"diffserv": "af2"}, {"diffserv": {"0": "be", "3": "ef"}}]
    others = [tunnel(f"t{n}", bandwidth="1M", style="ff", **kind) for n, kind in enumerate(kinds)]
    trio.signal(tunnel("odd-sized name"), *others)
    wait_for(lambda: len(head.show("lsps", state="up")) == 4, "the tunnels")
    trio.signal(tunnel("odd-sized name", bandwidth="20M"), *others)
    wait_for(lambda: metric(hub, "lsrd_messages_total", type="resv_err"), "a ResvErr")
    hub.reload(
        table("ldp", loop_detection=True)
        + interface("sat0")
        + ldp_diffserv(["198.19.0.3/32"], "af2")
        + tunnel(to="198.19.0.1", path=["198.18.2.1", "198.18.9.9"])
    )
    wait_for(lambda: hub.show("lsps", role="head")[0]["error"], "a PathErr")
    wait_for(lambda: metric(hub, "lsrd_messages_total", type="initialization") == 4, "a session")
    terminal.expect("fib", table="ftn", prefix="198.19.0.3/32", diffserv="l-lsp af2")
    assert terminal.stop() == 0
    head.expect_none("lsps", state="up")

    files = {name: tap.save() for name, tap in taps.items()}
    ldp, rsvp = set(), set()
    for name, dscp in (("eth0", "48"), ("sat0", "10")):
        file = files[name]
        assert tshark(file, f"(ldp || rsvp) && !tcp && {FAULTY}", "_ws.col.Info") == []
        suspects = tshark(file, f"ldp && tcp && {FAULTY}", "tcp.payload")
        assert faulty_pdus([bytes.fromhex(row[0]) for row in suspects], lab.folder) == []
        # Once the terminal has stopped, its kernel forwards the head's Paths as any other IP.
        ours = "(ldp || rsvp.sending_ttl == ip.ttl) && !icmp"
        assert {row[0] for row in tshark(file, ours, "ip.dsfield.dscp")} == {dscp}
        assert not tshark(file, "tcp && ldp && ip.ttl != 255", "frame.number")
        ldp |= {int(t, 0) for (ts,) in tshark(file, "ldp", "ldp.msg.type") for t in ts.split(",")}
        rsvp |= {int(t) for (ts,) in tshark(file, "rsvp", "rsvp.msg") for t in ts.split(",")}
    assert ldp == {0x001, 0x100, 0x200, 0x201, 0x300, 0x301, 0x400, 0x401, 0x402, 0x403, 0x404}
    assert rsvp >= {1, 2, 3, 4, 5, 6, 12, 13, 20}
    assert not tshark(files["sat0"], "tcp.flags.syn == 1 && ip.dsfield.dscp != 10", "frame.number")

    rows = tshark(files["sat0"], "ldp.msg.tlv.diffserv.type", "ldp.msg.tlv.diffserv.phbid.dscp")
    assert {dscp for (row,) in rows for dscp in row.split(",")} == {"18"}
    fields = ("ldp.msg.tlv.sess.advbit", "ldp.msg.tlv.sess.ldetbit", "ldp.msg.tlv.ft_sess.flag_l")
    rows = tshark(files["sat0"], "ldp.msg.type == 0x200", *fields)
    assert set(map(tuple, rows)) == {("1", "0", "1"), ("1", "1", "1")}
    assert tshark(files["sat0"], "ldp.msg.tlv.pv.lsrid == 198.19.0.3", "ldp.msg.tlv.hc.value")
    fields = ("ldp.msg.tlv.fec.pfval", "ldp.msg.tlv.fec.len")
    rows = tshark(files["sat0"], "ldp.msg.type == 0x400", *fields)
    fecs = {fec for a, b in rows for fec in zip(a.split(","), b.split(","), strict=True)}
    assert {("0.0.0.0", "0"), ("203.0.113.128", "25")} <= fecs
