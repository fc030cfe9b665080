"""Real packets through each backend that queues them.

source --- terminal ~~satellite~~ hub --- east
"""

from contextlib import ExitStack
from types import SimpleNamespace

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.sky import Sky
from tests.conftest import run_lab
from tests.support.captures import Tap, tshark
from tests.support.config import aggregate, interface, table, tunnel
from tests.support.flows import PACKET, Flow
from tests.support.traffic import ping, reaches, transfer
from tests.support.trio import metric

CAPACITY, RESERVED, EF_RATE = 2_000_000, 1_000_000, 200_000
IN_TUNNEL, BY_LDP, EAST = "192.0.2.1", "203.0.113.1", "198.19.0.4"
AF11, EF = 10, 46
WINDOW = 2


def build(lab, backend, engine, encapsulation):
    source, terminal, hub, east = map(lab.node, ("source", "terminal", "hub", "east"))
    lab.chain([source, terminal], [("e", "w")])
    sisap = table("sisap", backend=backend, capacity=f"{CAPACITY}bps", measure_period=WINDOW)
    if backend == "remote":
        sky = Sky(lab, "--capacity", f"{CAPACITY}bps", "--delay", "20ms").start()
        near, far = sky.attach(terminal), sky.attach(hub)
        sisap += sky.tables
    else:
        near, far = lab.link(terminal, "sat0", hub, "sat0")
    lab.chain([hub, east], [("e", "w")])
    east.ip(*(f"address add {address}/32 dev lo" for address in (IN_TUNNEL, BY_LDP)))
    source.route(["default"], "198.18.1.2")
    terminal.route([hub, east, "203.0.113.0/24", "198.18.3.0/24"], far)
    hub.route([terminal, source], near)
    hub.route(["192.0.2.0/24", "203.0.113.0/24"], "198.18.3.2")
    east.route(["default"], "198.18.3.1")
    timers = table("ldp", hello_interval="500ms", hello_hold="3s", keepalive_hold="3s")
    timers += table("rsvp", refresh="1s", retry="500ms") + table("forwarding", engine=engine)
    modem = sisap + aggregate("ef", rate=f"{EF_RATE}bps", slack="20ms")
    modem += interface("sat0", encapsulation=encapsulation)
    classes = {"diffserv": "af1"} if encapsulation == "udp" else {}
    video = tunnel(to=EAST, bandwidth=f"{RESERVED}bps", prefixes=["192.0.2.0/24"], **classes)
    if classes:
        video += aggregate("af1", rate="100k")
    routers = [
        Lsrd(terminal, timers + modem + video),
        Lsrd(hub, timers + modem + interface("e")),
        Lsrd(east, timers + interface("w")),
    ]
    for router in routers:
        router.launch()
    for router in routers:
        router.wait_ready()
    routers[0].expect("lsps", state="up")
    wait_for(lambda: any(row["qid"] for row in routers[0].show("fib", prefix=f"{EAST}/32")), "LDP")
    routers[1].expect("bindings", prefix=f"{EAST}/32", in_use=True)
    wait_for(lambda: reaches(source, BY_LDP, "-I", source.router_id), "the LSPs to carry packets")
    return SimpleNamespace(source=source, terminal=routers[0], hub=routers[1], east=east)


def module_lab(*cases):
    @pytest.fixture(scope="module", params=cases, ids="-".join)
    def fixture(request):
        for lab in run_lab():
            yield build(lab, *request.param)

    return fixture


sky_lab = module_lab(
    ("htb", "ebpf", "mpls"),
    ("htb", "userspace", "mpls"),
    ("remote", "ebpf", "mpls"),
    ("remote", "userspace", "mpls"),
)
ip_only_lab = module_lab(("htb", "ebpf", "udp"), ("remote", "userspace", "udp"))


def overload(net, *flows):
    """Each flow's rate at its receiver, and each queue's row, while all are running."""
    setups = [
        metric(r, "lsrd_messages_total", type="initialization") for r in (net.terminal, net.hub)
    ]
    (lsp,) = net.terminal.show("lsps")
    with ExitStack() as stack:
        running = [stack.enter_context(Flow(net.source, *flow)) for flow in flows]
        running[0].wait(2 * WINDOW + 1)
        queues = {row["ip_queue_label"]: row for row in net.terminal.show("qids")}
        rates = [flow.rate(2 * WINDOW) for flow in running]
    assert net.terminal.show("lsps", state="up", lsp_id=lsp["lsp_id"], qids=lsp["qids"])
    for router, before in zip((net.terminal, net.hub), setups, strict=True):
        assert metric(router, "lsrd_messages_total", type="initialization") == before
        assert all(row["state"] == "operational" for row in router.show("neighbors"))
    return rates, queues


