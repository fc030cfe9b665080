"""A real daemon following a real kernel."""

import signal

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.config import interface, tunnel
from tests.support.trio import metric

NET = "203.0.113.0/24"


@pytest.fixture
def router(lab):
    node, other = lab.node("lsrd"), lab.node("other")
    lab.link(node, "eth0", other, "eth0")
    lab.link(node, "eth1", other, "eth1")
    return Lsrd(node, interface("eth0") + interface("eth1")).start()


def expect_next_hops(router, *gateways):
    def found():
        return [row["next_hop"] for row in router.show("routes", prefix=NET)] == list(gateways)

    wait_for(found, f"next hops {gateways}")


def test_metrics_replacement_multipath_and_blackholes(router):
    for command, gateways in [
        (f"add {NET} via 198.18.1.2 metric 20", ["198.18.1.2"]),
        (f"add {NET} via 198.18.2.2 metric 10", ["198.18.2.2"]),
        (f"replace {NET} via 198.18.2.3 metric 10", ["198.18.2.3"]),
        (f"append {NET} via 198.18.2.4 metric 10", ["198.18.2.3"]),
        (f"del {NET} via 198.18.2.3", ["198.18.2.4"]),
        (f"add blackhole {NET} metric 5", []),
        (f"add {NET} nexthop via 198.18.1.5 nexthop via 198.18.2.5", ["198.18.1.5", "198.18.2.5"]),
        (f"del {NET} metric 0", []),
        (f"add {NET} via 198.18.1.6 table 100", []),
        (f"del blackhole {NET}", ["198.18.2.4"]),
    ]:
        router.node.ip(f"route {command}")
        expect_next_hops(router, *gateways)


@pytest.mark.parametrize(
    "cause", ["link set eth0 down", "address flush dev eth0", "nexthop del id 7"]
)
def test_routes_that_the_kernel_deletes_in_silence(router, cause):
    router.node.ip(
        "nexthop add id 7 via 198.18.1.2 dev eth0", f"route add {NET} via 198.18.2.2 metric 9"
    )
    router.node.ip(f"route add {NET} " + ("nhid 7" if "nexthop" in cause else "via 198.18.1.2"))
    expect_next_hops(router, "198.18.1.2")
    router.node.ip(cause)
    expect_next_hops(router, "198.18.2.2")


def test_carrier_loss(lab, router):
    router.node.ip(f"route add {NET} via 198.18.1.2")
    expect_next_hops(router, "198.18.1.2")
    lab.nodes[1].ip("link set eth0 down")
    router.expect("interfaces", name="eth0", state="down")
    router.expect_none("bindings", prefix=NET)
    lab.nodes[1].ip("link set eth0 up")
    router.expect("bindings", prefix=NET)


def test_an_overrun_ends_in_the_kernels_table(router):
    router.node.ip(f"route add {NET} via 198.18.1.2")
    expect_next_hops(router, "198.18.1.2")
    hosts = {f"198.19.{16 + n // 256}.{n % 256}/32" for n in range(30_000)}
    router.process.send_signal(signal.SIGSTOP)
    router.node.ip(*(f"route add {host} via 198.18.1.2" for host in hosts), f"route del {NET}")
    router.process.send_signal(signal.SIGCONT)
    expect_next_hops(router)
    wait_for(lambda: metric(router, "lsrd_labels_in_use") == len(hosts), "every route's label")
    assert {row["prefix"] for row in router.show("routes", next_hop="198.18.1.2")} == hosts
    assert metric(router, "lsrd_netlink_resyncs_total", cause="overrun") >= 1


def test_an_interface_that_is_missing_then_made_deleted_and_made_again(lab):
    left, right = lab.node("left"), lab.node("right")
    near = Lsrd(left, interface("sat0") + tunnel(to=right.router_id)).start()
    Lsrd(right, interface("sat0")).start()
    for _ in range(2):
        near.expect("interfaces", state="missing")
        near.expect_none("qids")
        near.expect("lsps", state="down")
        lab.chain([left, right], [("sat0", "sat0")])
        near.expect("neighbors", state="operational")
        near.expect("lsps", state="up")
        left.ip("link del sat0")
