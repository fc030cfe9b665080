"""Interfaces with several addresses."""

from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from lsrd.daemon import userplane
from lsrd.lab.lsrd import Lsrd
from lsrd.ldp.effects import SendHello
from lsrd.rsvp.effects import SendDatagram
from lsrd.sisap import BsmId
from lsrd.wire.address import format_address, to_address
from tests.rsvp.test_protection import LINKS, C, protected
from tests.support.config import interface, table, tunnel
from tests.support.domain import Domain
from tests.support.ldp_peer import ScriptedPeer
from tests.support.rsvp_net import Trio, up

KEY = table("[rsvp.key]", id=1, secret="s3cret")


def hello_sources(node):
    """Of one round."""
    node.net.run(6)
    sent = [(when, effect) for when, effect in node.effects if isinstance(effect, SendHello)]
    return [format_address(hello.source) for when, hello in sent if when == sent[-1][0]]


@pytest.mark.parametrize(
    ("addresses", "sources"),
    [
        (["198.18.1.1/24", "198.18.1.9/24", "192.0.2.1/32"], ["198.18.1.1"]),
        (["192.0.2.1/32", "198.18.1.1/24"], ["198.18.1.1"]),
        (["192.0.2.1/32", "192.0.2.2/32"], ["192.0.2.1"]),
        (["192.0.2.1/24", "198.18.1.1/24"], ["192.0.2.1", "198.18.1.1"]),
    ],
)
def test_one_hello_goes_from_each_subnet(net, addresses, sources):
    node, _ = net.chain("eth0")
    node.start(interface("eth0"))
    node.set_addresses("eth0", *addresses)
    assert hello_sources(node) == sources


def test_a_lone_address_speaks_to_an_unnumbered_neighbour(net):
    node, _ = net.chain("eth0")
    node.set_addresses("eth0", "192.0.2.1/24", "198.19.0.1/32")
    node.start(interface("eth0"))
    ScriptedPeer(node, address="198.19.0.9").keep_saying_hello()
    assert hello_sources(node) == ["192.0.2.1", "198.19.0.1"]


@pytest.mark.parametrize("shared", [[], ["192.0.2.2/24"]])
def test_a_terminal_that_says_hello_from_two_subnets_is_known_in_those_we_share(net, shared):
    near, far = net.chain("sat0")
    near.set_addresses("sat0", "192.0.2.1/24", "198.18.1.1/24")
    far.set_addresses("sat0", "198.18.1.2/24", *shared)
    for node in (near, far):
        node.start(interface("sat0"))
    net.run(20)
    known = {format_address(hop.gateway) for hop in far.router.fib.terminals}
    assert known == {"198.18.1.1", *["192.0.2.1"] * len(shared)}
    assert far.one("discovery")["source"] in known
    far.router.fib.on_terminal = pytest.fail
    net.run(60)
    assert far.one("neighbors")["state"] == "operational" and not far.router.context.drops
    far.router.fib.on_terminal = lambda _: None
    near.set_addresses("sat0", "198.18.1.7/24")
    net.run(21)
    assert [format_address(hop.gateway) for hop in far.router.fib.terminals] == ["198.18.1.7"]


@pytest.mark.parametrize("common", ["", KEY])
def test_rsvp_speaks_from_the_subnet_of_each_neighbour(net, common):
    trio = Trio(net, common)
    head, terminal, hub = trio.nodes
    head.set_addresses("eth0", "192.0.2.1/25", "198.18.1.1/24")
    terminal.set_addresses("eth0", "192.0.2.130/25", "198.18.1.2/24")
    terminal.set_addresses("sat0", "198.51.100.1/24", "198.18.2.1/24")
    trio.signal(tunnel(), wait=10)
    assert up(head) and hub.one("lsps")["route"] == ["198.18.1.1", "198.18.2.1"]
    sources = {send.datagram.source for node in trio.nodes for send in node.sent(SendDatagram)}
    assert all(format_address(source).startswith("198.1") for source in sources)
    terminal.set_addresses("sat0", "198.18.2.1/24")
    net.run(60)
    assert hub.one("lsps")["uptime_s"] >= 60
    terminal.set_addresses("sat0", "198.51.100.1/24", "198.18.2.7/24")
    net.until(lambda: hub.show("lsps", previous_hop="198.18.2.7"), within=120)


def test_a_repaired_lsp_is_sent_in_the_name_of_the_bypasss_subnet(net):
    domain = Domain(net, LINKS).start(lambda name: "")
    b, own = domain["b"], domain.address["f", "b"]
    b.set_addresses("f", "192.0.2.1/24", f"{own}/24")
    domain.signal("b", tunnel("round", C, 0, path=domain.hops("bfc"), protects="c"))
    domain.signal("a", protected(path=domain.hops("abcde")), wait=3)
    domain.cut("bc")
    net.run(1)
    assert [format_address(sender.head) for _, sender in b.router.rsvp.lsps.aliases] == [own]


def test_arp_on_a_tap_is_addressed_to_the_neighbours_subnet(net, monkeypatch):
    node, _ = net.chain("sat0")
    node.set_addresses("sat0", "192.0.2.1/24", "198.18.1.1/24")
    monkeypatch.setattr(userplane, "Tap", tap := Mock())
    backend = SimpleNamespace(settings=SimpleNamespace(link_address=BsmId(1)))
    addresses = node.interfaces[node.index("sat0")].addresses
    plane = userplane.UserPlane("sat0", backend, Mock(), Mock(), lambda: addresses)
    plane.announce(to_address("198.18.1.2"), BsmId(2))
    assert tap().send.call_args.args[0][-4:] == to_address("198.18.1.1").to_bytes(4)


@pytest.mark.parametrize("rp_filter", [1, 2])
def test_neighbours_in_two_subnets_of_one_link(lab, rp_filter):
    hub, one, two = nodes = [lab.node(name) for name in ("hub", "one", "two")]
    hub.ip("link add lan type bridge", "link set lan up", "address add 192.0.2.1/24 dev lan")
    for number, node in enumerate((one, two), 1):
        hub.ip(f"link add to{number} type veth peer name lan netns {node.pid}")
        hub.ip(f"link set to{number} master lan up")
        node.ip(f"address add 198.18.10{number}.1/24 dev lan", "link set lan up")
        node.ip(f"address add 198.18.{number}.2/24 dev lan")
        node.route([hub], f"198.18.{number}.1")
    for node in nodes:
        node.sysctl("ipv4/conf/all/rp_filter", rp_filter)
    common = table("forwarding", engine="none") + table("rsvp", retry="500ms", retry_max="1s")
    common += interface("lan", hello_interval=1)
    tunnels = "".join(tunnel(node.name, node.router_id) for node in (one, two))
    routers = [Lsrd(hub, common + tunnels), Lsrd(one, common), Lsrd(two, common)]
    for router in routers:
        router.launch()
    for router in routers:
        router.wait_ready()
    for number, node in enumerate((one, two), 1):
        hub.ip(f"address add 198.18.{number}.1/24 dev lan")
        hub.route([node], f"198.18.{number}.2")
    for number, node in enumerate((one, two), 1):
        routers[0].expect("neighbors", lsr_id=node.router_id, state="operational")
        routers[0].expect("lsps", name=node.name, state="up")
        routers[number].expect("lsps", previous_hop=f"198.18.{number}.1")
