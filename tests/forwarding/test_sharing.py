"""Beside other people's policy rules, tc filters and shapers."""

import re
from collections import Counter

import pytest

from lsrd.lab.lab import find_tool, wait_for
from tests.conftest import run_lab
from tests.support.config import table
from tests.support.terminal import ADDRESSES, GATEWAYS, LAN, NET, SERVER, Terminal
from tests.support.traffic import ping, stack_of, transfer

MIRRED = "protocol all prio {} u32 match u32 0 0 action mirred egress redirect dev ifb0"


@pytest.fixture(scope="module", params=["ebpf", "userspace"])
def terminal_lab(request):
    for lab in run_lab():
        net = Terminal(lab, request.param)
        net.engine = request.param
        net.hub.node.route([LAN], ADDRESSES["sat0"])
        net.hub.node.ip("link add ifb0 up type ifb")
        yield net.start()


@pytest.fixture
def net(terminal_lab):
    net = terminal_lab
    yield net
    net.router.reload(net.tables)
    net.node.ip("rule flush protocol 99", f"route replace {NET} via {GATEWAYS['sat0']}")
    net.expect("sat0")


def tc(node, *commands):
    return node.run(find_tool("tc"), "-s", "-batch", "-", stdin="\n".join(commands) + "\n")


def test_a_policy_rule_still_has_its_way(net):
    net.node.ip(
        f"route replace default via {GATEWAYS['wan0']} table 7",
        f"rule add from {LAN} table 7 protocol 99",
    )
    assert net.send()[:2] == ("wan0", "ip")
    net.expect("sat0", sender=net.node)
    net.signal("sat0")
    net.expect("sat0", "tunnel", sender=net.node)
    assert net.send()[:2] == ("wan0", "ip")


def test_rules_like_wg_quicks_leave_the_main_tables_fecs_and_tunnels_working(net):
    net.node.ip(
        "route replace blackhole default table 51820",
        "rule add not fwmark 51820 table 51820 protocol 99",
        "rule add table main suppress_prefixlength 0 protocol 99",
    )
    net.expect("sat0")
    net.server.ip("address replace 192.0.2.1/32 dev lo")
    net.hub.node.ip("route replace 192.0.2.1 via 198.18.4.2")
    net.signal("wan0", prefixes=[NET, "0.0.0.0/0"])
    net.expect("wan0", "tunnel")
    assert net.send(target="192.0.2.1") is None  # The default route is the VPN's.
    net.node.ip("rule flush protocol 99")
    net.expect("wan0", "tunnel", target="192.0.2.1")
    wait_for(lambda: net.node.ip("rule show").count("lookup 1819505252") == 1, "its copy to go")


def test_rules_that_share_a_priority_or_jump_keep_their_meaning(net):
    net.node.ip(
        f"route replace default via {GATEWAYS['sat0']} table 7",
        "rule add iif lan0 table 7 priority 100 protocol 99",
        "rule add table main priority 100 protocol 99",
    )
    net.signal("wan0")
    net.expect("wan0", "tunnel", sender=net.node)
    assert net.send()[:2] == ("sat0", "ip")
    net.node.ip("rule flush protocol 99", "rule add iif lan0 goto 32766 priority 50 protocol 99")
    wait_for(lambda: "49:" in net.node.ip("rule show"), "our copy of the rule")
    net.expect("wan0", "tunnel")


def test_a_selective_tunnel_under_a_rule_that_cannot_be_narrowed(net):
    net.signal("wan0", dscp=["ef"])
    net.expect("wan0", "tunnel", dscp=46)
    net.node.ip(f"rule add from {LAN} table main priority 100 protocol 99")
    wait_for(lambda: "99:" in net.node.ip("rule show"), "our copy of the rule")
    net.expect("wan0", "tunnel", dscp=46)
    net.expect("sat0")


def test_a_route_whose_link_has_lost_its_carrier_is_passed_over(net):
    """The kernel would go on using it."""
    net.node.ip(
        f"route replace {NET} via {GATEWAYS['wan0']}",
        f"route add {NET} via {GATEWAYS['sat0']} metric 9",
    )
    net.expect("wan0")
    net.cables["wan0"].cut()
    try:
        net.expect("sat0")
    finally:
        net.cables["wan0"].repair()
    net.expect("wan0")
    net.node.ip(f"route del {NET} metric 9")


