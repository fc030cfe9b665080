"""Tunnels at run time, from the command line and from the client."""

import pytest

from lsrd.client import Client, ControlError
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.pinger import Pinger
from tests.support.commands import lsrd
from tests.support.config import interface, table, tunnel
from tests.support.trio import metric

KEYS = table("[rsvp.key]", id=1, secret="do-not-show", algorithm="hmac-sha256")
FILE = KEYS + interface("e", ldp=False)
TARGET = "203.0.113.1"


@pytest.fixture(scope="module")
def line_lab(shared_lab):
    nodes = [shared_lab.node(name) for name in ("head", "middle", "tail")]
    shared_lab.chain(nodes, [("e", "w"), ("e", "w")])
    shared_lab.link(nodes[1], "e2", nodes[2], "w2")
    nodes[2].ip(f"address add {TARGET}/32 dev lo")
    nodes[2].route(["198.18.1.0/24"], "198.18.2.1")
    links = [("w", "e", "e2"), ("w", "w2")]
    files = [KEYS + "".join(interface(n, ldp=False, bandwidth="10M") for n in ns) for ns in links]
    routers = [Lsrd(node, file) for node, file in zip(nodes, (FILE, *files), strict=True)]
    return [router.start() for router in routers]


@pytest.fixture
def head(line_lab):
    yield line_lab[0]
    line_lab[0].reload(FILE)
    for row in line_lab[0].show("lsps"):
        line_lab[0].client.remove_tunnel(row["name"])


def command(router, *words):
    return lsrd(*words, "--socket", router.socket)


def test_a_tunnel_is_added_moved_and_removed_with_no_packet_lost(line_lab, head):
    keys = ("to=198.19.0.3", "bandwidth=8M", f"prefixes={TARGET}/32", "setup-priority=3")
    assert command(head, "tunnel", "add", "video", *keys).stdout == 'added "video"\n'
    head.expect("lsps", state="up", origin="run-time", setup_priority=3)
    pinger = Pinger(head.node, TARGET)
    for change in ("bandwidth=9M", "path=198.18.1.2,198.18.3.2", "path="):
        pinger.wait_for_replies(10)
        old = head.show("lsps")[0]["lsp_id"]
        assert command(head, "tunnel", "change", "video", change).returncode == 0
        line_lab[1].expect_none("lsps", lsp_id=old)
    pinger.stop()
    assert pinger.lost == 0 and metric(head, "lsrd_rsvp_neighbors", hello="up") == 1
    detail = command(head, "show", "lsps", "video").stdout
    assert "198.18.1.2,198.18.2.2" in detail and detail.count("s ago: has moved to LSP") == 3
    assert command(head, "tunnel", "remove", "video").returncode == 0
    line_lab[2].expect_none("lsps")
    assert "do-not-show" not in head.log.read_text() + head.metrics()


def test_what_a_reload_does(head):
    client = Client(str(head.socket))

    def tunnels():
        return {row["name"]: (row["origin"], row["requested_bps"]) for row in client.show("lsps")}

    head.reload(FILE + tunnel("a") + tunnel("b"))
    client.change_tunnel("a", bandwidth="1k")
    client.remove_tunnel("b")
    for name in "cd":
        client.add_tunnel(name, to="198.19.0.3", prefixes=["192.0.2.0/24"] * (name == "c"))
    head.reload(FILE + tunnel("a") + tunnel("b") + tunnel("d"))
    assert tunnels() == dict.fromkeys("abd", ("file", 2_000_000)) | {"c": ("run-time", 0)}
    with pytest.raises(ControlError, match=r"added at run time.*192.0.2.0/24"):
        head.reload(FILE + tunnel("a", prefixes=["192.0.2.0/24"]))
    head.reload(FILE)
    assert tunnels().keys() == {"c"}


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["add", "t", "to=198.19.0.3"], 'there is a tunnel "t" already'),
        (["add", "u", "bandwidth=1M"], "to: is required"),
        (["add", "u", "to=198.19.0.1"], "to: is this router's own"),
        (["change", "t", "bandwith=1M"], 'did you mean "bandwidth"?'),
        (["change", "t", "bandwidth=1MB"], "bandwidth: "),
        (["change", "t", "path=tight 198.18.1.2"], "is not a hop"),
        (["change", "t", "setup_priority=0", "hold_priority=5"], "hold_priority: 5 is weaker"),
        (["change", "t", "to="], "to: is required"),
        (["change", "t", "1M"], "is not a key and a value"),
        (["remove", "u"], 'there is no tunnel "u"'),
    ],
)
def test_a_bad_request_names_its_cause_and_changes_nothing(head, words, cause):
    head.client.add_tunnel("t", to="198.19.0.3")
    result = command(head, "tunnel", *words)
    assert result.returncode and cause in result.stderr
    assert [(row["name"], row["setup_priority"]) for row in head.show("lsps")] == [("t", 7)]
