"""Tunnels that find their own way, and borders.

  .-- b --.
a           d --- e
  '-- c --'
"""

import pytest

from lsrd.daemon.tables.te import explain_path
from lsrd.daemon.tunnels import read_tunnel
from lsrd.rsvp.effects import SendDatagram
from lsrd.wire.rsvp.codes import MessageType as Type
from tests.support.config import table, tunnel
from tests.support.domain import Domain
from tests.support.rsvp_net import tally, up
from tests.support.rsvp_peer import messages_in

NET, E = "203.0.113.0/24", "198.19.0.5"
DIAMOND = {
    "ab": {"bandwidth": "10M"},
    "bd": {"bandwidth": "4M", "affinity": 1},
    "ac": {"bandwidth": "10M", "delay": "50ms"},
    "cd": {"bandwidth": "6M"},
    "de": {"bandwidth": "20M"},
}


def video(**keys):
    return tunnel(**{"to": E, "prefixes": [NET]} | keys)


@pytest.fixture
def domain(net):
    return Domain(net, DIAMOND).start()


@pytest.mark.parametrize(
    ("keys", "route"),
    [
        ({}, "acde"),
        ({"max_delay": "40ms"}, "abde"),
        ({"path": ["loose 198.19.0.2"]}, "abde"),
        ({"algorithm": "routes"}, "abde"),
        ({"algorithm": "shortest", "exclude_any": 1}, "acde"),
    ],
)
def test_the_path_meets_the_limits(domain, keys, route):
    domain.signal("a", video(**keys))
    assert domain.walk("a") == route


def test_a_burst_spreads_by_our_own_bookings_and_the_rest_say_why_not(domain):
    domain.signal("a", *(tunnel(f"t{n}", E, "2M") for n in range(6)))
    assert len(up(domain["a"])) == 5 and not tally(domain["b"])[Type.PATH_ERR]
    error = domain["a"].one("lsps", state="down")["error"]
    assert error.startswith("no path: 198.19.0.") and "to 198.19.0.4 has only 0bit/s" in error
    domain.signal("a")
    assert all(row["free_bps"] == row["advertised_bps"] for row in domain["a"].show("te-links"))


def test_it_goes_round_a_hop_that_refuses_and_comes_back_later(net):
    links = DIAMOND | {"ab": {"metric": 2}}
    domain = Domain(net, links, table("te", reoptimise="2min")).start()
    domain.signal("c", tunnel("unknown to a", E, "5M"))
    domain.signal("a", video(), wait=0.1)
    assert domain.walk("a") == "abde"
    domain.signal("c")
    for _ in range(130):
        net.run(1)
        assert domain.walk("a") in ("abde", "acde")
    assert domain.walk("a") == "acde"


def test_a_new_database_moves_it_only_to_something_shorter(domain):
    domain.signal("a", video())
    lsp_id = domain["a"].one("lsps")["lsp_id"]
    domain.te["bd"] = domain.te["bd"].replace("4M", "9M")
    domain.signal("a", video())
    assert domain["a"].one("lsps")["lsp_id"] == lsp_id
    domain.te["cd"] += "metric = 5\n"
    domain.signal("a", video())
    assert domain.walk("a") == "abde"


def test_a_fade_counts_against_our_satellite_link(net):
    domain = Domain(net, {"satab": {}, "ac": {}, "cb": {}}).start()
    domain.signal("a", video(to="198.19.0.2"), wait=3)
    assert domain.walk("a") == "ab"
    domain["a"].modem.fade(1_000_000)
    net.run(0.5)
    assert domain.walk("a") == "acb"
    assert domain["a"].one("te-links", to="198.19.0.2", local="198.18.1.1")["free_bps"] == 936_000


def test_a_transit_router_expands_a_loose_hop(net):
    domain = Domain(net, DIAMOND | {"za": {}}).start(lambda name: "" if name == "z" else None)
    domain.signal("z", video(bandwidth="5M"))
    assert domain.walk("z") == "zacde"
    domain.signal("z", video(bandwidth="7M"), wait=1)
    assert "no route toward the destination, at 198.19.0.1" in domain["z"].one("lsps")["error"]


