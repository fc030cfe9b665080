"""Tunnels across head, terminal and hub, the last link being the satellite."""

from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsrd.rsvp.effects import SendDatagram
from lsrd.sisap import Cause
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.message import Message
from lsrd.wire.rsvp.objects import ErrorSpec, SenderTemplate
from lsrd.wire.rsvp.route import ExplicitRoute
from tests.support.config import interface, table, tunnel
from tests.support.network import Network
from tests.support.rsvp_net import ETH, SAT, Trio, times
from tests.support.rsvp_peer import messages_in, play, route, sent_messages


def test_open_modify_and_close(trio):
    trio.signal(tunnel(prefixes=["203.0.113.0/24"]))
    head, transit, tail = (node.one("lsps", name="video", state="up") for node in trio.nodes)
    assert (head["out_label"], transit["out_label"], tail["in_label"]) == (
        transit["in_label"],
        3,
        3,
    )
    assert trio.head.one("fib", prefix="203.0.113.0/24")["out_label"] == head["out_label"]
    for bandwidth, rate in (("6Mbit/s", 6_000_000), ("1Mbit/s", 1_000_000)):
        trio.signal(tunnel(bandwidth=bandwidth), wait=4)
        assert trio.terminal.one("qids", qid=transit["qid"])["rate_bps"] == rate
        assert trio.head.one("lsps", bandwidth_bps=rate)["lsp_id"] != head["lsp_id"]
    trio.signal()
    assert [name for name, _ in trio.primitives()] == ["open", "modify", "modify", "close"]
    assert not any(node.show("lsps") or node.show("fib") for node in trio.nodes)
    assert len(trio.hub.modem.history) == 2


def test_refreshes_are_jittered_and_keep_the_lsp_and_its_lease(net, trio):
    trio.terminal.reload(table("rsvp", refresh_reduction=False) + ETH + SAT)
    trio.signal(tunnel(), wait=3000)
    for sent in (times(trio.head, Type.PATH), times(trio.hub, Type.RESV)):
        gaps = [b - a for a, b in pairwise(sent[1:])]
        assert 15 <= min(gaps) < 18
        assert 42 < max(gaps) <= 45
    assert trio.head.one("lsps")["state"] == "up"
    assert trio.terminal.modem.expired == []
    assert trio.terminal.modem.queues("rsvp")[0].lease_s == 120
    assert [name for name, _ in trio.primitives()].count("open") == 1


def test_a_refused_tunnel_backs_off_and_comes_up_when_there_is_room(net, trio):
    trio.signal(tunnel("first", bandwidth="6M"))
    trio.signal(tunnel("first", bandwidth="6M"), tunnel("second", bandwidth="6M"), wait=300)
    row = trio.head.one("lsps", name="second")
    assert (
        row["error"] == "admission control failure: requested bandwidth unavailable, at 198.19.0.2"
    )
    gaps = [b - a for a, b in pairwise(times(trio.head, Type.PATH_TEAR))]
    for gap, nominal in zip(gaps, (2, 4, 8, 16, 32, 60, 60), strict=False):
        assert 0.75 * nominal < gap < nominal + 1.5
    assert sum("second" in line for line in trio.head.logs) == 1
    trio.signal(tunnel("second", bandwidth="6M"), wait=63)
    assert trio.head.one("lsps", state="up")["error"] is None


@pytest.mark.parametrize("style", ["se", "ff"])
def test_a_tunnel_that_cannot_grow_stays_up_and_grows_later(net, trio, style):
    trio.signal(tunnel(style=style), tunnel("other", bandwidth="6M"))
    label = trio.head.one("lsps", name="video")["out_label"]
    trio.signal(tunnel(bandwidth="5M", style=style), tunnel("other", bandwidth="6M"), wait=100)
    row = trio.head.one("lsps", name="video", state="up", out_label=label)
    assert (row["bandwidth_bps"], row["requested_bps"]) == (2_000_000, 5_000_000)
    assert row["error"].startswith("cannot grow: admission control failure")
    trio.signal(tunnel(bandwidth="5M", style=style), wait=65)
    assert trio.head.one("lsps", bandwidth_bps=5_000_000)["error"] is None


def test_the_head_itself_may_be_the_terminal(net, trio):
    trio.terminal.reload(ETH + SAT + tunnel() + tunnel("big", bandwidth="20M"))
    net.run(2)
    assert trio.terminal.one("lsps", name="video", state="up")["bsm_id"] == "02:00:c6:12:02:02"
    assert "admission" in trio.terminal.one("lsps", name="big", state="down")["error"]


