"""switch.c against switch.py, and both against a plain model, over random tables and packets."""

from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace
from scapy.layers.inet6 import IPv6

from lsrd.core.context import Context
from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.hairpin import FAR, NEAR
from lsrd.forwarding.model import Accelerator, Framing, Outcome
from lsrd.forwarding.reconciler import Reconciler
from lsrd.forwarding.switch import Switch
from lsrd.forwarding.tables import Tables
from lsrd.mpls.diffserv import Treatment
from lsrd.mpls.fib import POP, Egress, Fallback, Fib, Nhlfe, Repair, Selector
from lsrd.mpls.interfaces import Interface, InterfaceAddress
from lsrd.mpls.rib import NextHop, Rib, Route
from lsrd.wire import ip
from lsrd.wire.address import covers, prefix_length, to_address, to_prefix
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.mpls import QID_SOURCE, encode_stack

LINK = 1  # A trial run of a program takes place on the loopback.
OWN, PEER = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
HOPS = [NextHop(LINK, to_address(f"198.18.1.{host}")) for host in (2, 3)]
PREFIXES = [
    to_prefix(p)
    for p in ("0.0.0.0/0", "192.0.2.0/24", "192.0.2.0/25", "192.0.2.1/32", "::/0", "2001:db8::/64")
]
PASSED_ON, DROPPED = 0, 2
TREATMENTS = [Treatment(), Treatment(tcs=bytes([1] * 40 + [5] * 24), qids=(0, 0, 0, 0, 0, 8, 0, 0))]


class Bench:
    """Tables whose only neighbour that answers is the first of HOPS."""

    def __init__(self, accelerator, framing=Framing.ETHERNET):
        self.context = Context(0, Random(0))
        self.fib, self.rib, self.sent, self.routes = Fib(), Rib(self.context), [], {}
        own = InterfaceAddress(to_address("198.18.1.1"), to_prefix("198.18.1.0/24"))
        self.rib.set_interfaces({LINK: Interface(LINK, "eth0", True, 120, (own,), OWN)})
        self.tables = Tables(self.fib, self.rib, self, accelerator)
        self.tables.seed = 77
        self.switch = Switch(self.tables, self, lambda: 0)
        reconciler = Reconciler(self.context, self.fib, self.tables, self)
        reconciler.start()
        reconciler.interfaces_changed({LINK: framing})
        self.rib.on_prefix = reconciler.prefix_changed

    def watch(self, hop):
        return PEER if hop == HOPS[0] else None

    def forget(self, hop):
        pass

    def set(self, prefix, diversion):
        self.routes[prefix] = diversion

    def remove(self, prefix):
        self.routes.pop(prefix, None)

    def commit(self):
        return []

    def transmit(self, adjacency, ethertype, packet, qid):
        source = QID_SOURCE + qid.to_bytes(2) if qid and adjacency.tagged else OWN
        self.sent.append((adjacency.mac + source, ethertype.to_bytes(2) + packet))
        return True

    def route(self, packet, steer):
        self.sent.append(((FAR if steer else NEAR).mac, ip.ethertype(packet).to_bytes(2) + packet))
        return True

    def apply(self, changes):
        fib = self.fib
        for kind, key, value in changes:
            if kind == "label" and (key[0] is None or key[0] in fib.terminals):
                fib.set_ilm(key[1], value, key[0])
            elif kind == "terminal" and (value or key in fib.terminals):
                (fib.hold_terminal if value else fib.release_terminal)(key)
            elif kind == "ldp":
                fib.set_ldp_ftn(key, value)
            elif kind == "tunnel" and (value or key[1] in fib.tunnel_ftn.get(key[0], ())):
                fib.set_tunnel_ftn(*key, value)
            elif kind == "route":
                self.rib.set_routes(key, (Route(0, (HOPS[0],)),) * value)
            self.context.advance()
        while self.context.busy:
            self.context.advance()


