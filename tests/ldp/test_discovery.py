from itertools import pairwise

import pytest

from lsrd.ldp.effects import SendHello
from lsrd.wire.address import to_address
from lsrd.wire.ldp.codes import StatusCode
from lsrd.wire.ldp.message import LdpId
from lsrd.wire.ldp.tlv import UnknownTlv
from tests.support.config import interface
from tests.support.ldp_peer import ScriptedPeer


def hello_times(node, name="eth0"):
    return [t for t, e in node.effects if isinstance(e, SendHello) and e.link.name == name]


def test_hellos_go_out_every_five_seconds(net, node):
    net.run(15)
    assert hello_times(node) == [0, 5, 10, 15]


def test_a_short_hold_time_from_a_neighbour_speeds_up_our_hellos(net, node, peer):
    for _ in range(10):
        peer.hello(peer.hello_pdu(hold=3))
        net.run(1)
    assert max(b - a for a, b in pairwise(hello_times(node))) <= 1
    net.run(2)
    assert not node.show("neighbors")


def test_an_expired_adjacency_ends_the_session(net, node, peer):
    peer.establish()
    peer.alive = False
    net.run(14.9)
    assert not peer.closed
    net.run(0.2)
    assert peer.take_statuses() == [(StatusCode.HOLD_TIMER_EXPIRED, True)]
    assert not node.show("neighbors")


def test_a_session_outlives_one_of_two_adjacencies(net, node, peer):
    peer.establish()
    ScriptedPeer(node, interface="eth1", address="198.18.2.2").keep_saying_hello()
    assert node.one("neighbors")["interfaces"] == ["eth0", "eth1"]
    node.change_interface("eth0", up=False)
    net.run(30)
    assert node.one("neighbors", state="operational")["interfaces"] == ["eth1"]


def test_a_hundred_neighbours_at_once_draw_few_hellos(net, node):
    for number in range(100):
        ScriptedPeer(node, f"198.19.1.{number}", address=f"198.18.1.{number + 2}").hello()
        net.run(0.01)
    net.run(3)
    assert len(node.show("neighbors")) == 100
    assert len(hello_times(node)) <= 4


def with_id(peer, *ldp_id):
    peer.id = LdpId(to_address(ldp_id[0]), *ldp_id[1:])
    peer.hello()


def off_ldp(peer):
    peer.node.reload(interface("eth0", ldp=False) + interface("eth1"))
    peer.hello()


@pytest.mark.parametrize(
    ("reason", "say"),
    [
        ("malformed", lambda peer: peer.hello(peer.hello_pdu()[:-1])),
        ("malformed", lambda peer: peer.hello(peer.hello_pdu(UnknownTlv(0x3F00, b"")))),
        ("not_unicast", lambda peer: peer.hello(peer.hello_pdu(flags=0xC000))),
        (
            "targeted",
            lambda peer: peer.hello(peer.hello_pdu(flags=0xC000), to_address("198.19.0.5")),
        ),
        ("not_multicast", lambda peer: peer.hello(destination=to_address("198.18.1.1"))),
        ("own_lsr_id", lambda peer: with_id(peer, "198.19.0.5")),
        ("label_space", lambda peer: with_id(peer, "198.19.0.9", 1)),
        ("transport_address", lambda peer: with_id(peer, "127.0.0.1")),
        ("wrong_interface", off_ldp),
    ],
)
def test_every_dropped_hello_is_counted_and_logged_once(node, peer, reason, say):
    for _ in range(3):
        say(peer)
    assert not node.show("neighbors")
    assert node.router.context.drops == {("ldp", reason): 3}
    assert sum(f"dropped ({reason})" in line for line in node.logs) == 1


def test_a_hello_cannot_move_a_known_neighbour(node, peer):
    peer.establish()
    impostor = peer.hello_pdu()[:-4] + bytes([198, 19, 0, 77])
    peer.hello(impostor)
    assert node.one("neighbors", state="operational")["transport_address"] == "198.19.0.9"
    assert node.router.context.drops["ldp", "transport_address"] == 1
