"""Routes, affinities, terrestrial admission and make-before-break (RFC 3209)."""

import pytest

from lsrd.rsvp.effects import SendDatagram
from lsrd.wire.address import to_address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.base import UnknownObject
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec, TokenBucket
from lsrd.wire.rsvp.objects import ErrorSpec, ResvConfirm
from lsrd.wire.rsvp.route import Ipv4Hop, RecordRoute
from tests.support.config import interface, tunnel
from tests.support.rsvp_net import up
from tests.support.rsvp_peer import HEAD, TAIL, TO_US, kinds, path, play, problem, resv

NET, UPPER, LOWER = "203.0.113.0/24", "198.18.2.2", "198.18.3.2"


class Fork:
    """head --- middle === tail, the last two joined by an upper and a lower link."""

    def __init__(self, net):
        self.net = net
        self.head, self.middle, self.tail = net.chain("eth0", "upper")
        net.link(self.middle, "lower", self.tail, "lower")
        self.head.start(interface("eth0", ldp=False, bandwidth="10M"))
        self.middle.start(self.tables())
        self.tail.start(self.tables())

    def tables(self, bandwidth="10M"):
        upper = interface("upper", ldp=False, bandwidth=bandwidth, affinity=0b011, delay="20ms")
        return interface("eth0", ldp=False) + upper + interface("lower", ldp=False, affinity=0b110)

    def signal(self, *tunnels, wait=3):
        self.head.reload(interface("eth0", ldp=False, bandwidth="10M") + "".join(tunnels))
        self.net.run(wait)

    def is_whole(self):
        label = self.head.one("fib", prefix=NET)["out_label"]
        return bool(self.middle.show("fib", in_label=label))

    def never_broken(self, seconds):
        end = self.net.now + seconds
        self.net.after(seconds, lambda: None)
        self.net.until(lambda: not self.is_whole() or self.net.now >= end)
        return self.is_whole()


@pytest.fixture
def fork(net):
    return Fork(net)


def test_a_loose_hop_and_the_record_of_route_and_labels(fork):
    fork.signal(tunnel(path=["loose 198.19.0.2", LOWER], record="labels"))
    label = fork.middle.one("lsps", interface="lower")["in_label"]
    route = ["198.19.0.2", f"198.18.1.2 label {label}", "198.19.0.3", f"{LOWER} label 3"]
    assert fork.head.one("lsps")["route"] == route
    assert fork.tail.one("lsps")["route"] == ["198.18.1.1", "198.18.3.1"]


@pytest.mark.parametrize(
    ("affinity", "link"),
    [({"exclude_any": 1}, "lower"), ({"include_any": 9}, "upper"), ({"include_all": 6}, "lower"),
     ({"include_all": 5}, None), ({"exclude_any": 2}, None)],
)  # fmt: skip
def test_affinities_choose_among_next_hops(fork, affinity, link):
    fork.middle.route("198.19.0.3/32", UPPER, LOWER)
    suitable = 0xF & ~affinity.get("exclude_any", 0)
    fork.head.reload(interface("eth0", ldp=False, affinity=suitable) + tunnel(**affinity))
    fork.net.run(1)
    assert [row["interface"] for row in fork.middle.show("lsps")] == [link] * bool(link)
    assert fork.head.one("lsps")["error_node"] == (None if link else "198.19.0.2")


def test_a_terrestrial_link_admits_preempts_and_follows_a_reload(fork):
    fork.middle.reload(fork.tables("5M"))
    weak, late = tunnel("weak", bandwidth="3M"), tunnel("late", bandwidth="3M")
    fork.signal(weak)
    fork.signal(weak, late)
    assert "bandwidth unavailable, at 198.19.0.2" in fork.head.one("lsps", name="late")["error"]
    fork.signal(weak, tunnel("late", bandwidth="3M", setup_priority=2), wait=0.1)
    assert up(fork.head) == {"late"} and "preempted" in fork.head.one("lsps", name="weak")["error"]
    assert fork.middle.one("interfaces", name="upper")["unreserved_bps"] == 2_000_000
    fork.middle.reload(fork.tables("6M"))
    fork.net.until(lambda: up(fork.head) == {"weak", "late"})
    fork.middle.reload(fork.tables("4M"))
    fork.net.run(20)
    assert up(fork.head) == {"late"}


def test_a_limit_that_a_reload_brings_counts_what_is_there(fork):
    fork.signal(tunnel(path=["198.18.1.2", LOWER]))
    limited = fork.tables().replace("affinity = 6", 'bandwidth = "3M"')
    fork.middle.reload(limited)
    fork.net.run(1)
    assert fork.middle.one("interfaces", name="lower")["reserved_bps"] == 2_000_000
    assert up(fork.head) == {"video"}


