"""Beside NAT and a firewall, which must see a packet's real interface, once."""

import json
import re
import socket
from pathlib import Path

import pytest

from lsrd.lab.lab import wait_for
from tests.conftest import run_lab
from tests.support.commands import lsrd
from tests.support.config import table, tunnel
from tests.support.terminal import ADDRESSES, GATEWAYS, LAN, NET, SERVER, Terminal
from tests.support.traffic import ping, reaches, transfer

MANUAL = (Path(__file__).parents[2] / "docs" / "terminal.md").read_text()
FIREWALL = re.search(r"```nft\n(.*?)```", MANUAL, re.DOTALL)[1]
WATCH = """
table inet watch {
    counter forwarded {}
    counter by_sat0 {}
    counter by_wan0 {}
    chain forward {
        type filter hook forward priority -1
        ip daddr 203.0.113.0/24 ip protocol udp counter name forwarded
    }
    chain out {
        type filter hook postrouting priority 0
        ip daddr 203.0.113.0/24 ip protocol udp oifname sat0 counter name by_sat0
        ip daddr 203.0.113.0/24 ip protocol udp oifname wan0 counter name by_wan0
    }
}
"""
EF = 46
TRANSIT = 'iifname { sat0, wan0 } oifname { sat0, wan0 } accept comment "MPLS transit"'


def guard(net):
    """The manual's rules, for both uplinks. They let in nothing from the hub but its signalling."""
    rules = FIREWALL.replace('= "sat0"', "= { sat0, wan0 }") + WATCH
    net.nft(f"flush ruleset\n{rules}insert rule inet terminal forward {TRANSIT}")


@pytest.fixture(scope="module")
def guarded_lab():
    for lab in run_lab():
        net = Terminal(lab, "ebpf")
        guard(net)
        yield net.start()


@pytest.fixture
def net(guarded_lab):
    guard(guarded_lab)
    guarded_lab.router.reload(guarded_lab.tables)
    guarded_lab.expect("sat0")
    return guarded_lab


def expect_seen_once(net, link, how, **keys):
    own = "sender" in keys
    assert net.expect(link, how, **keys) == ADDRESSES[link] or own
    for name in ("forwarded", "by_sat0", "by_wan0"):
        net.counter(name)
    assert net.send(**keys)[:2] == (link, how)
    seen = {name: net.counter(f"by_{name}") for name in ADDRESSES}
    assert seen == {name: name == link for name in ADDRESSES}
    assert net.counter("forwarded") == (not own)


def doctor(net):
    result = lsrd("doctor", "-c", net.router.file, "--json", prefix=net.node.command())
    return [row for row in json.loads(result.stdout) if row["status"] != "ok"]


def test_the_manuals_terminal_carries_its_lan_under_labels(net):
    expect_seen_once(net, "sat0", "ldp")
    expect_seen_once(net, "sat0", "ldp", sender=net.node)
    net.taps["sat0"].take()
    assert transfer(net.lan, net.server, SERVER) and transfer(net.node, net.server, SERVER)
    full = [frame for frame in net.taps["sat0"].take() if len(frame) > 1400]
    assert {frame[12:14] for frame in full} == {b"\x88\x47"} and max(map(len, full)) == 1514
    assert doctor(net) == [] and "warning" not in net.router.log.read_text()


def test_popped_packets_meet_the_firewall_too(net):
    """The hub has a label for the LAN, and may not use it to get in."""
    net.hub.node.route([net.lan], ADDRESSES["sat0"])
    net.node.route([net.lan], "198.18.1.1")
    net.hub.expect("fib", prefix=f"{net.lan.router_id}/32", action="push")
    assert not reaches(net.hub.node, net.lan.router_id, "-W", "0.2")
    net.nft("insert rule inet terminal forward iifname sat0 icmp type echo-request accept")
    assert reaches(net.hub.node, net.lan.router_id)


def test_a_packet_that_no_longer_fits_is_reported_through_nat(net):
    for node in (net.lan, net.node):
        node.ip("route flush cache")
    assert "mtu = 1496" in ping(net.lan, SERVER, "-M", "do", "-s", 1472, count=1)
    assert reaches(net.lan, SERVER, "-M", "dont", "-s", 1472)
    net.node.ip("route flush cache")
    assert net.send(sender=net.node, size=1472)[:2] == ("sat0", "ip")
    ping(net.node, SERVER, "-s", 1472)  # The error counts only while its socket is open.
    wait_for(lambda: "mtu 1496" in net.node.ip(f"route get {SERVER}"), "the error")
    assert net.send(sender=net.node, size=1472)[:2] == ("sat0", "ldp")