def nhlfes(out_labels, fallbacks, inner):
    egresses = st.builds(Egress, st.sampled_from([HOPS[0], *HOPS]), qid=st.sampled_from([None, 7]))
    parts = (st.sampled_from(out_labels), egresses, fallbacks, inner, st.sampled_from(TREATMENTS))
    return st.builds(Nhlfe, st.just("lsp"), *parts)


FALLBACKS = st.none() | st.builds(Fallback, st.sampled_from([None, *HOPS]), st.booleans())
BLOCKED = st.builds(Fallback, st.sampled_from([None, *HOPS]), st.just(True))
LDP = nhlfes([0, 3, 500], FALLBACKS, st.just(())) | nhlfes([None], BLOCKED, st.just(()))
PATH = nhlfes([2, 3, 500, 501], st.none(), st.just(()))
LDP |= st.builds(
    lambda first, others: replace(first, others=tuple(others)), PATH, st.lists(PATH, max_size=3)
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
        yield random.choice(["steered", "shortcut"]), kind + packet
        labels = random.choices([0, 1, 2, 16, 16, 16, 17, 18], k=random.choice([1, 1, 2, 3]))
        stack = encode_stack(labels, 5 << 9, random.choice([0, 1, 2, 200]))
        payload = random.choice([packet] * 5 + [random.randbytes(random.randrange(40))])
        yield random.choice(["from_link", "from_satellite"]), b"\x88\x47" + stack + payload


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
        for program, frame in frames(Random(seed)):
            steered = not program.startswith("from")
            to = NEAR.mac if steered else bytes(6)
            verdict, after = ebpf.object.try_out(program, to + PEER + frame)
            passed_up = verdict == PASSED_ON if steered else after[:6] == LINK.to_bytes(6)
            if passed_up:
                assert after[6:] == PEER + frame
            elif verdict == PASSED_ON:  # Python needs the hairpin to reach the same place.
                fast.sent.append((FAR.mac, after[12:]))
            elif verdict != DROPPED:
                fast.sent.append((after[: 6 if after[:6] == NEAR.mac else 12], after[12:]))
            for bench in (fast, slow) if passed_up else (slow,):
                bench.switch.satellites = {LINK} if program == "from_satellite" else set()
                if steered:
                    bench.switch.steered(frame[2:])
                else:
                    bench.switch.labelled(LINK, PEER, frame[2:])
            assert fast.sent == slow.sent
        assert counts(fast.tables) == counts(slow.tables)
    finally:
        ebpf.object.close()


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


@given(CHANGES, st.integers())
def test_after_any_history_a_packet_meets_the_fec_that_the_fib_gives_it(changes, seed):
    bench = Bench(Accelerator())
    bench.apply(changes)
    bench.apply([("route", prefix, True) for prefix in bench.fib.ldp_ftn])
    for packet in packets(Random(seed), 20):
        packet = Datagram(packet.source, packet.destination, 253, 9, packet.dscp, False, b"")
        if wanted := expected_nhlfe(bench, packet):
            wanted = wanted.paths[0]  # A packet this short has no flow hash.
        labels = wanted.labels if wanted and not wanted.falls_back else ()
        route = max(
            (p for p in bench.routes if covers(p, packet.destination)),
            key=prefix_length,
            default=None,
        )
        if route is None or bench.routes[route] is None:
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
    assert set(tables.ftn) == set(bench.routes) <= {to_prefix("198.18.1.0/24"), *bench.fib.exempt}


def test_icmp_errors_are_rate_limited_and_never_about_errors():
    bench = Bench(Accelerator())
    bench.apply([("label", (None, 16), Nhlfe("lsp", 500, Egress(HOPS[0])))])
    error = Datagram(*ADDRESSES[:2], 1, 9, 0, False, b"\x0b" + bytes(7)).encode()
    bench.switch.labelled(LINK, PEER, encode_stack([16], 0, 1) + error)
    assert not bench.sent
    for packet in packets(Random(0), 1000):
        bench.switch.labelled(LINK, PEER, encode_stack([16], 0, 1) + packet.encode())
    assert 199 <= len(bench.sent) <= 201 and bench.tables.outcomes[Outcome.TTL_EXPIRED] == 1001
