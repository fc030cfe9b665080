"""IPv6 and equal-cost paths, with real packets on each engine; and a restart under traffic.

source --- r1 --- r2 === r3 --- r4 --- sink
"""

import re
import socket
from types import SimpleNamespace

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.pinger import Pinger
from tests.conftest import run_lab
from tests.support.captures import Tap
from tests.support.config import interface, table
from tests.support.pair import programs
from tests.support.traffic import ping, reaches, stack_of, traceroute, transfer
from tests.support.trio import metric

SINK, SINK6 = "198.19.0.6", "2001:db8::6"


def build(lab, engine):
    source, *routers, sink = nodes = [
        lab.node(n) for n in ("source", "r1", "r2", "r3", "r4", "sink")
    ]
    for node in nodes:
        node.sysctl("ipv6/conf/all/forwarding", 1)
        node.sysctl("ipv6/conf/default/accept_dad", 0)
    lab.chain(nodes, [("e", "w")] * 5)
    lab.link(routers[1], "e2", routers[2], "w2")
    for number, node in enumerate(nodes, 1):
        node.ip(f"address add 2001:db8::{number} dev lo nodad")
        for name, way, others in (("e", 1, range(number + 1, 7)), ("w", -1, range(1, number))):
            for each in (
                [name, f"{name}2"][: 1 + ((number, name) in ((3, "e"), (4, "w")))] if others else ()
            ):
                node.ip(f"address add fe80::{number}/64 dev {each}")
            node.ip(
                *(f"route add 2001:db8::{n} via fe80::{number + way} dev {name}" for n in others)
            )
    routers[1].ip(
        f"route replace {SINK} nexthop via 198.18.3.2 nexthop via 198.18.6.2",
        f"route append {SINK6} via fe80::4 dev e2",
    )
    source.ip("route replace default via 198.18.1.2 src 198.19.0.1", f"route del {SINK}")
    source.ip(f"route replace {SINK6} via fe80::2 dev e src 2001:db8::1")
    daemons = []
    for number, names in enumerate((["e"], ["w", "e", "e2"], ["w", "w2", "e"], ["w"]), 2):
        ldp = table("ldp", ipv6_transport_address=f"2001:db8::{number}", explicit_null=True)
        ldp += table("ldp.graceful_restart", mode="on") + table("forwarding", engine=engine)
        links = "".join(
            interface(name, ldp_families=["ipv4", "ipv6"], rsvp=False) for name in names
        )
        daemons.append(Lsrd(nodes[number - 1], ldp + links))
        daemons[-1].launch()
    for daemon in daemons:
        daemon.wait_ready()
    for daemon, paths in zip(daemons, (1, 2, 1), strict=False):
        for prefix in (f"{SINK}/32", f"{SINK6}/128"):
            rows = {"table": "ftn", "prefix": prefix, "action": "push"}
            wait_for(lambda d=daemon, r=rows, n=paths: len(d.show("fib", **r)) == n, "the LSPs")
    wait_for(lambda: reaches(source, SINK6) and reaches(source, SINK), "packets to cross")
    return SimpleNamespace(source=source, sink=sink, routers=daemons, engine=engine)


@pytest.fixture(scope="module", params=["ebpf", "userspace"])
def chain_lab(request):
    for lab in run_lab():
        yield build(lab, request.param)


def test_ipv6_is_labelled_and_traced(chain_lab):
    r1, r2, *_ = chain_lab.routers
    tap = Tap(r2.node, "w")
    assert reaches(chain_lab.source, SINK6, "-Q", "0xb8")
    label = r1.show("fib", table="ftn", prefix=f"{SINK6}/128")[0]["out_label"]
    assert [(label, 5, 63)] in map(stack_of, tap.take())
    hops = traceroute(chain_lab.source, SINK6)
    assert [address for address, _ in hops] == [f"2001:db8::{n}" for n in range(2, 7)]
    assert hops[1][1] == [label]


