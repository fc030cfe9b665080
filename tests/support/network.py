"""Whole routers joined in memory, in virtual time. An exception in a core fails the test."""

import heapq
import itertools
from dataclasses import dataclass, field
from ipaddress import ip_interface
from random import Random

from msgspec.structs import replace

from lsrd.core.context import Context, Log
from lsrd.daemon.config_file import parse_config
from lsrd.daemon.router import Router
from lsrd.daemon.tables import TABLES
from lsrd.ldp import effects as ldp
from lsrd.mpls.interfaces import Interface, InterfaceAddress
from lsrd.mpls.labels import LabelSettings, platform_label_space
from lsrd.mpls.routes import NextHop, Path, Route
from lsrd.rsvp import effects as rsvp
from lsrd.sisap.calls import CallBackend, StopBackend
from lsrd.wire.address import covers, make_prefix, to_address, to_prefix
from lsrd.wire.ipv4 import Datagram
from tests.support.modem import Modem

LOOPBACK = 1


@dataclass
class Wire:
    delay: float
    ends: list = field(default_factory=list)
    loses: object = None
    """A test of each datagram effect: true to lose it."""
    silent: bool = False
    """Carries nothing, TCP included, though it has carrier."""
    delays: object = None
    """Gives an extra delay for each copy of a datagram that is to arrive."""


class Network:
    def __init__(self, seed=0):
        self.now = 0.0
        self.random = Random(seed)
        self.nodes = []
        self.wires = []
        self._events = []
        self._order = itertools.count()

    def node(self, router_id=None):
        self.nodes.append(Node(self, router_id or f"198.19.0.{len(self.nodes) + 1}"))
        return self.nodes[-1]

    def link(self, left, left_name, right, right_name):
        wire = Wire(0.3 if left_name.startswith("sat") else 0.001)
        self.wires.append(wire)
        addresses = [f"198.18.{len(self.wires)}.{host}" for host in (1, 2)]
        for node, name, address in zip(
            (left, right), (left_name, right_name), addresses, strict=True
        ):
            node.attach(name, address, wire)
        return addresses

    def chain(self, *interfaces):
        """One more node than links, in a row, with routes to every router ID."""
        nodes = [self.node() for _ in range(len(interfaces) + 1)]
        for position, name in enumerate(interfaces):
            left, right = nodes[position : position + 2]
            near, far = self.link(left, name, right, name)
            for node in nodes[position + 1 :]:
                left.route(f"{node.router_id}/32", far)
            for node in nodes[: position + 1]:
                right.route(f"{node.router_id}/32", near)
        return nodes

    def after(self, delay, action, *args):
        heapq.heappush(self._events, (self.now + delay, next(self._order), action, args))

    def run(self, seconds):
        self._run(self.now + seconds, lambda: False)

    def until(self, condition, within=60):
        assert self._run(self.now + within, condition), f"not so within {within} s"

    def _run(self, end, condition):
        for _ in range(2_000_000):
            if condition():
                return True
            running = [node for node in self.nodes if node.router]
            due = [(node.router.context.next_deadline(), n) for n, node in enumerate(running)]
            when, number = min([d for d in due if d[0] is not None], default=(end + 1, 0))
            if self._events and self._events[0][0] <= min(when, end):
                self.now, _, action, args = heapq.heappop(self._events)
                action(*args)
            elif when <= end:
                self.now = max(self.now, when)
                running[number].do(running[number].router.context.advance)
            else:
                self.now = end
                return False
        raise AssertionError("the network is spinning")


class Stream:
    """One end of a TCP connection."""

    def __init__(self, node, connection, wire):
        self.node, self.router, self.id, self.wire = node, node.router, connection, wire
        self.other = None
        node.streams[connection] = self

    def tell_other(self, method, *args):
        if not self.wire.silent:
            self.node.net.after(self.wire.delay, self.other.hear, method, *args)

    def hear(self, method, *args):
        self.node.deliver(self.router, getattr(self.router.ldp, method), self.id, *args)


