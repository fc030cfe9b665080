"""Diff-Serv LSPs (RFC 3270), Guaranteed Service, and each terminal's own labels."""

import pytest

from lsrd.sisap import QidSpec
from lsrd.wire.address import to_address, to_prefix
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.intserv import Adspec
from lsrd.wire.rsvp.objects import ELsp, ErrorSpec, Hop, Label, LLsp, SessionAttribute
from tests.support.config import aggregate, interface, table, tunnel
from tests.support.rsvp_peer import path, play, resv, route, sent_messages

ETH, SAT = interface("eth0", ldp=False), interface("sat0", ldp=False)
CLASSES = aggregate("ef", rate="500k", slack="20ms") + aggregate("af4", rate="1M")
PREFIX = "203.0.113.0/24"


class Chain:
    def __init__(self, net, tables=CLASSES, **options):
        self.head, self.terminal, self.hub = net.chain("eth0", "sat0")
        self.terminal.start(ETH + SAT + tables)
        self.hub.start(SAT)
        net.run(1)
        self.head.start(ETH + tunnel(prefixes=[PREFIX], **options))
        net.run(3)
        assert self.head.one("lsps")["state"] == "up"

    def queues_by_tc(self):
        labels = {row["qid"]: row["ip_queue_label"] for row in self.terminal.show("qids")}
        nhlfe = self.terminal.router.fib.ilm.get(self.terminal.one("lsps")["in_label"])
        return [labels[qid or nhlfe.egress.qid] for qid in nhlfe.treatment.qids]

    def tcs(self, *dscps):
        (nhlfe,) = self.head.router.fib.tunnel_ftn[to_prefix(PREFIX)].values()
        return [nhlfe.treatment.tcs[dscp] for dscp in dscps]


SPLIT = ["rsvp"] * 4 + ["af4", "ef", "rsvp", "rsvp"]


@pytest.mark.parametrize(
    ("tables", "options", "queues"),
    [
        ("", {}, ["rsvp"] * 8),
        ("", {"bandwidth": 0}, SPLIT),
        ("", {"diffserv": "E-LSP"}, SPLIT),
        (table("diffserv", intserv_override=False), {}, SPLIT),
        (table("diffserv", tc=["ef"] + ["be"] * 7), {"diffserv": "e-lsp"}, ["ef"] + ["rsvp"] * 7),
        ("", {"diffserv": {"1": "be", "2": "ef"}}, ["rsvp", "rsvp", "ef"] + ["rsvp"] * 5),
        ("", {"diffserv": {"1": "af41", "2": "af42"}}, ["af4"] * 8),
        ("", {"diffserv": "af4"}, ["af4"] * 8),
        ("", {"diffserv": "ef", "bandwidth": 0}, ["ef"] * 8),
    ],
)
def test_the_queue_of_each_tc(net, tables, options, queues):
    chain = Chain(net, tables + CLASSES, **options)
    assert chain.queues_by_tc() == queues
    assert len(chain.terminal.one("lsps")["qids"]) == len(set(queues))


@pytest.mark.parametrize(
    ("diffserv", "tcs"),
    [
        ("e-lsp", [0, 4, 4, 4, 5, 5]),
        ("af4", [1, 1, 2, 3, 1, 1]),
        ("ef", [0] * 6),
        ({"3": "be", "6": "af41", "7": "af43", "1": "ef"}, [3, 6, 6, 7, 1, 1]),
    ],
)
def test_the_tc_of_each_dscp(net, diffserv, tcs):
    assert Chain(net, diffserv=diffserv).tcs(0, 34, 36, 38, 40, 46) == tcs


@pytest.mark.parametrize(
    ("psc", "more"),
    [
        ("ef", {"slack_s": 0.05, "token_rate_bps": 2_000_000, "bucket_octets": 25_000}),
        ("af1", {}),
        ("cs5", {}),
        ("be", {}),
    ],
)
def test_an_l_lsp_with_no_static_queue_gets_one_by_table_1(net, psc, more):
    (queue,) = Chain(net, "", diffserv=psc).terminal.modem.queues(psc)
    assert (queue.qidspec, queue.lease_s) == (QidSpec(rate_bps=2_000_000, **more), 120)


def test_a_reload_moves_the_classes_of_live_lsps(net):
    chain = Chain(net, "", diffserv="e-lsp")
    before = chain.head.one("lsps")
    chain.terminal.reload(ETH + SAT + CLASSES)
    net.run(2)
    assert (chain.queues_by_tc(), chain.head.one("lsps")) == (SPLIT, before)


