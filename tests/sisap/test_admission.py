"""Claims on one modem: how they add up, and who gives way."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsrd.sisap import Cause, QidSpec
from lsrd.wire.diffserv import EF, Diffserv
from tests.support.config import aggregate, interface, table
from tests.support.modem import Reservation
from tests.support.network import Network

MBIT = 1_000_000


def terminal(net, *classes, **sisap):
    """With 10 Mbit/s for LSPs."""
    node = net.node()
    node.attach("sat0", "198.18.1.1")
    node.tables = table("sisap", capacity="10064k", **sisap) + interface("sat0")
    node.start(node.tables + "".join(classes))
    net.run(1)
    node.modem.history.clear()
    return node


def fade(node, mbit):
    node.modem.fade(round(mbit * MBIT) + 64_000)
    node.net.run(2)


def reserve(node, *wishes, **more):
    claims = [Reservation(node, *wish, **more) for wish in wishes]
    node.net.run(2)
    return claims


def gone(claims):
    return [number for number, claim in enumerate(claims) if not claim.held]


def flow(mbit, bucket, peak, least, most):
    return {
        "token_rate_bps": mbit * MBIT,
        "bucket_octets": bucket,
        "peak_rate_bps": peak and peak * MBIT,
        "min_policed_octets": least,
        "max_packet_octets": most,
    }


def test_flows_add_up_and_a_shared_reservation_counts_once(net):
    node = terminal(net, intserv="per-terminal")
    Reservation(node, 1, **flow(1, 1000, 2, 64, 1500))
    Reservation(node, 2, key="se", **flow(2, 500, 3, 40, 576))
    Reservation(node, 1, key="se", **flow(1, 4000, 1, 100, 576))
    net.run(2)
    (queue,) = node.modem.queues("rsvp")
    assert queue.qidspec == QidSpec(rate_bps=3 * MBIT, **flow(3, 5000, 5, 40, 1500))
    endless = Reservation(node, 1, **flow(1, 1, None, 64, 64))
    net.run(1)
    assert node.modem.queues("rsvp")[0].qidspec.peak_rate_bps is None
    endless.release()
    net.run(1)
    assert node.modem.queues("rsvp")[0].qidspec == queue.qidspec


def test_guaranteed_flows_have_a_queue_apart_with_the_least_slack(net):
    node = terminal(net, intserv="per-terminal")
    for mbit, slack in ((1, None), (2, 0.2), (3, 0.05)):
        Reservation(node, mbit, slack_s=slack)
    net.run(2)
    specs = [(q.qidspec.rate_bps, q.qidspec.slack_s) for q in node.modem.queues("rsvp")]
    assert sorted(specs) == [(MBIT, None), (5 * MBIT, 0.05)]


@pytest.mark.parametrize("delay", [0.001, 0.3])
def test_a_burst_of_lsps_is_few_calls(net, delay):
    node = terminal(net, intserv="per-terminal")
    node.modem.delay, claims = delay, []
    for _ in range(200):
        claims.append(Reservation(node, 0.01))
        net.run(0.001)
    net.run(2)
    assert not gone(claims) and node.modem.rates() == [2 * MBIT]
    assert len(node.modem.history) <= 5


@pytest.mark.parametrize("fault", ["lost", "unanswered", 8, Cause.NO_CAPACITY])
def test_a_failed_modify_costs_only_the_newcomer(net, fault):
    node = terminal(net, intserv="per-terminal")
    old = reserve(node, (1,), (2,))
    node.modem.faults = [fault]
    new = Reservation(node, 3)
    net.run(15)
    assert (gone([*old, new]), node.modem.rates()) == ([2], [3 * MBIT])


@pytest.mark.parametrize("before", [[], [(1,)]])
def test_the_modest_get_their_own_try_when_the_modem_knows_better(net, before):
    node = terminal(net, intserv="per-terminal")
    reserve(node, *before)
    node.modem.books.capacity_bps = 4 * MBIT
    assert gone(reserve(node, (5,), (1,))) == [0]


def test_what_cannot_fit_is_refused_without_a_call(net):
    node = terminal(net)
    claims = reserve(node, (6,), (5,))
    assert (claims[1].news, len(node.modem.history)) == ([Cause.NO_CAPACITY], 1)


@pytest.mark.parametrize(
    ("wishes", "left", "victims"),
    [
        ([(3, 0), (3, 7), (3, 4)], 6, [1]),
        ([(1, 7), (1, 7), (1, 7), (3, 7), (4, 7)], 7, [3]),  # one, and no larger than it must be
        ([(1, 7), (5, 5), (4, 3)], 6, [1]),  # the weakest would not have been enough
        ([(2, 7), (2, 7), (6, 5)], 6, [0, 1]),  # two weak ones before one strong
        ([(0, 7), (1, 0)], 0, [1]),
    ],
)
def test_a_fade_takes_the_weakest_and_no_more(net, wishes, left, victims):
    node = terminal(net)
    claims = reserve(node, *wishes)
    fade(node, left)
    assert gone(claims) == victims
    assert all(claims[number].news == ["preempted"] for number in victims)
    assert node.modem.rates("signalling") == [64_000]


@given(
    st.lists(st.tuples(st.sampled_from([0.1, 0.3, 0.5, 1]), st.integers(4, 7)), max_size=9),
    st.integers(0, 60),
    st.sampled_from(["per-lsp", "per-terminal"]),
)
def test_no_victim_could_have_been_spared(wishes, tenths, intserv):
    node = terminal(Network(), intserv=intserv)
    claims = reserve(node, *wishes)
    fade(node, tenths / 10)
    room = tenths * 100_000 - sum(node.modem.rates())
    assert room >= 0
    for mbit, priority in (wishes[number] for number in gone(claims)):
        assert mbit * MBIT > room
        assert sum(round(m * 10) for m, p in wishes if p <= priority) > tenths


def test_a_higher_setup_priority_preempts_and_waits_for_the_room(net):
    node = terminal(net)
    old = reserve(node, (4, 7), (4, 5))
    node.modem.faults = [2]  # The CLOSE is slow.
    new = Reservation(node, 5, 5)
    net.run(4)
    assert (gone([*old, new]), old[0].news) == ([0], ["preempted"])
    assert {cause for *_, cause in node.modem.history} == {Cause.SUCCESS}


def test_nobody_is_preempted_in_vain(net):
    node = terminal(net)
    assert gone(reserve(node, (2, 7), (8, 3), (3, 3))) == [2]


def test_a_fade_stops_a_growth_before_it_takes_an_lsp(net):
    node = terminal(net)
    claims = reserve(node, (2, 0), (2, 7))
    claims[0].want(8)
    fade(node, 5)
    assert (gone(claims), node.modem.rates()) == ([], [2 * MBIT] * 2)


def test_a_class_grows_with_its_lsps_and_shrinks_last(net):
    node = terminal(net, aggregate("ef", rate="2M", slack="20ms"), aggregate("af4", rate="2M"))
    claims = reserve(node, (1.5, 7), context=Diffserv(EF))
    assert not node.modem.history and not gone(claims)
    claims += reserve(node, (1.5, 3), context=Diffserv(EF)) + reserve(node, (1, 5))
    assert node.modem.queues("ef")[0].qidspec == QidSpec(rate_bps=3 * MBIT, slack_s=0.02)
    fade(node, 5)
    assert (gone(claims), node.modem.rates("ef")) == ([0], [2 * MBIT])
    fade(node, 2)
    assert (gone(claims), node.modem.rates("ef") + node.modem.rates("af4")) == (
        [0, 1, 2],
        [MBIT] * 2,
    )
    fade(node, 10)
    net.run(5)
    assert node.modem.rates("ef") + node.modem.rates("af4") == [2 * MBIT] * 2
    assert {queue.lease_s for queue in node.modem.queues("ef")} == {0}


def test_a_class_that_a_reload_removes_takes_its_claims_along(net):
    node = terminal(net, aggregate("ef", rate="2M", slack="20ms"))
    (claim,) = reserve(node, (1,), context=Diffserv(EF))
    node.reload(node.tables)
    net.run(1)
    assert (claim.news, node.modem.rates("ef")) == (["preempted"], [])
    assert node.one("interfaces")["unreserved_bps"] == 10 * MBIT


@pytest.mark.parametrize("intserv", ["per-lsp", "per-terminal"])
@pytest.mark.parametrize(("bucket", "news"), [(9000, [Cause.BAD_QIDSPEC]), (10, [])])
def test_a_bucket_that_the_modem_refuses_does_not_cost_the_lease(net, intserv, bucket, news):
    node = terminal(net, intserv=intserv)
    (claim,) = reserve(node, (1,), bucket_octets=1000)
    node.modem.dislikes = lambda spec: spec.bucket_octets == bucket
    claim.want(1, bucket_octets=bucket)
    net.run(600)
    assert (claim.news, node.modem.expired, node.modem.rates()) == (news, [], [MBIT])


def test_nothing_is_granted_on_a_static_queue_that_is_not_open(net):
    node = terminal(net, aggregate("af4", rate="2M"))
    node.modem.dislikes = lambda spec: spec.rate_bps == 2 * MBIT
    node.modem.lose(3)
    net.run(1)
    assert gone(reserve(node, (1,), context=Diffserv(34))) == [0]


def test_a_fade_takes_what_is_pending_before_what_works(net):
    node = terminal(net)
    claims = reserve(node, (2,), key="se") + reserve(node, (2,))
    claims += [Reservation(node, 3, key="se"), Reservation(node, 5)]
    fade(node, 8)
    assert gone(claims) == [2, 3]


def test_signalling_takes_from_a_class_when_the_modem_has_less_than_it_said(net):
    node = terminal(net, aggregate("af4", rate="2M"))
    node.modem.books.capacity_bps = MBIT
    node.modem.lose(1)
    net.until(lambda: node.modem.rates("signalling"))


def test_reservations_outlast_a_restart_and_a_lost_call(net):
    node = terminal(net)
    claims = reserve(node, (1,), (2,))
    node.modem.faults = ["lost"]
    node.modem.restart()
    net.run(30)
    assert (gone(claims), node.modem.rates()) == ([], [MBIT, 2 * MBIT])
