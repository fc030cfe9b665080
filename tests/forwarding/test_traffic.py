"""Real packets over LSPs, on each engine.

    source --- r1 --- r2 ~~satellite~~ r3 --- r4 --- sink

Only r4 has a route to the tunnels' prefixes, so nothing but an LSP can carry them there.
"""

import socket
from types import SimpleNamespace

import pytest
from scapy.layers.inet import ICMP, IP, UDP, defragment
from scapy.layers.l2 import Ether

from lsrd.lab.lab import Lab, wait_for
from lsrd.lab.lsrd import Lsrd
from tests.conftest import run_lab
from tests.support.captures import Tap
from tests.support.config import interface, table, tunnel
from tests.support.traffic import (
    expect_drop,
    label,
    labelled,
    mac,
    ping,
    reaches,
    stack_of,
    traceroute,
    transfer,
)
from tests.support.trio import metric

LDP, TUNNEL, STACKED = "203.0.113.1", "192.0.2.1", "192.0.2.129"
SPECIAL = "198.18.1.77"
TAIL = "198.19.0.5"
DEPTHS = [(LDP, 1), (TUNNEL, 1), (STACKED, 2)]
TUNNELS = (
    tunnel("plain", TAIL, prefixes=["192.0.2.0/25"])
    + tunnel("stacked", TAIL, prefixes=["192.0.2.128/25"], inner_labels=[0])
    + tunnel("voice", TAIL, prefixes=["203.0.113.0/25", "198.51.100.0/24"], dscp=["EF"])
    + tunnel("special", TAIL, prefixes=["203.0.113.0/25"], sources=["198.18.1.64/26"])
)


def build(lab: Lab, engine):
    source, *routers, sink = nodes = [
        lab.node(n) for n in ("source", "r1", "r2", "r3", "r4", "sink")
    ]
    links = [("e", "w"), ("e", "w"), ("sat0", "sat0"), ("e", "w"), ("e", "w")]
    lab.chain(nodes, links)
    source.ip("route add default via 198.18.1.2", f"address add {SPECIAL}/24 dev e")
    sink.ip("route add default via 198.18.5.1")
    sink.ip(*(f"address add {a}/32 dev lo" for a in (LDP, TUNNEL, STACKED)))
    for number, node in enumerate(routers, 2):
        node.ip(f"route add 203.0.113.0/24 via 198.18.{number}.2")
        if number > 2:
            node.ip(f"route add 198.18.1.0/24 via 198.18.{number - 1}.1")
        if number > 3:
            node.ip(f"route add 198.18.2.0/24 via 198.18.{number - 1}.1")
    routers[3].ip("route add 192.0.2.0/24 via 198.18.5.2")
    # A way to the source that is not an LSP, for what the selective tunnel does not want.
    routers[0].ip("route add 198.51.100.0/24 via 198.18.1.1")
    source.ip("address add 198.51.100.1/32 dev lo")
    head = table("forwarding", engine=engine)
    files = [
        interface("e") + TUNNELS,
        interface("w") + interface("sat0"),
        interface("sat0") + interface("e"),
        table("ldp", explicit_null=True) + interface("w"),
    ]
    daemons = [Lsrd(node, head + file) for node, file in zip(routers, files, strict=True)]
    for daemon in daemons:
        daemon.launch()
    for daemon in daemons:
        daemon.wait_ready()
    r1, r2, r3, r4 = daemons
    wait_for(lambda: len(r1.show("lsps", state="up")) == 4, "the tunnels")
    for router in (r2, r3):
        router.expect("fib", prefix="203.0.113.0/24", action="swap")
    r1.expect("fib", prefix="203.0.113.0/24", action="push")
    r4.expect("fib", prefix="198.18.1.0/24", action="push")
    wait_for(lambda: reaches(source, LDP), "the first ping")
    return SimpleNamespace(source=source, sink=sink, r1=r1, r2=r2, r3=r3, r4=r4, engine=engine)


