"""switch.c against switch.py, and both against a plain model, over random tables and packets."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from scapy.layers.inet6 import IPv6

from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.hairpin import NEAR, Errand, open_envelope
from lsrd.forwarding.model import Accelerator, Attachment, Framing, Outcome
from lsrd.mpls.diffserv import Treatment
from lsrd.mpls.fib import POP, Egress, Fallback, Nhlfe, Repair, Selector
from lsrd.wire import udp
from lsrd.wire.address import covers, prefix_length, to_address, to_prefix
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.mpls import encode_stack
from tests.support.forwarding import DROPPED, HOPS, LINK, NEXT, OWN, PASSED_ON, PEER, Bench

PREFIXES = [
    to_prefix(p)
    for p in ("0.0.0.0/0", "192.0.2.0/24", "192.0.2.0/25", "192.0.2.1/32", "::/0", "2001:db8::/64")
]
TREATMENTS = [Treatment(), Treatment(tcs=bytes([1] * 40 + [5] * 24), qids=(0, 0, 0, 0, 0, 8, 0, 0))]


def nhlfes(out_labels, fallbacks, inner):
    egresses = st.builds(Egress, st.sampled_from([HOPS[0], *HOPS]), qid=st.sampled_from([None, 7]))
    parts = (st.sampled_from(out_labels), egresses, fallbacks, inner, st.sampled_from(TREATMENTS))
    return st.builds(Nhlfe, st.just("lsp"), *parts)


FALLBACKS = st.none() | st.builds(Fallback, st.sampled_from([None, *HOPS]), st.booleans())
BLOCKED = st.builds(Fallback, st.sampled_from([None, *HOPS]), st.just(True))
LDP = nhlfes([0, 3, 500], FALLBACKS, st.just(())) | nhlfes([None], BLOCKED, st.just(()))
PATH = nhlfes([2, 3, 500, 501], st.none(), st.just(()))
WEIGHTED = st.builds(lambda path, weight: replace(path, weight=weight), PATH, st.integers(1, 3))
LDP |= st.builds(
    lambda first, others: replace(first, others=tuple(others)),
    WEIGHTED,
    st.lists(WEIGHTED, max_size=3),
)
TUNNEL = nhlfes([3, 600, 601], st.none(), st.sampled_from([(), (0,), (700, 701, 702)]))
BYPASS = nhlfes([3, 800], st.none(), st.sampled_from([(), (500,)]))
REPAIR = st.builds(Repair, st.builds(Fallback, st.none(), st.booleans()), BYPASS)
GUARDED = st.builds(lambda own, repair: replace(own, protection=repair), PATH, REPAIR)
PREFIX = st.sampled_from(PREFIXES)
IPV4 = st.sampled_from(PREFIXES[:4])
SELECTOR = st.builds(Selector, IPV4, st.sampled_from([None, 46]))
LABEL_KEY = st.tuples(st.sampled_from([None, None, HOPS[0]]), st.sampled_from([16, 17]))
CHANGES = st.lists(
    st.tuples(st.just("label"), LABEL_KEY, LDP | GUARDED | st.just(POP) | st.none())
    | st.tuples(st.just("terminal"), st.sampled_from(HOPS), st.booleans())
    | st.tuples(st.just("ldp"), PREFIX, LDP | st.none())
    | st.tuples(st.just("tunnel"), st.tuples(IPV4, SELECTOR), TUNNEL | st.none())
    | st.tuples(st.just("route"), PREFIX, st.booleans()),
    min_size=8,
    max_size=30,
)
ADDRESSES = [to_address(a) for a in ("192.0.2.1", "192.0.2.2", "192.0.2.200", "203.0.113.1")]


def packets(random, count=60):
    for _ in range(count):
        ends = random.choices(ADDRESSES, k=2)
        ttl, dscp = random.choice([1, 64, 255]), random.choice([0, 46])
        payload = random.randbytes(random.choice([10, 30, 96, 100]))
        yield Datagram(*ends, random.choice([17, 253]), ttl, dscp, False, payload)


def frames(random):
    for datagram in packets(random):
        packet, kind = datagram.encode(), b"\x08\x00"
        if random.random() < 0.4:
            ends = random.choices(["2001:db8::1", "2001:db8::2", "2001:db8:1::1"], k=2)
            header = IPv6(
                src=ends[0],
                dst=ends[1],
                hlim=datagram.ttl,
                tc=datagram.dscp << 2,
                nh=datagram.protocol,
            )
            packet, kind = bytes(header / datagram.payload[20:]), b"\x86\xdd"
        yield random.choice(["diverted", "leaving"]), kind + packet
        labels = random.choices([0, 1, 2, 16, 16, 16, 17, 18], k=random.choice([1, 1, 2, 3]))
        stack = encode_stack(labels, 5 << 9, random.choice([0, 1, 2, 200]))
        payload = random.choice([packet] * 5 + [random.randbytes(random.randrange(40))])
        yield random.choice(["link", "satellite"]), b"\x88\x47" + stack + payload


def cross(fast, ebpf, frame):
    """What the hairpin's program and then Python make of a frame."""
    verdict, frame = ebpf.object.try_out("lsrd_hairpin", frame)
    if verdict == PASSED_ON:
        envelope, packet = open_envelope(frame)
        if envelope.errand is Errand.TO_PYTHON:
            fast.switch.labelled(envelope.interface, envelope.source, packet)
        else:
            fast.switch.steered(packet, envelope.path)
    elif verdict != DROPPED:
        fast.sent.append(("back" if frame[:6] == NEAR.mac else frame[:12], frame[12:]))


