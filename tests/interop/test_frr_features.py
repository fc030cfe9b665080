"""Each feature of FRR's ldpd for prefixes, against FRR."""

from types import SimpleNamespace

import pytest

from lsrd.lab.frr import Frr
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.captures import Tap, tshark
from tests.support.commands import lsrd
from tests.support.config import interface, ldp_diffserv, neighbor, table
from tests.support.trio import metric

KEY = "k3y-that-must-not-leak"


def pair(lab, role="active"):
    near = lab.node("lsrd", "198.19.0.9" if role == "active" else "198.19.0.1")
    far = lab.node("frr", "198.19.0.5")
    lab.chain([near, far], [("eth0", "eth0")])
    return near, far


def frr_states(frr):
    return [each["state"] for each in frr.show("neighbor").get("neighbors", [])]


def frr_has(frr):
    """The prefixes for which it holds a label of lsrd's."""
    return {b["prefix"] for b in frr.show("binding").get("bindings", []) if b["remoteLabel"] != "-"}


def openings(router):
    return metric(router, "lsrd_messages_total", type="initialization", direction="in")


@pytest.mark.parametrize("role", ["active", "passive"])
def test_md5_and_gtsm(lab, role):
    near, far = pair(lab, role)
    tap = Tap(near, "eth0")
    frr = Frr(far, ["eth0"], top=f"neighbor {near.router_id} password {KEY}").start()
    router = Lsrd(
        near,
        table("log", level="debug") + interface("eth0") + neighbor(far.router_id, password=KEY),
    )
    row = router.start().expect("neighbors", state="operational")
    assert (row["md5"], row["gtsm"], row["role"]) == (True, True, role)
    file = tap.save()
    assert tshark(file, "tcp && ldp", "frame.number")
    assert not tshark(file, "tcp && ldp && !tcp.options.md5", "frame.number")
    shown = lsrd("show", "neighbors", "--detail", "--socket", router.socket).stdout
    assert "md5" in shown and KEY not in shown + router.metrics() + router.log.read_text()

    router.reload(table("ldp", password="another") + interface("eth0"))
    wait_for(lambda: "OPERATIONAL" not in frr_states(frr), "the session to end")
    failures = "TcpExtTCPMD5Failure"
    receiver = far if role == "active" else near
    wait_for(lambda: failures in receiver.run("nstat", "-as", failures), "a segment to be refused")
    assert openings(router) == 1


def test_gtsm_refuses_a_peer_that_announces_it_and_sends_a_low_ttl(lab):
    near, far = pair(lab, "passive")
    router = Lsrd(near, interface("eth0")).start()
    Frr(far, ["eth0"], top=f"neighbor {near.router_id} ttl-security disable").start()
    wait_for(lambda: metric(router, "lsrd_drops_total", reason="gtsm"), "the refusal")
    assert "its TTL is 64" in router.show("neighbors")[0]["error"] and not openings(router)
    router.reload(interface("eth0") + neighbor(far.router_id, gtsm=False))
    router.expect("neighbors", state="operational", timeout=40)


def test_a_targeted_adjacency_holds_the_session_when_its_link_fails(lab):
    near, far = pair(lab)
    middle = lab.node("middle")
    for end, other in ((near, far), (far, near)):
        own, gateway = lab.link(end, "wan", middle, end.name)
        end.route([other], gateway, metric=100)
        middle.route([end], own)
    timers = table("ldp", keepalive_hold=3, targeted_hello_interval=1)
    tables = timers + interface("eth0") + table("[ldp.targeted]", address=far.router_id)
    router = Lsrd(near, tables).start()
    Frr(far, ["eth0"], "  discovery targeted-hello accept").start()
    router.expect("neighbors", state="operational", targeted=True)
    assert sorted(row["type"] for row in router.show("discovery", lsr_id=far.router_id)) == [
        "link",
        "targeted",
    ]
    near.ip("link del eth0")
    since = router.expect("neighbors", interfaces=[])["uptime_s"]
    router.expect("neighbors", uptime_s=since + 4)
    assert openings(router) == 1


def test_frr_asks_for_a_targeted_session_and_a_pseudowire(lab):
    near, far = pair(lab)
    far.ip("link add mpw0 type veth peer name spare", "link set mpw0 up", "link set spare up")
    wire = "l2vpn lab type vpls\n member pseudowire mpw0\n"
    wire += f"  neighbor lsr-id {near.router_id}\n  pw-id 9"
    router = Lsrd(
        near, table("ldp", accept_targeted=["192.0.2.0/24"]) + interface("eth0", ldp=False)
    )
    router.start()
    frr = Frr(far, [], f"  neighbor {near.router_id} targeted", after=wire).start()
    wait_for(lambda: metric(router, "lsrd_drops_total", reason="targeted"), "the filter to act")
    router.reload(table("ldp", accept_targeted=["198.19.0.0/24"]) + interface("eth0", ldp=False))
    wait_for(lambda: metric(router, "lsrd_drops_total", reason="unknown_fec"), "the pseudowire")
    router.expect("bindings", prefix="198.19.0.5/32", remote_label=3)
    assert (frr_states(frr), openings(router)) == (["OPERATIONAL"], 1)