def test_ipv6_tcp_and_path_mtu(chain_lab):
    assert transfer(chain_lab.source, chain_lab.sink, SINK6)
    assert transfer(chain_lab.routers[0].node, chain_lab.sink, SINK6)
    assert reaches(chain_lab.source, SINK6, "-s", 1496 - 48)
    assert re.search("mtu[=: ]+1496", ping(chain_lab.source, SINK6, "-M", "do", "-s", 1497 - 48))


def test_ipv6_explicit_null(chain_lab):
    r3, r4 = chain_lab.routers[2:]
    r4.node.ip("address add 2001:db8:9::1/64 dev e nodad")
    r3.node.ip("route add 2001:db8:9::/64 via fe80::5 dev e")
    r3.expect("fib", table="ftn", prefix="2001:db8:9::/64", out_label=2)
    before = metric(r4, "lsrd_forwarded_packets_total", action="pop")
    wait_for(lambda: reaches(r3.node, "2001:db8:9::1"), "a reply")
    assert metric(r4, "lsrd_forwarded_packets_total", action="pop") > before


@pytest.mark.parametrize(("target", "family"), [(SINK, socket.AF_INET), (SINK6, socket.AF_INET6)])
def test_flows_spread_over_equal_paths_and_each_keeps_to_one(chain_lab, target, family):
    taps = [Tap(chain_lab.routers[2].node, name) for name in ("w", "w2")]
    with chain_lab.source.call(lambda: socket.socket(family, socket.SOCK_DGRAM)) as sock:
        for port in [*range(2000, 2040)] * 2:
            sock.sendto(b"flow %d" % port, (target, port))
    flows = [[], []]

    def all_seen():
        for seen, tap in zip(flows, taps, strict=True):
            seen += [
                f[-9:] for f in tap.take() if f[-9:-5] == b"flow" and stack_of(f) and len(f) < 80
            ]
        return sum(map(len, flows)) == 80

    wait_for(all_seen, "the packets")
    assert min(map(len, flows)) >= 10 and set(flows[0]).isdisjoint(flows[1])


def test_packets_flow_across_kill_and_restart(chain_lab):
    """Only the eBPF engine outlives its process."""
    routers = chain_lab.routers
    states = [router.socket.with_suffix(".sock.state") for router in routers]
    if chain_lab.engine == "userspace":
        assert "needs the ebpf engine" in routers[0].log.read_text() and not states[0].exists()
        return

    def labels():
        keys = ("prefix", "in_label", "out_label", "next_hop")
        return [{tuple(map(row.get, keys)) for row in router.show("fib")} for router in routers]

    before, pinger = labels(), Pinger(chain_lab.source, SINK)
    pinger.wait_for_replies(60)  # Time enough for the last change to be saved.
    for router in routers[:2]:
        router.kill()
        routers[2 if router is routers[1] else 1].expect("bindings", stale=True)
        pinger.wait_for_replies(20)
        router.start()
        wait_for(lambda r=router: "took over" in r.log.read_text(), "the new engine")
        for each in routers:
            each.expect_none("bindings", stale=True)
        pinger.wait_for_replies(60)
    pinger.stop()
    assert pinger.lost == 0
    wait_for(lambda: labels() == before, "the same labels, on both of the equal paths")
    assert metric(routers[1], "lsrd_forwarded_packets_total", action="swap")
    assert list(map(len, programs(routers[1].node, "w"))) == [1, 1]

    routers[1].kill()
    states[1].write_bytes(states[1].read_bytes()[:-5])
    routers[1].start()
    assert "starting cold" in routers[1].log.read_text()
    wait_for(
        lambda: reaches(chain_lab.source, SINK) and states[1].exists(), "packets to cross again"
    )
    wait_for(lambda: states[1].read_bytes().endswith(b"]}"), "a new state")
    assert routers[1].stop() == 0 and not states[1].exists()
    assert "clsact" not in routers[1].node.run("tc", "qdisc", "show")
    assert programs(routers[1].node, "w") == ([], [])
