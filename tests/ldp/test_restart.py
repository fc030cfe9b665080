"""Graceful restart (RFC 3478)."""

import pytest

from lsrd.daemon import state
from lsrd.wire.ldp.codes import MessageType as Type
from lsrd.wire.ldp.codes import StatusCode
from lsrd.wire.ldp.tlv import FtSession, Status
from tests.support.config import interface, table

NET, OTHER = "203.0.113.0/24", "192.0.2.0/24"
ON = table("ldp.graceful_restart", mode="on", reconnect=60, recovery=30)


def pushed(node):
    node.net.run(0)
    return {row["prefix"]: row["out_label"] for row in node.show("fib", table="ftn")}


@pytest.fixture
def lost(node, peer):
    for prefix in (NET, OTHER):
        node.route(prefix, peer.address)
    assert peer.establish(FtSession(1, 40_000, 0))[0].require(FtSession) == FtSession(1, 0, 0)
    peer.map(NET, 500)
    peer.map(OTHER, 501)
    peer.alive = False
    node.do(node.router.ldp.disconnected, peer.connection, "reset")
    return peer


def test_labels_are_kept_for_the_reconnect_time_and_no_longer(net, node, lost):
    net.run(39)
    assert pushed(node) == {NET: 500, OTHER: 501} and len(node.show("bindings", stale=True)) == 2
    net.run(2)
    assert not pushed(node)


def test_a_return_refreshes_them_and_recovery_ends_the_rest(net, node, lost):
    net.run(20)
    lost.alive = True
    lost.establish(FtSession(1, 40_000, 10_000))
    lost.map(NET, 600)
    assert (pushed(node), lost.take()) == ({NET: 600, OTHER: 501}, [])
    net.run(11)
    assert pushed(node) == {NET: 600}


@pytest.mark.parametrize("tlvs", [[FtSession(1, 40_000, 0)], []])
def test_a_peer_that_has_kept_nothing_loses_them_at_once(node, lost, tlvs):
    lost.alive = True
    lost.establish(*tlvs)
    assert not pushed(node)


def test_a_lost_carrier_ends_the_wait(node, lost):
    node.change_interface("eth0", up=False)
    node.change_interface("eth0", up=True)
    assert not pushed(node)


@pytest.mark.parametrize("mode", ["helper", "off"])
def test_nothing_is_kept_after_a_goodbye_or_with_the_mode_off(node, peer, mode):
    node.reload(table("ldp.graceful_restart", mode=mode) + interface("eth0"))
    node.route(NET, peer.address)
    peer.establish(FtSession(1, 40_000, 0))
    peer.map(NET, 500)
    if mode == "helper":
        peer.send(Type.NOTIFICATION, Status.of(StatusCode.SHUTDOWN))
    node.do(node.router.ldp.disconnected, peer.connection, "reset")
    assert not pushed(node)


@pytest.mark.parametrize("control", ["independent", "ordered"])
@pytest.mark.parametrize("absence", [0, 30])
def test_no_forwarding_entry_changes_across_a_restart(net, control, absence):
    nodes = net.chain("eth0", "sat0", "eth1")
    names = (["eth0"], ["eth0", "sat0"], ["sat0", "eth1"], ["eth1"])
    files = [table("ldp", control=control) + ON + "".join(map(interface, each)) for each in names]
    for node, file in zip(nodes, files, strict=True):
        node.start(file)
    net.run(20)

    def entries():
        keys = ("prefix", "in_label", "out_label", "next_hop")
        running = (node for node in nodes if node.router)
        return [{tuple(map(row.get, keys)) for row in node.show("fib")} for node in running]

    before, saved = entries(), state.decode(state.encode(nodes[1].router.ldp.save()))
    nodes[1].kill()
    net.run(absence)
    assert entries() == [before[0], *before[2:]]
    nodes[1].start(files[1], saved=saved)
    for _ in range(200):
        net.run(0.25)
        assert entries() == before
    assert not any(node.show("bindings", stale=True) for node in nodes)
    assert nodes[1].one("fib", table="ftn", prefix="198.19.0.4/32")["qid"]


VERSION_1 = (
    b"lsrd-ldp-state 1 66754cfefaa9f96333c6bbefb5aa4ddfb867e9834303a9b8294951bc2136cfdc\n"
    b'{"router_id":3323133953,"next_label":17,"fecs":[871885766680],"labels":[16],"peers":'
    b'[{"lsr_id":3323133954,"links":[{"name":"sat0","terminals":[3323068674]}],'
    b'"addresses":[3323068674],"fecs":[871885766680],"labels":[500],'
    b'"contexts":[[871885766680,{"psc":46,"phbs":[]}]]}]}'
)


def test_a_file_of_version_1_opens(net):
    node = net.node()
    node.attach("sat0", "198.18.1.1")
    node.route(NET, "198.18.1.2")
    node.start(ON + interface("sat0"), saved=state.decode(VERSION_1))
    net.run(0)
    row = node.one("fib", table="ilm")
    assert (row["in_label"], row["out_label"], row["diffserv"]) == (16, 500, "l-lsp ef")


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "damaged"),
        (VERSION_1[:-9], "damaged"),
        (VERSION_1.replace(b"[16]", b"[17]"), "damaged"),
        (VERSION_1.replace(b" 1 ", b" 2 "), "version 2"),
    ],
)
def test_any_other_file_is_refused_with_the_cause(data, cause):
    with pytest.raises(ValueError, match=cause):
        state.decode(data)
