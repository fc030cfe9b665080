"""Paths against brute force, and the database's books."""

from itertools import combinations

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsrd.te import ospf, summary
from lsrd.te.database import Database, Live, TeLink
from lsrd.te.disjoint import find_pair
from lsrd.te.explain import why_none, why_this
from lsrd.te.paths import Constraints, delay_us, find, metric, width_bps

ROUTER = st.integers(1, 6)
TRAITS = st.tuples(st.integers(1, 3), st.integers(0, 5), st.integers(0, 9), st.integers(0, 3))
LINKS = st.lists(st.tuples(ROUTER, ROUTER, TRAITS), min_size=6, max_size=13)
MASK = st.sampled_from([0, 0, 0, 1, 2])
LIMITS = st.builds(
    Constraints,
    st.integers(0, 2),
    st.just(7),
    MASK,
    MASK,
    MASK,
    st.none() | st.integers(0, 20),
    st.booleans(),
)


def build(rows, live=lambda link: Live(None)):
    links = []
    for number, (a, b, (cost, rate, delay, affinity)) in enumerate(rows):
        ends = [(a, b, 100 + number, 200 + number), (b, a, 200 + number, 100 + number)]
        links += [TeLink(*each, cost, (rate,) * 8, delay, affinity) for each in ends if a != b]
    database = Database(1, live)
    database.replace("file", links)
    return database


def every_path(database, limits, path=()):
    at = path[-1].target if path else 1
    if at == 6:
        yield from [list(path)] * (
            limits.max_delay_us is None or delay_us(path) <= limits.max_delay_us
        )
        return
    for link in database.out.get(at, ()):
        bits = link.affinity
        suits = not bits & limits.exclude_any and bits & limits.include_all == limits.include_all
        suits &= not limits.include_any or bool(bits & limits.include_any)
        suits &= not limits.widest or link.unreserved_bps[7] >= limits.rate_bps
        if suits and link.target not in (1, *(each.target for each in path)):
            yield from every_path(database, limits, (*path, link))


@settings(max_examples=5 * settings().max_examples)
@given(LINKS, LIMITS)
def test_the_path_is_the_widest_of_the_shortest_that_meet_the_limits(rows, limits):
    def rank(path):
        return metric(path), -width_bps(path, 7) * limits.widest

    database = build(rows)
    found, possible = find(database, 1, 6, limits), list(every_path(database, limits))
    if possible:
        assert found in possible and rank(found) == min(map(rank, possible))
        assert why_this(database, found, limits)
    else:
        assert found is None and why_none(database, 1, 6, limits)


@settings(max_examples=3 * settings().max_examples)
@given(LINKS, st.integers(0, 2))
def test_a_pair_shares_no_router_if_it_need_not_and_is_the_shortest_such(rows, rate):
    def rank(pair):
        one, other = ({link.target for link in path} for path in pair)
        return len(one & other) > 1, sum(map(metric, pair))

    def are_apart(one, other):
        return {link.local % 100 for link in one}.isdisjoint(link.local % 100 for link in other)

    database, limits = build(rows), Constraints(rate)
    possible = [pair for pair in combinations(every_path(database, limits), 2) if are_apart(*pair)]
    found = find_pair(database, 1, 6, limits)
    assert bool(found) == bool(possible)
    if found:
        assert are_apart(*found) and rank(found) == min(map(rank, possible))


def test_bookings_count_by_priority_and_a_tunnel_does_not_block_itself():
    live = Live(8, [0, 0, 0, 0, 0, 0, 0, 6])
    database = build([(1, 2, (1, 10, 0, 0)), (2, 6, (1, 10, 0, 0))], lambda link: live)
    own, far = path = database.trace([200, 6])
    database.book("tunnel", "old", path, 3, 4)
    database.book("tunnel", "new", path, 4, 4)
    assert (far.free_bps[3:5], own.free_bps[3:5], own.free_bps[7]) == ([10, 6], [8, 4], 2)
    with database.view("tunnel"):
        assert (far.free_bps[7], own.free_bps[7]) == (10, 6)
    for lsp in ("old", "new"):
        database.book("tunnel", lsp, [], 0, 0)
    assert far.free_bps == [10] * 8


@given(st.integers(0, 10**13))
def test_a_summary_takes_four_octets_a_link_and_never_understates(rate):
    links = [TeLink(1 << 24, 2 << 24, 1, 2, 1, (), free_bps=[rate])]
    data = summary.encode(1 << 24, True, links)
    (link,) = summary.decode(data).links
    assert len(data) == 4 + 2 * 4 + 4 and rate <= link.unreserved_bps[7] <= rate * 1.001 + 1000


@pytest.mark.parametrize("answer", [b"% OSPF instance not found\n", b""])
def test_what_ospfd_says_instead_of_a_database_is_quoted(answer):
    with pytest.raises(ValueError, match="ospfd says"):
        ospf.read_links(answer)


def test_an_lsa_counts_while_it_is_young_and_the_other_end_agrees():
    def lsa(age, near, far):
        return (
            f"  LS age: {age}\n  Advertising Router: 198.19.0.{near}\n (Traffic Engineering LSA)\n"
            f"  Link-ID: 198.19.0.{far}\n  Traffic Engineering Metric: 7\n"
            "  Maximum Reservable Bandwidth: 1.25e+06 (B)\n  [0]: 2e+08 (B),\t[7]: 1000 (B)\n"
            "  Resource class/color: 0x1f\n  Normal Average Link Delay: 2000 (micro-sec)\n"
        )

    text = "OSPF Router with ID\n" + lsa(1, 1, 2) + lsa(9, 2, 1) + lsa(1, 1, 3) + lsa(3600, 3, 1)
    there, back = ospf.read_links(text.encode())
    assert (there.target, there.metric, there.affinity, there.delay_us) == (
        back.source,
        7,
        31,
        2000,
    )
    assert there.unreserved_bps == (10**7,) * 7 + (8000,)
