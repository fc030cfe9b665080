"""The ES-LSP draft's figure, with real daemons and a real ping."""

import pytest

from lsrd.lab.figure import TARGET, Figure
from lsrd.lab.frr import Frr
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.pinger import Pinger
from tests.support.captures import Tap, tshark
from tests.support.config import interface, table
from tests.support.traffic import expect_drop, label, labelled, mac
from tests.support.trio import metric

NET, BACK = "203.0.113.0/24", "198.19.0.1/32"
REQUESTS = f"icmp.type == 8 && ip.dst == {TARGET}"
LABEL_MESSAGES = "ldp.msg.type >= 0x400 || ldp.msg.type == 1"


class Scene:
    """Only A and E are configured, each for the FEC that it is the ingress of."""

    def __init__(self, lab, engine="auto", bypasses=(), frr=None, **ldp):
        self.figure = Figure(lab)
        self.nodes, self.cables = self.figure.nodes, self.figure.cables
        for bypass in bypasses:
            self.figure.bypass(*bypass)
        self.engine, self.ldp = engine, {"control": "ordered"} | ldp
        names = [name for name in "ABCDE" if name != frr]
        self.routers = {name: Lsrd(self.nodes[name], self.tables(name)) for name in names}
        for router in self.routers.values():
            router.launch()
        for router in self.routers.values():
            router.wait_ready()

    def tables(self, name, sisap="", satellite=None):
        economy = self.ldp.get("economy") or {"A": [NET], "E": [BACK]}.get(name, [])
        links = [n for n in self.figure.interfaces[name] if n != "toH"]
        return (
            table("forwarding", engine=self.engine)
            + table("ldp", **self.ldp | {"economy": economy})
            + sisap
            + "".join(interface(n, rsvp=False, satellite=n == satellite) for n in links)
        )

    def start_ping(self):
        self.expect_unblocked()
        self.pinger = Pinger(self.nodes["A"], TARGET)
        self.pinger.wait_for_replies(5)

    def expect_unblocked(self):
        for name, router in self.routers.items():
            for prefix, egress in ((NET, "E"), (BACK, "A")):
                phase = "idle" if name == egress else "unblocked"
                router.expect("es-lsps", 40, prefix=prefix, phase=phase)

    def expect_blocked(self, link, cause):
        for prefix, ends in ((NET, link), (BACK, link[::-1])):
            for name, role in zip(ends, ("upstream", "downstream"), strict=True):
                if name in self.routers:
                    match = {"state": "blocked", "role": role, "cause": cause}
                    self.routers[name].expect("es-lsps", prefix=prefix, **match)

    def tap(self, link):
        return Tap(self.nodes[link[0]], f"to{link[1]}")

    def carried(self, *links):
        """How the next few requests cross each link: "labelled", "plain" or not at all."""
        taps = [self.tap(link) for link in links]
        self.pinger.wait_for_replies(10)
        return [how_carried(tap.save()) for tap in taps]


def how_carried(file):
    kinds = {"labelled" if top else "plain" for (top,) in tshark(file, REQUESTS, "mpls.label")}
    return " and ".join(sorted(kinds))


def test_a_cut_and_its_repair(lab, engine):
    scene = Scene(lab, engine)
    scene.start_ping()
    c = scene.routers["C"]
    assert scene.carried("CD", "CF") == ["labelled", ""]
    throughout = {link: scene.tap(link) for link in ("AB", "BC", "DE")}
    labels = [label(scene.routers[name], prefix=NET) for name in "BCDE"]

    scene.cables["CD"].cut()
    scene.expect_blocked("CD", "carrier")
    assert scene.carried("CF", "FD") == ["plain", "plain"]
    (row,) = c.show("es-lsps", prefix=NET)
    assert row["fallback_packets"] >= 10 and row["blocked_s"] > 0
    assert metric(c, "lsrd_es_lsps", state="blocked", cause="carrier") == 2
    assert metric(c, "lsrd_es_lsp_fallback_packets_total") >= 10
    assert metric(c, "lsrd_es_lsp_blocked_seconds") > 0
    assert not scene.routers["B"].show("es-lsps", state="blocked")
    stacked = labelled(mac(c, "toB"), labels[1], 500)
    injector = scene.tap("BC")
    expect_drop(c, "stacked_fallback", lambda: injector.send(stacked))

    scene.cables["CD"].repair()
    scene.expect_unblocked()
    assert scene.carried("CD", "CF") == ["labelled", ""]
    assert labels == [label(scene.routers[name], prefix=NET) for name in "BCDE"]
    for tap in throughout.values():
        file = tap.save()
        assert how_carried(file) == "labelled"
        assert not said_of_economy(file)


def said_of_economy(file):
    """Notifications, and label messages with an ES element or a plain one for our two FECs."""
    payloads = [bytes.fromhex(row[0]) for row in tshark(file, LABEL_MESSAGES, "tcp.payload")]
    fecs = [bytes.fromhex(text) for text in ("000118cb0071", "000104c6130001", "000120c6130001")]
    about_ours = [payload for payload in payloads if any(fec in payload for fec in fecs)]
    return about_ours + tshark(file, "ldp.msg.type == 1", "frame.number")