def test_unequal_paths_share_the_flows_by_their_weights(net):
    net.node.sysctl("ipv4/fib_multipath_hash_policy", 1)
    hops = f"nexthop via {GATEWAYS['sat0']} weight 1 nexthop via {GATEWAYS['wan0']} weight 7"
    net.node.ip(f"route replace {NET} {hops}")
    net.expect("wan0")
    links = Counter(net.send()[:2] for _ in range(120))
    assert links.keys() == {("sat0", "ldp"), ("wan0", "ldp")} and links["wan0", "ldp"] > 85


@pytest.mark.parametrize("priority", [1, 10])
def test_an_ingress_shaper_comes_and_goes(net, priority):
    hub, before = net.hub.node, net.hub.log.read_text()
    for _ in range(2):
        tc(hub, "qdisc add dev sat0 handle ffff: ingress")
        tc(hub, "filter add dev sat0 parent ffff: " + MIRRED.format(priority))
        net.expect("sat0")
        assert transfer(net.lan, net.server, SERVER)
        shaped = re.search(r"Sent (\d+) bytes", tc(hub, "filter show dev sat0 ingress"))
        assert int(shaped[1]) > 1_900_000
        tc(hub, "qdisc del dev sat0 ingress")
        net.expect("sat0")
    assert "warning" not in net.hub.log.read_text().removeprefix(before)


def test_a_shaper_still_classes_labelled_packets_by_ip_and_by_priority(net):
    if net.engine == "userspace":
        tc(net.node, "qdisc add dev sat0 root handle 1: htb")  # It is only told of QIDs.
        net.expect("sat0")
        tc(net.node, "qdisc del dev sat0 root")
        return
    classes = [f"class add dev sat0 parent 1: classid 1:{n} htb rate 1gbit" for n in (1, 2, 3)]
    tc(net.node, "qdisc add dev sat0 root handle 1: htb default 1", *classes)
    tc(net.node, f"filter add dev sat0 parent 1: protocol ip u32 match ip src {LAN} classid 1:2")
    net.nft("table ip t { chain c { type filter hook output priority 0; }; }")
    net.nft('add rule ip t c meta priority set "1:3"')
    try:
        net.taps["sat0"].take()
        assert transfer(net.lan, net.server, SERVER) and transfer(net.node, net.server, SERVER)
        assert all(stack_of(frame) for frame in net.taps["sat0"].take()[::50] if len(frame) > 1400)
        shown = tc(net.node, "class show dev sat0")
        sent = dict(re.findall(r"htb 1:(\d) .*\n Sent (\d+)", shown))
        assert int(sent["1"]) < 20_000 and min(int(sent["2"]), int(sent["3"])) > 2_000_000
    finally:
        tc(net.node, "qdisc del dev sat0 root")
        net.nft("delete table ip t")


@pytest.mark.parametrize("mtu", [1500, 1280])
def test_ipv6_that_is_off_by_default_and_on_its_narrowest_link(lab, engine, mtu):
    net = Terminal(lab, engine)
    nodes = net.node, net.hub.node
    for number, (node, router) in enumerate(zip(nodes, (net.router, net.hub), strict=True), 1):
        node.sysctl("ipv6/conf/default/disable_ipv6", 1)
        node.sysctl("ipv6/conf/all/forwarding", 1)
        node.ip(
            f"link set sat0 mtu {mtu}",
            f"address add 2001:db8::{number} dev lo",
            f"address add 2001:db8:{number}::1 dev lo",
            f"address add fe80::{number}/64 dev sat0 nodad",
            f"route add 2001:db8::{3 - number} via fe80::{3 - number} dev sat0",
            f"route add 2001:db8:{3 - number}::1 via fe80::{3 - number} dev sat0",
        )
        ldp = table("ldp", ipv6_transport_address=f"2001:db8::{number}", explicit_null=True)
        router.write(ldp + net.tables.replace('"sat0"', '"sat0"\nldp_families = ["ipv4", "ipv6"]'))
        router.start()
    net.router.expect("fib", prefix="2001:db8:2::1/128", action="push")
    assert transfer(net.node, net.hub.node, "2001:db8:2::1", octets=100_000)
    labelled = [frame for frame in net.taps["sat0"].take() if len(frame) > 1200]
    assert labelled and {stack_of(frame)[0][0] for frame in labelled} == {2}
    assert " 0% packet loss" in ping(net.node, "2001:db8:2::1", "-s", 1280 - 48)
