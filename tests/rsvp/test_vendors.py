"""Cisco's and freeRtr's own messages, played into a router that stands where theirs stood."""

from msgspec.structs import replace

from lsrd.wire.address import format_address, to_address
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec
from lsrd.wire.rsvp.message import Message
from lsrd.wire.rsvp.objects import Hop, Label, SessionAttribute
from lsrd.wire.rsvp.route import ExplicitRoute, RecordRoute
from tests.support.captures import rsvp_datagrams
from tests.support.config import interface
from tests.support.rsvp_peer import play, route


def stand_in(net, router_id, upstream, downstream=None):
    node = net.node(router_id)
    node.attach("eth0", upstream)
    if downstream:
        node.attach("sat0", downstream)
    node.start(interface("eth0", ldp=False) + interface("sat0", ldp=False))
    net.run(1)
    return node


def first(file, kind):
    return next(datagram for datagram in rsvp_datagrams(file) if datagram.payload[1] == kind)


def decoded(file, kind):
    return Message.decode(first(file, kind).payload)


def from_beyond(datagram, address):
    """A message that the router in our place sent upstream, as if its next hop had sent it."""
    message = Message.decode(datagram.payload)
    hop = Hop(to_address(address), 0)
    return Message(message.kind, tuple(hop if o.CLASS == 3 else o for o in message.objects))


def without(message, *classes):
    return [item for item in message.objects if item.class_num not in classes]


def test_as_transit_for_cisco(net, captures):
    node = stand_in(net, "2.2.2.2", "192.168.12.2", "192.168.23.2")
    path = captures / "nwl-rsvp-path.pcap"
    (sent,) = play(node, "eth0", first(path, Type.PATH))
    assert sent.require(ExplicitRoute) == route("192.168.23.3", "3.3.3.3")
    assert without(sent, 3, 13, 20) == without(decoded(path, Type.PATH), 3, 13, 20)

    # Cisco's P router sent this Resv upstream. Ours must equal it, but for the label.
    resv = captures / "nwl-rsvp-resv.pcap"
    (sent,) = play(node, "sat0", from_beyond(first(resv, Type.RESV), "192.168.23.3"), wait=1)
    assert without(sent, 16) == without(decoded(resv, Type.RESV), 16)
    assert node.modem.rates() == [750_000]
    assert node.one("lsps", state="up")["name"] == "PE1_t1"


def test_with_no_way_on_we_answer_cisco_as_cisco_does(net, captures):
    node = stand_in(net, "2.2.2.2", "192.168.12.2")
    (sent,) = play(node, "eth0", first(captures / "nwl-rsvp-path.pcap", Type.PATH))
    theirs = decoded(captures / "nwl-rsvp-patherr.pcap", Type.PATH_ERR)
    assert without(sent, 6, 11) == without(theirs, 6, 11)
    assert (sent.kind, sent.objects[1].problem) == (Type.PATH_ERR, (24, 2))


def test_a_cisco_path_that_asks_for_protection_keeps_its_flags(net, captures):
    node = stand_in(net, "3.3.3.3", "192.168.23.3", "192.168.34.3")
    (sent,) = play(node, "eth0", first(captures / "nwl-rsvp-frr-link-protection.pcap", Type.PATH))
    assert sent.require(SessionAttribute).flags == 7
    assert format_address(sent.require(ExplicitRoute).hops[0].address) == "192.168.34.4"


def test_a_whole_cisco_session_from_setup_to_teardown(net, captures):
    node = stand_in(net, "20.2.2.2", "210.0.0.2", "204.0.0.2")
    rates, confirmed = [], False
    for datagram in rsvp_datagrams(captures / "wireshark-mpls-te.cap"):
        if datagram.payload[1] in (Type.RESV, Type.RESV_TEAR):
            sent = play(node, "sat0", from_beyond(datagram, "204.0.0.1"), 1)
        else:
            sent = play(node, "eth0", datagram, 1)
        confirmed |= Type.RESV_TEAR_CONF in {message.kind for message in sent}
        assert not {Type.PATH_ERR, Type.RESV_ERR} & {message.kind for message in sent}
        for adspec in filter(None, (m.find(Adspec) for m in sent if m.kind == Type.PATH)):
            assert adspec.fragments[0][:2] == (2, 0)  # A satellite offers Guaranteed Service.
        rates += [] if rates[-1:] == [node.modem.rates()] else [node.modem.rates()]
    assert rates[:3] == [[], [5_000_000], []] and confirmed


def test_as_transit_for_freertr(net, captures):
    before = captures / "freertr-rsvp-head-transit.pcap"
    after = captures / "freertr-rsvp-transit-tail.pcap"
    node = stand_in(net, "192.0.2.2", "198.18.1.2", "198.18.2.2")
    node.modem.fade(20_000_000)
    net.run(0)
    (sent,) = play(node, "eth0", first(before, Type.PATH))
    theirs = decoded(after, Type.PATH)
    assert without(sent, 3, 5, 13, 20, 21) == without(theirs, 3, 5, 13, 20, 21)
    assert sent.require(Adspec) == replace(theirs.require(Adspec), latency_us=300_000)
    assert sent.require(ExplicitRoute) == route("~198.18.2.3", "~192.0.2.3")
    assert sent.require(RecordRoute).hops == theirs.require(RecordRoute).hops[:1]

    (sent,) = play(node, "sat0", first(after, Type.RESV), wait=1)
    assert without(sent, 5, 16, 21) == without(decoded(before, Type.RESV), 5, 16, 21)
    assert node.one("fib", in_label=sent.require(Label).label)["out_label"] == 0x3AA9D

    (sent,) = play(node, "eth0", first(before, Type.PATH_TEAR), wait=1)
    assert without(sent, 3, 13) == without(decoded(after, Type.PATH_TEAR), 3, 13)
    assert sent.find(Adspec)
    assert not node.modem.rates()


def test_as_tail_for_freertr(net, captures):
    file = captures / "freertr-rsvp-transit-tail.pcap"
    node = stand_in(net, "192.0.2.3", "198.18.2.3")
    (sent,) = play(node, "eth0", first(file, Type.PATH))
    assert without(sent, 5, 16, 21) == without(decoded(file, Type.RESV), 5, 16, 21)
    assert sent.require(Label).label == 3
    assert sent.require(Flowspec).bucket == decoded(file, Type.PATH).require(SenderTspec).bucket
