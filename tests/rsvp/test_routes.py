"""What RSVP makes of encapsulations and gateways of the other family."""

from tests.support.config import tunnel
from tests.support.rsvp_net import up

TAIL = "198.19.0.3/32"


def test_the_gateway_of_an_encapsulated_route_is_taken(trio):
    trio.head.route_by(TAIL, trio.head.path("198.18.1.2", encapsulated=True))
    trio.signal(tunnel())
    assert up(trio.head) == {"video"}


def test_a_tunnel_says_that_its_only_gateway_is_ipv6(trio):
    head = trio.head
    foreign = head.path("fe80::2", "eth0")
    head.route_by(TAIL, foreign)
    trio.signal(tunnel())
    assert "is by fe80::2, and RSVP needs an IPv4 next hop" in head.one("lsps")["error"]
    head.route_by(TAIL, foreign, head.path("198.18.1.2"))
    trio.net.until(lambda: up(head))


def test_a_transit_router_refuses_a_path_that_would_need_one(trio):
    trio.terminal.route_by(TAIL, trio.terminal.path("fe80::2", "sat0"))
    trio.signal(tunnel())
    assert trio.head.one("lsps")["error_node"] == trio.terminal.router_id
