"""Refresh reduction (RFC 2961), independence of the refresh interval (RFC 8370), and Hello."""

from itertools import pairwise

import pytest

from lsrd.rsvp.effects import SendDatagram
from lsrd.wire.rsvp.base import UnknownObject
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.delivery import Ack, HelloAck, HelloRequest, MessageId, MessageIdList, Nack
from lsrd.wire.rsvp.message import Message, frame
from lsrd.wire.rsvp.objects import FilterSpec, Label, TimeValues
from tests.support.config import interface, table, tunnel
from tests.support.rsvp_net import ETH, SAT, Trio, tally, times, up
from tests.support.rsvp_peer import HEAD, TO_US, kinds, path, play, resv, sent_messages

EPOCH = 7 << 32


def numbered(message, number, epoch=EPOCH):
    return Message(message.kind, (MessageId(1 << 56 | epoch | number), *message.objects), flags=1)


def summary(*numbers):
    return Message(Type.SREFRESH, (MessageIdList(7, numbers),), flags=1)


def many(count):
    return [tunnel(f"t{n}", bandwidth="1k") for n in range(count)]


def test_a_numbered_path_is_acknowledged_and_kept_by_summaries(net, node):
    ack, answer = play(node, "eth0", numbered(path(**TO_US), 5))
    assert (ack.objects, answer.kind) == ((Ack(EPOCH | 5),), Type.RESV)
    play(node, "eth0", Message(Type.ACK, (Ack(answer.require(MessageId).id),), flags=1))
    for _ in range(10):
        later = play(node, "eth0", summary(5), wait=30)
    assert node.show("lsps") and set(kinds(later)) == {Type.SREFRESH}
    assert later[0].require(MessageIdList).identifiers == (answer.require(MessageId).id % 2**32,)
    assert play(node, "eth0", summary(5, 6))[0].objects == (Nack(EPOCH | 6),)
    nack = Message(Type.ACK, (Nack(answer.require(MessageId).id),), flags=1)
    assert kinds(play(node, "eth0", nack)) == [Type.RESV]
    net.run(158)
    assert not node.show("lsps")


def test_one_identifier_refreshes_every_sender_of_a_resv(node):
    for lsp_id in (1, 2):
        play(node, "eth0", path(lsp_id, time=TimeValues(900_000)))
    play(node, "sat0", numbered(resv(1, second=FilterSpec(HEAD, 2), its=Label(1002)), 9))
    for _ in range(10):
        play(node, "sat0", summary(9), wait=30)
    assert len(node.show("lsps", state="up")) == 2


def test_retransmission_backs_off_from_a_satellites_round_trip(net, node):
    play(node, "sat0", summary())
    play(node, "eth0", path(time=TimeValues(900_000)))
    play(node, "sat0", summary(), wait=125)
    gaps = [round(b - a) for a, b in pairwise(times(node, Type.PATH))]
    assert gaps == [1, 2, 4, 8, 16, 30, 30, 30]
    assert len({each.require(MessageId) for each in sent_messages(node, Type.PATH)}) == 1


def test_what_was_overtaken_is_ignored(node):
    play(node, "eth0", numbered(path(mbit=3), 6))
    play(node, "eth0", numbered(path(mbit=1), 5))
    play(node, "eth0", numbered(path(kind=Type.PATH_TEAR), 4))
    assert node.one("lsps")["requested_bps"] == 3_000_000
    play(node, "eth0", numbered(path(2, kind=Type.PATH_TEAR), 8))
    play(node, "eth0", numbered(path(2), 7))
    play(node, "eth0", numbered(path(mbit=1), 1, epoch=8 << 32))
    assert node.one("lsps")["requested_bps"] == 1_000_000


def test_a_bad_message_in_a_bundle_spares_the_rest_and_is_not_acknowledged(node):
    parts = [path(1), path(2, tspec=None), path(3, hop=UnknownObject((3, 1), b"1234")), path(4)]
    body = b"".join(numbered(each, n).encode() for n, each in enumerate(parts, 1))
    sent = play(node, "eth0", frame(Type.BUNDLE, body, 255, 1))
    assert [each.objects for each in sent if each.kind == Type.ACK] == [
        (Ack(EPOCH | 1), Ack(EPOCH | 4))
    ]
    assert [row["lsp_id"] for row in node.show("lsps")] == [1, 4]


def test_a_neighbour_that_stops_reducing_gets_plain_refreshes(net, node):
    play(node, "eth0", numbered(path(**TO_US), 5))
    sent = play(node, "eth0", path(**TO_US), wait=100)
    assert set(kinds(sent)) == {Type.RESV} and len(sent) > 2
    assert not any(each.find(MessageId) for each in sent)


def test_idle_lsps_cost_hellos_and_a_rare_summary(net, trio):
    trio.signal(*many(400), wait=5)
    assert len(up(trio.head)) == 400
    assert 400 <= tally(trio.terminal)[Type.PATH] < 410
    assert trio.hub.one("rsvp-neighbors", hello="up")["refresh"] == "independent"
    tally(trio.hub)
    net.run(1300)
    sent = tally(trio.hub)
    assert sent.keys() == {Type.HELLO, Type.SREFRESH}
    assert sent[Type.SREFRESH] == 2 and sent[Type.HELLO] < 150
    net.run(5200)
    assert len(up(trio.head)) == 400 and not trio.head.show("lsps")[0]["events"][1:]