@pytest.mark.parametrize(
    ("keys", "why"),
    [
        ({}, "no path is shorter, and none as short is wider"),
        (
            {"bandwidth": "7M"},
            "198.19.0.3 to 198.19.0.4 has only 6Mbit/s; 198.19.0.2 to 198.19.0.4",
        ),
        ({"exclude_any": 1, "max_delay": "1ms"}, "the quickest path takes 50 ms, more than 1 ms"),
        ({"to": "192.0.2.1"}, "192.0.2.1 is not in the TE database"),
        ({"protection": "1+1"}, "no two paths are disjoint"),
    ],
)
def test_a_path_is_explained(domain, keys, why):
    settings = read_tunnel({"name": "x", "to": E} | keys)
    assert explain_path(domain["a"].router, settings, None)[0]["why"].startswith(why)


def crossing(net, shares=False):
    """y --- z ~~~ a, and the diamond beyond."""
    domain = Domain(net, DIAMOND | {"yz": {}, "satza": {}}, table("te", share_interval="1s"))
    domain.ports["z"]["sata"] = {"border": True, "topology_peers": domain.hops("za") * shares}
    domain.ports["a"]["satz"] = {"topology_peers": domain.hops("az") * shares}
    domain.start(lambda name: "yz" if name in "yz" else "abcde")
    net.run(3)
    return domain


def test_a_border_answers_at_once_and_the_far_one_computes(net):
    domain = crossing(net)
    domain.signal("y", video(bandwidth="5M"), wait=0.05)
    assert up(domain["y"]) == {"video"} and not domain["a"].show("lsps")
    net.run(0.6)
    assert domain["z"].modem.rates() == [5_000_000] and domain.walk("y") == "yzacde"
    domain.signal("y", video(bandwidth="6M"), wait=0)
    for _ in range(50):  # Its heir gets no early answer.
        net.run(0.1)
        assert domain.walk("y") == "yzacde"
    assert domain["y"].one("lsps")["bandwidth_bps"] == 6_000_000


@pytest.mark.parametrize("failure", ["far side", "modem", "silence"])
def test_an_early_answer_is_taken_back(net, failure):
    domain = crossing(net)
    domain["z"].modem.books.capacity_bps = 10**5 if failure == "modem" else 10**7
    domain.wires["za"].silent = failure == "silence"
    domain.signal("y", video(bandwidth="7M" if failure == "far side" else "1M"), wait=0.05)
    net.until(lambda: not up(domain["y"]), within=21)
    assert tally(domain["z"])[Type.RESV_TEAR] == 1 and not domain["z"].show("lsps")
    domain.signal("y", wait=5)
    assert domain.is_empty()


def test_with_the_far_database_a_hopeless_request_costs_no_airtime(net):
    domain = crossing(net, shares=True)
    z = domain["z"]
    sends = domain["a"].sent(SendDatagram)
    (size,) = {
        len(m.objects[-1].body) for s in sends for m in messages_in(s) if m.kind == Type.TOPOLOGY
    }
    assert size == 8 + 5 * 4 + 10 * 4
    domain.signal("y", video(bandwidth="5M"), wait=3)
    assert z.one("lsps")["explicit_route"] == [*domain.hops("za"), "198.19.0.3", "198.19.0.4", E]
    assert domain.walk("y") == "yzacde"
    tally(z)
    domain.signal("y", video(bandwidth="5M"), tunnel("more", E, "4500k"), wait=20)
    assert up(domain["y"]) == {"video"} and not tally(z)[Type.PATH]
    domain.signal("y", video(bandwidth="6M"), wait=5)
    assert domain["y"].one("lsps")["bandwidth_bps"] == 6_000_000


def test_a_summary_from_a_stranger_is_refused_and_a_restarted_border_gets_it_again(net):
    domain = crossing(net, shares=True)
    domain["z"].kill()
    domain["z"].start(domain.file("z", "yz"))
    net.until(lambda: domain["z"].show("te-links", to=E), within=5)
    domain.ports["z"]["sata"] = {}
    domain.signal("z", wait=400)
    assert (
        not domain["z"].show("te-links", to=E)
        and domain["z"].router.context.drops["rsvp", "topology"]
    )
