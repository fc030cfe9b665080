"""Fast reroute (RFC 4090), and the signalling of packet 1+1.

a --- b --- c --- d --- e
       \\    |    /
        '-- f --'
"""

import itertools

import pytest

from lsrd.rsvp.repairs import routers_in
from lsrd.rsvp.selections import Selections
from lsrd.wire.address import to_address
from lsrd.wire.rsvp.codes import MessageType as Type
from lsrd.wire.rsvp.route import NODE_ID, Ipv4Hop, RecordedLabel, RecordRoute
from tests.support.config import table, tunnel
from tests.support.domain import Domain
from tests.support.rsvp_net import up
from tests.support.rsvp_peer import sent_messages

NET = "203.0.113.0/24"
C, D, E = "198.19.0.3", "198.19.0.4", "198.19.0.5"
LINKS = {"ab": {}, "bc": {}, "cd": {}, "de": {}} | {
    link: {"metric": 2} for link in ("bf", "fc", "fd")
}


def protected(**keys):
    return tunnel(**{"to": E, "prefixes": [NET], "protection": "fast-reroute"} | keys)


def configured(net, to, route, links=LINKS, port="c"):
    domain = Domain(net, links).start(lambda name: "")
    domain.signal("b", tunnel("round", to, 0, path=domain.hops(route), protects=port))
    domain.signal("a", protected(path=domain.hops("abcde")), wait=3)
    return domain


@pytest.mark.parametrize(("to", "route", "kind"), [(C, "bfc", "link"), (D, "bfd", "node")])
def test_a_cut_is_repaired_at_once_and_the_lsp_lives_on_its_bypass(net, to, route, kind):
    domain = configured(net, to, route)
    a, b = domain["a"], domain["b"]
    assert (domain.walk("a"), b.one("lsps", name="video")["protection"]) == ("abcde", kind)
    lsp_id, repaired = a.one("lsps")["lsp_id"], "a" + route + "de"[route.endswith("d") :]
    domain.cut("bc")
    assert domain.walk("a") == repaired
    net.run(1)
    backup = domain[route[-1]].one("lsps", name="video", protection="merged")
    assert backup["lsp_id"] == lsp_id and b.one("lsps", name="video")["protection"] == "in use"
    assert sent_messages(b, Type.RESV)[-1].require(RecordRoute).hops[0].flags & 3 == 3
    assert any("locally repaired" in each["event"] for each in a.one("lsps")["events"])
    net.run(1500)
    assert (domain.walk("a"), a.one("lsps")["lsp_id"]) == (repaired, lsp_id)
    domain.cut("bc", up=True)
    for _ in range(70):
        net.run(1)
        assert domain.walk("a") in (repaired, "abcde")
    assert domain.walk("a") == "abcde" and a.one("lsps")["error"] is None
    for name in "ab":
        domain.signal(name)
    assert domain.is_empty()


def test_hello_loss_repairs_round_a_dead_router(net):
    domain = configured(net, D, "bfd")
    domain["c"].kill()
    net.run(32)
    assert domain.walk("a") == "abfde"
    net.run(600)
    assert domain.walk("a") == "abfde"


def test_a_modem_outage_repairs_over_a_second_modem(net):
    links = {("sat" + link if link in ("bc", "bf") else link): keys for link, keys in LINKS.items()}
    domain = configured(net, C, "bfc", links, port="satc")
    lsp_id = domain["a"].one("lsps")["lsp_id"]
    domain["b"].modems["satc"].fade(0)
    net.run(0)
    assert domain.walk("a") == "abfcde"
    net.run(100)
    assert (domain.walk("a"), domain["a"].one("lsps")["lsp_id"]) == ("abfcde", lsp_id)


def test_when_the_bypass_fails_too_all_is_freed(net):
    domain = configured(net, C, "bfc")
    domain.cut("bc")
    net.run(1)
    domain.cut("fc")
    net.run(1)
    assert not up(domain["a"])
    for name in "ab":
        domain.signal(name, wait=100)
    assert domain.is_empty()


def test_a_bypass_that_comes_later_or_moves_is_taken_up(net):
    domain = configured(net, C, "bfc")
    domain.signal("b")
    assert domain["b"].one("lsps")["protection"] == "wanted"
    for route in ("bfc", "bfdc"):
        domain.signal("b", tunnel("round", C, 0, path=domain.hops(route), protects="c"), wait=3)
    domain.cut("bc")
    assert domain.walk("a") == "abfdcde"


@pytest.mark.parametrize(("head", "link"), [("a", "bc"), ("a", "cd"), ("b", "bc")])
def test_computed_bypasses_hold_the_traffic_until_the_head_has_moved(net, head, link):
    domain = Domain(net, LINKS).start()
    domain.signal(head, protected())
    assert domain["b"].one("lsps", origin="computed")["to"] == D
    assert domain["c"].one("lsps", name="video")["protection"] == "link"
    domain.cut(link)
    for _ in range(400):
        assert domain.walk(head).endswith("fde")
        net.run(0.01)
    assert domain.walk(head).endswith("bfde")
    domain.signal(head, wait=200)
    assert domain.is_empty()


def test_an_unprotected_lsp_gets_no_bypass(net):
    domain = configured(net, C, "bfc")
    domain.signal("a", protected(path=domain.hops("abcde")), tunnel("plain", E))
    domain.cut("bc")
    net.run(0.1)
    assert up(domain["a"]) == {"video"}


