"""The QID manager against a modem that refuses, forgets and answers late."""

import pytest

from lsrd.ldp.effects import SendHello
from lsrd.sisap import BROADCAST, Cause, ModemAvailable, ModemUnavailable, QidSpec
from lsrd.sisap.calls import CallBackend, ResolveRequest, StopBackend
from tests.support.config import interface, table
from tests.support.modem import Reservation


@pytest.fixture
def booting(net):
    node = net.node()
    node.attach("sat0", "198.18.1.1")
    return node.start(interface("sat0"))


@pytest.fixture
def node(net, booting):
    net.run(1)
    return booting


@pytest.fixture
def held(net, node):
    reservation = Reservation(node, 2)
    net.run(1)
    node.modem.history.clear()
    return reservation


def calls(node):
    return [(name, cause) for _, name, _, cause in node.modem.history]


def test_the_signalling_qid_is_af11_hard_state_and_first(node):
    opened, _, request, _ = node.modem.history[0]
    assert (request.ip_queue_label, request.dscp, request.lease_s) == ("signalling", 10, 0)
    assert (request.qidspec, request.destination) == (
        QidSpec(rate_bps=64_000, slack_s=0.1),
        BROADCAST,
    )
    assert next(time for time, e in node.effects if isinstance(e, SendHello)) >= opened


def test_nothing_is_said_until_the_modem_opens_it(net, booting):
    booting.modem.fade(0)
    net.run(60)
    assert not booting.sent(SendHello)
    assert booting.one("interfaces")["state"] == "waiting for the signalling QID"
    booting.modem.fade(1_000_000)
    net.until(lambda: booting.sent(SendHello), within=11)


def test_an_unavailable_modem_is_left_alone_and_its_reason_is_the_state(net, node):
    node.modem.books.queues.clear()
    node.modem.history.clear()
    node.modem.indicate(ModemUnavailable(reason="the cable is out"))
    net.run(60)
    assert node.one("interfaces")["state"] == "no queues: the cable is out"
    assert (calls(node), node.show("qids")) == ([], [])
    node.modem.indicate(ModemAvailable())
    net.run(0.1)
    assert node.one("interfaces")["state"] == "waiting for the signalling QID"
    net.run(1)
    assert node.one("interfaces")["state"] == "up"
    assert [each["role"] for each in node.show("qids")] == ["signalling", "ip"]


def test_it_reopens_when_lost(net, node):
    node.modem.lose(1)
    net.run(0.5)
    assert node.modem.rates("signalling") == [64_000]


def test_after_a_restart_it_reopens_before_all_others(net, node, held):
    node.modem.restart()
    net.run(2)
    opened = [(time, request.ip_queue_label) for time, _, request, _ in node.modem.history]
    assert [label for _, label in opened] == ["signalling", "ip", "rsvp"]
    assert opened[0][0] < opened[1][0]
    assert held.news == []


def test_a_reservation_gives_way_to_it(net, node):
    held = Reservation(node, 9.9)
    net.run(1)
    node.reload(table("sisap", signalling_rate="200k") + interface("sat0"))
    net.run(3)
    assert held.news == ["preempted"]
    assert node.modem.rates("signalling") == [200_000]


def test_a_fade_to_nothing_spares_it(net, node, held):
    node.modem.fade(0)
    net.run(1)
    assert (node.modem.rates(), node.modem.rates("signalling")) == ([], [64_000])


def test_a_request_does_not_wait_for_ever_behind_it(net, node):
    node.modem.faults = [Cause.BACKEND_ERROR] * 20
    node.modem.lose(1)
    net.run(0.1)
    waiting = Reservation(node, 1)
    net.run(6)
    assert waiting.news == [Cause.TIMEOUT]


def test_a_burst_of_changes_is_two_calls(net, node, held):
    for mbit in range(3, 9):
        held.want(mbit)
    net.run(1)
    assert calls(node) == [("modify", Cause.SUCCESS)] * 2
    assert node.modem.rates() == [8_000_000]


def test_queues_are_pipelined_and_share_one_resolution(net, node):
    for _ in range(20):
        Reservation(node, 0.1)
    net.run(0.61)
    assert len(node.modem.rates()) == 20
    assert sum(isinstance(call.request, ResolveRequest) for call in node.sent(CallBackend)) == 1


def test_an_unknown_terminal_is_a_refusal(net, node):
    node.modem.resolvable = False
    reservation = Reservation(node, 1)
    net.run(1)
    assert reservation.news == [Cause.UNKNOWN_DESTINATION]


@pytest.mark.parametrize("fault", ["lost", "unanswered", 8, Cause.BACKEND_ERROR])
def test_an_open_in_doubt_is_undone(net, node, fault):
    node.modem.faults = [fault]
    reservation = Reservation(node, 1)
    net.run(10)
    assert reservation.news in ([Cause.TIMEOUT], [Cause.BACKEND_ERROR])
    assert not node.modem.rates()
    assert len(node.router.qids.ports["sat0"].queues) == 2


@pytest.mark.parametrize("fault", ["lost", "unanswered", 8, Cause.NO_CAPACITY])
def test_a_failed_modify_leaves_the_old_reservation_whole(net, node, held, fault):
    node.modem.faults = [fault]
    held.want(5)
    net.run(10)
    assert len(held.news) == 1
    assert node.modem.rates() == [held.queue.granted.rate_bps] == [2_000_000]


def test_a_failed_close_is_repeated(net, node, held):
    node.modem.faults = ["lost", Cause.BACKEND_ERROR]
    held.release()
    net.run(10)
    assert not node.modem.rates()


def test_a_lease_survives_failed_renewals(net, node, held):
    node.modem.faults = ["lost", Cause.BACKEND_ERROR, "lost"]
    net.run(600)
    assert (node.modem.expired, held.news, node.modem.rates()) == ([], [], [2_000_000])


def test_a_lease_that_cannot_be_renewed_ends_the_reservation(net, node, held):
    node.modem.faults = ["lost"] * 100
    net.run(115)
    assert held.news == []
    net.run(25)
    assert held.news == [Cause.TIMEOUT]


def test_a_queue_lost_in_silence_reopens_at_its_renewal(net, node, held):
    node.modem.books.close(held.queue.qid)
    net.run(62)
    assert calls(node) == [("modify", Cause.UNKNOWN_QID), ("open", Cause.SUCCESS)]


def test_a_reloaded_lease_applies_at_once(net, node, held):
    node.reload(table("sisap", lease="10s") + interface("sat0"))
    net.run(1)
    assert node.modem.queues("rsvp")[0].lease_s == 10


def test_an_interface_that_stops_being_a_satellite_and_starts_again(net, node, held):
    node.reload(interface("sat0", satellite=False))
    node.reload(interface("sat0"))
    net.run(3)
    assert held.news == ["preempted"]
    assert node.sent(StopBackend) == [StopBackend("sat0")]
    assert [row["role"] for row in node.show("qids")] == ["signalling", "ip"]
    assert node.one("interfaces")["state"] == "up"
