"""Scripted Cisco and freeRtr routers in each role, on real sockets.

west (script) --- middle --- east (script)        middle is lsrd
one (lsrd) --- script --- two (lsrd)
"""

from socket import inet_aton
from types import SimpleNamespace

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support import scapy_router as rsvp
from tests.support.config import interface, table
from tests.support.scapy_router import FreeRtr, ScapyRouter

TIMERS = table("rsvp", hello_interval="500ms", retry="200ms")


@pytest.fixture(scope="module")
def row_lab(shared_lab):
    nodes = [shared_lab.node(name) for name in ("west", "middle", "east", "far")]
    shared_lab.chain(nodes, [("eth0", "eth0"), ("sat0", "sat0"), ("eth1", "eth1")])
    nodes[1].ip("link set sat0 mtu 1280")
    middle = Lsrd(nodes[1], TIMERS + interface("eth0", ldp=False) + interface("sat0", ldp=False))
    far = Lsrd(nodes[3], TIMERS + interface("eth1", ldp=False))
    return SimpleNamespace(nodes=nodes, middle=middle, far=far)


@pytest.fixture(params=[ScapyRouter, FreeRtr], ids=["cisco", "freertr"])
def net(row_lab, request):
    west, _, east, _ = row_lab.nodes
    row_lab.middle.start().expect("interfaces", name="sat0", state="up")
    ends = {
        "west": request.param(west, "198.18.1.1", "198.18.1.2"),
        "east": request.param(east, "198.18.2.2", "198.18.2.1"),
        "beyond": request.param(east, "198.18.3.1", "198.18.3.2"),
    }
    for name, device in (("east", b"sat0"), ("beyond", b"eth1")):
        ends[name].socket.setsockopt(1, 25, device)  # SO_BINDTODEVICE
    yield SimpleNamespace(
        lsrd=row_lab.middle, far=row_lab.far, cisco=request.param is ScapyRouter, **ends
    )
    assert row_lab.middle.stop() == 0
    for end in ends.values():
        end.socket.close()


def test_as_head_and_tail_around_lsrd_and_as_head_toward_it(net):
    sent = net.west.originate("198.19.0.3", ["198.18.1.2", "198.18.2.2", "198.19.0.3"], 750e3, 7)
    path = net.east.expect(rsvp.PATH)
    assert (path.packet.src, path.packet.ttl, path.packet.options[0].option) == (
        "198.19.0.1",
        254,
        20,
    )
    assert all(path.objects[key] == sent[key] for key in (rsvp.SESSION, rsvp.SENDER, rsvp.TSPEC))
    net.east.answer(path)
    resv = net.west.expect(rsvp.RESV)
    assert resv.objects[rsvp.HOP] == inet_aton("198.18.1.2") + sent[rsvp.HOP][4:]
    assert net.lsrd.expect("fib", in_label=resv.label)["out_label"] == net.east.label
    net.lsrd.expect("qids", owner="PE1_t1", rate_bps=750_000)

    net.east.answer(path, kind=rsvp.RESV_TEAR, confirm=net.cisco)
    net.west.expect(rsvp.RESV_TEAR)
    if net.cisco:
        net.east.expect(rsvp.TEAR_CONF)
    net.west.tear(sent)
    net.east.expect(rsvp.PATH_TEAR)
    net.lsrd.expect_none("qids", role="lsp")

    net.west.originate("198.19.0.3", ["198.18.1.2", "198.18.2.2", "198.19.0.3"], 20e6, 8)
    assert net.west.expect(rsvp.PATH_ERR).objects[rsvp.ERROR][5:] == bytes([1, 0, 2])
    net.west.originate("198.19.0.2", ["198.18.1.2", "198.19.0.2"], 1e6, 9)
    assert net.west.expect(rsvp.RESV).label == 3


def test_as_the_tail_of_a_tunnel_that_grows(net):
    net.lsrd.client.add_tunnel("t", to="198.19.0.3", bandwidth="1M")
    first = net.east.expect(rsvp.PATH)
    net.east.answer(first, confirm=True)
    assert net.east.expect(rsvp.RESV_CONF).packet.dst == "198.18.2.2"
    net.lsrd.client.change_tunnel("t", bandwidth="9M")
    second = net.east.expect(rsvp.PATH)
    assert second.objects[rsvp.SESSION] == first.objects[rsvp.SESSION]
    net.east.answer(second, 555)
    assert net.east.expect(rsvp.PATH_TEAR).objects[rsvp.SENDER] == first.objects[rsvp.SENDER]
    net.lsrd.expect("lsps", out_label=555, bandwidth_bps=9_000_000)
    row = net.lsrd.expect("rsvp-neighbors", refresh="plain")
    assert row["hello"] == ("up" if net.cisco else "down")
    if net.cisco:
        net.east.instance += 1
        net.east.expect(rsvp.PATH)
        events = net.lsrd.show("lsps")[0]["events"]
        assert "the next hop restarted" in events[-1]["event"]


def test_as_transit_between_two_lsrds(net):
    net.far.start()
    net.lsrd.client.add_tunnel("t", to="198.19.0.4", bandwidth="1M")
    path = net.east.expect(rsvp.PATH)
    net.beyond.relay_path(path, ["198.18.2.2"])
    assert net.beyond.expect(rsvp.RESV).label == 3
    net.east.answer(path, 777)
    net.lsrd.expect("lsps", state="up", out_label=777)
    assert net.far.expect("lsps", role="tail")["route"] == ["198.18.2.1", "198.18.3.1"]
    assert net.far.stop() == 0
    net.beyond.expect(rsvp.RESV_TEAR)


def test_a_session_that_is_no_lsp_and_a_path_beyond_the_mtu_both_cross(net):
    plain = {(1, 1): inet_aton("198.19.0.3") + bytes([17, 0, 0, 9]), rsvp.HOP: net.west.own_hop()}
    message = net.west.send(rsvp.PATH, plain, ("198.19.0.1", "198.19.0.3"))
    net.east.check = lambda heard: None
    assert net.east.expect(rsvp.PATH).packet.original[24:] == message
    net.west.extras = lambda: {(250, 1): bytes(1200)}
    net.west.originate("198.19.0.3", ["198.18.1.2"], 0, 7)
    wait_for(lambda: net.lsrd.show("lsps"), "the Path")
    assert len(net.east.expect(rsvp.PATH).packet) > 1280