class Node:
    def __init__(self, net, router_id):
        self.net, self.router_id = net, router_id
        self.router = None
        own = to_address(router_id)
        loopback = (InterfaceAddress(own, make_prefix(own, 32)),)
        self.interfaces = {LOOPBACK: Interface(LOOPBACK, "lo", True, 65536, loopback)}
        self.routes, self.wires, self.modems, self.streams = {}, {}, {}, {}
        self.effects = []
        """(time, effect) for everything that the cores asked for."""

    def attach(self, name, address, wire=None, length=24):
        index, own = max(self.interfaces) + 1, to_address(address)
        addresses = (InterfaceAddress(own, make_prefix(own, length)),)
        self.interfaces[index] = Interface(
            index, name, True, 1500, addresses, bytes([2, *own.to_bytes(5)])
        )
        self.wires[index] = wire or Wire(0)
        self.wires[index].ends.append((self, index))
        self._sync_interfaces()
        return index

    def add_ipv6(self, name, address):
        own = ip_interface(address)
        added = InterfaceAddress(to_address(own.ip), to_prefix(own.network))
        self.change_interface(name, ipv6_addresses=(added,))

    def set_addresses(self, name, *addresses):
        """IPv4 ones, each with its length."""
        owned = [ip_interface(address) for address in addresses]
        given = (InterfaceAddress(to_address(own.ip), to_prefix(own.network)) for own in owned)
        self.change_interface(name, addresses=tuple(given))

    def index(self, name):
        return next(i.index for i in self.interfaces.values() if i.name == name)

    def change_interface(self, name, **changes):
        index = self.index(name)
        self.interfaces[index] = replace(self.interfaces[index], **changes)
        self._sync_interfaces()

    def route(self, prefix, *gateways, backup=None):
        """Set the route to `prefix`; with no gateway, delete it."""
        hops = tuple(map(self._hop, gateways))
        routes = (Route(0, hops),) if hops else ()
        backups = [backup] if isinstance(backup, str) else backup or []
        routes += tuple(Route(100 + n, (self._hop(b),)) for n, b in enumerate(backups))
        self.set_routes(prefix, *routes)

    def path(self, gateway, interface=None, **traits):
        """For `Route.with_paths`."""
        hop = NextHop(self.index(interface), to_address(gateway)) if interface else None
        return Path(hop or self._hop(gateway), **traits)

    def route_by(self, prefix, *paths):
        self.set_routes(prefix, Route(0, ()).with_paths(paths))

    def set_routes(self, prefix, *routes):
        self.routes[to_prefix(prefix)] = routes
        if self.router:
            self.do(self.router.rib.set_routes, to_prefix(prefix), routes)

    def start(self, tables, labels=None, saved=None):
        config = self._parse(tables)
        context = Context(self.net.now, Random(self.net.random.random()))
        context.unix_offset = 1_800_000_000  # 2027-01-15, 08:00 UTC
        # Labels from 16 up keep scripted exchanges short, and match those in vendors' captures.
        space = config.labels if "[labels]" in tables else LabelSettings((16, 999_999))
        self.router = Router(context, config, labels or platform_label_space(space))
        self.modems = {}
        self._sync_interfaces()
        for prefix, routes in self.routes.items():
            self.do(self.router.rib.set_routes, prefix, routes)
        self.router.ldp.preserves_forwarding = True
        if saved:
            self.do(self.router.ldp.restarts.restore, saved, config.ldp)
        self.do(self.router.configure, config)
        return self

    def reload(self, tables):
        self.do(self.router.configure, self._parse(tables))

    def kill(self):
        """As the kernel does, close its connections. Nothing else is said."""
        for stream in self.streams.values():
            if stream.other:
                stream.tell_other("disconnected", "reset")
        self.router, self.streams = None, {}

    @property
    def modem(self):
        (modem,) = self.modems.values()
        return modem

    @property
    def logs(self):
        return [effect.text for effect in self.sent(Log)]

    def sent(self, kind):
        return [effect for _, effect in self.effects if isinstance(effect, kind)]

    def show(self, name, /, **match):
        rows = TABLES[name](self.router)
        return [row for row in rows if all(row[key] == value for key, value in match.items())]

    def one(self, name, /, **match):
        (row,) = self.show(name, **match)
        return row

    def deliver(self, router, action, *args):
        """Nothing reaches a router that has died in the meantime."""
        if router is not None and router is self.router:
            self.do(action, *args)

    def do(self, action, *args):
        context = self.router.context
        context.now = self.net.now
        result = action(*args)
        context.settle()
        for effect in context.take_effects():
            self.effects.append((self.net.now, effect))
            self._perform(effect)
        return result

    def _parse(self, tables):
        return parse_config(f'router_id = "{self.router_id}"\n{tables}')

    def _sync_interfaces(self):
        if self.router:
            self.do(self.router.rib.set_interfaces, dict(self.interfaces))

    def _hop(self, gateway):
        address, links = to_address(gateway), self.interfaces.items()
        owned = ((n, own) for n, i in links for own in (*i.addresses, *i.ipv6_addresses))
        index = next(n for n, own in owned if covers(own.subnet, address))
        return NextHop(index, address)

    def _perform(self, effect):
        match effect:
            case ldp.SendHello(None, pdu, source, destination):
                if far := self._find(destination):
                    receive = far.router.ldp.discovery.receive
                    self.net.after(
                        0.01, far.deliver, far.router, receive, 0, source, destination, pdu
                    )
            case ldp.SendHello(link, pdu, source, destination):
                for node, index in self._hearers(link.index, effect):
                    args = (index, source, destination, pdu)
                    self._carry(link.index, node, node.router.ldp.discovery.receive, *args)
            case rsvp.SendDatagram(0, _, datagram):
                self._carry_far(datagram)
            case rsvp.SendLabelled(_, packet):
                self._carry_far(Datagram.decode(packet))
            case rsvp.SendDatagram(interface, next_hop, datagram):
                for node, index in self._hearers(interface, effect):
                    if next_hop in node.router.rib.addresses:
                        self._carry(interface, node, node.router.rsvp.receive, index, datagram)
            case ldp.Connect():
                self._connect(effect)
            case ldp.Write(connection, data) if connection in self.streams:
                self.streams[connection].tell_other("received", data)
            case ldp.Disconnect(connection) if connection in self.streams:
                self.streams.pop(connection).tell_other("disconnected", "closed")
            case CallBackend(_, interface):
                if interface not in self.modems:
                    self.modems[interface] = Modem(
                        self, interface, self.router.config.sisap.capacity
                    )
                self.modems[interface].call(effect)
            case StopBackend(interface):
                assert not self.modems[interface].books.queues

    def _hearers(self, interface, effect):
        wire = self.wires[interface]
        if wire.silent or (wire.loses and wire.loses(effect)):
            return []
        ends = [(node, index) for node, index in wire.ends if node is not self and node.router]
        return [(node, index) for node, index in ends if node.interfaces[index].up]

    def _carry(self, interface, node, action, *args):
        wire = self.wires[interface]
        for extra in wire.delays() if wire.delays else [0]:
            self.net.after(wire.delay + extra, node.deliver, node.router, action, *args)

    def _carry_far(self, datagram):
        """By routes or by a bypass, to any of its router's links that is up."""
        if (far := self._find(datagram.destination)) and (links := far.router.rsvp.traits.links):
            args = far.router.rsvp.receive, min(links), replace(datagram, ttl=250)
            self.net.after(0.01, far.deliver, far.router, *args)

    def _connect(self, effect):
        for index, wire in self.wires.items():
            for node, _ in wire.ends:
                reachable = node.router and not wire.silent and self.interfaces[index].up
                if reachable and effect.remote in node.router.rib.addresses:
                    self.net.after(2 * wire.delay, self._establish, self.router, effect, node, wire)
                    return
        neighbor = self.router.ldp.by_transport.get(effect.remote)
        if neighbor and neighbor.targeted and (far := self._find(effect.remote)):
            self.net.after(0.02, self._establish, self.router, effect, far, Wire(0.01))

    def _find(self, address):
        running = (node for node in self.net.nodes if node.router)
        return next((node for node in running if address in node.router.rib.addresses), None)

    def _establish(self, router, effect, node, wire):
        if router is self.router and node.router and effect.connection in router.ldp.connections:
            near = Stream(self, effect.connection, wire)
            far = Stream(node, node.do(node.router.ldp.accepted, effect.local), wire)
            near.other, far.other = far, near
            near.hear("connected")