def arrive(fast, slow, ebpf, frame, satellite, framing):
    ebpf.set_link(LINK, (fast.interface(mac=bytes(6)), Attachment(satellite, framing), False))
    source, received = PEER, frame
    if framing is Framing.UDP:
        source = HOPS[0].gateway.to_bytes(6)
        received = b"\x08\x00" + udp.wrap(HOPS[0].gateway, fast.address, 0, 0, frame[2:])
    for bench in (fast, slow):
        bench.switch.satellites = {LINK} if satellite else set()
    verdict, after = ebpf.object.try_out("lsrd_in", bytes(6) + PEER + received)
    if verdict == NEXT and after[12:] == received and framing is Framing.UDP:
        fast.switch.labelled(LINK, source, frame[2:])  # It has gone on to the socket.
    elif verdict == NEXT and after[12:14] != frame[:2]:
        fast.sent.append(("kernel", after[12:]))
    elif after[:6] == LINK.to_bytes(6):
        assert after[6:] == source + frame
        cross(fast, ebpf, after)
    elif verdict not in (DROPPED, NEXT):
        fast.sent.append((after[:12], after[12:]))
    slow.switch.labelled(LINK, source, frame[2:])


def leave(fast, slow, ebpf, frame):
    """The kernel has routed it to the one neighbour that answers."""
    ebpf.set_link(LINK, (fast.interface(), Attachment(False), False))
    found = slow.switch._classify(frame[2:], None)
    nhlfe = found and found[2]
    paths = [n for n, path in enumerate(nhlfe.paths if nhlfe else ()) if path.egress.hop == HOPS[0]]
    follows = paths and nhlfe.out_label is not None
    if nhlfe and nhlfe.falls_back and not (follows and nhlfe.fallback.detour == HOPS[0]):
        return  # The program only counts it, where Python would hand it back.
    if follows and not nhlfe.falls_back and len(frame) > 60 and frame[:2] != b"\x08\x00":
        return  # A trial's packet counts as the host's own, and goes on as IP if it is too big.
    verdict, after = ebpf.object.try_out("lsrd_out", PEER + OWN + frame)
    assert follows or (verdict, after) == (NEXT, PEER + OWN + frame)
    if follows:
        slow.switch.steered(frame[2:], paths[0])
        if after[0] == Errand.TO_ENGINE:
            cross(fast, ebpf, after)
        else:
            fast.sent.append((after[:12], after[12:]))


