"""INTEGRITY (RFC 2747)."""

import hmac

import pytest

from lsrd.rsvp.effects import SendDatagram
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.delivery import Integrity
from lsrd.wire.rsvp.message import Message
from tests.support.config import table, tunnel
from tests.support.rsvp_net import ETH, SAT, Trio, tally, up
from tests.support.rsvp_peer import LINKS, build, path, play


def key(number=1, secret="s3cret", **values):
    return table("[rsvp.key]", id=number, secret=secret, **values)


def signed(message, sequence, number=1, secret=b"s3cret"):
    """As a sender without the handshake would."""
    blank = Message(message.kind, (Integrity(0, number, sequence, bytes(16)), *message.objects))
    data = blank.encode()
    data = data[:2] + bytes(2) + data[4:]
    return data[:28] + hmac.digest(secret, data, "md5") + data[44:]


@pytest.mark.parametrize("algorithm", ["hmac-md5", "hmac-sha1", "hmac-sha256"])
def test_a_tunnel_comes_up_through_the_handshakes(net, algorithm):
    trio = Trio(net, key(algorithm=algorithm))
    trio.signal(tunnel(), wait=8)
    assert up(trio.head) == {"video"} and tally(trio.hub)[Type.INTEGRITY_RESPONSE] == 1
    assert "s3cret" not in repr((trio.hub.show("rsvp-neighbors"), trio.hub.router.config))


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (path(), "no_integrity"),
        (signed(path(), 1, number=2), "unknown_key"),
        (signed(path(), 1, number=3), "unknown_key"),
        (signed(path(), 1, secret=b"guess"), "bad_digest"),
    ],
)
def test_what_is_not_rightly_signed_leaves_no_trace(net, message, reason):
    node = build(net, key() + key(3, end="2026-01-01") + LINKS)
    assert not play(node, "eth0", message)
    assert node.router.context.drops == {("rsvp", reason): 1} and not node.show("rsvp-neighbors")


def test_a_replay_is_refused_and_reordering_is_not(net):
    node = build(net, key(interfaces=["eth0"]) + LINKS)
    (sent,) = play(node, "eth0", signed(path(), 100))
    assert not sent.find(Integrity)
    play(node, "eth0", signed(path(kind=Type.PATH_TEAR), 103))
    play(node, "eth0", signed(path(), 100))
    play(node, "eth0", signed(path(2), 102))
    assert node.one("lsps")["lsp_id"] == 2 and node.router.context.drops["rsvp", "replay"] == 1


def test_a_restarted_router_takes_nothing_that_was_recorded_before(net):
    trio = Trio(net, key())
    trio.signal(tunnel(), wait=8)
    recorded = [s.datagram for s in trio.head.sent(SendDatagram)]
    trio.signal(wait=3)
    trio.terminal.kill()
    trio.terminal.start(key() + ETH + SAT)
    net.run(1)
    for datagram in recorded * 2:
        play(trio.terminal, "eth0", datagram, wait=0.01)
        assert not trio.terminal.show("lsps")


def test_a_clock_that_went_back_is_forgiven(net):
    trio = Trio(net, key())
    trio.signal(tunnel(), wait=8)
    trio.head.kill()
    trio.head.start(key() + ETH + tunnel())
    trio.head.router.context.unix_offset -= 86_400
    net.run(10)
    assert trio.hub.one("lsps")["lsp_id"] == trio.head.one("lsps", state="up")["lsp_id"]


def test_keys_roll_over_without_a_drop_and_the_last_outlives_its_end(net):
    second = key(2, "next", start="2027-01-15T08:10:00Z", end="2027-01-15T09:00:00Z")
    trio = Trio(net, key(end="2027-01-15T08:15:00Z") + second)
    trio.hub.router.context.unix_offset += 60
    trio.signal(tunnel(), wait=10)
    drops = [dict(node.router.context.drops) for node in trio.nodes]
    assert trio.hub.one("rsvp-neighbors")["key_id"] == 1
    net.run(5000)
    assert trio.hub.one("rsvp-neighbors", hello="up")["key_id"] == 2
    assert [node.router.context.drops for node in trio.nodes] == drops
    assert any("within its lifetime" in line for line in trio.hub.logs)
