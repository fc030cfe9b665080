"""Every form of route, from a real kernel: as its notifications tell it, and as a dump does."""

import asyncio
import fcntl
import itertools
import os
import struct
from contextlib import nullcontext, suppress

import pytest

from lsrd.core.agenda import Agenda
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.linux.kernel import KernelWatcher
from lsrd.mpls.rib import Rib
from lsrd.wire.address import format_address, to_prefix
from tests.support.config import interface, table, tunnel

NET, NET6 = "203.0.113.0/24", "2001:db8:9::/64"
A, B, C = "198.18.1.2", "198.18.2.2", "198.18.1.3"
A6, B6, C6 = "2001:db8:1::2", "2001:db8:2::2", "2001:db8:1::3"
_MARKERS = (f"198.19.{9 + n // 256}.{n % 256}/32" for n in itertools.count())
WRAP = "encap ip id 1 dst 192.0.2.1"


@pytest.fixture
def node(lab):
    node, other = lab.node("near"), lab.node("other")
    for number, name in enumerate(("eth0", "eth1"), 1):
        lab.link(node, name, other, name)
        node.ip(f"address add 2001:db8:{number}::1/64 dev {name} nodad")
    return node


def open_tun(node, name="tun0"):
    """One without packet information, which has carrier for as long as the lab lasts."""
    descriptor = node.call(lambda: os.open("/dev/net/tun", os.O_RDWR))
    node.lab.cleanup.callback(os.close, descriptor)
    fcntl.ioctl(descriptor, 0x4004_54CA, struct.pack("16sH22x", name.encode(), 0x1001))
    node.ip(f"link set {name} up")


def described(rib, prefix):
    """As "GATEWAY", with "*WEIGHT" unless they are alike, and "+" if it is encapsulated."""
    route = rib.in_use(to_prefix(prefix))
    return " ".join(
        (format_address(hop.gateway) if hop.gateway else "link")
        + f"*{route.weight(hop)}" * bool(route.weights)
        + "+" * (hop in route.encapsulated)
        for hop in route.next_hops
    )


def check(node, prefix, *steps):
    """After each command, a watcher that has followed and a new one must both have the result."""

    async def watch():
        rib = Rib(Agenda(0))
        watcher = KernelWatcher(rib, nullcontext)
        watcher.set_ipv6(True)
        await watcher.resync()
        task = asyncio.create_task(watcher.follow())
        await asyncio.sleep(0)
        return rib, task

    async def follow():
        rib, following = await watch()
        for command, expected in steps:
            marker = next(_MARKERS)  # Its notification comes after the command's.
            node.ip(*command.split("; "), f"route add blackhole {marker}")
            with suppress(TimeoutError):
                async with asyncio.timeout(5):
                    while not (to_prefix(marker) in rib and described(rib, prefix) == expected):  # noqa: ASYNC110
                        await asyncio.sleep(0.005)
            dumped, task = await watch()
            task.cancel()
            found = described(rib, prefix), described(dumped, prefix)
            assert found == (expected, expected), command
        following.cancel()

    with node.entered():
        asyncio.run(follow())


@pytest.mark.parametrize("compatible", [0, 1])
@pytest.mark.parametrize(("net", "a", "b", "c"), [(NET, A, B, C), (NET6, A6, B6, C6)])
def test_next_hop_objects(node, compatible, net, a, b, c):
    node.sysctl("ipv4/nexthop_compat_mode", compatible)
    node.ip(f"nexthop add id 1 via {a} dev eth0", f"nexthop add id 2 via {b} dev eth1")
    resilient = "nexthop add id 6 group 2,4/1 type resilient buckets 8"
    check(
        node,
        net,
        (f"route add {net} nhid 1", a),
        (f"nexthop replace id 1 via {c} dev eth0", c),
        (f"nexthop add id 5 group 1,3/2; route replace {net} nhid 5", f"{c}*3 {b}*1"),
        (f"nexthop replace id 1 {WRAP} via {a} dev eth0", f"{a}*3+ {b}*1"),
        ("nexthop replace id 5 group 2/1", f"{b} {a}+"),
        (f"{resilient}; route replace {net} nhid 6", f"{b}*4 {a}*1+"),
        ("nexthop del id 1", b),
        (f"nexthop add id 3 via {c} dev eth0; route append {net} nhid 3", b),
        (f"nexthop replace id 3 via {a} dev eth0", b),
        (f"route del {net} nhid 6", a),
        (f"route append {net} nhid 2; link set eth0 down", b),
    )


def test_a_blackhole_object_hides_a_worse_route(node):
    node.sysctl("ipv4/nexthop_compat_mode", 0)
    check(
        node,
        NET,
        (f"route add {NET} via {B} metric 9", B),
        (f"nexthop add id 1 blackhole; route add {NET} nhid 1", ""),
        (f"nexthop replace id 1 via {A} dev eth0", A),
        ("nexthop replace id 1 via fe80::2 dev eth0", "fe80::2"),
    )


