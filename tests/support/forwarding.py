"""An engine's tables and its Python switch, in memory."""

from random import Random

from msgspec.structs import replace

from lsrd.core.context import Context
from lsrd.forwarding.model import Framing
from lsrd.forwarding.reconciler import Reconciler
from lsrd.forwarding.steering import Steering
from lsrd.forwarding.switch import Switch
from lsrd.forwarding.tables import Tables, rank
from lsrd.mpls.fib import Fib
from lsrd.mpls.interfaces import Interface, InterfaceAddress
from lsrd.mpls.rib import NextHop, Rib, Route
from lsrd.wire import ip
from lsrd.wire.address import covers, prefix_length, to_address, to_prefix
from lsrd.wire.mpls import QID_SOURCE

LINK = 1  # A trial run of a program takes place on the loopback.
PASSED_ON, DROPPED, NEXT = 0, 2, 2**32 - 1  # its verdicts
OWN, PEER = bytes.fromhex("020000000001"), bytes.fromhex("020000000002")
HOPS = [NextHop(LINK, to_address(f"198.18.1.{host}")) for host in (2, 3)]


class Bench:
    """Tables whose only neighbour that answers is the first of HOPS."""

    address = to_address("198.18.1.1")

    def __init__(self, accelerator, framing=Framing.ETHERNET, transparent=False, selective=True):
        self.context = Context(0, Random(0))
        self.fib, self.rib, self.sent, self.routes = Fib(), Rib(self.context), [], {}
        self.selective, self.revived = selective, []
        own = InterfaceAddress(self.address, to_prefix("198.18.1.0/24"))
        self.rib.set_interfaces({LINK: Interface(LINK, "eth0", True, 120, (own,), OWN)})
        self.tables = Tables(self.fib, self.rib, self, accelerator)
        self.tables.seed = 77
        self.switch = Switch(self.tables, self, lambda: 0, lambda *_: None)
        steering = Steering(self.context, self.tables, self, transparent)
        self.reconciler = Reconciler(self.context, self.fib, self.tables, steering)
        self.reconciler.start()
        self.reconciler.interfaces_changed({LINK: framing})
        self.rib.on_prefix = self.reconciler.prefix_changed

    def interface(self, **changes):
        return replace(self.rib.interfaces[LINK], **changes)

    def watch(self, hop):
        return PEER if hop == HOPS[0] else None

    def forget(self, hop):
        pass

    def revive(self, hop, mac):
        self.revived.append(hop)

    def can_select(self, selector):
        return self.selective

    def put(self, prefix, routes):
        self.routes[prefix] = routes
        if not routes:
            del self.routes[prefix]

    def commit(self):
        pass

    def diversion_of(self, packet):
        """As the kernel would find it: by the rules in turn, and in each by the longest prefix."""
        for selector in sorted({s for routes in self.routes.values() for s in routes}, key=rank):
            table = {p: routes[selector] for p, routes in self.routes.items() if selector in routes}
            fits = [prefix for prefix in table if covers(prefix, packet.destination)]
            selected = selector.dscp in (None, packet.dscp) and covers(
                selector.source, packet.source
            )
            if selected and fits and (found := table[max(fits, key=prefix_length)]):
                return found
        return None

    def transmit(self, adjacency, ethertype, packet, qid):
        source = QID_SOURCE + qid.to_bytes(2) if qid and adjacency.tagged else OWN
        self.sent.append((adjacency.mac + source, ethertype.to_bytes(2) + packet))
        return True

    def deliver(self, interface, packet, steer):
        return self._keep("kernel", packet)

    def hand_back(self, packet):
        return self._keep("back", packet)

    def originate(self, packet):
        return self._keep("own", packet)

    def _keep(self, where, packet):
        self.sent.append((where, ip.ethertype(packet).to_bytes(2) + packet))
        return True

    def apply(self, changes):
        fib = self.fib
        for kind, key, value in changes:
            if kind == "label" and (key[0] is None or key[0] in fib.terminals):
                fib.set_ilm(key[1], value, key[0])
            elif kind == "terminal" and (value or key in fib.terminals):
                (fib.hold_terminal if value else fib.release_terminal)(key)
            elif kind == "ldp":
                fib.set_ldp_ftn(key, value)
            elif kind == "tunnel" and (value or key[1] in fib.tunnel_ftn.get(key[0], ())):
                fib.set_tunnel_ftn(*key, value)
            elif kind == "route":
                self.rib.set_routes(key, (Route(0, (HOPS[0],)),) * value)
            self.context.advance()
        while self.context.busy:
            self.context.advance()
