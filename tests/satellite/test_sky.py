"""Two terminals and a hub on `lsrd modem`, at a geostationary delay and with loss.

one ~~.     .--- left
       hub
two ~~'     '--- right
"""

import json
from types import SimpleNamespace

import pytest

from lsrd.lab.lab import LabError, wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.sky import Sky
from tests.support.captures import Tap
from tests.support.config import interface, table, tunnel
from tests.support.flows import Flow
from tests.support.traffic import stack_of
from tests.support.trio import metric

TARGET = "192.0.2.1"


@pytest.fixture(scope="module")
def sky_lab(shared_lab):
    names = ("one", "two", "hub", "left", "right")
    one, two, hub, left, right = nodes = list(map(shared_lab.node, names))
    sky = Sky(shared_lab, "--loss", "1%").start()
    *near, far = map(sky.attach, (one, two, hub))
    for terminal, address, tail in zip((one, two), near, (left, right), strict=True):
        terminal.route([hub, left, right], far)
        hub.route([terminal], address)
        shared_lab.chain([hub, tail], [(tail.name, "w")])
        tail.ip(f"address add {TARGET}/32 dev lo")
    common = table("rsvp", retry="1s", retry_max="2s")
    modem = common + table("sisap", backend="remote", recovery="1s", measure_period=1) + sky.tables
    modem += interface("sat0", ldp=False)
    files = [
        *(modem + tunnel("t", to.router_id, "64k", prefixes=[TARGET]) for to in (left, right)),
        table("forwarding", engine="ebpf") + modem + interface("left") + interface("right"),
        *[common + interface("w")] * 2,
    ]
    routers = [Lsrd(node, file) for node, file in zip(nodes, files, strict=True)]
    for router in routers:
        router.launch()
    for router in routers:
        router.wait_ready()
    return SimpleNamespace(sky=sky, modem=modem, **dict(zip(names, routers, strict=True)))


def test_two_terminals_use_one_label_and_go_different_ways(sky_lab):
    net = sky_lab
    (label,) = {end.expect("lsps", state="up")["out_label"] for end in (net.one, net.two)}
    tap = Tap(net.hub.node, "sat0")
    for terminal, tail in ((net.one, net.left), (net.two, net.right)):
        with Flow(terminal.node, tail.node, TARGET, 64_000) as flow:
            flow.wait(0.3)
    sent = {
        (frame[6:12].hex(":"), stack[0][0]) for frame in tap.take() if (stack := stack_of(frame))
    }
    wait_for(lambda: all(row["source_bsm_id"] for row in net.hub.show("fib", lsp="t")), "BSM_IDs")
    rows = net.hub.show("fib", in_label=label)
    assert sent == {(row["source_bsm_id"], label) for row in rows}
    assert sorted(row["interface"] for row in rows) == ["left", "right"]
    assert net.one.expect("interfaces", trans_delay_s=0.3)["capacity_bps"] == 10_000_000


def test_a_hundred_lsps_ride_out_a_fade_to_half(sky_lab):
    net, hub = sky_lab, sky_lab.hub.node.router_id
    priorities = {f"t{n}": 7 - n // 25 for n in range(100)}
    tunnels = (tunnel(name, hub, "98k", setup_priority=p) for name, p in priorities.items())
    net.one.reload(net.modem + "".join(tunnels))

    def up():
        return {row["name"]: row["lsp_id"] for row in net.one.show("lsps", state="up")}

    wait_for(lambda: up().keys() == priorities.keys(), "all to come up", 40)
    strong = {name: lsp_id for name, lsp_id in up().items() if priorities[name] <= 5}
    net.sky.run("fade", "5Mbit/s", "--terminal", "198.18.1.1")
    wait_for(lambda: up() == strong, "the weaker half to go")
    net.one.expect("interfaces", reserved_bps=64_000 + 50 * 98_000)
    assert net.two.show("interfaces", capacity_bps=10_000_000)
    net.sky.run("clear")
    wait_for(lambda: len(up()) == 100, "all to return", 40)
    assert strong.items() <= up().items()
    assert metric(net.one, "lsrd_sisap_preemptions_total") == 50
    terminals = {row["addresses"][0]: row for row in json.loads(net.sky.run("show", "--json"))}
    assert terminals["198.18.1.1"]["reserved_bps"] == 64_000 + 100 * 98_000


def test_a_changed_bsm_id_and_a_modem_restart_disturb_no_lsp(sky_lab):
    net, moved = sky_lab, "02:00:00:00:00:99"
    lsp_id = net.two.expect("lsps", state="up")["lsp_id"]
    net.hub.node.ip(f"link set sat0 address {moved}")
    net.two.expect("qids", owner="t", destination=moved)
    net.sky.stop()
    net.sky.start()
    wait_for(
        lambda: metric(net.two, "lsrd_sisap_indications_total", kind="modem_restarted"), "news"
    )
    with Flow(net.two.node, net.right.node, TARGET, 64_000) as flow:
        flow.wait(0.3)
    net.two.expect("qids", owner="t", destination=moved)
    assert net.two.show("lsps", state="up", lsp_id=lsp_id)


def test_commands_say_what_is_wrong(sky_lab):
    for arguments, cause in (
        (("fade", "1M", "--terminal", "198.18.9.9"), 'no terminal is "198.18.9.9"'),
        (("fade", "fast"), 'RATE: "fast" is not a rate'),
        (("show", "--key-file", __file__ + ".key"), "cannot read"),
        (("--loss", "0.01"), "not a percentage"),
        ((), "another modem is listening"),
    ):
        with pytest.raises(LabError, match=cause):
            sky_lab.sky.run(*arguments)
