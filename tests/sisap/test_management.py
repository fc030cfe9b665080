"""Address resolution (6.3), and the performance parameters (7)."""

import pytest

from lsrd.sisap import AddressChanged, BsmId, Cause, Counters, QidCounters
from lsrd.wire.address import to_address, to_ip
from tests.support.config import interface
from tests.support.modem import Reservation

PEER = to_address("198.18.1.2")


@pytest.fixture
def node(net):
    node = net.node()
    node.attach("sat0", "198.18.1.1")
    node.start(interface("sat0"))
    net.run(1)
    return node


@pytest.fixture
def held(net, node):
    held = Reservation(node, 1)
    net.run(1)
    return held


def test_an_entry_is_refreshed_while_in_use_and_then_forgotten(net, node, held):
    net.run(130)
    assert node.modem.resolutions == 3
    held.release()
    net.run(130)
    assert (node.modem.resolutions, node.router.qids.ports["sat0"].resolver.cache) == (3, {})


@pytest.mark.parametrize(("told", "wait"), [(True, 1), (False, 61)])
def test_queues_follow_a_changed_bsm_id(net, node, held, told, wait):
    node.modem.bsm_id = BsmId(0x42)
    if told:
        node.modem.indicate(AddressChanged(address=to_ip(PEER)))
    net.run(wait)
    assert [queue.destination for queue in node.modem.queues("rsvp")] == [0x42]
    assert (held.news, node.one("qids", owner="test")["destination"]) == ([], "00:00:00:00:00:42")


def test_a_failure_is_remembered_for_a_moment(net, node):
    node.modem.resolvable = False
    for _ in range(10):
        refused = Reservation(node, 0.1)
        net.run(0.2)
    assert (refused.news, node.modem.resolutions) == ([Cause.UNKNOWN_DESTINATION], 1)
    node.modem.resolvable = True
    net.run(1)
    again = Reservation(node, 0.1)
    net.run(1)
    assert again.held


def test_a_terminal_that_is_gone_loses_its_lsps_with_their_leases(net, node, held):
    node.modem.resolvable = False
    net.run(200)
    assert (held.news, node.modem.rates()) == ([Cause.UNKNOWN_DESTINATION], [])


def test_rate_and_slack_term_follow_the_formulas(net, node, held):
    node.modem.delay = 0
    net.run(10)

    def measure(sent, queued):
        own = QidCounters(sent_octets=sent, queued_octets=queued, trans_delay_s=0.27)
        node.modem.counters = Counters(
            qids={held.queue.qid: own, 1: QidCounters(trans_delay_s=0.54)}
        )
        net.run(5)
        row = node.one("qids", qid=held.queue.qid)
        assert (row["sent_octets"], row["queued_octets"]) == (sent, queued)
        return row["measured_bps"], row["measured_slack_s"]

    assert measure(0, 0) == (0, 0)
    assert measure(500_000, 25_000) == (800_000, 0.25)
    assert measure(500_000, 25_000) == (0, 5)
    assert measure(500_000, 25_000) == (0, 10)
    assert measure(5_000, 0) == (8_000, 0)  # The counter has started again.
    assert node.one("interfaces")["trans_delay_s"] == 0.54