@pytest.mark.parametrize(
    ("families", "role", "transport"),
    [(["ipv4", "ipv6"], "active", "2001:db8::5"), (["ipv6"], "passive", "2001:db8::5")],
)
def test_ipv6(lab, families, role, transport):
    near, far = pair(lab, role)
    own = "2001:db8::9" if role == "active" else "2001:db8::1"
    for node, host, address, other in ((near, 1, own, transport), (far, 2, transport, own)):
        node.ip(
            f"address add {address} dev lo nodad", f"address add fe80::{host}/64 dev eth0 nodad"
        )
        node.ip(f"route add {other} via fe80::{3 - host} dev eth0")
    far.ip("route add 2001:db8:5::/48 via fe80::77 dev eth0")
    near.ip("route add 2001:db8:5::/48 via fe80::2 dev eth0")
    ldp = table("ldp", ipv6_transport_address=own, explicit_null=True, password=KEY)
    router = Lsrd(near, ldp + interface("eth0", ldp_families=families)).start()
    six = f" address-family ipv6\n  discovery transport-address {transport}\n  interface eth0"
    frr = Frr(far, ["eth0"], top=f"neighbor {near.router_id} password {KEY}", after=six).start()
    row = router.expect("neighbors", state="operational", timeout=40)
    assert (row["transport_address"], row["role"], row["gtsm"]) == (transport, role, True)
    assert router.expect("fib", table="ftn", prefix="2001:db8:5::/48")["next_hop"] == "fe80::2"
    wait_for(lambda: {f"{own}/128", "2001:db8:5::/48"} <= frr_has(frr), "FRR to learn")
    assert (f"{near.router_id}/32" in frr_has(frr)) == ("ipv4" in families)


@pytest.fixture(scope="module")
def session_lab(shared_lab):
    near, far = pair(shared_lab)
    shared_lab.link(near, "eth1", far, "eth1")
    tap = Tap(near, "eth0")
    links = interface("eth0", satellite=True, hello_hold=9) + interface("eth1")
    router = Lsrd(near, links).start()
    frr = Frr(far, ["eth0", "eth1"]).start()
    router.expect("neighbors", state="operational", interfaces=["eth0", "eth1"])
    return SimpleNamespace(router=router, frr=frr, links=links, tap=tap, own=f"{near.router_id}/32")


def test_end_of_lib_and_timers(session_lab):
    """FRR 8.4 takes an End-of-LIB, but sends none."""

    def seen_by_frr():
        (detail,) = session_lab.frr.show("neighbor detail").values()
        return {name: count for each in detail["receivedMessages"] for name, count in each.items()}

    wait_for(lambda: seen_by_frr()["notification"] == 1, "our End-of-LIB")
    (known,) = session_lab.frr.show("neighbor capabilities").values()
    assert {"0x050B", "0x0603"} <= {each["tlvType"] for each in known["receivedCapabilities"]}
    (row,) = session_lab.router.show("neighbors")
    assert (row["advertisement"], openings(session_lab.router)) == ("unsolicited", 1)
    holds = {
        each["interface"]: each["helloHoldtime"]
        for each in session_lab.frr.show("discovery")["adjacencies"]
    }
    assert holds == {"eth0": 9, "eth1": 15}


def test_filters_change_on_a_live_session_at_both_ends(session_lab):
    net, before = session_lab, openings(session_lab.router)
    wait_for(lambda: net.own in frr_has(net.frr), "FRR to learn")
    net.router.reload(table("ldp", advertise=["198.18.0.0/16"]) + net.links)
    wait_for(lambda: net.own not in frr_has(net.frr), "the withdraw")
    net.router.reload(net.links)
    wait_for(lambda: net.own in frr_has(net.frr), "the mapping")
    assert openings(net.router) == before

    # FRR drops what it does not accept, and resets the session to have it again.
    family = ("mpls ldp", "address-family ipv4")
    net.frr.configure("access-list few permit 192.0.2.0/24", *family, "label remote accept for few")
    wait_for(lambda: net.own not in frr_has(net.frr), "FRR to drop it")
    net.frr.configure(*family, "no label remote accept for few")
    wait_for(lambda: net.own in frr_has(net.frr), "FRR to learn it again")


def test_equal_cost_paths(session_lab):
    router, prefix = session_lab.router, "203.0.113.0/24"
    session_lab.frr.node.ip(f"route add {prefix} via 198.18.1.77")
    router.node.ip(f"route add {prefix} nexthop via 198.18.1.2 nexthop via 198.18.2.2")
    wait_for(
        lambda: len(router.show("fib", table="ftn", prefix=prefix, action="push")) == 2, "both"
    )


def test_a_diffserv_tlv_costs_frr_neither_the_session_nor_other_mappings(session_lab):
    net, before = session_lab, openings(session_lab.router)
    net.router.reload(net.links + ldp_diffserv(["198.19.1.0/28"], "ef"))
    net.router.node.ip(*(f"address add 198.19.1.{host}/32 dev lo" for host in range(8, 24)))
    plain = {f"198.19.1.{host}/32" for host in range(16, 24)}
    wait_for(lambda: plain <= frr_has(net.frr), "the other mappings")
    assert openings(net.router) == before


def test_a_typed_wildcard_brings_every_label_again(session_lab):
    router, before = session_lab.router, openings(session_lab.router)
    held = len(router.show("bindings", peer="198.19.0.5"))

    def mappings():
        return metric(router, "lsrd_messages_total", type="label_mapping", direction="in")

    received = mappings()
    assert lsrd("clear", "--soft", "--socket", router.socket).returncode == 0
    wait_for(lambda: mappings() >= received + held > received, "the mappings")
    assert openings(router) == before


def test_clear(session_lab):
    router, before = session_lab.router, openings(session_lab.router)
    assert "not an LDP neighbour" in lsrd("clear", "198.19.0.77", "--socket", router.socket).stderr
    assert lsrd("clear", "neighbors", "198.19.0.5", "--socket", router.socket).returncode == 0
    wait_for(lambda: openings(router) == before + 1, "a new session")
    router.expect("neighbors", state="operational")