def test_a_killed_head_leaves_nothing_once_its_hellos_are_missed(net, trio):
    trio.signal(tunnel())
    trio.head.kill()
    net.run(33)
    assert not trio.terminal.modem.rates()
    assert not (trio.terminal.show("lsps") or trio.hub.show("lsps"))


def test_a_restarted_head_shares_the_reservation_that_it_left(net, trio):
    trio.signal(tunnel(bandwidth="8M"))
    trio.head.kill()
    trio.head.start(ETH + tunnel(bandwidth="8M"))
    net.run(2)
    assert trio.head.one("lsps")["state"] == "up"
    assert trio.terminal.modem.rates() == [8_000_000]


def test_a_dead_tail_takes_the_tunnel_down_until_it_returns(net, trio):
    trio.signal(tunnel())
    trio.hub.kill()
    net.until(lambda: trio.head.show("lsps", state="down"), within=33)
    assert "the next hop does not answer, at 198.19.0.2" in trio.head.one("lsps")["error"]
    net.run(20)
    trio.hub.start(SAT)
    net.until(lambda: trio.head.show("lsps", state="up"), within=45)


@pytest.mark.parametrize("kind", [Type.PATH, Type.RESV])
def test_a_lost_message_costs_seconds_not_a_refresh_period(net, trio, kind):
    lost = []

    def lose_once(send):
        has = any(each.kind == kind for each in messages_in(send))
        return has and not lost and not lost.append(send)

    net.wires[1].loses = lose_once
    trio.signal(tunnel(), wait=4)
    assert lost
    assert trio.head.one("lsps")["state"] == "up"


def test_an_explicit_path_overrides_the_routes_and_follows_a_reload(net, trio):
    net.link(trio.terminal, "eth1", trio.hub, "eth1")
    trio.terminal.reload(ETH + SAT + interface("eth1", ldp=False))
    trio.hub.reload(SAT + interface("eth1", ldp=False))
    trio.signal(tunnel(path=["198.18.1.2", "198.18.3.2"]))
    sent = sent_messages(trio.head, Type.PATH)[0]
    assert sent.require(ExplicitRoute) == route("198.18.1.2", "198.18.3.2", "~198.19.0.3")
    assert trio.terminal.one("lsps", state="up", interface="eth1")["qid"] is None
    trio.signal(tunnel(path=["198.19.0.2", "198.18.2.2"]))
    assert trio.terminal.one("lsps", state="up")["interface"] == "sat0"


@pytest.mark.parametrize(
    ("changes", "error"),
    [
        ({"to": "192.0.2.1"}, "no route toward the destination, at 198.19.0.1"),
        ({"path": ["198.18.1.2", "198.18.9.9"]}, "bad strict node, at 198.19.0.2"),
        ({"to": "198.18.1.1"}, "routing loop, at 198.19.0.1"),
    ],
)
def test_a_down_tunnel_says_why_and_where(trio, changes, error):
    trio.signal(tunnel(**changes), wait=1)
    assert trio.head.one("lsps", state="down")["error"] == f"routing problem: {error}"
    assert trio.head.router.rsvp.lsp_ids.used == 0


def test_a_notify_does_not_take_a_tunnel_down(trio):
    trio.signal(tunnel())
    session, _, *rest = sent_messages(trio.head, Type.PATH)[0].objects
    notify = Message(Type.PATH_ERR, (session, ErrorSpec(1, 0, 25, 3), *rest))
    play(trio.head, "eth0", notify)
    assert trio.head.one("lsps")["state"] == "up"


def test_lsp_ids_are_unique_across_tunnels_as_freertr_needs(trio):
    trio.signal(*(tunnel(f"t{n}", bandwidth="10k") for n in range(50)))
    assert len({m.require(SenderTemplate) for m in sent_messages(trio.head, Type.PATH)}) == 50


def test_a_reload_leaves_other_tunnels_alone_and_moves_prefixes(trio):
    trio.signal(tunnel("a", prefixes=["203.0.113.0/24"]), tunnel("b"))
    sent = len(trio.head.sent(SendDatagram))
    trio.signal(tunnel("b", prefixes=["203.0.113.0/24"]), tunnel("a"), wait=0.1)
    assert len(trio.head.sent(SendDatagram)) == sent
    assert trio.head.one("fib")["lsp"] == "b"