@pytest.fixture(scope="module", params=["ebpf", "userspace"])
def chain_lab(request):
    for lab in run_lab():
        yield build(lab, request.param)


@pytest.fixture
def chain(chain_lab):
    """With a tap on each link, named for the router that it leads to."""
    chain_lab.source.ip("route flush cache")
    chain_lab.to_r2 = Tap(chain_lab.r1.node, "e")
    chain_lab.to_r3 = Tap(chain_lab.r2.node, "sat0")
    chain_lab.to_r4 = Tap(chain_lab.r3.node, "e")
    yield chain_lab
    for tap in (chain_lab.to_r2, chain_lab.to_r3, chain_lab.to_r4):
        tap.close()


def toward(tap, target):
    frames = [Ether(frame) for frame in tap.take()]
    return [frame for frame in frames if IP in frame and frame[IP].dst == target]


def test_the_engine_is_the_one_asked_for(chain):
    assert chain.r1.show("forwarding")[0]["engine"] == chain.engine


def test_ping_meets_push_swap_and_pop_with_uniform_ttl_and_tc(chain):
    assert "ttl=60" in ping(chain.source, LDP, "-Q", 34 << 2, "-t", 30, count=1)
    labels = [label(r, prefix="203.0.113.0/24") for r in (chain.r2, chain.r3, chain.r4)]
    seen = [stack_of(*toward(tap, LDP)) for tap in (chain.to_r2, chain.to_r3, chain.to_r4)]
    assert seen == [[(labels[0], 4, 29)], [(labels[1], 4, 28)], [(labels[2], 4, 27)]]


def test_the_penultimate_hop_pops_and_writes_the_ttl_back(chain):
    assert reaches(chain.source, TUNNEL, "-t", 30)
    last = toward(chain.to_r4, TUNNEL)[0]
    assert (stack_of(last), last[IP].ttl) == ([], 27)


def test_an_inner_label_is_untouched_until_it_comes_to_the_top(chain):
    assert reaches(chain.source, STACKED, "-t", 30)
    assert stack_of(toward(chain.to_r3, STACKED)[0]) == [
        (chain.r3.show("lsps", name="stacked")[0]["in_label"], 0, 28),
        (0, 0, 29),
    ]
    assert stack_of(toward(chain.to_r4, STACKED)[0]) == [(0, 0, 27)]


def test_explicit_null_reaches_the_egress_itself(chain):
    assert reaches(chain.source, TAIL)
    assert [entry[0] for entry in stack_of(toward(chain.to_r4, TAIL)[0])] == [0]


@pytest.mark.parametrize(("target", "depth"), DEPTHS)
def test_traceroute_names_every_hop(chain, target, depth):
    hops = traceroute(chain.source, target)
    assert [address for address, _ in hops] == [*(f"198.18.{n}.2" for n in range(1, 5)), target]
    assert [len(labels) for _, labels in hops[1:3]] == [depth, depth]


@pytest.mark.parametrize(("target", "depth"), DEPTHS)
def test_tcp_crosses_from_a_host_and_from_the_head_itself(chain, target, depth):
    assert transfer(chain.source, chain.sink, target)
    assert transfer(chain.r1.node, chain.sink, target)
    frames = [frame for frame in chain.to_r2.take() if len(frame) > 1400]
    assert {(len(f), len(stack_of(f))) for f in frames[:20]} == {(1514, depth)}
    assert max(map(len, frames)) == 1514


@pytest.mark.parametrize(("target", "depth"), DEPTHS)
def test_full_size_packets_are_fragmented_or_refused(chain, target, depth):
    room = 1500 - 4 * depth
    assert reaches(chain.source, target, "-M", "dont", "-s", 1472)
    assert reaches(chain.source, target, "-M", "do", "-s", room - 28)
    assert f"mtu = {room}" in ping(chain.source, target, "-M", "do", "-s", room - 27, count=1)