@pytest.mark.parametrize(
    "twin",
    [
        f"via {A} proto 77",
        f"via {A} scope site",
        f"via {A} dev eth0 onlink",
        f"via {A} realm 7",
        f"via {A} mtu 1400",
        f"nexthop via {A} weight 5",
        "nhid 1",
    ],
)
def test_deleting_a_twin_leaves_the_other(node, twin):
    node.ip(f"nexthop add id 1 via {A} dev eth0")
    check(
        node,
        NET,
        (f"route add {NET} via {A}; route append {NET} via {B}", A),
        (f"route append {NET} {twin}", A),
        (f"route del {NET}", B),
        (f"route del {NET}", A),
        (f"route del {NET}", ""),
    )


def test_ipv4_weights_encapsulation_and_other_gateways(node):
    check(
        node,
        NET,
        (f"route add {NET} nexthop via {A} weight 3 nexthop {WRAP} via {B}", f"{A}*3 {B}*1+"),
        (f"route replace {NET} nexthop via {A} nexthop via {B} nexthop via {A}", f"{A}*2 {B}*1"),
        (f"route replace {NET} via {A}; route prepend {NET} {WRAP} via {A}", f"{A}+"),
        (f"route del {NET}", A),
        (f"route replace {NET} via inet6 fe80::2 dev eth0", "fe80::2"),
    )


def test_a_dead_next_hop_on_a_live_link(node):
    check(
        node,
        NET,
        (f"route add {NET} nexthop via {A} nexthop via {B}", f"{A} {B}"),
        ("address del 198.18.1.1/24 dev eth0", B),
        ("address add 198.18.1.1/24 dev eth0", f"{A} {B}"),
    )


def test_ipv6_siblings_twins_and_preference(node):
    node.ip(f"nexthop add id 1 via {A6} dev eth0")
    check(
        node,
        NET6,
        (f"route add {NET6} via {A6}", A6),
        (f"route append {NET6} nexthop via {B6} weight 2", f"{A6}*1 {B6}*2"),
        (f"route append {NET6} {WRAP} via {C6}", f"{A6}*1 {B6}*2 {C6}*1+"),
        (f"route del {NET6} via {B6}", f"{A6} {C6}+"),
        (f"route append {NET6} dev eth1 pref high", "link"),
        (f"route del {NET6} dev eth1", f"{A6} {C6}+"),
        (f"route del {NET6} via {A6}; route append {NET6} nhid 1 pref low", f"{C6}+"),
        (f"route replace {NET6} via {B6}", B6),
        (f"route del {NET6} via {B6}", A6),
    )


def test_a_route_through_a_point_to_point_link_goes_to_its_far_end(node):
    open_tun(node)
    again = f"address flush dev tun0; route replace {NET} dev tun0; address add"
    check(
        node,
        NET,
        (f"route add {NET} dev tun0", "link"),
        ("address add 198.18.9.2/30 dev tun0", "198.18.9.1"),
        (f"{again} 198.18.9.4/31 dev tun0", "198.18.9.5"),
        (f"{again} 198.18.9.9 peer 198.18.8.7 dev tun0", "198.18.8.7"),
        ("address add 198.18.9.9 peer 198.18.8.8 dev tun0", "link"),
        (f"{again} 198.18.9.1/24 dev tun0", "link"),
        (f"address add 198.18.7.1/30 dev eth0; route replace {NET} dev eth0", "link"),
    )
    steps = [
        (f"address add 2001:db8:7::/127 dev tun0; route add {NET6} dev tun0", "2001:db8:7::1"),
        (f"route del {NET6}", ""),
    ]
    check(node, NET6, *steps)
    check(node, "2001:db8:7::/127", ("link set tun0 up", "link"))


def test_daemons_label_by_weighted_objects_and_stop_at_an_encapsulation(lab, node):
    other = lab.nodes[1]
    node.sysctl("ipv4/nexthop_compat_mode", 0)
    node.ip(f"nexthop add id 1 via {A} dev eth0", f"nexthop add id 2 via {B} dev eth1")
    node.ip("nexthop add id 3 group 1,3/2", f"route add {NET} nhid 3")
    node.ip(f"route add {other.router_id} nhid 1")
    other.route([node], "198.18.1.1")
    other.ip("address add 203.0.113.1/24 dev lo")
    common = table("forwarding", engine="none") + interface("eth0") + interface("eth1")
    near = Lsrd(node, common + tunnel(to=other.router_id)).start()
    Lsrd(other, common).start()

    def shares():
        return {row["next_hop"]: row["weight"] for row in near.show("fib", table="ftn", prefix=NET)}

    wait_for(lambda: shares() == {A: 3, B: 1}, "both paths")
    assert near.expect("bindings", prefix=NET)["local_label"] >= 200_000
    near.expect("lsps", state="up")
    node.ip(f"route replace {NET} {WRAP} via {A}")
    near.expect("routes", prefix=NET, encapsulated=True)
    assert not shares() and near.show("fib", table="ilm", prefix=NET, action="pop")


def test_a_daemon_runs_on_a_tun_only_with_udp(node):
    open_tun(node)
    node.ip("address add 198.18.9.1/30 dev tun0")
    router = Lsrd(node, interface("tun0")).start()
    assert 'encapsulation = "udp"' in router.show("interfaces")[0]["state"]
    assert not router.show("discovery") and "carries only IP" in router.log.read_text()
    router.reload(interface("tun0", encapsulation="udp"))
    router.expect("discovery", interface="tun0")