def test_a_fade_preempts_the_weakest_and_it_returns(net, trio):
    trio.signal(tunnel("gold", bandwidth="4M", setup_priority=1), tunnel("tin", bandwidth="4M"))
    trio.terminal.modem.fade(5_000_000)
    net.run(1)
    assert "preempted" in trio.head.one("lsps", name="tin", state="down")["error"]
    assert trio.head.one("lsps", name="gold")["state"] == "up"
    trio.terminal.modem.fade(10_000_000)
    net.until(lambda: len(trio.head.show("lsps", state="up")) == 2)


def test_a_stopping_terminal_tells_both_ends_and_closes_signalling_last(net, trio):
    trio.signal(tunnel())
    trio.terminal.do(trio.terminal.router.shut_down)
    net.run(1)
    assert trio.head.one("lsps")["state"] == "down"
    assert not trio.hub.show("lsps")
    assert not trio.terminal.modem.books.queues
    assert trio.terminal.modem.history[-1][2].qid == 1


FAULTS = [Cause.NO_CAPACITY, Cause.BACKEND_ERROR, Cause.UNKNOWN_QID, "lost", "unanswered", 7]
EVENTS = st.one_of(
    st.tuples(st.just("signal"), st.lists(st.integers(0, 7), max_size=3), st.booleans()),
    st.tuples(st.just("faults"), st.lists(st.sampled_from(FAULTS), max_size=3)),
    st.tuples(st.just("fade"), st.integers(0, 10)),
    st.tuples(st.just("lose"), st.integers(0, 5)),
    st.tuples(st.just("restart")),
    st.tuples(st.just("flap")),
    st.tuples(st.just("loss"), st.sampled_from([0, 0.3])),
)


@given(st.lists(st.tuples(EVENTS, st.sampled_from([0, 0.2, 0.7, 1, 6])), max_size=20))
def test_any_history_converges_on_the_wanted_queues(events):
    net = Network()
    trio = Trio(net)
    modem = trio.terminal.modem
    for (kind, *details), wait in events:
        if kind == "signal":
            style = "se" if details[1] else "ff"
            sizes = enumerate(details[0])
            trio.signal(
                *(tunnel(f"t{n}", bandwidth=f"{m}M", style=style) for n, m in sizes), wait=0
            )
        elif kind == "faults":
            modem.faults += details[0]
        elif kind == "fade":
            modem.fade(details[0] * 1_000_000)
        elif kind == "lose" and modem.books.queues:
            modem.lose(sorted(modem.books.queues)[details[0] % len(modem.books.queues)])
        elif kind == "restart":
            modem.restart()
        elif kind == "flap":
            trio.terminal.change_interface("sat0", up=False)
            trio.terminal.change_interface("sat0", up=True)
        elif kind == "loss":
            for wire in net.wires:
                wire.loses = lambda _, share=details[0]: net.random.random() < share
        net.run(wait)
    modem.faults.clear()
    modem.fade(10_000_000)
    for wire in net.wires:
        wire.loses = None
    trio.signal(tunnel("t0", bandwidth="3M"), tunnel("t1", bandwidth="6M"), wait=450)
    assert [row["bandwidth_bps"] for row in trio.head.show("lsps")] == [3_000_000, 6_000_000]
    assert modem.rates() == [3_000_000, 6_000_000]
    assert {row["qid"] for row in trio.terminal.show("qids")} == set(modem.books.queues)
    assert trio.terminal.one("interfaces", name="sat0")["reserved_bps"] == modem.books.booked_bps
    assert modem.rates("signalling") == [64_000]
    assert trio.terminal.router.labels.used == 2


@pytest.mark.parametrize("fault", [Cause.BACKEND_ERROR, "lost", "unanswered"])
def test_a_shrink_that_fails_is_tried_again(trio, fault):
    trio.signal(tunnel(bandwidth="8Mbit/s"))
    trio.terminal.modem.faults = [fault]
    trio.signal(tunnel(bandwidth="1Mbit/s"), wait=100)
    assert trio.terminal.modem.rates() == [1_000_000]


def test_a_bsm_id_that_the_modem_disowns_is_resolved_again(trio):
    trio.signal(tunnel())
    results = trio.terminal.router.qids.calls.results
    before = results["sat0", "resolve", "success"]
    trio.terminal.modem.faults = [Cause.UNKNOWN_DESTINATION]
    trio.signal(tunnel(), tunnel("second"), wait=20)
    assert results["sat0", "resolve", "success"] == before + 1
