"""Two domains across `lsrd modem`, the far one with its links in a shared file.

head --- near ~~~ far ---(3 Mbit/s)--- tail
                    '---- round ------'
"""

from types import SimpleNamespace

import pytest

from lsrd.lab.cable import Cable
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.sky import Sky
from tests.support.config import interface, table
from tests.support.traffic import reaches
from tests.support.trio import metric

HEAD, TAIL = "198.19.0.1", "198.19.0.5"


def links(*names):
    return "".join(interface(name, ldp=False) for name in names)


@pytest.fixture
def net(lab):
    head, near, far, detour, tail = map(lab.node, ("head", "near", "far", "round", "tail"))
    sky = Sky(lab).start()
    first, crossing = lab.link(head, "e", near, "w"), (sky.attach(near), sky.attach(far))
    direct = Cable(far, "tail", tail, "far")
    domain = [
        (far, tail, direct.addresses, "3M"),
        (far, detour, lab.link(far, "round", detour, "far"), "6M"),
        (detour, tail, lab.link(detour, "tail", tail, "round"), "6M"),
    ]
    file = lab.folder / "domain.toml"
    file.write_text(
        "".join(
            table("[link]", **{"from": a.router_id}, to=b.router_id, local=x, remote=y, bandwidth=r)
            for a, b, (x, y), r in domain
        )
    )
    head.route(["default"], first[1])
    near.route([head], first[0])
    near.route(["default"], crossing[1])
    far.route([head, near], crossing[0])
    far.route(["default"], domain[1][2][1])
    detour.route([tail], domain[2][2][1])
    for node, (_, _, (gateway, _), _) in ((detour, domain[1]), (tail, domain[2])):
        node.route(["default"], gateway)

    def border(peers):
        link = interface("sat0", ldp=False, border=True, topology_peers=peers)
        return table("sisap", backend="remote") + sky.tables + link

    def start(shares):
        te = table("te", file=str(file), share_interval="500ms")
        files = {
            head: links("e"),
            near: table("te", share_interval="500ms") + links("w") + border([crossing[1]] * shares),
            far: te + links("tail", "round") + border([crossing[0]] * shares),
            detour: te + links("far", "tail"),
            tail: te + links("far", "round"),
        }
        routers = {node.name: Lsrd(node, tables).start() for node, tables in files.items()}
        for name in ("near", "far"):
            routers[name].expect("interfaces", name="sat0", state="up")
        return SimpleNamespace(direct=direct, **routers)

    return start


def events(row):
    return " / ".join(each["event"] for each in row["events"])


def test_a_border_answers_early_and_takes_it_back_if_the_far_side_refuses(net):
    net = net(shares=False)
    net.head.client.add_tunnel("t", to=TAIL, bandwidth="5M", prefixes=[TAIL])
    net.far.expect("lsps", state="up", interface="round")
    assert "answered early" in events(net.near.expect("lsps", state="up"))
    wait_for(lambda: net.near.show("lsps")[0]["out_label"], "the far label")
    assert reaches(net.head.node, TAIL, "-I", HEAD)
    assert net.far.show("fib", lsp="t")[0]["packets"]

    net.head.client.add_tunnel("big", to=TAIL, bandwidth="4M")
    wait_for(lambda: "no route" in events(net.head.show("lsps", name="big")[0]), "the refusal")
    assert events(net.head.show("lsps", name="big")[0]).startswith("is up")
    assert metric(net.near, "lsrd_messages_total", direction="out", type="resv_tear")
    net.head.client.remove_tunnel("big")
    net.near.expect_none("qids", owner="big")


def test_with_the_far_database_a_hopeless_request_does_not_cross(net):
    net = net(shares=True)
    net.near.expect("te-links", to=TAIL, free_bps=6_000_000)
    net.head.client.add_tunnel("big", to=TAIL, bandwidth="8M")
    net.head.expect("lsps", error_node="198.19.0.2")
    assert not metric(net.near, "lsrd_messages_total", direction="out", type="path")

    net.head.client.add_tunnel("t", to=TAIL, bandwidth="5M")
    net.tail.expect("lsps", name="t", state="up")
    assert net.near.show("lsps", name="t")[0]["explicit_route"][1:] == ["198.19.0.4", TAIL]


def test_a_computed_bypass_carries_an_lsp_through_a_cut(net):
    net = net(shares=False)
    keys = {"protection": "fast-reroute", "prefixes": [TAIL], "path": [net.direct.addresses[1]]}
    net.far.client.add_tunnel("t", to=TAIL, **keys)
    net.far.expect("lsps", name="t", protection="link")
    assert net.far.show("lsps", origin="computed", state="up", interface="round")
    net.direct.cut()
    net.tail.expect("lsps", name="t", protection="merged")
    assert reaches(net.far.node, TAIL, "-I", "198.19.0.3")
    assert any(row["packets"] for row in net.round.show("fib", table="ilm"))