def test_a_narrow_link_inside_the_lsp(chain):
    for router in (chain.r3, chain.r2):
        router.node.ip("link set sat0 mtu 1300")
    try:
        wait_for(
            lambda: "mtu = 1292" in ping(chain.source, STACKED, "-M", "do", "-s", 1300, count=1),
            "r2 to report the narrow link",
        )
        chain.source.ip("route flush cache")
        chain.to_r3.take()
        assert reaches(chain.source, STACKED, "-M", "dont", "-s", 1400)
        pieces = toward(chain.to_r3, STACKED)[:2]
        assert len(pieces[0]) <= 1314 and stack_of(pieces[0]) == stack_of(pieces[1])
        assert len(defragment([piece[IP] for piece in pieces])[0][ICMP]) == 1408
    finally:
        for router in (chain.r3, chain.r2):
            router.node.ip("link set sat0 mtu 1500")


@pytest.mark.parametrize(
    ("options", "lsp"),
    [
        (("-Q", 46 << 2), "voice"),
        (("-I", SPECIAL), "special"),
        (("-I", SPECIAL, "-Q", 46 << 2), "voice"),
        (("-Q", 10 << 2), None),
    ],
)
def test_a_fec_may_match_source_and_dscp(chain, options, lsp):
    assert reaches(chain.source, LDP, *options)
    match = {"lsp": lsp} if lsp else {"prefix": "203.0.113.0/24"}
    assert {stack_of(f)[0][0] for f in toward(chain.to_r2, LDP)} == {label(chain.r2, **match)}


def test_what_no_rule_wants_is_routed_with_one_hop_counted(chain):
    tap = Tap(chain.source, "e")
    assert reaches(chain.r1.node, "198.51.100.1", "-t", 1)
    assert {(f[IP].ttl, f[IP].src) for f in toward(tap, "198.51.100.1")} == {(1, "198.18.1.2")}


def test_a_longer_route_without_a_label_is_not_captured(chain):
    chain.r1.node.ip("route add blackhole 192.0.2.1/32")
    try:
        wait_for(lambda: "throw 192.0.2.1 " in chain.r1.node.ip("route show table all"), "a throw")
        assert not reaches(chain.source, TUNNEL, "-W", "0.2")
    finally:
        chain.r1.node.ip("route del blackhole 192.0.2.1/32")
    wait_for(lambda: reaches(chain.source, TUNNEL), "the tunnel to take it again")


def test_packets_are_counted_by_label_and_by_qid(chain):
    def counts():
        entry = chain.r2.show("fib", lsp="stacked")[0]
        queue = chain.r2.show("qids", owner="stacked")[0]
        head = chain.r1.show("fib", lsp="stacked")[0]
        exported = metric(chain.r2, "lsrd_qid_forwarded_bytes_total", qid=str(queue["qid"]))
        return (
            entry["packets"],
            entry["octets"],
            queue["forwarded_packets"],
            exported,
            head["octets"],
        )

    before = counts()
    assert reaches(chain.source, STACKED, "-s", 72)
    assert [new - old for old, new in zip(before, counts(), strict=True)] == [3, 324, 3, 324, 300]


def test_an_unknown_label_is_dropped_and_counted(chain):
    expect_drop(
        chain.r2, "unknown_label", lambda: chain.to_r2.send(labelled(mac(chain.r2, "w"), 99_999))
    )
    assert not toward(chain.to_r3, LDP)


def test_over_the_satellite_a_label_belongs_to_its_source(chain):
    row = chain.r3.show("fib", lsp="plain")[0]
    assert (row["in_interface"], row["source_bsm_id"]) == ("sat0", "02:00:c6:12:03:01")
    stranger = labelled(mac(chain.r3, "sat0"), row["in_label"])
    expect_drop(chain.r3, "unknown_source", lambda: chain.to_r3.send(stranger))
    backward = Tap(chain.r4.node, "w")
    overland = labelled(mac(chain.r3, "e"), row["in_label"], source=mac(chain.r2, "sat0"))
    expect_drop(chain.r3, "unknown_label", lambda: backward.send(overland))
    chain.to_r4.take()
    chain.to_r3.send(labelled(mac(chain.r3, "sat0"), row["in_label"], source=mac(chain.r2, "sat0")))
    assert wait_for(lambda: toward(chain.to_r4, LDP), "the packet")[0][IP].ttl == 8


