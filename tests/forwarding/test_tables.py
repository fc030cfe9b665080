"""Large changes to an engine's tables, and the routes that go with them."""

from collections import Counter

import pytest
from msgspec.structs import replace

from lsrd.core.agenda import SLICE
from lsrd.forwarding.ebpf import Ebpf
from lsrd.forwarding.model import ANY, MOST_PATHS, Accelerator, shares
from lsrd.mpls.fib import Egress, Fallback, Lsps, Nhlfe, Selector
from lsrd.wire.address import make_prefix, to_address, to_prefix
from lsrd.wire.ipv4 import Datagram
from tests.support.forwarding import HOPS, LINK, Bench

EGRESS = Egress(HOPS[0], qid=7)
TUNNEL, DEFAULT = Nhlfe("t", 600, EGRESS), to_prefix("0.0.0.0/0")
HOSTS = [make_prefix(to_address("198.19.16.0") + n, 32) for n in range(3 * SLICE)]
MIXED = [*HOSTS[:40], *map(to_prefix, ("192.0.2.0/24", "192.0.2.128/25", "203.0.113.0/24"))]
IPV6 = [to_prefix(f"2001:db8::{n}/128") for n in range(1, 9)]


def following(accelerator):
    bench = Bench(accelerator, transparent=True)
    bench.reconciler.follow(frozenset([LINK]))
    return bench


def contents(ebpf, bench, fecs, labels):
    """With the numbers of what entries share, which both have given out in the same order."""
    keys = [*map(ebpf._locate, fecs), *map(ebpf._locate_label, labels)]
    users = {hop: each.users for hop, each in bench.tables.hops.adjacencies.items()}
    tables = bench.tables
    entries = tables.ftn, [tables.ilm.get(n) for n in labels], len(tables.ilm), tables.lengths
    return [table.get(key) for table, key in keys], users, entries, bench.routes


@pytest.mark.lab
@pytest.mark.parametrize("fecs", [HOSTS, MIXED, IPV6], ids=["hosts", "mixed", "ipv6"])
def test_lsps_in_bulk_are_installed_as_single_ones_would_be(fecs):
    labels, results = list(range(100, 100 + len(fecs))), []
    nhlfes = [Nhlfe(fec, 5000 + n, EGRESS) for n, fec in enumerate(fecs)]
    for in_bulk in (True, False):
        ebpf = Ebpf(4096, pytest.fail)
        bench = following(ebpf)
        bench.apply([("route", fec, True) for fec in fecs])
        bench.apply([("tunnel", (HOSTS[1], Selector(dscp=46)), TUNNEL)])
        bench.fib.add_pops(labels)
        if in_bulk:
            bench.fib.add_lsps(Lsps(fecs, labels, nhlfes))
        for fec, label, nhlfe in () if in_bulk else zip(fecs, labels, nhlfes, strict=True):
            bench.fib.set_ldp_ftn(fec, nhlfe)
            bench.fib.set_ilm(label, nhlfe)
        bench.apply([("nothing", None, None)])
        results.append(contents(ebpf, bench, fecs, labels))
        ebpf.close()
    assert results[0] == results[1] and all(results[0][0])


def test_a_fec_needs_a_route_only_where_the_kernel_is_overruled():
    bench, (plain, economy, tunnelled) = following(Accelerator()), HOSTS[:3]
    switch = Fallback(HOPS[1])
    bench.apply([("route", fec, True) for fec in HOSTS])
    bench.apply([("ldp", plain, Nhlfe(plain, 500, EGRESS)), ("tunnel", (tunnelled, ANY), TUNNEL)])
    bench.apply([("ldp", economy, Nhlfe(economy, 501, EGRESS, switch))])
    assert set(bench.routes) == {tunnelled}
    bench.fib.fall_back(switch)
    assert bench.revived == [HOPS[0]]  # So that its packets reach the switch until the review.
    bench.apply([("ldp", economy, Nhlfe(economy, None, EGRESS, switch))])
    assert bench.routes[economy][ANY].ways == ((HOPS[1],),)


def test_a_short_prefix_is_diverted_only_once_all_that_it_covers_is_thrown():
    bench = following(Accelerator())
    bench.apply([("route", fec, True) for fec in HOSTS])
    bench.fib.set_tunnel_ftn(DEFAULT, ANY, TUNNEL)
    packets = [Datagram(1, fec >> 8, 253, 9, 0, False, b"") for fec in HOSTS[::97]]
    while bench.context.busy:
        bench.context.advance()
        assert not any(map(bench.diversion_of, packets))
    assert bench.diversion_of(replace(packets[0], destination=to_address("192.0.2.1")))
    bench.apply([("route", HOSTS[0], False)])
    assert bench.diversion_of(packets[0])
    bench.apply([("tunnel", (DEFAULT, ANY), None)])
    assert not bench.routes


def test_there_is_a_limit_to_the_tables_of_selectors():
    bench, net = following(Accelerator()), to_prefix("192.0.2.0/24")
    bench.apply([("tunnel", (net, Selector(source)), TUNNEL) for source in HOSTS[:50]])
    assert len(bench.routes[net]) == 33
    assert all(
        bench.diversion_of(Datagram(s >> 8, net >> 8, 253, 9, 0, False, b"")) for s in HOSTS[:50]
    )


@pytest.mark.parametrize("weights", [(1, 1, 1), (1, 3), (20, 10, 30), (255, 256), (1, 65_536)])
def test_shares_follow_the_weights(weights):
    counts = Counter(numbers := shares(weights))
    assert numbers[: len(weights)] == tuple(range(len(weights))) and len(numbers) <= MOST_PATHS
    for path, weight in enumerate(weights):
        assert counts[path] / len(numbers) == pytest.approx(weight / sum(weights), abs=0.02)
