"""ES-LSPs on the draft's figure, in virtual time: A-B-C-D-E, with F, an IP router, beside C-D."""

from collections import Counter

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsrd.ldp.effects import Write
from lsrd.wire.address import format_prefix
from lsrd.wire.ldp.codes import MessageType
from lsrd.wire.ldp.fec import EconomyFec
from lsrd.wire.ldp.message import take_pdu
from lsrd.wire.ldp.tlv import Fec
from tests.support.config import interface, table
from tests.support.network import Network

ECONOMY, ORDINARY = "203.0.113.0/24", "192.0.2.0/24"
F = "198.18.9.2"


class Figure:
    def __init__(self, net, configured="ABCDE", link="cd", **ldp):
        self.net, self.ldp, self.link = net, {"control": "ordered"} | ldp, link
        self.nodes = dict(zip("ABCDE", net.chain("ab", "bc", link, "de"), strict=True))
        self.a, self.b, self.c, self.d, self.e = self.nodes.values()
        self.c.attach("cf", "198.18.9.1")
        self.e.attach("lan", "198.18.5.1")
        for number, node in enumerate(self.nodes.values(), 1):
            for prefix in (ECONOMY, ORDINARY):
                node.route(prefix, f"198.18.{number}.2", backup=F if node is self.c else None)
        for name, node in self.nodes.items():
            node.start(self.config(name, name in configured))
        net.run(15)
        self.mark()

    def config(self, name, economy, without=None):
        names = [i.name for i in self.nodes[name].interfaces.values()]
        links = [interface(n) for n in names if n not in ("lo", "lan", without)]
        return table("ldp", economy=["203.0.0.0/16"] * economy, **self.ldp) + "".join(links)

    def mark(self):
        self._marks = {name: len(node.effects) for name, node in self.nodes.items()}
        self.labels_before = self.labels()

    def carrier(self, up, left="C", right="D", link=None, wait=0.1):
        wire = self.nodes[left].wires[self.nodes[left].index(link or self.link)]
        wire.silent = not up
        for name in (left, right):
            self.nodes[name].change_interface(link or self.link, up=up)
        self.net.run(wait)

    def said(self, prefix):
        """(router, message) for all that was said of `prefix` since the mark, notifications too."""
        found = []
        for name, node in self.nodes.items():
            for _, effect in node.effects[self._marks[name] :]:
                if isinstance(effect, Write) and effect.connection in node.streams:
                    stream = bytearray(effect.data)
                    pdus = list(iter(lambda stream=stream: take_pdu(stream), None))
                    for message in (frame.decode() for pdu in pdus for frame in pdu.frames()):
                        element = message.find(Fec) and message.find(Fec).elements[0]
                        about = element.prefix if isinstance(element, EconomyFec) else element
                        notifies = message.kind == MessageType.NOTIFICATION
                        if notifies or (about and format_prefix(about) == prefix):
                            to = node.streams[effect.connection].other.node
                            end = next(n for n, other in self.nodes.items() if other is to)
                            found.append((name + end, MessageType(message.kind).name))
        return found

    def said_elsewhere(self):
        return [said for said in self.said(ECONOMY) if said[0] not in ("CD", "DC")]

    def labels(self):
        running = [node for node in self.nodes.values() if node.router]
        rows = [node.show("bindings", prefix=ECONOMY) for node in running]
        return [found[0]["local_label"] if found else None for found in rows]

    def states(self):
        """A letter for each router: unblocked, blocked, or not economy."""
        rows = [node.show("es-lsps", prefix=ECONOMY) for node in self.nodes.values()]
        return "".join(found[0]["state"][0] if found else "-" for found in rows)

    def row(self, name, *keys):
        row = self.nodes[name].one("es-lsps", prefix=ECONOMY)
        return tuple(row[key] for key in keys)

    def action(self, name="C"):
        row = self.nodes[name].one("fib", table="ilm", prefix=ECONOMY)
        return row["action"], row["next_hop"]


@pytest.mark.parametrize("control", ["independent", "ordered"])
@pytest.mark.parametrize("configured", ["A", "C", "E", "AE", "ABCDE"])
def test_the_class_spreads_along_the_lsp_and_goes_with_its_source(net, configured, control):
    figure = Figure(net, configured, control=control)
    assert figure.states() == "uuuuu"
    assert not figure.c.show("es-lsps", prefix=ORDINARY)
    for name in configured:
        figure.nodes[name].reload(figure.config(name, False))
    net.run(5)
    assert figure.states() == "-----" and figure.labels() == figure.labels_before


