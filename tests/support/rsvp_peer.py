"""RSVP messages made by hand, and played into one router in memory."""

from lsrd.rsvp.outbox import SendDatagram
from lsrd.wire.address import to_address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp.codes import MessageType
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec, TokenBucket
from lsrd.wire.rsvp.message import Message
from lsrd.wire.rsvp.objects import (
    STYLE_SE,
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

HEAD, TAIL = to_address("198.19.0.1"), to_address("198.19.0.3")
SESSION = Session(TAIL, 1, HEAD)
UPSTREAM, DOWNSTREAM = Hop(to_address("198.18.1.1"), 77), Hop(to_address("198.18.2.2"), 0)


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


def sent_messages(node, kind=None, since=0):
    sends = [effect for _, effect in node.effects[since:] if isinstance(effect, SendDatagram)]
    messages = [Message.decode(send.datagram.payload) for send in sends]
    return [message for message in messages if kind in (None, message.kind)]


def play(node, interface, message, wait=0, ttl=255):
    """Give `node` a message, datagram or raw payload. Returns what it sent within `wait`."""
    if not isinstance(message, Datagram):
        payload = message if isinstance(message, bytes) else message.encode()
        message = Datagram(HEAD, TAIL, 46, ttl, 0, True, payload)
    since = len(node.effects)
    node.do(node.router.rsvp.inbox.receive, node.index(interface), message)
    node.net.run(wait)
    return sent_messages(node, since=since)