def pair(**keys):
    return tunnel(**{"to": D, "prefixes": [NET], "protection": "1+1"} | keys)


def test_a_pair_is_computed_apart_and_each_half_is_mended_alone(net):
    domain = Domain(net, LINKS).start()
    domain.signal("b", pair())
    assert [row["interface"] for row in domain["b"].show("lsps", state="up")] == ["c", "f"]
    labels = [row["in_label"] for row in domain["d"].show("lsps", protection="1+1")]
    assert len({domain["d"].router.fib.ilm.get(label).protection for label in labels}) == 1
    kept = domain["b"].one("lsps", interface="f")["lsp_id"]
    domain.cut("cd")
    net.run(5)
    assert domain["b"].one("lsps", state="up")["lsp_id"] == kept
    domain.cut("cd", up=True)
    net.until(lambda: len(domain["b"].show("lsps", state="up")) == 2)
    domain.signal("b")
    assert domain.is_empty()


def test_a_tail_without_it_fails_the_tunnel_before_any_packet_is_sent(net, monkeypatch):
    monkeypatch.setattr(Selections, "join", lambda self, lsp: None)
    domain = Domain(net, LINKS).start()
    domain.signal("b", pair(), wait=0)
    net.until(lambda: domain["b"].show("fib") or domain["b"].show("lsps")[1]["error"])
    assert "does not support 1+1" in domain["b"].show("lsps")[1]["error"]
    assert not domain["b"].show("fib")


def test_too_small_a_window_or_lag_is_warned_of(net):
    domain = Domain(net, {"satab": {}, "ac": {}, "cb": {}}, table("te")).start()
    domain.signal("a", pair(to="198.19.0.2", selector="in-order", window=100, lag="100ms"), wait=3)
    assert any("window of 100 is less than the 543 packets" in line for line in domain["a"].logs)
    assert any("0.3 s apart" in line for line in domain["b"].logs)


def metrics(net, **links):
    return Domain(net, {name: {"metric": metric} for name, metric in links.items()}).start()


def routes_of(domain, head):
    names = {to_address(node.router_id): name for name, node in domain.nodes.items()}
    speaker = domain[head].router.rsvp
    paths = (speaker.te.trace(leg.lsp.forward.route.hops) for leg in speaker.tunnels["video"].legs)
    return sorted(head + "".join(names[link.target] for link in path) for path in paths)


def test_a_node_bypass_that_cannot_come_up_leaves_the_link_protected(net):
    domain = Domain(net, LINKS).start()
    domain.cut("fd")
    domain.signal("a", protected(), wait=200)
    assert domain["b"].one("lsps", name="video")["protection"] == "link"
    domain.cut("fd", up=True)
    net.until(lambda: domain["b"].one("lsps", name="video")["protection"] == "node", 120)


def test_a_router_that_records_no_node_id_keeps_its_own_label():
    def recorded(*hops):
        entries = ((Ipv4Hop(a, flags=flags), RecordedLabel(label)) for a, flags, label in hops)
        return routers_in(RecordRoute(tuple(itertools.chain(*entries))))

    assert recorded((1, NODE_ID, 17), (2, 0, 17), (3, 0, 18)) == [({1, 2}, 17), ({3}, 18)]


def test_the_survivor_of_1_plus_1_makes_way_for_a_second_path(net):
    domain = metrics(net, ab=1, bc=1, cd=1, ac=3, bd=3)
    domain.cut("ac")
    domain.signal("a", protected(to=D, protection="1+1"))
    domain.cut("ac", up=True)
    net.run(100)
    assert routes_of(domain, "a") == ["abd", "acd"]


def test_the_computed_lsp_of_1_plus_1_keeps_off_a_loose_one(net):
    domain = metrics(net, ab=1, bd=1, ac=2, cd=2, be=1, ed=1)
    domain.signal("a", protected(to=D, protection="1+1", backup_path=[f"loose {E}"]), wait=5)
    assert routes_of(domain, "a") == ["abed", "acd"]


def test_a_tunnel_whose_every_path_has_failed_tries_each_again(net):
    domain = metrics(net, ab=1, bd=1, ac=2, cd=2)
    for link in ("bd", "cd"):
        domain.cut(link)
    domain.signal("a", protected(to=D, protection="none"), wait=100)
    domain.cut("cd", up=True)
    net.until(lambda: domain.walk("a") == "acd", 150)


def test_a_fixed_filter_tunnel_does_not_break_for_a_shorter_path(net):
    domain = metrics(net, ab=1, bd=1, ac=2, cd=2)
    domain.cut("bd")
    domain.signal("a", protected(to=D, protection="none", style="ff"), wait=10)
    lsp_id = domain["a"].one("lsps", state="up")["lsp_id"]
    net.run(700)
    assert domain["a"].one("lsps")["lsp_id"] == lsp_id


def test_a_given_path_must_keep_max_delay_too(net):
    domain = Domain(net, {"ab": {"delay": "50ms"}, "bc": {"delay": "50ms"}}).start()
    domain.signal("a", tunnel(to=C, max_delay="10ms", path=domain.hops("abc")))
    assert "100 ms, which is over max_delay" in domain["a"].one("lsps", state="down")["error"]