DEAF = "table ip deaf { chain in { type filter hook input priority 0; icmp type 3 drop; }; }"


def full_frames(net):
    return {(len(f), f[12:14] == b"\x88\x47") for f in net.taps["sat0"].take() if len(f) > 1500}


@pytest.mark.parametrize("sender", ["lan", "node"])
def test_tcp_fits_its_labels_though_its_sender_hears_no_icmp(net, sender):
    node = getattr(net, sender)
    node.run("nft", DEAF)
    node.ip("route flush cache")
    try:
        net.taps["sat0"].take()
        assert transfer(node, net.server, SERVER)
        assert full_frames(net) == {(1514, True)}
    finally:
        node.run("nft", "delete table ip deaf")


def test_a_connection_from_before_the_labels_goes_on_and_learns_their_size(net):
    net.router.reload(table("ldp", accept=[]) + net.tables)
    net.expect("sat0", "ip")
    net.lan.ip("route flush cache")
    with net.server.call(lambda: socket.create_server((SERVER, 0))) as server:
        sender = net.lan.call(lambda: socket.create_connection(server.getsockname(), 10))
        with sender, server.accept()[0] as receiver:
            receiver.settimeout(10)
            stream = net.node.lab.cleanup.enter_context(receiver.makefile("rb"))

            def carried():
                net.taps["sat0"].take()
                sender.sendall(bytes(20_000))
                assert len(stream.read(20_000)) == 20_000
                return full_frames(net)

            net.lan.run("nft", DEAF)
            net.router.reload(net.tables)
            net.expect("sat0")
            assert carried() == {(1514, False)}
            net.lan.run("nft", "delete table ip deaf")
            # An error counts only if it comes before the acknowledgement, as over a real link.
            net.server.run("nft", DEAF.replace("icmp type 3", "ip protocol tcp"))
            sender.sendall(bytes(20_000))
            wait_for(lambda: "mtu 1496" in net.lan.ip(f"route get {SERVER}"), "the sender to learn")
            net.server.run("nft", "delete table ip deaf")
            assert len(stream.read(20_000)) == 20_000
            assert carried() == {(1514, True)}


@pytest.mark.parametrize("route", ["", "route add blackhole 192.0.2.0/28"], ids=["none", "hole"])
def test_an_error_finds_its_way_back_from_a_pool_that_has_no_route(net, route):
    net.nft("insert rule inet terminal translate iifname lan0 snat ip to 192.0.2.5")
    net.hub.node.ip(f"route replace 192.0.2.0/28 via {ADDRESSES['sat0']}")
    net.node.ip(route)
    net.lan.ip("route flush cache")
    try:
        assert net.expect("sat0") == "192.0.2.5"
        assert "mtu = 1496" in ping(net.lan, SERVER, "-M", "do", "-s", 1472, count=1)
    finally:
        net.node.ip(route.replace("add", "del"))


def test_what_a_nested_tunnel_leaves_is_seen_to_take_the_outer_one(net):
    net.node.ip(f"route del {NET}", f"route add default via {GATEWAYS['sat0']}")
    inner = {"path": [GATEWAYS["sat0"]], "prefixes": ["203.0.113.0/25"], "dscp": ["ef"]}
    try:
        net.signal("wan0", more=tunnel("inner", net.hub.node.router_id, **inner))
        net.router.expect("lsps", name="inner", state="up")
        wait_for(lambda: net.send() == ("wan0", "tunnel", ADDRESSES["wan0"]), "the outer tunnel")
        net.expect("sat0", "ip", dscp=EF)  # The inner one has implicit null.
        expect_seen_once(net, "wan0", "tunnel")
    finally:
        net.node.ip("route del default", f"route add {NET} via {GATEWAYS['sat0']}")


def test_a_firewall_that_swapped_packets_pass_by_is_pointed_out(net):
    net.nft("table ip strict { chain f { type filter hook forward priority 0; }; }")
    net.nft("add rule ip strict f ct state invalid drop")
    wait_for(lambda: "pass chain ip strict f by" in net.router.log.read_text(), "a warning")
    (row,) = doctor(net)
    net.nft(re.search("`nft (.*?)`", row["remedy"])[1])
    assert doctor(net) == []


