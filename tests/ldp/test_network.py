"""LDP among several routers."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsrd.ldp.effects import Connect, Mark, SendHello
from tests.support.config import interface, table
from tests.support.network import Network

NAMES = (("eth0",), ("eth0", "sat0"), ("sat0", "eth1"), ("eth1",))


def config(position, **ldp):
    return table("ldp", **ldp) + "".join(map(interface, NAMES[position]))


def build(net, **ldp):
    nodes = net.chain("eth0", "sat0", "eth1")
    return [node.start(config(position, **ldp)) for position, node in enumerate(nodes)]


def follow(nodes, prefix):
    """The actions that a packet meets, going by each node's FIB."""
    row = nodes[0].one("fib", table="ftn", prefix=prefix)
    actions = [row["action"]]
    for node in nodes[1:]:
        if row["out_label"] not in (3, None):
            row = node.one("fib", in_label=row["out_label"])
            assert row["prefix"] == prefix
            actions.append(row["action"])
    return actions


@pytest.mark.parametrize("control", ["independent", "ordered"])
def test_an_lsp_runs_end_to_end_and_stays(net, control):
    nodes = build(net, control=control)
    net.run(1000)
    assert follow(nodes, "198.19.0.4/32") == ["push", "swap", "pop"]
    assert follow(nodes[::-1], "198.19.0.1/32") == ["push", "swap", "pop"]
    assert sum(len(node.sent(Connect)) for node in nodes) == 3


def test_ldp_lsps_have_a_qid_of_their_own_while_they_exist(net):
    _, terminal, hub, _ = build(net)
    net.run(10)
    (queue,) = terminal.modem.queues("ldp")
    assert queue.qid != terminal.modem.queues("ip")[0].qid
    rows = terminal.show("fib", interface="sat0")
    assert {(row["bsm_id"], row["qid"]) for row in rows} == {("02:00:c6:12:02:02", queue.qid)}
    hub.kill()
    net.run(2)
    assert not terminal.modem.queues("ldp")


def test_signalling_is_af11_over_the_satellite_alone(net):
    _, terminal, hub, _ = build(net)
    net.run(10)
    assert [effect.dscp for effect in terminal.sent(Connect) + terminal.sent(Mark)] == [48, 10]
    assert [effect.dscp for effect in hub.sent(Connect) + hub.sent(Mark)] == [10, 48]


def test_a_silent_cut_is_noticed_and_mended(net):
    nodes = build(net)
    net.run(10)
    net.wires[1].silent = True
    net.until(lambda: len(nodes[1].show("neighbors")) == 1, within=15)
    net.run(20)
    net.wires[1].silent = False
    net.run(10)
    assert follow(nodes, "198.19.0.4/32") == ["push", "swap", "pop"]


def test_reloading_the_same_file_sends_nothing(net):
    terminal = build(net)[1]
    net.run(11)
    before = len(terminal.effects)
    terminal.reload(config(1))
    net.run(0.1)
    assert terminal.effects[before:] == []


def test_reloaded_timers_and_transport_address_take_effect(net):
    west, terminal, *_ = build(net)
    net.run(10)
    west.reload(config(0, keepalive_hold="30s", hello_interval="1s"))
    before = len(west.sent(SendHello))
    net.run(10)
    assert terminal.one("neighbors", lsr_id=west.router_id)["keepalive_hold_s"] == 3 * 30
    assert len(west.sent(SendHello)) - before >= 10
    west.reload(config(0, transport_address="198.18.1.1"))
    net.run(40)
    row = terminal.one("neighbors", lsr_id=west.router_id)
    assert (row["state"], row["transport_address"]) == ("operational", "198.18.1.1")


NODE = st.integers(0, 3)
CONTROL = st.sampled_from(["independent", "ordered"])
EVENTS = st.one_of(
    st.tuples(st.just("route"), NODE, st.integers(0, 3), st.booleans()),
    st.tuples(st.just("restart"), NODE, CONTROL),
    st.tuples(st.just("reload"), NODE, CONTROL),
    st.tuples(st.just("flap"), NODE),
    st.tuples(st.just("wait"), NODE, st.sampled_from([0, 0.001, 0.3, 2, 20])),
)


@settings(max_examples=settings().max_examples // 2)
@given(st.lists(EVENTS, max_size=25))
def test_any_history_converges_and_leaks_no_label(events):
    net = Network()
    nodes = build(net)
    net.run(5)
    for kind, position, *details in events:
        node = nodes[position]
        if kind == "route" and position < 3:
            gateway = [f"198.18.{position + 1}.2"] if details[1] else []
            node.route(f"203.0.113.{details[0]}/32", *gateway)
        elif kind == "restart":
            node.kill()
            node.start(config(position, control=details[0]))
        elif kind == "reload":
            node.reload(config(position, control=details[0]))
        elif kind == "flap":
            node.change_interface(NAMES[position][0], up=False)
            node.change_interface(NAMES[position][0], up=True)
        elif kind == "wait":
            net.run(details[0])
    net.run(150)
    assert follow(nodes, "198.19.0.4/32") == ["push", "swap", "pop"]
    for node in nodes:
        local = {row["prefix"]: row["local_label"] for row in node.show("bindings")}
        local = {prefix: label for prefix, label in local.items() if label is not None}
        real = {label for label in local.values() if label != 3}
        assert set(node.router.fib.ilm) == real
        assert node.router.labels.used == len(real)
        for other in nodes:
            if other.show("neighbors", lsr_id=node.router_id):
                learned = other.show("bindings", peer=node.router_id)
                expected = local
                if {node, other} == set(nodes[1:3]):  # On demand: only what is routed that way.
                    routed = [
                        row["prefix"]
                        for row in other.show("routes", interface="sat0")
                        if row["next_hop"]
                    ]
                    expected = {prefix: local[prefix] for prefix in routed if prefix in local}
                assert {row["prefix"]: row["remote_label"] for row in learned} == expected
    assert [len(node.modem.queues("ldp")) for node in nodes[1:3]] == [1, 1]