@pytest.mark.parametrize("control", ["independent", "ordered"])
@pytest.mark.parametrize("configured", ["A", "E", "ABCDE"])
def test_a_cut_blocks_its_two_ends_and_nobody_else_hears(net, configured, control):
    figure = Figure(net, configured, control=control)
    figure.carrier(False, wait=100)
    assert figure.states() == "uubbu" and figure.action() == ("fallback", F)
    assert figure.row("C", "role", "cause", "blocked_s") == ("upstream", "carrier", 100)
    assert figure.row("D", "role", "cause", "peer") == ("downstream", "carrier", "198.19.0.3")
    figure.carrier(True, wait=5)
    assert figure.states() == "uuuuu" and figure.action() == ("swap", "198.18.3.2")
    net.run(1000)
    assert figure.states() == "uuuuu"
    assert figure.said_elsewhere() == [] and figure.labels() == figure.labels_before


def test_the_switch_is_thrown_before_any_fec_is_looked_at(net):
    figure = Figure(net)
    figure.c.change_interface("cd", up=False)
    assert figure.action() == ("fallback", F)


def test_an_ordinary_lsp_on_the_same_link_is_withdrawn(net):
    figure = Figure(net)
    figure.carrier(False, wait=1)
    assert {("CB", "LABEL_WITHDRAW"), ("BA", "LABEL_WITHDRAW")} <= set(figure.said(ORDINARY))


def test_a_silent_cut_is_noticed_by_hellos_and_avoided(net):
    figure = Figure(net)
    net.wires[2].silent = True
    net.run(15)
    assert figure.row("C", "cause") == figure.row("D", "cause") == ("hello",)
    assert figure.action() == ("fallback", F)
    net.wires[2].silent = False
    net.run(10)
    assert figure.states() == "uuuuu" and figure.said_elsewhere() == []


def test_a_lost_session_sends_ip_over_the_same_link_until_hellos_stop(net):
    figure = Figure(net)
    figure.d.kill()
    net.run(1)
    assert figure.row("C", "cause") == ("session",) and figure.action() == (
        "fallback",
        "198.18.3.2",
    )
    net.run(15)
    assert figure.row("C", "cause") == ("hello",) and figure.action() == ("fallback", F)
    figure.d.start(figure.config("D", True))
    net.run(10)
    assert figure.states() == "uuuuu"
    assert not [said for said in figure.said(ECONOMY) if said[0] in ("CB", "BA")]


@pytest.mark.parametrize("trouble", ["fade", "restart"])
def test_the_modem_may_be_the_one_to_notice(net, trouble):
    figure = Figure(net, link="sat0")
    figure.c.modem.fade(0) if trouble == "fade" else figure.c.modem.restart()
    net.run(0.1)
    assert figure.row("C", "state", "cause") == ("blocked", "modem")
    assert figure.action() == ("fallback", F)
    figure.c.modem.fade(10_000_000)
    net.run(3)
    assert figure.states() == "uuuuu" and figure.said(ECONOMY) == []
    assert figure.c.one("fib", table="ilm", prefix=ECONOMY)["qid"]


def test_an_igp_that_is_quicker_than_hellos_causes_no_withdraw(net):
    figure = Figure(net)
    net.wires[2].silent = True
    net.run(2)
    figure.c.route(ECONOMY, F)
    assert figure.row("C", "state", "phase", "cause") == ("blocked", "suspect", "route")
    net.run(15)
    assert figure.row("C", "phase", "cause") == ("blocked", "hello")
    net.wires[2].silent = False
    net.run(10)
    assert figure.row("C", "state") == ("blocked",)  # The route still leads to F.
    figure.c.route(ECONOMY, "198.18.3.2")
    assert figure.states() == "uuuuu" and figure.said_elsewhere() == []


def test_a_route_that_goes_while_the_link_is_well_is_withdrawn_at_the_next_hello(net):
    figure = Figure(net)
    figure.c.route(ECONOMY)
    net.run(5.1)
    assert ("CB", "LABEL_WITHDRAW") in figure.said(ECONOMY) and figure.states()[2] == "-"


def test_a_withdraw_from_downstream_is_no_failure(net):
    figure = Figure(net)
    figure.e.route(ECONOMY)
    net.run(0.1)
    assert figure.labels() == [None] * 5 and "b" not in figure.states()


def test_with_no_route_left_the_label_is_still_kept(net):
    figure = Figure(net)
    figure.carrier(False)
    figure.c.route(ECONOMY)
    net.run(100)
    assert figure.states() == "uubbu" and figure.said_elsewhere() == []


