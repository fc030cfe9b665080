"""Messages, routes and reloads that cross one another."""

import pytest

from lsrd.wire.address import to_address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.delivery import Ack, Capability, HelloAck, HelloRequest, MessageId
from lsrd.wire.rsvp.message import Message
from lsrd.wire.rsvp.objects import Hop
from tests.support.config import interface, table, tunnel
from tests.support.domain import Domain
from tests.support.rsvp_net import ETH, SAT
from tests.support.rsvp_peer import HEAD, TO_US, path, play, sent_messages

NET = "203.0.113.0/24"


def stays_up(head, seconds):
    for _ in range(20 * seconds):
        head.net.run(0.05)
        assert head.show("fib", prefix=NET)


def answer_to_hello(node, instance, source=None, wait=0):
    hello = Message(Type.HELLO, (HelloRequest(instance, 0), Capability(0x18)), 1, 1)
    if source:
        hello = Datagram(source, to_address(node.router_id), 46, 1, 0, False, hello.encode())
    since = len(node.effects)
    play(node, "eth0", hello, wait)
    return next((m for m in sent_messages(node, Type.HELLO, since) if m.find(HelloAck)), None)


def test_hellos_between_router_ids_promise_no_long_refresh(node):
    assert answer_to_hello(node, 1).find(Capability)
    assert not answer_to_hello(node, 1, source=HEAD).find(Capability)


def test_an_instance_may_come_back(node):
    assert answer_to_hello(node, 1) and answer_to_hello(node, 2)
    assert not answer_to_hello(node, 1, wait=31)
    assert answer_to_hello(node, 1)


def test_turning_hellos_off_at_one_end_breaks_nothing(trio):
    trio.signal(tunnel(prefixes=[NET]))
    trio.hub.reload(table("rsvp", hello_interval=0) + SAT)
    stays_up(trio.head, 50)
    assert trio.terminal.one("rsvp-neighbors", interface="sat0")["refresh"] == "summary"


def test_a_path_that_a_new_instance_overtakes_does_not_linger(net, trio):
    trio.signal(tunnel("a"))
    net.wires[0].delays = lambda: [0.1]
    trio.signal(tunnel("a"), tunnel("b", bandwidth="6M"), wait=0.001)
    net.wires[0].delays = None
    for up in (False, True):
        trio.head.change_interface("eth0", up=up)
        net.run(0.01)
    net.run(20)
    trio.signal(wait=60)
    assert not trio.terminal.show("lsps") and not trio.terminal.modem.rates()


def test_a_former_hops_tear_is_acknowledged_and_ignored(node):
    def numbered(message, number):
        return Message(message.kind, (MessageId(1 << 56 | number), *message.objects), flags=1)

    play(node, "eth0", numbered(path(**TO_US), 1))
    play(node, "eth0", path(hop=Hop(to_address("198.18.1.9"), 1), **TO_US), wait=0.1)
    answers = play(node, "eth0", numbered(path(kind=Type.PATH_TEAR, **TO_US), 2), wait=0.1)
    assert Ack(2) in answers[0].objects and node.show("lsps", state="up")


def diamond(net, first):
    domain = Domain(net, {link: {} for link in (first, "bc", "bd", "ce", "de")})
    domain.start(lambda name: "")
    tail = domain["e"].router_id
    domain.signal("a", tunnel(to=tail, prefixes=[NET]), wait=10)
    return domain, tail


def test_a_route_that_is_deleted_and_added_again_moves_without_a_break(net):
    domain, tail = diamond(net, "ab")
    domain["b"].route(f"{tail}/32")
    net.run(1)
    domain["b"].route(f"{tail}/32", *domain.hops("bd"))
    stays_up(domain["a"], 10)
    assert domain.walk("a") == "abde"


@pytest.mark.parametrize("lag", [0.4, 0.7])
def test_a_route_that_moves_during_a_resize_moves_the_new_lsp(net, lag):
    domain, tail = diamond(net, "satab")
    domain.signal("a", tunnel(to=tail, bandwidth="3M", prefixes=[NET]), wait=lag)
    domain["b"].route(f"{tail}/32", *domain.hops("bd"))
    stays_up(domain["a"], 10)
    assert domain.walk("a") == "abde"


def test_a_reload_reaches_the_adspec_and_slack_of_a_live_lsp(net, trio):
    trio.signal(tunnel(service="guaranteed"))
    trio.hub.reload(table("rsvp", guaranteed_slack=2) + SAT)
    trio.terminal.reload(ETH + interface("sat0", ldp=False, delay="50ms"))
    net.run(5)
    assert trio.hub.one("lsps")["latency_s"] == 0.05
    trio.terminal.change_interface("sat0", mtu=1000)
    net.run(5)
    (queue,) = trio.terminal.modem.queues("rsvp")
    assert (queue.qidspec.slack_s, queue.qidspec.max_packet_octets) == (2, 1000)