@pytest.mark.parametrize("by", ["sat0", "wan0"])
def test_a_tunnel_is_seen_to_leave_by_its_own_interface(net, by):
    net.signal(by)
    expect_seen_once(net, by, "tunnel")
    expect_seen_once(net, by, "tunnel", sender=net.node)
    assert transfer(net.lan, net.server, SERVER)


def test_what_a_selective_tunnel_leaves_goes_as_it_did(net):
    net.signal("sat0", dscp=["ef"])
    expect_seen_once(net, "sat0", "tunnel", dscp=EF)
    expect_seen_once(net, "sat0", "ldp")
    expect_seen_once(net, "sat0", "ldp", sender=net.node)
    net.signal("wan0", dscp=["ef"])
    net.expect("wan0", "tunnel", dscp=EF)
    if "lookup 1819505253" in net.node.ip("rule show"):
        expect_seen_once(net, "wan0", "tunnel", dscp=EF)  # Linux 6.12 can tell the two apart.
    expect_seen_once(net, "sat0", "ldp")
    net.nft("insert rule inet terminal forward udp dport != 53 ip dscp set ef")
    net.expect("wan0", "tunnel")


def test_a_tunnel_matches_the_source_that_a_packet_had_before_nat(net):
    net.lan.ip("address replace 198.18.1.77/24 dev eth0")
    net.signal("wan0", sources=["198.18.1.64/26"])
    expect_seen_once(net, "wan0", "tunnel", source="198.18.1.77")
    expect_seen_once(net, "sat0", "ldp")
    with net.lan.call(lambda: socket.socket(type=socket.SOCK_DGRAM)) as sock:
        sock.bind(("198.18.1.77", 0))
        sock.sendto(bytes(3000), (SERVER, 9))
    wait_for(lambda: net.router.show("fib", lsp="t")[0]["octets"] > 3000, "the fragments")


def test_a_bypass_is_seen_as_the_interface_once_it_is_in_use(net):
    bypass = tunnel("round", net.hub.node.router_id, 0, path=[GATEWAYS["sat0"]], protects="wan0")
    net.signal("wan0", protection="fast-reroute", more=bypass)
    net.router.expect("lsps", name="t", protection="link")
    net.expect("wan0", "tunnel")
    net.cables["wan0"].cut()
    try:
        wait_for(lambda: net.send() == ("sat0", "tunnel", ADDRESSES["sat0"]), "the repair")
        expect_seen_once(net, "sat0", "tunnel")
    finally:
        net.cables["wan0"].repair()


def test_a_detour_is_seen_as_the_interface(lab):
    net = Terminal(lab, "ebpf")
    guard(net)
    net.node.route([NET], GATEWAYS["wan0"], 100)
    links = net.tables.replace('"wan0"\nldp = true', '"wan0"\nldp = false')
    net.router.write(table("ldp", economy=[NET]) + links)
    net.start().router.expect("es-lsps", prefix=NET, phase="unblocked")
    net.cables["sat0"].cut()
    net.router.expect("es-lsps", prefix=NET, state="blocked")
    wait_for(lambda: net.send() == ("wan0", "ip", ADDRESSES["wan0"]), "the detour")
    expect_seen_once(net, "wan0", "ip")


def test_a_firewall_that_was_written_for_lsrd0_is_pointed_out(net):
    net.nft("table ip old { chain out { type filter hook forward priority 0; oif lo; }; }")
    net.nft('add rule ip old out oifname { "lsrd0", "eth9" } accept')
    wait_for(lambda: "table ip old has rules for" in net.router.log.read_text(), "a warning")
    assert [row["remedy"] for row in doctor(net)] == ["write them for sat0, wan0 instead"]


def test_userspace_names_the_rules_that_it_needs(lab):
    net = Terminal(lab, "userspace")
    net.hub.node.route([LAN], ADDRESSES["sat0"])
    net.start()
    guard(net)
    assert net.send() is None
    wait_for(lambda: net.router.log.read_text().count("remedy") == 3, "the warnings")
    remedies = [row["remedy"] for row in doctor(net)]
    assert len(remedies) == 3 and all(each in net.router.log.read_text() for each in remedies)
    for rule in re.findall("`nft (.*?)`", " ".join(remedies)):
        assert any(rule in row["remedy"] for row in doctor(net))  # One does not hide another.
        net.nft(rule)
    assert net.expect("sat0") == ADDRESSES["sat0"]
    net.nft("insert rule inet terminal input iifname lsrd1 ct state established accept")
    assert transfer(net.lan, net.server, SERVER) and doctor(net) == []
