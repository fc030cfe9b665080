"""RSVP messages made by hand, and played into one router in memory."""

from lsrd.rsvp.effects import SendDatagram
from lsrd.wire.address import to_address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp.codes import MessageType
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec, TokenBucket
from lsrd.wire.rsvp.message import Message, is_bundle, unbundle
from lsrd.wire.rsvp.objects import (
    STYLE_SE,
    ErrorSpec,
    FilterSpec,
    Hop,
    Label,
    LabelRequest,
    SenderTemplate,
    Session,
    SessionAttribute,
    Style,
    TimeValues,
)
from lsrd.wire.rsvp.route import ExplicitRoute, Ipv4Hop
from tests.support.config import interface

LINKS = interface("eth0", ldp=False) + interface("sat0", ldp=False)
HEAD, TAIL = to_address("198.19.0.1"), to_address("198.19.0.3")
SESSION = Session(TAIL, 1, HEAD)
UPSTREAM, DOWNSTREAM = Hop(to_address("198.18.1.1"), 77), Hop(to_address("198.18.2.2"), 0)
TO_US = {
    "session": Session(to_address("198.19.0.2"), 1, HEAD),
    "route": ExplicitRoute((Ipv4Hop(to_address("198.18.1.2")),)),
}


def bucket(mbit):
    return TokenBucket(mbit * 125_000, 1000, mbit * 125_000, 0, 1500)


def route(*hops):
    """A hop that starts with "~" is loose."""
    return ExplicitRoute(tuple(Ipv4Hop(to_address(h.lstrip("~")), loose=h[0] == "~") for h in hops))


def _message(kind, defaults, changes):
    return Message(kind, tuple(item for item in (defaults | changes).values() if item is not None))


def path(lsp_id=1, mbit=2, kind=MessageType.PATH, **changes):
    defaults = {
        "session": SESSION,
        "hop": UPSTREAM,
        "time": TimeValues(30_000),
        "route": route("198.18.1.2", "198.18.2.2", "198.19.0.3"),
        "request": LabelRequest(0x0800),
        "attribute": SessionAttribute(7, 7, 4, b"scripted"),
        "sender": SenderTemplate(HEAD, lsp_id),
        "tspec": SenderTspec(bucket(mbit)),
        "adspec": Adspec(1, mtu=9000),
    }
    return _message(kind, defaults, changes)


def resv(lsp_id=1, mbit=2, kind=MessageType.RESV, **changes):
    defaults = {
        "session": SESSION,
        "hop": DOWNSTREAM,
        "time": TimeValues(30_000),
        "style": Style(STYLE_SE),
        "flowspec": Flowspec(bucket(mbit)),
        "filter": FilterSpec(HEAD, lsp_id),
        "label": Label(1000 + lsp_id),
    }
    return _message(kind, defaults, changes)


def messages_in(send):
    data = send.datagram.payload
    return [Message.decode(each) for each in (unbundle(data) if is_bundle(data) else [data])]


def sent_messages(node, kind=None, since=0):
    """Out of their bundles. Hellos are left out unless they are asked for."""
    sends = [effect for _, effect in node.effects[since:] if isinstance(effect, SendDatagram)]
    messages = [message for send in sends for message in messages_in(send)]
    return [m for m in messages if m.kind == kind or (not kind and m.kind != MessageType.HELLO)]


def play(node, interface, message, wait=0, ttl=255):
    """Give `node` a message, datagram or raw payload. Returns what it sent within `wait`."""
    if not isinstance(message, Datagram):
        payload = message if isinstance(message, bytes) else message.encode()
        hop = UPSTREAM if interface == "eth0" else DOWNSTREAM
        own = node.interfaces[node.index(interface)].addresses[0].address
        message = Datagram(hop.address, own, 46, ttl, 0, False, payload)
    since = len(node.effects)
    node.do(node.router.rsvp.receive, node.index(interface), message)
    node.net.run(wait)
    return sent_messages(node, since=since)


def build(net, tables=LINKS, **options):
    node = net.node("198.19.0.2")
    node.attach("eth0", "198.18.1.2")
    node.attach("sat0", "198.18.2.1")
    node.route("198.19.0.3/32", "198.18.2.2")
    node.start(tables, **options)
    net.run(1)
    return node


def kinds(messages):
    return [message.kind for message in messages]


def problem(message):
    return message.require(ErrorSpec).problem