def test_a_shorter_route_serves_as_the_detour(net):
    figure = Figure(net)
    figure.c.route(ECONOMY, "198.18.3.2")
    figure.carrier(False)
    assert figure.row("C", "detour") == (None,)
    for prefix, gateway in (("0.0.0.0/0", F), ("0.0.0.0/0", "198.18.9.3"), ("203.0.0.0/16", F)):
        figure.c.route(prefix, gateway)
        net.run(1)
        assert figure.row("C", "detour") == (gateway,)


def test_a_block_has_a_longest_time(net):
    figure = Figure(net, "A", economy_block_max="1min")
    figure.carrier(False, wait=59)
    assert figure.said_elsewhere() == []
    net.run(2)
    assert {("CB", "LABEL_WITHDRAW"), ("BA", "LABEL_WITHDRAW")} <= set(figure.said(ECONOMY))
    assert "b" not in figure.states() and figure.states()[3:] == "--"
    figure.carrier(True, wait=5)
    assert figure.states() == "uuuuu" and figure.action()[0] == "swap"


def test_a_flapping_link_waits_longer_each_time_and_is_forgiven(net):
    figure = Figure(net, economy_damping="10s")

    def flap():
        started = net.now
        figure.carrier(False)
        figure.carrier(True, wait=3)
        phase = figure.row("C", "phase", "detour"), figure.row("D", "phase")
        net.until(lambda: figure.states() == "uuuuu", within=100)
        return round(net.now - started), phase

    assert flap() == (3, (("unblocked", F), ("unblocked",)))
    assert [flap() for _ in range(5)] == [
        (wait, (("damped", F), ("damped",))) for wait in (10, 20, 40, 60, 60)
    ]
    net.run(120)
    assert flap()[0] == 3 and figure.said_elsewhere() == []


def test_two_cuts_at_once(net):
    figure = Figure(net, "A")
    figure.carrier(False, "A", "B", "ab")
    figure.carrier(False, wait=30)
    assert figure.states() == "bbbbu"
    figure.carrier(True, wait=5)
    assert figure.states() == "bbuuu"
    figure.carrier(True, "A", "B", "ab", wait=5)
    assert figure.states() == "uuuuu" and figure.labels() == figure.labels_before
    assert not [said for said in figure.said(ECONOMY) if said[0] in ("BC", "CB", "DE", "ED")]


@pytest.mark.parametrize("while_blocked", [False, True])
def test_taking_ldp_off_a_link_is_no_failure(net, while_blocked):
    figure = Figure(net, control="independent")
    figure.carrier(not while_blocked)
    figure.c.reload(figure.config("C", True, without="cd"))
    net.run(1)
    assert figure.row("C", "state") == ("unblocked",) and figure.action()[0] == "pop"


def test_a_reload_can_end_a_block(net):
    figure = Figure(net, "C")
    figure.carrier(False)
    figure.ldp["economy_block_max"] = "5s"
    figure.c.reload(figure.config("C", True))
    net.run(5)
    assert figure.row("C", "state") == ("unblocked",)


def test_a_reload_can_lengthen_a_block(net):
    figure = Figure(net, "A")
    figure.carrier(False)
    figure.ldp["economy_block_max"] = "1h"
    for name in "CD":
        figure.nodes[name].reload(figure.config(name, False))
    net.run(3000)
    assert figure.states() == "uubbu" and figure.said_elsewhere() == []


@pytest.mark.parametrize("routed", [True, False])
def test_a_fec_that_is_no_longer_economy_is_no_longer_blocked(net, routed):
    figure = Figure(net, "C")
    figure.carrier(False)
    if not routed:
        figure.c.route(ECONOMY)
    figure.c.reload(figure.config("C", False))
    net.run(1)
    assert figure.states()[2] == "-" and ("CB", "LABEL_WITHDRAW") in figure.said(ECONOMY)


def test_an_outage_after_a_lost_session_is_avoided(net):
    figure = Figure(net, link="sat0")
    figure.d.kill()
    net.run(1)
    figure.c.modem.fade(0)
    net.run(0.1)
    assert figure.row("C", "cause", "detour") == ("modem", F)


def test_a_restarted_next_hop_has_time_to_learn_the_class(net):
    figure = Figure(net, "E", control="independent")
    figure.d.kill()
    net.wires[3].silent = True
    figure.d.start(figure.config("D", False))
    net.run(4)
    assert figure.row("C", "phase") == ("unblocked",)
    net.wires[3].silent = False
    net.run(60)
    assert figure.states() == "uuuuu"
    assert not [said for said in figure.said(ECONOMY) if said[0] in ("CB", "BA")]


