"""Three routers in memory that speak RSVP alone, and ways to look at what they send."""

from collections import Counter

from lsrd.rsvp.effects import SendDatagram
from tests.support.config import interface
from tests.support.rsvp_peer import messages_in

ETH, SAT = interface("eth0", ldp=False), interface("sat0", ldp=False)


class Trio:
    """Head, terminal and hub, the last link being the satellite."""

    def __init__(self, net, common=""):
        self.net, self.common = net, common
        self.nodes = self.head, self.terminal, self.hub = net.chain("eth0", "sat0")
        for node, tables in zip(self.nodes, (ETH, ETH + SAT, SAT), strict=True):
            node.start(common + tables)
        net.run(1)

    def signal(self, *tunnels, wait=3):
        self.head.reload(self.common + ETH + "".join(tunnels))
        self.net.run(wait)

    def primitives(self):
        return [(name, cause) for _, name, _, cause in self.terminal.modem.history[2:]]


def up(node):
    return {row["name"] for row in node.show("lsps", state="up")}


def times(node, kind):
    sends = [(t, e) for t, e in node.effects if isinstance(e, SendDatagram)]
    return [time for time, send in sends for each in messages_in(send) if each.kind == kind]


def tally(node):
    """How many messages of each kind it has sent since the last call."""
    sends = node.sent(SendDatagram)
    node.effects.clear()
    return Counter(each.kind for send in sends for each in messages_in(send))