@pytest.mark.parametrize(
    ("above", "below", "kept"),
    [((), (500, 600), ()), ((0,), (), ()), ((0, 0), (), ()), ((1,), (), (1,))],
)
def test_a_swap_in_a_deeper_stack(chain, above, below, kept):
    incoming, outgoing = (label(r, prefix="203.0.113.0/24") for r in (chain.r2, chain.r3))
    chain.to_r2.send(labelled(mac(chain.r2, "w"), *above, incoming, *below))
    frames = wait_for(
        lambda: [f for f in chain.to_r3.take() if f.endswith(bytes(30))], "the packet"
    )
    top = [(value, 3, 8) for value in (*kept, outgoing)]
    assert stack_of(frames[0]) == top + [(value, 3, 9) for value in below]


def test_labels_under_one_with_no_successor_are_not_forwarded(chain):
    frame = labelled(mac(chain.r4, "w"), label(chain.r4, prefix="203.0.113.0/24"), 500)
    expect_drop(chain.r4, "no_label", lambda: chain.to_r4.send(frame))


@pytest.mark.parametrize(
    "payload",
    [b"\x70" + bytes(60), b"\x45\x00\xff\xff" + bytes(60), b"\x45"],
    ids=["v7", "long", "short"],
)
def test_what_is_not_ip_is_not_routed(chain, payload):
    frame = labelled(mac(chain.r2, "w"), 0, payload=payload)
    expect_drop(chain.r2, "malformed", lambda: chain.to_r2.send(frame))


def test_with_no_route_back_an_error_goes_down_the_lsp(chain):
    packet = IP(src="198.51.100.9", dst=LDP) / UDP(sport=9, dport=9)
    frame = labelled(mac(chain.r2, "w"), label(chain.r2, lsp="plain"), ttl=1, payload=packet)
    chain.to_r2.send(frame)
    (error,) = wait_for(lambda: toward(chain.to_r3, "198.51.100.9"), "the error")
    assert (error[ICMP].type, stack_of(error)) == (11, [(label(chain.r3, lsp="plain"), 3, 255)])


def test_an_interface_without_mpls_takes_no_labels(chain):
    Tap(chain.source, "e").send(
        labelled(mac(chain.r1, "w"), label(chain.r1, prefix="203.0.113.0/24"))
    )
    assert reaches(chain.source, TUNNEL)  # This follows it through r1.
    assert not toward(chain.to_r2, LDP)


def test_a_changed_link_address_is_followed(chain):
    chain.r2.node.sysctl("ipv4/conf/sat0/arp_notify", 1)
    chain.r2.node.ip("link set sat0 address 02:00:00:00:02:02")
    wait_for(lambda: reaches(chain.source, TUNNEL, "-W", "0.2"), "the tunnel to carry again")
    assert {frame.src for frame in toward(chain.to_r3, TUNNEL)[-3:]} == {"02:00:00:00:02:02"}


def test_checksums_left_to_the_hardware_are_done_before_the_push(chain):
    """No link can finish one under a label. veth would carry it undone, and hide that."""
    with chain.source.call(lambda: socket.socket(type=socket.SOCK_DGRAM)) as sender:
        sender.sendto(b"small", (TUNNEL, 9))
    sent = wait_for(lambda: toward(chain.to_r2, TUNNEL), "the datagram")[0][IP]
    right = sent.copy()
    del right[UDP].chksum
    assert bytes(sent) == bytes(right)
