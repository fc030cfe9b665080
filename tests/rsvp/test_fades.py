"""What the head ends see of a fade."""

import pytest

from lsrd.rsvp.effects import SendDatagram
from tests.support.config import aggregate, tunnel
from tests.support.rsvp_net import ETH, SAT, up


@pytest.fixture
def nodes(net):
    head, terminal, hub = net.chain("eth0", "sat0")
    terminal.start(ETH + SAT)
    hub.start(SAT)
    net.run(1)
    return head, terminal


def preemptions(terminal):
    return terminal.router.qids.ports["sat0"].ledger.preemptions.total()


def start(net, head, count=9, style="se"):
    tunnels = (
        tunnel(f"p{n}", bandwidth="1M", setup_priority=min(n, 7), style=style) for n in range(count)
    )
    head.start(ETH + "".join(tunnels))
    net.until(lambda: len(up(head)) == count)


def test_the_head_is_told_and_its_tries_cost_no_airtime(net, nodes):
    head, terminal = nodes
    start(net, head, 1)
    terminal.modem.fade(500_000)
    net.run(0.1)
    assert head.one("lsps")["error"] == "policy control failure: flow was preempted, at 198.19.0.2"
    net.run(100)  # Until the Hellos have ended too.
    terminal.effects.clear()
    net.run(600)
    assert terminal.index("sat0") not in {send.interface for send in terminal.sent(SendDatagram)}
    terminal.modem.fade(10_000_000)
    net.until(lambda: up(head), within=17)


@pytest.mark.parametrize("style", ["se", "ff"])
def test_a_flickering_sky_preempts_each_lsp_once(net, nodes, style):
    head, terminal = nodes
    start(net, head, style=style)
    for _ in range(30):
        for capacity in (5_100_000, 10_000_000):
            terminal.modem.fade(capacity)
            net.run(4)
    assert preemptions(terminal) == 4
    net.until(lambda: len(up(head)) == 9, within=17)


def test_slower_fades_are_waited_out_for_longer_and_longer(net, nodes):
    head, terminal = nodes
    start(net, head, 1)
    for _ in range(20):
        for capacity in (100_000, 10_000_000):
            terminal.modem.fade(capacity)
            net.run(18)
    assert preemptions(terminal) <= 6


def test_when_it_half_clears_the_strongest_return_first_and_stay(net, nodes):
    head, terminal = nodes
    start(net, head)
    terminal.modem.fade(1_100_000)
    net.run(60)
    terminal.modem.fade(4_100_000)
    net.run(60)
    assert (up(head), preemptions(terminal)) == ({"p0", "p1", "p2", "p3"}, 8)


def test_a_stronger_tunnel_takes_a_weaker_ones_place(net, nodes):
    head, terminal = nodes
    weak = tunnel("weak", bandwidth="6M")
    head.start(ETH + weak)
    net.run(3)
    head.reload(ETH + weak + tunnel("strong", bandwidth="6M", setup_priority=3))
    net.run(100)
    assert (up(head), preemptions(terminal)) == ({"strong"}, 1)


def test_it_does_so_within_a_class_too(net, nodes):
    head, terminal = nodes
    terminal.reload(ETH + SAT + aggregate("af4", rate="9M"))
    weak = tunnel("weak", bandwidth="6M", diffserv="af4")
    head.start(ETH + weak)
    net.run(3)
    head.reload(ETH + weak + tunnel("strong", bandwidth="6M", diffserv="af4", setup_priority=3))
    net.run(100)
    assert up(head) == {"strong"}