def test_without_hellos_summaries_keep_the_short_period(net):
    trio = Trio(net, table("rsvp", hello_interval=0))
    trio.signal(*many(20), wait=600)
    assert trio.hub.one("rsvp-neighbors", hello="off", refresh="summary")["refresh_s"] == 30
    assert len(up(trio.head)) == 20 and not times(trio.hub, Type.HELLO)


@pytest.mark.parametrize("change", [{"refresh_reduction": False}, {"hello_interval": 0}])
def test_a_reload_may_end_either_on_a_live_lsp(net, trio, change):
    trio.signal(tunnel())
    for tables in (table("rsvp", **change), ""):
        trio.hub.reload(tables + SAT)
        net.run(300)
        assert up(trio.head) == up(trio.hub) == {"video"}
    assert trio.terminal.one("rsvp-neighbors", interface="sat0")["refresh"] == "independent"


def test_bursts_are_bundled_and_paced_to_half_the_capacity(net, trio):
    trio.terminal.modem.fade(1_000_000)
    trio.signal(*many(500), wait=5)
    sat = trio.terminal.index("sat0")
    effects = [(t, e) for t, e in trio.terminal.effects if isinstance(e, SendDatagram)]
    sends = [(t, e.datagram.payload) for t, e in effects if e.interface == sat]
    bundles = [(t, len(data)) for t, data in sends if data[1] == Type.BUNDLE]
    rate = 8 * sum(size for _, size in bundles) / (bundles[-1][0] - bundles[0][0])
    assert len(up(trio.head)) == 500 and len(sends) < 250 and rate < 550_000
    assert max(size for _, size in bundles) <= 1480


def test_a_plain_neighbour_is_paced_too(net):
    trio = Trio(net, table("rsvp", refresh_reduction=False, pace=100))
    trio.signal(*many(300), wait=1)
    assert 90 < tally(trio.head)[Type.PATH] < 115


def test_a_silent_neighbour_gets_no_more_than_a_window(net, trio):
    trio.signal(tunnel())
    net.wires[0].silent = True
    trio.signal(tunnel(), *many(2100), wait=0.4)
    row = trio.head.one("rsvp-neighbors")
    assert (row["unacknowledged"], row["waiting"]) == (2048, 52)


def test_a_lost_tear_is_repeated(net, trio):
    trio.signal(tunnel())
    net.wires[1].silent = True
    trio.signal(wait=2)
    net.wires[1].silent = False
    net.run(2)
    assert not trio.hub.show("lsps")


def test_hello_is_answered_and_a_new_instance_ends_the_state(node):
    play(node, "eth0", path())
    play(node, "eth0", Message(Type.HELLO, (HelloRequest(11, 0),), 1))
    (ack,) = filter(None, (each.find(HelloAck) for each in sent_messages(node, Type.HELLO)))
    assert ack.destination == 11 and node.show("lsps")
    sent = play(node, "eth0", Message(Type.HELLO, (HelloRequest(12, 0),), 1))
    assert kinds(sent) == [Type.PATH_TEAR] and not node.show("lsps")
    play(node, "eth0", path())
    play(node, "eth0", Message(Type.HELLO, (HelloRequest(11, ack.source),), 1))
    assert node.show("lsps")


@pytest.mark.parametrize("victim", [0, 1, 2])
def test_a_restart_anywhere_is_mended_within_a_hello_interval_or_two(net, trio, victim):
    trio.signal(tunnel(bandwidth="8M"))
    node = trio.nodes[victim]
    node.kill()
    net.run(1)
    node.start((ETH + tunnel(bandwidth="8M"), ETH + SAT, SAT)[victim])
    net.run(16)
    assert len({node.one("lsps", state="up")["lsp_id"] for node in trio.nodes}) == 1
    assert trio.terminal.modem.rates() == [8_000_000]


def test_a_link_that_fails_one_way_frees_both_sides(net, trio):
    trio.terminal.reload(ETH + interface("sat0", ldp=False, rsvp_hello_interval=1))
    trio.signal(tunnel())
    net.wires[1].loses = lambda send: send.datagram.source & 0xFF == 2
    net.run(4.5)
    assert not trio.terminal.modem.rates() and not up(trio.head)
    net.wires[1].loses = None
    net.run(10)
    assert trio.hub.one("lsps")["lsp_id"] == trio.head.one("lsps", state="up")["lsp_id"]


def test_a_next_hop_without_rsvp_is_named(net, trio):
    trio.hub.kill()
    trio.signal(tunnel(), wait=5)
    assert trio.head.one("lsps")["awaits"] == "a Resv from 198.18.1.2"
    net.run(30)
    row = trio.head.one("lsps", error_node="198.19.0.2")
    assert "the next hop does not answer" in row["error"]


def test_neighbours_with_nothing_to_share_fall_silent(net, trio):
    trio.signal(tunnel())
    trio.signal(wait=150)
    assert not any(node.show("rsvp-neighbors") for node in trio.nodes)
