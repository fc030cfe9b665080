"""An LDP neighbour that says exactly what a test tells it to, to one router in memory."""

from lsrd.ldp.effects import Connect, Disconnect, Write
from lsrd.wire.address import format_prefix, to_address, to_prefix
from lsrd.wire.ldp.codes import ALL_ROUTERS, MessageType
from lsrd.wire.ldp.message import LdpId, Message, pack_pdus, take_pdu
from lsrd.wire.ldp.tlv import (
    AddressList,
    Fec,
    GenericLabel,
    HelloParameters,
    SessionParameters,
    Status,
    TransportAddress,
)


def fec(*prefixes):
    return Fec(tuple(map(to_prefix, prefixes)))


class ScriptedPeer:
    def __init__(self, node, lsr_id="198.19.0.9", interface="eth0", address="198.18.1.2"):
        self.node, self.net = node, node.net
        self.id = LdpId(to_address(lsr_id))
        self.interface, self.address = node.index(interface), address
        self.connection = None
        self.last_id = 0
        self.pdus = []
        self._read = 0
        self.alive = True

    def hello_pdu(self, *tlvs, hold=15, flags=0):
        tlvs = (HelloParameters(hold, flags), TransportAddress(self.id.lsr_id), *tlvs)
        return pack_pdus(self.id, [Message(MessageType.HELLO, 1, tlvs).encode()])

    def hello(self, pdu=None, destination=ALL_ROUTERS):
        receive = self.node.router.ldp.discovery.receive
        source = to_address(self.address)
        self.node.do(receive, self.interface, source, destination, pdu or self.hello_pdu())

    def keep_saying_hello(self):
        if self.alive:
            self.hello()
            self.net.after(5, self.keep_saying_hello)

    def connect(self):
        self.connection = self.node.do(self.node.router.ldp.accepted, self.id.lsr_id)

    def answer(self):
        """Accept the router's latest connection."""
        self.connection = self.node.sent(Connect)[-1].connection
        self.node.do(self.node.router.ldp.connected, self.connection)

    def initialize(self, *tlvs, **changes):
        values = {
            "version": 1,
            "keepalive_time": 180,
            "flags": 0,
            "path_vector_limit": 0,
            "max_pdu_length": 0,
            "receiver_lsr_id": to_address(self.node.router_id),
            "receiver_label_space": 0,
        }
        self.send(MessageType.INITIALIZATION, SessionParameters(**values | changes), *tlvs)

    def establish(self, *tlvs, **changes):
        """Open a session in the active role. Returns what the router said."""
        self.keep_saying_hello()
        self.connect()
        self.initialize(*tlvs, **changes)
        self.send(MessageType.KEEPALIVE)
        self.send(MessageType.ADDRESS, AddressList.of(1, [to_address(self.address)]))
        return self.take()

    def send(self, kind, *tlvs):
        self.last_id += 1
        self.write(pack_pdus(self.id, [Message(kind, self.last_id, tlvs).encode()]))

    def write(self, data):
        self.node.do(self.node.router.ldp.received, self.connection, data)
        self.net.run(0)

    def map(self, prefix, label, *tlvs):
        self.send(MessageType.LABEL_MAPPING, fec(prefix), GenericLabel(label), *tlvs)

    def withdraw(self, prefix, label):
        self.send(MessageType.LABEL_WITHDRAW, fec(prefix), GenericLabel(label))

    def release(self, prefix, label):
        self.send(MessageType.LABEL_RELEASE, fec(prefix), GenericLabel(label))

    def take(self):
        """The messages that the router has sent since the last call."""
        self.net.run(0)
        effects, self._read = self.node.effects[self._read :], len(self.node.effects)
        writes = [e for _, e in effects if isinstance(e, Write) and e.connection == self.connection]
        stream = bytearray(b"".join(write.data for write in writes))
        pdus = list(iter(lambda: take_pdu(stream), None))
        self.pdus += pdus
        return [frame.decode() for pdu in pdus for frame in pdu.frames()]

    def take_labels(self):
        return labels_in(self.take())

    def take_statuses(self):
        notifications = [m for m in self.take() if m.kind == MessageType.NOTIFICATION]
        return [(s.status_code, s.fatal) for s in (m.require(Status) for m in notifications)]

    @property
    def closed(self):
        return Disconnect(self.connection) in self.node.sent(Disconnect)


def labels_in(messages):
    """("mapping" | "withdraw" | "release", prefix, label) for each label message."""
    return [
        (
            MessageType(message.kind).name.removeprefix("LABEL_").lower(),
            format_prefix(message.require(Fec).elements[0]),
            message.find(GenericLabel) and message.find(GenericLabel).label,
        )
        for message in messages
        if message.find(Fec) and message.kind != MessageType.NOTIFICATION
    ]