def test_an_interface_that_is_shut_down_loses_its_routes_too(lab, engine):
    scene = Scene(lab, engine)
    scene.start_ping()
    ends = {scene.nodes["C"]: "toD", scene.nodes["D"]: "toC"}
    routes = {node: node.ip(f"route show dev {name}").splitlines() for node, name in ends.items()}
    for node, name in ends.items():
        node.ip(f"link set {name} down")
    for name, prefix in (("C", NET), ("D", BACK)):
        scene.routers[name].expect("es-lsps", prefix=prefix, state="blocked", detour=None)
    assert scene.carried("BC", "CF", "DE") == ["labelled", "plain", "labelled"]
    for node, name in ends.items():
        node.ip(f"link set {name} up", *(f"route add {r}" for r in routes[node] if " via " in r))
    scene.expect_unblocked()
    assert scene.carried("CD", "CF") == ["labelled", ""]


def test_a_silent_cut(lab, engine):
    scene = Scene(lab, engine, hello_interval="500ms", hello_hold="3s")
    scene.start_ping()
    taps = [scene.tap(link) for link in ("AB", "DE")]
    scene.cables["CD"].silence()
    scene.expect_blocked("CD", "hello")
    assert scene.carried("BC", "CF", "DE") == ["labelled", "plain", "labelled"]
    scene.cables["CD"].repair()
    scene.expect_unblocked()
    assert scene.carried("CD", "CF") == ["labelled", ""]
    assert not any(said_of_economy(tap.save()) for tap in taps)


def test_a_cut_at_the_ingress_and_a_second_one(lab, engine):
    scene = Scene(lab, engine, bypasses=["ABG"])
    scene.start_ping()
    taps = [scene.tap(link) for link in ("BC", "DE")]
    scene.cables["AB"].cut()
    scene.expect_blocked("AB", "carrier")
    assert scene.carried("AG", "BC", "CD") == ["plain", "labelled", "labelled"]
    assert scene.routers["A"].show("es-lsps", prefix=NET)[0]["fallback_packets"] >= 10
    scene.cables["AB"].repair()
    scene.expect_unblocked()

    for link in ("AB", "CD"):
        scene.cables[link].cut()
    for link in ("AB", "CD"):
        scene.expect_blocked(link, "carrier")
    assert scene.carried("AG", "BC", "CF", "DE") == ["plain", "labelled", "plain", "labelled"]
    for link in ("AB", "CD"):
        scene.cables[link].repair()
    scene.expect_unblocked()
    assert scene.carried("AB", "CD") == ["labelled", "labelled"]
    assert not any(said_of_economy(tap.save()) for tap in taps)


def test_a_modem_outage_and_the_longest_block(lab):
    scene = Scene(lab, economy_block_max="3s")
    c = scene.routers["C"]
    c.reload(scene.tables("C", satellite="toD"))
    c.expect("qids", owner="ldp")
    scene.start_ping()
    c.reload(scene.tables("C", table("sisap", capacity=0), satellite="toD"))
    c.expect("es-lsps", prefix=NET, state="blocked", cause="modem")
    wait_for(lambda: c.show("es-lsps", prefix=NET)[0]["fallback_packets"], "a fallback")
    wait_for(lambda: metric(c, "lsrd_es_lsp_timeouts_total"), "the block to be given up")
    c.expect_none("es-lsps", state="blocked")


@pytest.mark.parametrize("where", ["A", "D"])
def test_frr_as_a_neighbour(lab, where):
    """FRR switches no labels here, so it is the ingress, or the egress of its own address."""
    prefix = NET if where == "A" else "198.19.0.4/32"
    scene = Scene(lab, frr=where, economy=[prefix])
    beside = scene.routers["B" if where == "A" else "C"]
    taps = [scene.tap("BA"), Tap(beside.node, f"to{where}")]
    frr = Frr(scene.nodes[where], scene.figure.interfaces[where][:2]).start()
    c, b = scene.routers["C"], scene.routers["B"]
    beside.expect("neighbors", 40, lsr_id=frr.node.router_id, state="operational", economy=False)
    b.expect("es-lsps", prefix=prefix, phase="unblocked")
    for node in scene.nodes.values():  # With no LSP back to FRR, replies find their way as IP.
        node.sysctl("ipv4/conf/all/ignore_routes_with_linkdown", 1)
    pinger = Pinger(scene.nodes["A"], TARGET if where == "A" else "198.19.0.4")
    pinger.wait_for_replies(5)
    before = label(b, prefix=prefix), label(c, prefix=prefix)

    scene.cables["CD"].cut()
    c.expect("es-lsps", prefix=prefix, state="blocked", role="upstream")
    pinger.wait_for_replies(10)
    assert c.show("es-lsps", prefix=prefix)[0]["fallback_packets"] >= 10
    if where == "A":
        held = {row["prefix"]: row["remoteLabel"] for row in frr.show("binding")["bindings"]}
        assert held[prefix] == str(before[0])
    scene.cables["CD"].repair()
    c.expect("es-lsps", 60, prefix=prefix, phase="unblocked")
    pinger.wait_for_replies(10)

    assert (label(b, prefix=prefix), label(c, prefix=prefix)) == before
    file = taps[1].save()
    kinds = {
        k
        for (row,) in tshark(file, "ldp.msg.tlv.fec.type", "ldp.msg.tlv.fec.type")
        for k in row.split(",")
    }
    assert kinds == {"2"}
    assert not tshark(file, "ldp.msg.tlv.status.data == 0xc", "frame.number")  # Unknown FEC
    assert len(tshark(taps[0].save(), "ldp.msg.type == 0x200", "frame.number")) <= 2
