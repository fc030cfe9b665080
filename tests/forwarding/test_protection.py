"""Fast reroute, packet 1+1 and LSP ping with real packets, on each engine.

source --- head ---- upper ---- tail --- sink
              \\~~~~~ lower ----'            the lower link is a satellite's, of 300 ms
"""

import json
from types import SimpleNamespace

import pytest

from lsrd.lab.cable import Cable
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.sky import Sky
from tests.conftest import run_lab
from tests.support.captures import Tap, tshark
from tests.support.commands import lsrd
from tests.support.config import interface, table, tunnel
from tests.support.flows import Numbered
from tests.support.traffic import transfer
from tests.support.trio import metric

TAIL, SINK = "198.19.0.5", "198.19.0.6"


def build(lab, engine):
    names = ("source", "head", "upper", "lower", "tail", "sink")
    source, head, upper, lower, tail, sink = map(lab.node, names)
    lab.link(source, "e", head, "w")
    first, second = Cable(head, "upper", upper, "w"), Cable(upper, "e", tail, "upper")
    sky = Sky(lab).start()
    near, far = sky.attach(head), sky.attach(lower)
    third = Cable(lower, "e", tail, "lower")
    source.route(["default"], "198.18.1.2")
    sink.route(["default"], lab.link(tail, "e", sink, "w")[0])
    head.route([upper, tail, sink], "198.18.2.2")
    head.route([source], "198.18.1.1")
    upper.route([tail, sink], "198.18.3.2")
    upper.route([head, source, "198.18.1.0/24"], "198.18.2.1")
    lower.route([tail, upper], "198.18.5.2")
    lower.route([head], near)
    tail.route([head, upper, source, "198.18.1.0/24"], "198.18.3.1")
    tail.route([sink], "198.18.6.2")
    common = table("forwarding", engine=engine) + table("rsvp", retry="300ms", retry_max="1s")
    modem = table("sisap", backend="remote") + sky.tables + interface("sat0", ldp=False)
    files = {
        head: common + modem + interface("upper"),
        upper: common + interface("w") + interface("e"),
        lower: common + modem + interface("e", ldp=False),
        tail: common + interface("upper") + interface("lower", ldp=False),
    }
    routers = {node.name: Lsrd(node, file) for node, file in files.items()}
    for router in routers.values():
        router.launch()
    for router in routers.values():
        router.wait_ready()
    paths = {"path": ["198.18.2.2", "198.18.3.2"], "backup_path": [far, "198.18.5.2"]}
    cables = {"first": first, "second": second, "third": third}
    return SimpleNamespace(source=source, sink=sink, file=files[head], **paths, **cables, **routers)


@pytest.fixture(scope="module", params=["ebpf", "userspace"])
def square_lab(request):
    for lab in run_lab():
        yield build(lab, request.param)


def expect_up(net, count):
    wait_for(lambda: len(net.head.show("lsps", state="up")) == count, f"{count} LSPs")


def signal(net, **keys):
    net.head.reload(net.file)
    more = keys.pop("more", "")
    net.head.reload(
        net.file + more + tunnel("t", TAIL, "1M", prefixes=[SINK], path=net.path, **keys)
    )


@pytest.mark.parametrize("selector", ["lossless", "in-order"])
def test_one_plus_one_through_a_cut_of_each_path(square_lab, selector):
    net = square_lab
    signal(net, protection="1+1", backup_path=net.backup_path, selector=selector)
    expect_up(net, 2)
    with Numbered(net.source, net.sink, SINK) as flow:
        flow.flow()
        for cable in (net.third, net.second):
            cable.cut()
            expect_up(net, 1)
            flow.flow()
            cable.repair()
            expect_up(net, 2)
            flow.flow()
        lost, doubled = flow.faults()
    # In order, what the satellite still carries is passed over once the quicker path is back.
    assert not doubled and len(lost) <= (0 if selector == "lossless" else 70)
    assert metric(net.tail, "lsrd_dropped_packets_total", reason="duplicate") > 200
    assert lsrd("ping", "t", "-c", "1", "--socket", net.head.socket).returncode == 0


def test_one_plus_one_carries_tcp_and_outlives_a_restart_of_the_tail(square_lab):
    net = square_lab
    signal(net, protection="1+1", backup_path=net.backup_path)
    expect_up(net, 2)
    assert transfer(net.source, net.sink, SINK)
    net.tail.stop()
    expect_up(net, 0)
    net.tail.start()
    expect_up(net, 2)
    with Numbered(net.source, net.sink, SINK) as flow:
        assert flow.faults() == ([], [])


def test_fast_reroute_round_a_router(square_lab):
    net = square_lab
    bypass = tunnel("round", TAIL, 0, path=net.backup_path, protects="upper")
    signal(net, protection="fast-reroute", more=bypass)
    lsp_id = net.head.expect("lsps", name="t", protection="node")["lsp_id"]
    with Numbered(net.source, net.sink, SINK) as flow:
        flow.flow(10)
        net.first.cut()
        net.tail.expect("lsps", name="t", protection="merged", lsp_id=lsp_id)
        flow.flow()
        lost, _ = flow.faults()
        net.first.repair()
        net.head.expect("lsps", name="t", protection="node")
        assert flow.faults() == (lost, []) and len(lost) < 250
    assert metric(net.head, "lsrd_rsvp_repairs_total") == 1


def test_ping_and_trace(square_lab):
    net = square_lab
    signal(net)
    expect_up(net, 1)
    net.head.expect("bindings", prefix=f"{SINK}/32", in_use=True)
    net.upper.expect("fib", prefix=f"{SINK}/32", action="swap")
    tap = Tap(net.upper.node, "w")

    def run(*words):
        result = lsrd(*words, "--socket", net.head.socket)
        return result.returncode, result.stdout + result.stderr

    for target in ("t", f"{TAIL}/32", SINK):
        code, text = run("trace", target, "--json")
        hops = [(row["from"], row["code"], row["next_hop"]) for row in json.loads(text)]
        assert (code, hops) == (0, [("198.18.2.2", 8, "198.18.3.2"), ("198.18.3.2", 3, None)])
        assert run("ping", target, "-c", "2")[1].endswith("2 of 2 reached the egress\n")
    file = tap.save()
    assert len(tshark(file, "mpls-echo", "frame.number")) == 24
    assert not tshark(
        file, "mpls-echo && (_ws.malformed || _ws.expert.severity > 0x400000)", "ip.id"
    )
    assert run("ping", "192.0.2.0/24") == (
        1,
        "lsrd: no next hop has given a label for 192.0.2.0/24; see `lsrd show bindings`\n",
    )
    net.second.silence()
    code, text = run("trace", "t", "--timeout", "0.2")
    net.second.repair()
    assert code == 1 and "label switched" in text and text.count("no reply") == 3
