"""One router between scripted neighbours: given this message, expect those."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from lsrd.core.pool import Pool
from lsrd.rsvp.effects import SendDatagram
from lsrd.sisap import QidSpec
from lsrd.wire.address import format_address, to_address
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.base import UnknownObject
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec, TokenBucket
from lsrd.wire.rsvp.message import Message
from lsrd.wire.rsvp.objects import (
    IN_PLACE,
    STYLE_FF,
    STYLE_SE,
    ErrorSpec,
    FilterSpec,
    Hop,
    Label,
    LabelRequest,
    SenderTemplate,
    Session,
    SessionAttribute,
    Style,
    TimeValues,
)
from lsrd.wire.rsvp.route import ExplicitRoute, Ipv4Hop, OpaqueHop, RecordRoute
from tests.support.config import table
from tests.support.network import Network
from tests.support.rsvp_peer import (
    HEAD,
    LINKS,
    TO_US,
    bucket,
    build,
    kinds,
    path,
    play,
    problem,
    resv,
    route,
    sent_messages,
)


def test_a_path_is_forwarded_to_the_next_hop_with_its_own_addresses(node):
    (sent,) = play(node, "eth0", path(), ttl=200)
    assert sent.require(ExplicitRoute) == route("198.18.2.2", "198.19.0.3")
    assert format_address(sent.require(Hop).address) == "198.18.2.1"
    assert (sent.require(Adspec).hop_count, sent.require(Adspec).mtu) == (2, 1500)
    send = node.sent(SendDatagram)[-1]
    ip = send.datagram
    addresses = [format_address(a) for a in (send.next_hop, ip.source, ip.destination)]
    assert addresses == ["198.18.2.2", "198.19.0.1", "198.19.0.3"]
    assert (ip.router_alert, ip.dscp, ip.ttl, sent.send_ttl) == (True, 10, 199, 199)


def test_a_bare_path_leaves_with_all_that_freertr_needs(node):
    (sent,) = play(node, "eth0", path(route=None, attribute=None, adspec=None))
    assert sent.require(ExplicitRoute) == route("198.18.2.2", "~198.19.0.3")
    assert [item.class_num for item in sent.objects] == [1, 3, 5, 20, 19, 207, 11, 12, 13]
    (tear,) = play(node, "eth0", path(kind=Type.PATH_TEAR, adspec=None))
    assert tear.find(Adspec)


def test_the_resv_goes_upstream_only_once_its_qid_is_open(net, node):
    play(node, "eth0", path())
    assert not play(node, "sat0", resv(), wait=0.5)
    assert node.one("lsps")["state"] == "pending"
    net.until(lambda: sent_messages(node, Type.RESV))
    (queue,) = node.modem.queues("rsvp")
    assert queue.qidspec == QidSpec(
        rate_bps=2_000_000,
        token_rate_bps=2_000_000,
        bucket_octets=1000,
        peak_rate_bps=2_000_000,
        min_policed_octets=0,
        max_packet_octets=1500,
    )
    (sent,) = sent_messages(node, Type.RESV)
    assert sent.require(Hop) == Hop(to_address("198.18.1.2"), 77)
    row = node.one("fib", in_label=sent.require(Label).label)
    assert (row["out_label"], row["qid"], row["bsm_id"]) == (1001, queue.qid, "02:00:c6:12:02:02")


def test_guaranteed_service_reserves_its_rate_and_slack(node):
    play(node, "eth0", path())
    play(node, "sat0", resv(flowspec=Flowspec(bucket(2), (375_000.0, 50_000))), wait=1)
    spec = node.modem.queues("rsvp")[0].qidspec
    assert (spec.rate_bps, spec.slack_s, spec.token_rate_bps) == (3_000_000, 0.05, 2_000_000)


def test_a_refusal_is_reported_both_ways_and_leaves_nothing(node):
    node.modem.books.capacity_bps = 1_000_000  # Less than it has told us.
    play(node, "eth0", path())
    answers = play(node, "sat0", resv(), wait=1)
    assert kinds(answers) == [Type.RESV_ERR, Type.PATH_ERR]
    assert {problem(answer) for answer in answers} == {(1, 2)}
    assert answers[1].find(Adspec)
    assert not node.router.labels.used
    assert len(node.router.qids.ports["sat0"].queues) == 2


def test_a_refused_increase_leaves_the_reservation_in_place(reserved):
    play(reserved, "eth0", path(mbit=20))
    answers = play(reserved, "sat0", resv(mbit=20, label=Label(2000)), wait=1)
    assert kinds(answers)[:2] == [Type.RESV_ERR, Type.PATH_ERR]
    assert answers[0].require(ErrorSpec).flags == IN_PLACE
    assert reserved.modem.rates() == [2_000_000]
    row = reserved.one("lsps", state="up", bandwidth_bps=2_000_000)
    assert reserved.one("fib", in_label=row["in_label"])["out_label"] == 2000


def test_an_increase_during_a_decrease_waits_for_the_modem(reserved):
    play(reserved, "sat0", resv(mbit=1))
    assert not play(reserved, "sat0", resv(mbit=2))
    reserved.net.run(1)
    assert reserved.one("lsps")["bandwidth_bps"] == 2_000_000
    assert reserved.modem.rates() == [2_000_000]


@pytest.mark.parametrize(
    ("style", "rates"), [(STYLE_SE, [3_000_000]), (STYLE_FF, [2_000_000, 3_000_000])]
)
def test_shared_explicit_senders_share_a_qid_and_fixed_filters_do_not(node, style, rates):
    for lsp_id, mbit in ((1, 2), (2, 3)):
        play(node, "eth0", path(lsp_id, mbit))
        play(node, "sat0", resv(lsp_id, mbit, style=Style(style)), wait=1)
    assert node.modem.rates() == rates
    play(node, "eth0", path(2, kind=Type.PATH_TEAR), wait=1)
    assert node.modem.rates() == [2_000_000]


def test_a_resv_for_two_senders_goes_on_as_one_for_each(node):
    play(node, "eth0", path(1))
    play(node, "eth0", path(2))
    both = resv(1, second=FilterSpec(HEAD, 2), its_label=Label(1002))
    answers = play(node, "sat0", both, wait=1)
    assert [[o.lsp_id for o in a.objects if isinstance(o, FilterSpec)] for a in answers] == [
        [1],
        [2],
    ]
    assert [row["out_label"] for row in node.show("fib")] == [1001, 1002]


def test_a_confirm_for_a_deleted_lsp_does_not_touch_its_successor(net):
    node = build(net, labels=Pool(16, 16))
    node.modem.faults = [3]
    play(node, "eth0", path(1))
    play(node, "sat0", resv(1), wait=0.5)
    play(node, "eth0", path(1, kind=Type.PATH_TEAR))
    play(node, "eth0", path(1, mbit=4))
    play(node, "sat0", resv(1, mbit=4), wait=5)
    (queue,) = node.modem.queues("rsvp")
    assert queue.qidspec.rate_bps == 4_000_000
    assert node.one("fib", in_label=16)["qid"] == queue.qid


def test_no_free_label(net):
    node = build(net, labels=Pool(16, 16))
    for lsp_id in (1, 2):
        play(node, "eth0", path(lsp_id))
        answers = play(node, "sat0", resv(lsp_id, style=Style(STYLE_FF)), wait=1)
    assert problem(answers[-1]) == codes.NO_LABEL
    assert len(node.modem.rates()) == 1


def test_tears_pass_through_and_close_the_qid(reserved):
    assert kinds(play(reserved, "sat0", resv(kind=Type.RESV_TEAR), wait=1)) == [Type.RESV_TEAR]
    assert (reserved.modem.rates(), reserved.show("fib")) == ([], [])
    assert reserved.one("lsps")["state"] == "pending"
    assert kinds(play(reserved, "eth0", path(kind=Type.PATH_TEAR))) == [Type.PATH_TEAR]
    assert not reserved.show("lsps")


def test_errors_pass_through_and_change_no_state(reserved):
    error = ErrorSpec(to_address("198.19.0.3"), 0, 24, 5)
    (upstream,) = play(reserved, "sat0", path(kind=Type.PATH_ERR, hop=error))
    (downstream,) = play(
        reserved, "eth0", resv(kind=Type.RESV_ERR, hop=path().find(Hop), time=error)
    )
    assert kinds([upstream, downstream]) == [Type.PATH_ERR, Type.RESV_ERR]
    assert upstream.require(ErrorSpec) == downstream.require(ErrorSpec) == error
    assert reserved.one("lsps")["state"] == "up"


@pytest.mark.parametrize(
    ("link", "message"),
    [
        ("sat0", path(kind=Type.PATH_TEAR)),
        ("eth0", path(kind=Type.PATH_TEAR, hop=Hop(to_address("198.18.1.9"), 77))),
        ("sat0", resv(kind=Type.RESV_TEAR, hop=Hop(to_address("198.18.2.9"), 0))),
        ("eth0", path(kind=Type.PATH_ERR, hop=ErrorSpec(HEAD, 0, 24, 5))),
    ],
)
def test_only_the_right_neighbour_is_obeyed(reserved, link, message):
    assert not play(reserved, link, message)
    assert reserved.one("lsps")["state"] == "up"
    assert reserved.router.context.drops == {("rsvp", "wrong_neighbor"): 1}


def test_state_lives_for_5_25_of_its_senders_periods(net, node):
    play(node, "eth0", path(time=TimeValues(120_000)))
    play(node, "sat0", resv(time=TimeValues(10_000)), wait=52.4)
    assert node.modem.rates()
    net.run(0.5)
    assert not node.modem.rates()
    assert len(sent_messages(node, Type.RESV_TEAR)) == 1
    net.run(629.9 - 52.9)
    assert node.show("lsps")
    net.run(0.2)
    assert not node.show("lsps")
    assert len(sent_messages(node, Type.PATH_TEAR)) == 1


def test_a_refresh_is_absorbed_but_a_repetition_is_answered(net, reserved):
    assert kinds(play(reserved, "eth0", path())) == [Type.RESV]
    net.run(14)
    assert not play(reserved, "eth0", path())
    assert not play(reserved, "sat0", resv())


def test_a_longer_refresh_period_is_reached_slowly(net, node):
    play(node, "eth0", path(time=TimeValues(3_000_000)))
    node.reload(table("rsvp", refresh="60s") + LINKS)
    net.run(200)
    periods = [m.require(TimeValues).refresh_ms for m in sent_messages(node, Type.PATH)]
    assert periods[:5] == [30_000, 39_000, 50_700, 60_000, 60_000]


def test_a_lost_link_is_reported_upstream(net, reserved):
    since = len(reserved.effects)
    reserved.change_interface("sat0", up=False)
    net.run(1)
    assert kinds(sent_messages(reserved, since=since)) == [Type.PATH_ERR, Type.RESV_TEAR]
    assert (reserved.show("lsps"), reserved.modem.rates()) == ([], [])


def test_a_moved_route_moves_the_path(net, node):
    play(node, "eth0", path(route=None))
    node.route("198.19.0.3/32", "198.18.2.7")
    net.run(0.3)
    sends = [(s.datagram.payload[1], s.next_hop & 0xFF) for s in node.sent(SendDatagram)]
    assert [s for s in sends if s[0] != Type.HELLO] == [
        (Type.PATH, 2),
        (Type.PATH_TEAR, 2),
        (Type.PATH, 7),
    ]


def test_a_path_that_crossed_a_plain_ip_router_is_refused(node):
    (answer,) = play(node, "eth0", path(hop=Hop(to_address("198.18.7.1"), 0)), ttl=254)
    assert problem(answer) == codes.NON_RSVP_HOP


def test_unknown_objects_go_by_their_class_number(node):
    dropped, forwarded = UnknownObject((150, 1), b"drop"), UnknownObject((250, 1), b"keep")
    (sent,) = play(node, "eth0", path(a=dropped, b=forwarded))
    assert [item for item in sent.objects if isinstance(item, UnknownObject)] == [forwarded]
    (sent,) = play(node, "sat0", resv(a=dropped, b=forwarded), wait=1)
    assert [item for item in sent.objects if isinstance(item, UnknownObject)] == [forwarded]


NAN = SenderTspec(TokenBucket(math.nan, 0, 0, 0, 0))
AS_HOP = ExplicitRoute((*route("198.18.1.2").hops, OpaqueHop(bytes.fromhex("2004fde8"))))


@pytest.mark.parametrize(
    ("expected", "changes"),
    [
        (codes.BAD_INITIAL_SUBOBJECT, {"route": route("198.18.1.9", "198.18.2.2")}),
        (codes.BAD_EXPLICIT_ROUTE, {"route": route()}),
        (codes.BAD_EXPLICIT_ROUTE, {"route": AS_HOP}),
        (codes.BAD_STRICT_NODE, {"route": route("198.18.1.2", "198.18.9.9")}),
        (codes.BAD_LOOSE_NODE, {"route": route("198.18.1.2", "~198.18.9.9")}),
        (codes.NO_ROUTE, {"route": None, "session": Session(to_address("192.0.2.1"), 1, HEAD)}),
        (codes.ROUTING_LOOP, {"record": RecordRoute((Ipv4Hop(to_address("198.18.2.1")),))}),
        (codes.ROUTING_LOOP, {"sender": SenderTemplate(to_address("198.19.0.2"), 1)}),
        (codes.BAD_TSPEC, {"tspec": NAN}),
        (codes.UNSUPPORTED_L3PID, TO_US | {"request": LabelRequest(0x1234)}),
        ((13, 0x6401), {"extra": UnknownObject((100, 1), b"")}),
        ((14, 0x1302), {"request": UnknownObject((19, 2), bytes(12))}),
    ],
)
def test_a_path_that_cannot_go_on_draws_a_path_err(node, expected, changes):
    (answer,) = play(node, "eth0", path(**changes))
    assert (answer.kind, problem(answer)) == (Type.PATH_ERR, expected)
    assert answer.find(Adspec)
    assert not node.show("lsps")


@pytest.mark.parametrize(
    ("expected", "changes"),
    [
        ((3, 0), {"session": Session(HEAD, 9, 9)}),
        ((6, 0), {"style": Style(0x11)}),
        (codes.UNACCEPTABLE_LABEL, {"label": Label(7)}),
        (codes.BAD_FLOWSPEC, {"flowspec": Flowspec(NAN.bucket)}),
        (codes.SERVICE_UNSUPPORTED, {"flowspec": UnknownObject((9, 2), bytes(4))}),
    ],
)
def test_a_resv_that_cannot_be_met_draws_a_resv_err(node, expected, changes):
    play(node, "eth0", path())
    (answer,) = play(node, "sat0", resv(**changes))
    assert (answer.kind, problem(answer)) == (Type.RESV_ERR, expected)


@pytest.mark.parametrize(("flags", "style"), [(4, STYLE_SE), (0, STYLE_FF)])
def test_the_tail_answers_with_controlled_load_and_implicit_null(node, flags, style):
    attribute = SessionAttribute(7, 7, flags, b"x")
    (answer,) = play(node, "eth0", path(**TO_US, attribute=attribute, adspec=Adspec(mtu=1400)))
    assert (answer.require(Style).options, answer.require(Label).label) == (style, 3)
    assert answer.require(Flowspec) == Flowspec(TokenBucket(250_000, 1000, 250_000, 0, 1400))


SAMPLES = [
    (link, Message(kind, message.objects).encode())
    for link, message in (("eth0", path()), ("sat0", resv()), ("eth0", path(**TO_US)))
    for kind in Type
]
DAMAGE = st.dictionaries(st.integers(8, 200), st.sampled_from([0, 1, 4, 127, 128, 255]), max_size=3)


@given(st.lists(st.tuples(st.sampled_from(SAMPLES), DAMAGE), max_size=12))
def test_damaged_messages_leak_nothing(messages):
    node = build(Network())
    play(node, "eth0", path())
    for (link, data), damage in messages:
        damage = damage | {2: 0, 3: 0}
        play(node, link, bytes(damage.get(n, octet) for n, octet in enumerate(data)), wait=0.2)
    node.show("lsps")
    node.do(node.router.shut_down)
    node.net.run(5)
    assert (node.router.labels.used, node.modem.books.queues) == (0, {})
    assert node.router.context.next_deadline() is None


def test_a_late_resv_from_the_former_next_hop_does_not_set_the_label(reserved):
    play(reserved, "eth0", path(route=route("198.18.1.2", "198.18.2.7", "198.19.0.3")))
    play(reserved, "sat0", resv(hop=Hop(to_address("198.18.2.7"), 0), label=Label(7000)), wait=1)
    play(reserved, "sat0", resv(), wait=1)
    assert reserved.one("fib")["out_label"] == 7000


@pytest.mark.parametrize("ttl", [0, 1])
def test_a_refresh_with_no_ttl_left_ends_the_lsp(reserved, ttl):
    play(reserved, "eth0", path(), ttl=ttl, wait=1)
    assert not reserved.show("lsps") and not reserved.modem.rates()


def test_a_path_too_long_to_pass_on_leaves_no_state(node):
    play(node, "eth0", path(route=None, adspec=None, load=UnknownObject((250, 1), bytes(65_400))))
    assert not node.show("lsps") and node.router.context.drops["rsvp", "too_long"] == 1


def test_a_tail_that_loses_its_address_passes_the_path_on(node):
    node.attach("service", "192.0.2.1", length=32)
    message = path(session=Session(to_address("192.0.2.1"), 1, HEAD), route=route("198.18.1.2"))
    play(node, "eth0", message)
    node.change_interface("service", addresses=())
    node.route("192.0.2.1/32", "198.18.2.2")
    play(node, "eth0", message)
    assert node.one("lsps")["role"] == "transit"


def test_a_sender_that_fits_is_not_refused_with_a_larger_one(net, reserved):
    for lsp_id, mbit in ((2, 20), (3, 3)):
        play(reserved, "eth0", path(lsp_id, mbit))
        play(reserved, "sat0", resv(lsp_id, mbit))
    net.run(3)
    assert [row["state"] for row in reserved.show("lsps")] == ["up", "pending", "up"]
    assert reserved.modem.rates() == [3_000_000]


def test_a_resv_that_has_been_here_before_is_dropped(node):
    play(node, "eth0", path())
    looped = resv(record=RecordRoute((Ipv4Hop(to_address("198.18.2.1")),)))
    assert not play(node, "sat0", looped, wait=1)


def test_a_path_tear_needs_no_readable_tspec(reserved):
    tspec = UnknownObject((12, 2), bytes.fromhex("00000002 06000001 80000000"))
    play(reserved, "eth0", path(kind=Type.PATH_TEAR, tspec=tspec))
    assert not reserved.show("lsps")