@pytest.mark.parametrize("change", [{"bandwidth": "9M"}, {"path": ["198.18.1.2", LOWER]}])
def test_a_change_breaks_nothing_and_books_nothing_twice(fork, change):
    fork.signal(tunnel(bandwidth="8M", prefixes=[NET]))
    before = fork.head.one("lsps")["lsp_id"]
    fork.signal(tunnel(**{"bandwidth": "8M", "prefixes": [NET]} | change), wait=0)
    assert fork.never_broken(1) and len(fork.middle.show("lsps", state="up")) == 2
    rate = fork.head.one("lsps", error=None)["bandwidth_bps"]
    assert fork.head.one("interfaces")["reserved_bps"] == rate
    assert fork.never_broken(2) and fork.middle.one("lsps")["lsp_id"] != before
    assert fork.head.router.rsvp.lsp_ids.used == 1


def test_a_path_that_fails_leaves_the_old_one(fork):
    fork.signal(tunnel(prefixes=[NET]))
    fork.signal(tunnel(prefixes=[NET], path=["198.18.1.2", "198.18.9.9"]), wait=0)
    assert fork.never_broken(20)
    assert fork.head.one("lsps")["error"].startswith("cannot move: routing problem: bad strict")
    fork.signal(tunnel(prefixes=[NET]))
    assert fork.head.one("lsps")["error"] is None


def test_a_route_that_moves_in_transit_moves_the_lsp_without_a_break(fork):
    fork.signal(tunnel(prefixes=[NET]))
    fork.middle.route("198.19.0.3/32", LOWER)
    assert fork.never_broken(10) and fork.middle.one("lsps")["interface"] == "lower"
    assert "a preferable path exists" in fork.head.one("lsps")["events"][1]["event"]
    fork.middle.route("198.19.0.3/32")
    fork.net.run(6)
    assert "no route" in fork.head.one("lsps", state="down")["error"]


def test_the_adspec_adds_up_latency_and_keeps_the_least_rate_and_mtu(fork, node):
    fork.signal(tunnel())
    assert fork.tail.one("lsps")["latency_s"] == 0.02
    node.change_interface("sat0", mtu=1400)
    (sent,) = play(node, "eth0", path(adspec=Adspec(1, 1e9, 5000, 9000)))
    assert sent.require(Adspec) == Adspec(2, 1_250_000, 305_000, 1400)


def test_the_null_service_reserves_nothing(node):
    tspec = SenderTspec(TokenBucket(0, 0, 0, 0, 1500), null=True)
    (answer,) = play(node, "eth0", path(**TO_US, tspec=tspec))
    assert answer.require(Flowspec).encode().hex() == "00140902000000030600000280000001000005dc"
    play(node, "eth0", path(2, tspec=tspec))
    assert kinds(play(node, "sat0", resv(2, flowspec=answer.require(Flowspec)), 1)) == [Type.RESV]
    assert node.modem.rates() == [0]


def test_a_confirmation_is_passed_on_once_or_answered(node):
    confirm = ResvConfirm(TAIL)
    play(node, "eth0", path())
    first, *refreshes = play(node, "sat0", resv(confirm=confirm), wait=50)
    assert first.find(ResvConfirm) and not any(each.find(ResvConfirm) for each in refreshes)
    done = resv(kind=Type.RESV_CONF, hop=ErrorSpec(HEAD, 0, 0, 0), time=confirm, label=None)
    assert [each.objects for each in play(node, "eth0", done)] == [done.objects]
    (own,) = play(node, "sat0", resv(confirm=confirm))
    assert (own.kind, own.require(ErrorSpec).node) == (Type.RESV_CONF, to_address("198.19.0.2"))


def test_a_record_that_is_too_long_is_dropped_and_reported(node):
    record = RecordRoute((Ipv4Hop(to_address("192.0.2.1")),) * 96)
    onward, report = sorted(play(node, "eth0", path(record=record)), key=lambda m: m.kind)
    assert not onward.find(RecordRoute) and problem(report) == codes.RECORD_TOO_LARGE


def test_a_session_that_is_no_lsp_passes_as_through_a_plain_router(node):
    payload = path(session=UnknownObject((1, 1), bytes(8)), request=None).encode()
    play(node, "eth0", Datagram(HEAD, TAIL, 46, 60, 34, True, payload))
    assert node.sent(SendDatagram) == [
        SendDatagram(0, TAIL, Datagram(HEAD, TAIL, 46, 59, 34, True, payload))
    ]
