"""The label range, and sharing labels with the kernel's MPLS."""

import asyncio

import pytest

from lsrd.daemon import state
from lsrd.daemon.config_file import parse_config
from lsrd.daemon.mib_rows import RowReader
from tests.ldp.test_economy import Figure
from tests.ldp.test_restart import NET, ON, VERSION_1
from tests.support.config import interface, table, tunnel

RANGE = table("labels", range=[5000, 5999])


def config(tables=""):
    return parse_config(f'router_id = "198.19.0.1"\n{tables}{interface("eth0")}')


def bounds(node):
    row = asyncio.run(RowReader(node.router).read()).interfaces[0]
    return row.first_label, row.last_label


def take(node, *labels):
    node.do(node.router.label_listener.replace, set(labels))
    node.net.run(3)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ([16], "must be the first label and the last"),
        ([900, 800], "is above the last"),
        ([15, 800], "below 16 are reserved"),
        ([16, 1_000_000], "terminal's own space"),
        ("16-99", "must be a list"),
    ],
)
def test_a_bad_range_is_refused(given, cause):
    with pytest.raises(ValueError, match=f"^labels.range: .*{cause}"):
        config(table("labels", range=given))


def test_the_range_has_a_default_and_needs_a_restart():
    assert config().labels.range == (200_000, 999_999)
    assert config().needs_restart(config(RANGE)) == "labels.range"


def test_the_kernels_labels_are_not_given_out(net):
    node, _ = net.chain("eth0")
    node.start(RANGE + interface("eth0"))
    take(node, 17, 5001, 5002)
    node.route(NET, "198.18.1.2")
    assert node.one("bindings", prefix=NET)["local_label"] == 5003
    assert (node.router.kernel_labels, bounds(node)) == ({17, 5001, 5002}, (5000, 5999))
    assert not any("MPLS table" in line for line in node.logs)


@pytest.mark.parametrize("link", ["eth0", "sat0"])
def test_fecs_and_lsps_move_off_labels_that_the_kernel_takes(net, link):
    head, middle, tail = net.chain(link, "eth1")
    head.start(interface(link) + tunnel(prefixes=[NET]))
    middle.start(RANGE + interface(link) + interface("eth1"))
    tail.start(interface("eth1"))
    net.run(30)

    def given():
        rows = middle.show("fib", table="ilm", next_hop="198.18.2.2")
        return {row["in_label"] for row in rows}

    def pushed():
        return {row["out_label"] for row in head.show("fib", table="ftn")} - {3}

    before, used = given(), middle.router.labels.used
    assert len(before) == 2 and pushed() == before
    take(middle, *before)
    assert len(given()) == 2 and pushed() == given() and given().isdisjoint(before)
    assert middle.router.labels.used == used and any("MPLS table" in x for x in middle.logs)


def test_a_blocked_es_lsp_moves_too(net):
    figure = Figure(net)
    figure.carrier(False, wait=5)
    old = figure.row("C", "local_label")
    take(figure.c, *old)
    assert figure.row("B", "out_label") == figure.row("C", "local_label") != old
    assert figure.action()[0] == "fallback"


def test_with_no_other_label_a_fec_waits_for_the_kernel_to_let_go(net):
    node, _ = net.chain("eth0")
    node.start(table("labels", range=[99, 99]) + interface("eth0"))
    net.run(1)
    take(node, 99)
    assert not node.show("fib")
    take(node)
    assert node.one("fib")["in_label"] == 99


def test_saved_labels_outside_the_range_are_kept_and_never_given_again(net):
    node = net.node()
    node.attach("sat0", "198.18.1.1")
    node.route(NET, "198.18.1.2")
    node.start(RANGE + ON + interface("sat0"), saved=state.decode(VERSION_1))
    net.run(0)
    assert (node.one("fib", table="ilm")["in_label"], bounds(node)) == (16, (16, 5999))
    node.route(NET)
    node.route(NET, "198.18.1.2")
    assert node.one("fib", table="ilm")["in_label"] >= 5000 and bounds(node) == (5000, 5999)