def with_ldp_bypass(net, **options):
    """G, an LDP router between C and E, is C's second choice, and F its third."""
    figure = Figure(net, "A", **options)
    figure.nodes["G"] = g = net.node()
    net.wires.append(None)  # 198.18.5.0/24 is E's LAN.
    _, figure.via_g = net.link(figure.c, "cg", g, "cg")
    g.route(ECONOMY, net.link(g, "ge", figure.e, "ge")[1])
    figure.c.route(ECONOMY, "198.18.3.2", backup=[figure.via_g, F])
    g.start(figure.config("G", False))
    for name in "CE":
        figure.nodes[name].reload(figure.config(name, False))
    net.run(15)
    figure.mark()
    return figure


def test_a_route_that_returns_before_its_session_causes_no_withdraw(net):
    figure = with_ldp_bypass(net)
    figure.carrier(False, wait=20)
    assert figure.action() == ("swap", figure.via_g)
    for name in "CD":
        figure.nodes[name].change_interface("cd", up=True)
    net.run(12)
    net.wires[2].silent = False
    net.run(10)
    assert figure.action() == ("swap", "198.18.3.2") and figure.labels() == figure.labels_before
    figure.mark()
    net.run(1000)
    assert figure.said(ECONOMY) == []


@pytest.mark.parametrize("silently", [True, False])
def test_a_detour_avoids_every_link_that_has_failed(net, silently):
    figure = with_ldp_bypass(net)
    for right, link in (("D", "cd"), ("G", "cg")):
        if silently:
            figure.c.wires[figure.c.index(link)].silent = True
            net.run(17)
        else:
            figure.carrier(False, "C", right, link)
    assert figure.row("C", "state", "detour") == ("blocked", F)


def test_sessions_between_capable_peers_keep_alive_less_often(net):
    figure = Figure(net, keepalive_hold="30s", economy_keepalive_hold="5min")
    before = figure.a.router.context.messages["ldp", "out", "keepalive"]
    net.run(1000)
    assert figure.a.one("neighbors")["keepalive_hold_s"] == 300
    assert figure.a.router.context.messages["ldp", "out", "keepalive"] - before == 10


NAME = st.sampled_from("ABCDE")
LINKS = [("A", "B", "ab"), ("B", "C", "bc"), ("C", "D", "sat0"), ("D", "E", "de")]
EVENTS = st.one_of(
    st.tuples(st.just("carrier"), st.sampled_from(LINKS), st.booleans()),
    st.tuples(st.just("restart"), NAME, st.booleans()),
    st.tuples(st.just("reload"), NAME, st.booleans()),
    st.tuples(st.just("route"), NAME, st.booleans()),
    st.tuples(st.just("fade"), st.sampled_from("CD"), st.booleans()),
    st.tuples(st.just("wait"), NAME, st.sampled_from([0, 0.001, 0.3, 3, 20, 70])),
)


@settings(max_examples=settings().max_examples // 2)
@given(st.lists(EVENTS, max_size=25), st.sampled_from(["independent", "ordered"]))
def test_any_history_converges_and_leaves_nothing(events, control):
    net = Network()
    figure = Figure(net, "A", "sat0", economy_block_max="1min", control=control)
    configured = Counter("A")

    def set_route(name, present):
        gateway = f"198.18.{'ABCDE'.index(name) + 1}.2"
        figure.nodes[name].route(ECONOMY, *[gateway] * present)

    for kind, name, value in events:
        if kind == "carrier":
            figure.carrier(value, *name, wait=0)
        elif kind in ("restart", "reload"):
            node, configured[name] = figure.nodes[name], value
            if kind == "restart":
                node.kill()
            (node.start if kind == "restart" else node.reload)(figure.config(name, value))
        elif kind == "route":
            set_route(name, value)
        elif kind == "fade":
            figure.nodes[name].modem.fade(10_000_000 * value)
        else:
            net.run(value)
    for link in LINKS:
        figure.carrier(True, *link)
    for name in "ABCDE":
        set_route(name, True)
    for node in (figure.c, figure.d):
        node.modem.fade(10_000_000)
    net.run(700)
    assert figure.states() == ("uuuuu" if +configured else "-----")
    assert [figure.action(name)[0] for name in "ABCDE"] == ["swap"] * 4 + ["pop"]
    for name in "ABCDE":
        figure.nodes[name].reload(figure.config(name, False))
    net.run(5)
    for node in figure.nodes.values():
        economy = node.router.ldp.distribution.economy
        assert not economy.lsps and node.router.labels.used == len(node.router.fib.ilm)
        assert all(span.up and not span.leaving for span in economy.spans)