@pytest.mark.lab
@settings(max_examples=settings().max_examples // 4)
@given(CHANGES, st.integers(), st.sampled_from([*Framing, Framing.TAGGED]))
def test_both_engines_do_the_same_with_any_packet(changes, seed, framing):
    ebpf = Ebpf(64, pytest.fail)
    try:
        ebpf.connect(8, 9, 77)
        fast, slow = Bench(ebpf, framing), Bench(Accelerator(), framing)
        for bench in (fast, slow):
            bench.apply(changes)
        for way, frame in frames(Random(seed)):
            if way == "diverted":
                cross(fast, ebpf, NEAR.mac + PEER + frame)
                slow.switch.steered(frame[2:])
            elif way == "leaving":
                leave(fast, slow, ebpf, frame)
            else:
                arrive(fast, slow, ebpf, frame, way == "satellite", framing)
            assert fast.sent == slow.sent
        assert counts(fast.tables) == counts(slow.tables)
    finally:
        ebpf.close()


def counts(tables):
    labels = [tables.count_label(t, label) for t in (None, HOPS[0]) for label in (16, 17)]
    selectors = [Selector(source, dscp) for source in PREFIXES[:4] for dscp in (None, 46)]
    fecs = [tables.count_fec(prefix, selector) for prefix in PREFIXES for selector in selectors]
    return labels, fecs, tables.count_queue(7), tables.count_queue(8), tables.count_outcomes()


def expected_nhlfe(bench, packet):
    """Longest destination first; then tunnels by DSCP and source; then LDP; then the route."""
    for prefix in sorted(PREFIXES, key=prefix_length, reverse=True):
        if covers(prefix, packet.destination):
            rules = bench.fib.tunnel_ftn.get(prefix, {})
            fits = [
                s
                for s in rules
                if s.dscp in (None, packet.dscp) and covers(s.source, packet.source)
            ]
            if fits:
                return rules[max(fits, key=lambda s: (s.dscp is not None, prefix_length(s.source)))]
            ldp = bench.fib.ldp_ftn.get(prefix)
            if ldp or prefix in bench.rib:
                return ldp
    return None


@given(CHANGES, st.integers(), st.booleans(), st.booleans())
def test_after_any_history_a_packet_meets_the_fec_that_the_fib_gives_it(
    changes, seed, transparent, selective
):
    bench = Bench(Accelerator(), transparent=transparent, selective=selective)
    bench.apply(changes)
    bench.apply([("route", prefix, True) for prefix in bench.fib.ldp_ftn])
    for packet in packets(Random(seed), 20):
        packet = Datagram(packet.source, packet.destination, 253, 9, packet.dscp, False, b"")
        if wanted := expected_nhlfe(bench, packet):
            wanted = wanted.paths[0]  # A packet this short has no flow hash.
        labels = wanted.labels if wanted and not wanted.falls_back else ()
        if bench.diversion_of(packet) is None:
            assert not labels
            continue
        bench.sent.clear()
        unresolved = bench.tables.outcomes[Outcome.UNRESOLVED]
        bench.switch.steered(packet.encode())
        if bench.tables.outcomes[Outcome.UNRESOLVED] == unresolved:
            tc = wanted.treatment.tcs[packet.dscp] if wanted else 0
            assert bench.sent[0][1][2:-20] == encode_stack(labels, tc << 9, 9)


@given(CHANGES)
def test_an_emptied_fib_leaves_nothing_installed(changes):
    bench = Bench(Accelerator())
    bench.apply(changes)
    undone = [
        (kind, key, False if isinstance(value, bool) else None) for kind, key, value in changes
    ]
    bench.apply(undone * 2)
    tables = bench.tables
    assert not (tables.ilm or tables.sources or tables.hops.adjacencies)
    assert set(tables.ftn) <= {to_prefix("198.18.1.0/24"), *bench.fib.exempt} and not bench.routes


def test_icmp_errors_are_rate_limited_and_never_about_errors():
    bench = Bench(Accelerator())
    bench.apply([("label", (None, 16), Nhlfe("lsp", 500, Egress(HOPS[0])))])
    error = Datagram(*ADDRESSES[:2], 1, 9, 0, False, b"\x0b" + bytes(7)).encode()
    bench.switch.labelled(LINK, PEER, encode_stack([16], 0, 1) + error)
    assert not bench.sent
    for packet in packets(Random(0), 1000):
        bench.switch.labelled(LINK, PEER, encode_stack([16], 0, 1) + packet.encode())
    assert 199 <= len(bench.sent) <= 201 and bench.tables.outcomes[Outcome.TTL_EXPIRED] == 1001