def test_an_lsp_moves_when_its_queue_no_longer_suits(net):
    chain = Chain(net, "", diffserv="ef", bandwidth=0, style="ff")
    modem, lsp_id = chain.terminal.modem, chain.head.one("lsps")["lsp_id"]
    for bandwidth, rates in (("20M", ([0], [])), ("2M", ([], [2_000_000]))):
        chain.head.reload(ETH + tunnel(diffserv="ef", bandwidth=bandwidth, style="ff"))
        net.run(3)
        assert (modem.rates(), modem.rates("ef")) == rates
    chain.terminal.reload(ETH + SAT + CLASSES)
    net.run(3)
    assert [(q.qidspec.rate_bps, q.lease_s) for q in modem.queues("ef")] == [(2_000_000, 0)]
    assert chain.terminal.one("lsps", lsp_id=lsp_id)["qid"] == modem.queues("ef")[0].qid


def test_guaranteed_service_from_end_to_end(net):
    chain = Chain(net, service="guaranteed")
    assert chain.head.one("lsps")["service"] == "guaranteed"
    spec = chain.terminal.modem.queues("rsvp")[0].qidspec
    assert (spec.rate_bps, spec.token_rate_bps, spec.slack_s) == (2_000_000, 2_000_000, 0.1)
    (fragment,) = sent_messages(chain.terminal, Type.PATH)[-1].require(Adspec).fragments
    terms = [int.from_bytes(fragment.value[at : at + 4]) for at in (4, 12, 20, 28)]
    assert terms == [1500, 1200] * 2


@pytest.fixture
def hub(net):
    node = net.node("198.19.0.2")
    node.attach("sat0", "198.18.1.2")
    node.attach("eth0", "198.18.2.1")
    node.start(ETH + SAT)
    net.run(1)
    return node


@pytest.mark.parametrize(
    ("value", "changes"),
    [
        (1, {"diffserv": LLsp(bytes.fromhex("0000b800")), "request": None}),
        (2, {"diffserv": ELsp(bytes.fromhex("00000001 00000400"))}),
        (2, {"diffserv": ELsp(bytes.fromhex("00000001 00001231"))}),
        (3, {"diffserv": ELsp(bytes.fromhex("00000002 0001b800 00010000"))}),
        (3, {"diffserv": ELsp(bytes.fromhex("00000009") + bytes(36))}),
        (3, {"diffserv": ELsp(bytes.fromhex("00000001 0001b810"))}),
        (4, {"diffserv": LLsp(bytes.fromhex("00000400"))}),
    ],
)
def test_a_bad_diffserv_object_draws_its_error(hub, value, changes):
    (answer,) = play(hub, "sat0", path(**changes))
    assert answer.require(ErrorSpec).problem == (27, value)


def test_only_the_first_diffserv_object_goes_on(hub):
    first, second = LLsp(bytes.fromhex("00002802")), ELsp(bytes(4))
    (sent,) = play(hub, "sat0", path(diffserv=first, another=second))
    assert [item for item in sent.objects if item.class_num == 65] == [first]


def label_for(hub, lsp_id, terminal, flags=4):
    attribute, hop = SessionAttribute(7, 7, flags, b"t"), Hop(to_address(terminal), 1)
    changes = {"hop": hop, "attribute": attribute, "route": route("198.18.1.2", "198.18.2.2")}
    sent = play(hub, "sat0", path(lsp_id, **changes)) + play(hub, "eth0", resv(lsp_id))
    return sent[-1].require(Label).label


def test_labels_are_reused_across_terminals_but_not_at_once_within_one(hub):
    first = label_for(hub, 1, "198.18.1.1")
    assert label_for(hub, 2, "198.18.1.3") == first
    assert {row["out_label"] for row in hub.show("fib", in_label=first)} == {1001, 1002}
    play(hub, "sat0", path(1, kind=Type.PATH_TEAR))
    assert label_for(hub, 3, "198.18.1.1") != first
    assert not hub.router.labels.used


def test_a_protected_lsp_keeps_a_platform_wide_label(hub):
    label_for(hub, 1, "198.18.1.1")
    label = label_for(hub, 1, "198.18.1.1", flags=5)
    assert hub.one("fib")["in_label"] == label and hub.one("fib")["source_bsm_id"] is None
