"""A terminal with a LAN and two uplinks, in real daemons.

                  .--- sat0 ---.
    lan --- terminal           hub --- server
                  '--- wan0 ---'

The main table sends everything by sat0. Nothing beyond the terminal has a route to the LAN.
"""

import itertools
import json
import socket
from contextlib import suppress

from lsrd.lab.cable import Cable
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.captures import Tap
from tests.support.config import interface, table, tunnel
from tests.support.traffic import stack_of

SERVER, NET, LAN = "203.0.113.1", "203.0.113.0/24", "198.18.1.0/24"
ADDRESSES = {"sat0": "198.18.2.1", "wan0": "198.18.3.1"}
GATEWAYS = {"sat0": "198.18.2.2", "wan0": "198.18.3.2"}


class Terminal:
    def __init__(self, lab, engine):
        names = ("lan", "terminal", "hub", "server")
        self.lan, self.node, hub, self.server = map(lab.node, names)
        self.lan.route(["default"], lab.link(self.lan, "eth0", self.node, "lan0")[1])
        self.cables = {name: Cable(self.node, name, hub, name) for name in ADDRESSES}
        self.server.route(["default"], lab.link(hub, "eth0", self.server, "eth0")[0])
        self.server.ip(f"address add {SERVER}/32 dev lo")
        self.node.route([hub, NET], GATEWAYS["sat0"])
        hub.route([self.node], ADDRESSES["sat0"])
        hub.route([NET], "198.18.4.2")
        links = "".join(interface(name, satellite=False) for name in ADDRESSES)
        self.tables = table("forwarding", engine=engine) + table("rsvp", retry="300ms") + links
        self.router, self.hub = Lsrd(self.node, self.tables), Lsrd(hub, self.tables)
        self._numbers = itertools.count()
        self.taps = {name: Tap(hub, name) for name in ADDRESSES}

    def start(self):
        self.hub.launch()
        self.router.start()
        self.hub.wait_ready()
        self.expect("sat0")
        return self

    def signal(self, by="wan0", more="", prefixes=(NET,), **keys):
        """A tunnel to the hub. Its inner label shows which packets it has taken."""
        route = {"path": [GATEWAYS[by]], "inner_labels": [0], "prefixes": list(prefixes)}
        own = tunnel("t", self.hub.node.router_id, **route | keys)
        self.router.reload(self.tables + own + more)
        self.router.expect("lsps", name="t", state="up")

    def nft(self, rules):
        return self.node.run("nft", "-f", "-", stdin=rules)

    def counter(self, name):
        listed = json.loads(self.node.run("nft", "-j", "reset", "counter", "inet", "watch", name))
        return listed["nftables"][1]["counter"]["packets"]

    def send(self, sender=None, dscp=0, target=SERVER, source="", size=0):
        """One datagram. Returns the link that it crossed, how, and the source that arrived."""
        for tap in self.taps.values():
            tap.take()
        receiver, sock = (
            node.call(lambda: socket.socket(type=socket.SOCK_DGRAM))
            for node in (self.server, sender or self.lan)
        )
        with receiver, sock, suppress(OSError):
            receiver.bind((target, 0))
            receiver.settimeout(0.5)
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
            sock.bind((source, 0))
            probe = b"p%d" % next(self._numbers)
            sock.sendto(probe.rjust(size, b"."), receiver.getsockname())
            _, (seen, _) = receiver.recvfrom(100)
            ((link, stack),) = (
                (name, stack_of(frame))
                for name, tap in self.taps.items()
                for frame in tap.take()
                if frame.endswith(probe)
            )
            return link, "ip" if not stack else "ldp" if stack[0][0] else "tunnel", seen
        return None

    def expect(self, link, how="ldp", **keys):
        """Returns the source that the server saw."""

        def attempt():
            result = self.send(**keys)
            return result and result[:2] == (link, how) and result[2]

        return wait_for(attempt, f"a datagram to cross {link} as {how}")
