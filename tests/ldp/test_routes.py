"""What LDP makes of weights, encapsulations and gateways of the other family."""

import pytest

from lsrd.mpls.routes import Route
from lsrd.oam.targets import mapping_of
from lsrd.wire import echo
from lsrd.wire.address import to_address, to_prefix
from lsrd.wire.ldp.codes import MessageType
from lsrd.wire.ldp.tlv import AddressList
from tests.ldp.test_economy import ECONOMY, F, Figure
from tests.support.config import interface, table
from tests.support.ldp_peer import ScriptedPeer

NET = "203.0.113.0/24"


def actions(node):
    node.net.run(0)
    return {row["table"]: row["action"] for row in node.show("fib", prefix=NET)}


def test_each_path_has_the_weight_of_its_next_hop(node, peer):
    other = ScriptedPeer(node, "198.19.0.8", "eth1", "198.18.2.2")
    for each in (peer, other):
        each.establish()
        each.map(NET, 500)
    for weight in (3, 7):
        dead = node.path("198.18.1.7", weight=9, dead=True)
        node.route_by(NET, dead, node.path(peer.address), node.path(other.address, weight=weight))
        assert [path.weight for path in node.router.fib.ldp_ftn[to_prefix(NET)].paths] == [
            1,
            weight,
        ]


@pytest.mark.parametrize("control", ["independent", "ordered"])
@pytest.mark.parametrize("beside", [[], ["198.18.2.2"]])
def test_an_encapsulation_ends_the_lsp_here(node, peer, control, beside):
    node.reload(table("ldp", control=control) + interface("eth0") + interface("eth1"))
    wrapped = node.path(peer.address, encapsulated=True), *map(node.path, beside)
    node.route_by(NET, *wrapped)
    peer.establish()
    assert actions(node) == {"ilm": "pop"}
    peer.map(NET, 500)
    assert actions(node) == {"ilm": "pop"}
    node.route(NET, peer.address)
    assert actions(node) == {"ilm": "swap", "ftn": "push"}
    node.route_by(NET, *wrapped)
    assert actions(node) == {"ilm": "pop"}


def test_a_detour_does_not_take_an_encapsulated_next_hop(net):
    figure = Figure(net)
    c = figure.c
    wrapped = Route(50, ()).with_paths((c.path("198.18.9.3", encapsulated=True),))
    best, backup = c.routes[to_prefix(ECONOMY)]
    c.set_routes(ECONOMY, best, wrapped, backup)
    figure.carrier(False, wait=5)
    assert figure.action() == ("fallback", F)


def test_an_ipv6_gateway_has_a_label_once_the_peer_owns_it(node, peer):
    ldp = table("ldp", ipv6_transport_address="2001:db8::5", prefer="ipv4")
    other = interface("eth1", ldp_families=["ipv6"])
    node.reload(ldp + interface("eth0") + other)
    node.route_by(NET, node.path("fe80::9", "eth0"))
    peer.establish()
    peer.map(NET, 500)
    assert actions(node) == {"ilm": "pop"}
    peer.send(MessageType.ADDRESS, AddressList.of(2, [to_address("fe80::9")]))
    assert actions(node) == {"ilm": "swap", "ftn": "push"}
    mapping = mapping_of(node.router.fib.ldp_ftn[to_prefix(NET)], node.router.rib)
    read = echo.Mapping.read(mapping.tlv())
    assert (read.address, read.numbered) == (echo.LOOPBACK, False)
    node.reload(ldp + interface("eth0", encapsulation="udp") + other)
    assert actions(node) == {"ilm": "pop"}