def test_reservations_and_signalling_outlast_twice_the_capacity(sky_lab):
    net, hub = sky_lab, sky_lab.hub.node
    (video, voice, labelled, plain), queues = overload(
        net,
        (net.east, IN_TUNNEL, RESERVED),
        (net.east, BY_LDP, EF_RATE, EF),
        (net.east, BY_LDP, CAPACITY),
        (hub, hub.router_id, CAPACITY, AF11),  # Signalling's DSCP, which must not get it in there.
    )
    assert video >= 0.95 * RESERVED and voice >= 0.95 * EF_RATE
    assert video + voice + labelled + plain == pytest.approx(CAPACITY, rel=0.08)
    for label, received in (("rsvp", video), ("ef", voice), ("ldp", labelled), ("ip", plain)):
        assert queues[label]["measured_bps"] == pytest.approx(received, rel=0.05), label
    assert 0 < queues["signalling"]["measured_bps"] < 64_000
    full = queues["ldp"]
    assert full["queued_octets"] > 20 * PACKET
    assert full["measured_slack_s"] == pytest.approx(
        8 * full["queued_octets"] / full["measured_bps"], 1e-3
    )
    qid = str(queues["rsvp"]["qid"])
    assert metric(net.terminal, "lsrd_qid_lsp_info", qid=qid, name="video") == 1
    assert metric(net.terminal, "lsrd_qid_sent_bytes_total", qid=qid) > RESERVED / 8


def test_the_bsm_id_is_the_mac_address_and_tcp_gets_through(sky_lab):
    link = sky_lab.hub.node.ip("link show sat0")
    assert sky_lab.terminal.expect("qids", owner="video")["destination"] in link
    assert transfer(sky_lab.east, sky_lab.source, sky_lab.source.router_id, 100_000)


def test_scenario_b_sorts_by_the_outer_dscp(ip_only_lab):
    net = ip_only_lab
    tap = Tap(net.hub.node, "sat0")
    (video, voice, _), queues = overload(
        net,
        (net.east, IN_TUNNEL, 0.9 * RESERVED),
        (net.east, BY_LDP, 0.9 * EF_RATE, EF),
        (net.east, BY_LDP, 2 * CAPACITY),
    )
    assert set(queues) == {"signalling", "ip", "ef", "af1"}
    assert queues["af1"]["rate_bps"] == RESERVED
    assert video >= 0.95 * 0.9 * RESERVED and voice >= 0.95 * 0.9 * EF_RATE
    assert queues["af1"]["measured_bps"] == pytest.approx(video * (PACKET + 32) / PACKET, rel=0.05)
    assert queues["af1"]["qid"] in net.terminal.show("lsps")[0]["qids"]

    file = tap.save()
    assert not tshark(file, "eth.type == 0x8847 || _ws.malformed", "frame.number")
    fields = ("ip.dst", "ip.dsfield.dscp", "mpls.exp")
    rows = tshark(file, "udp.dstport == 6635 && udp.srcport >= 49152 && mpls && !icmp", *fields)
    assert {tuple(row) for row in rows if row[0].endswith((IN_TUNNEL, BY_LDP))} == {
        (f"198.18.2.2,{IN_TUNNEL}", "10,0", "1"),
        (f"198.18.2.2,{BY_LDP}", "46,46", "5"),
        (f"198.18.2.2,{BY_LDP}", "0,0", "0"),
    }


def test_scenario_b_leaves_room_for_its_headers(ip_only_lab):
    source = ip_only_lab.source
    sized = ("-I", source.router_id, "-M", "do", "-s")
    wait_for(lambda: reaches(source, IN_TUNNEL, *sized, 1500 - 32 - 28), "a full-sized packet")
    assert "1468" in ping(source, IN_TUNNEL, *sized, 1500 - 32 - 27, count=1)
