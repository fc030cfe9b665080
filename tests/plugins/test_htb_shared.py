"""`htb` on an interface where others use tc too."""

import re

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.config import interface, table, tunnel
from tests.support.trio import metric

REMEDY = "`tc qdisc del dev sat0 root` removes it"
BASE = (
    table("sisap", backend="htb")
    + table("forwarding", engine="none")
    + interface("sat0", ldp=False)
)


def build(lab):
    near, far = lab.node("near"), lab.node("far")
    lab.chain([near, far], [("sat0", "sat0")])
    Lsrd(far, BASE).start()
    router = Lsrd(near, BASE + tunnel(to=far.router_id, bandwidth="1M")).start()
    router.expect("lsps", state="up")
    return router


@pytest.fixture(scope="module")
def router(shared_lab):
    return build(shared_lab)


def tc(router, *commands):
    return router.node.run("tc", "-batch", "-", stdin="\n".join(commands) + "\n")


def tree(router):
    """Less what the kernel numbers or counts anew each time."""
    text = tc(router, "qdisc show dev sat0", "class show dev sat0", "filter show dev sat0")
    varying = r"(pfifo|leaf) \w+:|direct_packets_stat \d+|refcnt \d+|(fh|ht|order) [\w:]+"
    return sorted(re.sub(varying, "", text).splitlines())


def restorations(router):
    return metric(router, "lsrd_sisap_indications_total", kind="queues_restored")


def lsp_class(router):
    return f"4c53:{router.expect('qids', ip_queue_label='rsvp')['qid']:x}"


@pytest.mark.parametrize(
    "command",
    [
        "qdisc del dev sat0 root",
        "class del dev sat0 classid {lsp}",
        "class change dev sat0 classid {lsp} htb rate 8kbit",
        "class change dev sat0 classid 4c53:ffff htb rate 8kbit",
        "class add dev sat0 parent {lsp} classid 4c53:999 htb rate 8kbit",
        "qdisc del dev sat0 parent {lsp}",
        "qdisc change dev sat0 parent {lsp} pfifo limit 1",
        "qdisc replace dev sat0 parent {lsp} handle 9: bfifo",
        "filter del dev sat0 prio 1",
        "filter del dev sat0",
        "filter add dev sat0 prio 50 protocol all u32 match u32 0 0 flowid {lsp}",
    ],
)
def test_a_change_is_undone_and_the_tunnel_stays_up(router, command):
    def closes():
        return metric(router, "lsrd_sisap_primitives_total", primitive="close")

    before, count, closed = tree(router), restorations(router), closes()
    tc(router, command.format(lsp=lsp_class(router)))
    wait_for(lambda: restorations(router) == count + 1, "the repair", timeout=5)
    assert tree(router) == before
    assert restorations(router) == count + 1
    assert router.show("lsps", state="up") and closes() == closed
    assert re.search(r"(?i)warn.*sat0: someone else .* put back", router.log.read_text())


def test_its_own_changes_and_those_elsewhere_cause_no_repair(lab):
    router = build(lab)
    tunnels = "".join(tunnel(f"t{n}", "198.19.0.2", "1k") for n in range(100))
    router.node.ip("link add other type veth peer name other-far")
    tc(
        router,
        "qdisc add dev sat0 clsact",
        "filter add dev sat0 egress prio 50 protocol arp u32 match u32 0 0",
        "qdisc add dev other root handle 4c53: htb",
        *(
            f"class add dev other parent 4c53: classid 4c53:{n:x} htb rate 1mbit"
            for n in range(1, 999)
        ),
    )
    # Each open is preceded by any repair that is due.
    router.reload(BASE + tunnels)
    wait_for(lambda: len(router.show("lsps", state="up")) == 100, "the tunnels", timeout=60)
    assert restorations(router) == 0
    tc(router, "qdisc del dev sat0 root")
    wait_for(lambda: restorations(router) == 1, "the repair")
    assert tc(router, "class show dev sat0").count("class htb") == len(router.show("qids")) + 2


@pytest.mark.parametrize(
    "commands",
    [
        ["qdisc replace dev sat0 root handle 1: htb default 1"],
        ["qdisc replace dev sat0 root pfifo"],
        ["qdisc del dev sat0 root", "qdisc add dev sat0 root handle 4c53: pfifo"],
    ],
    ids=["htb", "pfifo", "same-handle"],
)
def test_anothers_root_takes_the_interface_down_until_it_goes(router, commands):
    tc(router, *commands)
    theirs = tree(router)
    router.expect_none("interfaces", timeout=5, state="up")
    router.expect_none("lsps", timeout=5, state="up")
    assert REMEDY in router.show("interfaces")[0]["state"]
    assert re.search(rf"(?i)warn.*{REMEDY}", router.log.read_text())
    assert not router.show("qids")
    assert tree(router) == theirs
    tc(router, "qdisc del dev sat0 root")
    router.expect("interfaces", timeout=5, state="up", backend="ok")
    router.expect("lsps", state="up")
    assert f"class htb {lsp_class(router)} " in tc(router, "class show dev sat0")


def test_anothers_root_outlasts_a_stop_a_start_and_a_reload(lab):
    router = build(lab)
    tc(router, "qdisc replace dev sat0 root handle 1: htb default 1")
    theirs = tree(router)
    assert router.stop() == 0  # Before it has had time to notice.
    assert tree(router) == theirs
    router.start()
    router.reload(BASE + 'capacity = "3M"\n')
    router.expect("interfaces", capacity_bps=3_000_000)
    assert not router.show("interfaces", state="up")
    assert router.stop() == 0
    assert tree(router) == theirs
