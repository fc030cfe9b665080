"""A terminal with NAT, a firewall and an ingress shaper, on a kernel that has no tcx.

There the `ebpf` engine shares the uplink's tc filters with whoever else uses them.
"""

import json

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.kernel.network import (
    EAST_HOST,
    EAST_LAN,
    WEST_LAN,
    pushed,
    row,
    settings,
    start,
    start_lsrd,
)
from tests.kernel.traffic import Tap, assert_pings, replies, tcp_rate, wait_reachable
from tests.support.config import interface, tunnel

UPLINK, HUB = "198.18.1.1", "198.18.1.2"
NO_FEC = "198.51.100.1"  # The terminal has only its default route for this.
EF = "-Q", "0xb8"
HOOKS = "dev east parent ffff:fff1"  # An ingress qdisc, or a clsact.
FIREWALL = """
table ip terminal {
    chain forward {
        type filter hook forward priority filter; policy drop;
        ct state established,related accept
        iifname "west" oifname "east" accept
    }
    chain postrouting {
        type nat hook postrouting priority srcnat;
        oifname "east" masquerade
    }
}
"""
COMMON = settings("ebpf", explicit_null=True)


class Site:
    def __init__(self, lab):
        self.lan, self.terminal, self.hub, self.server = row(lab, "terminal", "hub")
        self.terminal.run("nft", "-f", "-", stdin=FIREWALL)
        self.terminal.ip("link add shaper up type ifb", f"route add default via {HUB}")
        self.server.ip(f"address add {NO_FEC}/32 dev lo")
        self.hub.route([NO_FEC], EAST_HOST)
        self.hub.ip(f"route del {WEST_LAN}")  # So only what was translated is answered.
        # With a FEC for the uplink's own address, the answers come back labelled too.
        self.terminal.ip(f"address add {UPLINK}/32 dev lo")
        self.hub.route([UPLINK], UPLINK)
        assert tcp_rate(self.lan, self.server, EAST_HOST)
        self.hub_lsrd = start_lsrd(self.hub, COMMON + interface("west"))
        self.lsrd = Lsrd(self.terminal, COMMON + interface("east"))
        self.running = False

    def start(self):
        if not self.running:
            start(self.lsrd)
            self.running = True
        pushed(self.lsrd, EAST_LAN)
        pushed(self.hub_lsrd, f"{UPLINK}/32")

    def clear(self):
        """No lsrd on the terminal, and a bare uplink."""
        if self.running:
            self.running = False
            assert self.lsrd.stop() == 0
            self.hub_lsrd.expect_none("neighbors", state="operational")
        if "ffff:" in self.tc("qdisc show dev east"):
            self.tc(f"qdisc del {HOOKS}")

    def tc(self, *commands):
        return self.terminal.run("tc", "-batch", "-", stdin="\n".join(commands) + "\n")

    def shape(self, priority):
        match = f"protocol all prio {priority} u32 match u32 0 0"
        self.tc(f"filter add dev east ingress {match} action mirred egress redirect dev shaper")

    def assert_shaper_gets_plain_ip(self):
        def count():
            (link,) = json.loads(self.terminal.run("ip", "-j", "-s", "link", "show", "shaper"))
            return link["stats64"]["rx"]["bytes"]

        before = count()
        assert_pings(self.hub, self.terminal.router_id, "-s", "1000")
        assert count() - before >= 5 * 1000

    def assert_carries_tcp_under_labels(self):
        def labelled_ping():
            with Tap(self.hub, "west") as tap:
                answered = replies(self.lan, EAST_HOST, count=1)
            return answered and tap.stacks(EAST_HOST) == {(0,)}

        wait_for(labelled_ping, "a labelled ping from the LAN to be answered", timeout=10)
        with Tap(self.hub, "west") as out, Tap(self.terminal, "east") as back:
            assert_pings(self.lan, EAST_HOST)
            assert tcp_rate(self.lan, self.server, EAST_HOST)
        assert {(each.labels, each.source) for each in out.to(EAST_HOST)} == {((0,), UPLINK)}
        assert {each.labels for each in back.to(UPLINK) if each.source == EAST_HOST} == {(0,)}


@pytest.fixture(scope="module")
def site(new_lab):
    with new_lab() as lab:
        yield Site(lab)


def test_a_bare_uplink(site):
    site.start()
    site.assert_carries_tcp_under_labels()


def test_a_tunnel_for_ef_labels_nothing_else(site):
    site.start()
    voice = tunnel(
        "voice", site.hub.router_id, 0, prefixes=[f"{NO_FEC}/32"], dscp=["ef"], inner_labels=[0]
    )
    site.lsrd.reload(COMMON + interface("east") + voice)
    try:
        site.lsrd.expect("fib", table="ftn", prefix=f"{NO_FEC}/32")
        for sender in site.terminal, site.lan:
            for marking, stack in (EF, (0,)), ((), ()), (("-Q", "0x28"), ()):
                wait_reachable(sender, NO_FEC, *marking)
                with Tap(site.hub, "west") as tap:
                    assert_pings(sender, NO_FEC, *marking)
                assert tap.stacks(NO_FEC) == {stack}, (sender.name, marking)
            assert tcp_rate(sender, site.server, NO_FEC)
    finally:
        site.lsrd.reload(COMMON + interface("east"))


@pytest.mark.parametrize(
    "commands",
    [[f"qdisc del {HOOKS}"], ["filter del dev east ingress", "filter del dev east egress"]],
    ids=["qdisc", "filters"],
)
def test_what_is_deleted_comes_back(site, commands):
    site.start()
    site.tc(*commands)
    try:
        site.assert_carries_tcp_under_labels()
    except Exception:
        site.clear()  # So that the next test does not fail for this one's reason.
        raise


@pytest.mark.parametrize("priority", [10, 1])
def test_a_shaper_that_comes_later(site, priority):
    site.start()
    site.shape(priority)
    try:
        site.assert_carries_tcp_under_labels()
        site.assert_shaper_gets_plain_ip()
    finally:
        site.tc(f"filter del dev east ingress protocol all prio {priority} u32")


@pytest.mark.parametrize("priority", [10, 1])
def test_a_shaper_that_was_there_first(site, priority):
    site.clear()
    site.tc("qdisc add dev east ingress")
    site.shape(priority)
    site.assert_shaper_gets_plain_ip()
    try:
        site.start()
        site.assert_carries_tcp_under_labels()
        site.assert_shaper_gets_plain_ip()
        assert site.lsrd.stop() == 0
        site.assert_shaper_gets_plain_ip()
    finally:
        site.clear()
