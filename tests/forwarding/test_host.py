"""What an engine does to its host: choosing, starting, stopping, being killed and meddled with."""

import re
import socket
from contextlib import closing

import pytest

from lsrd.forwarding.hooks import Hooks
from lsrd.lab.lab import LabError, wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.linux.netlink import Requests
from tests.support.captures import Tap
from tests.support.commands import lsrd, only_line
from tests.support.config import interface, table, tunnel
from tests.support.pair import NET, TARGET, Pair, programs
from tests.support.traffic import reaches, stack_of


def test_stopping_restores_the_host(lab, engine):
    pair = Pair(lab, engine)
    before = pair.host_state()
    pair.ingress.start()
    pair.expect_labels()
    assert pair.host_state() != before
    assert pair.ingress.stop() == 0
    assert pair.host_state() == before and reaches(pair.near, TARGET)


@pytest.mark.parametrize("heir", ["ebpf", "userspace", "none"])
def test_a_killed_daemon_is_cleared_up_after(lab, engine, heir):
    pair = Pair(lab, engine)
    before = pair.host_state()
    pair.ingress.start()
    pair.expect_labels()
    pair.ingress.kill()
    pair.ingress.write(pair.tables.replace(engine, heir))
    pair.ingress.start()
    assert [row["interface"] for row in pair.ingress.show("routes", prefix=NET)] == ["eth0"]
    if heir != "none":
        pair.expect_labels()
        assert pair.near.ip("rule show").count("lsrd0") == (heir == "userspace")
    assert list(map(len, programs(pair.near, "eth0"))) == [heir == "ebpf"] * 2
    pair.ingress.stop()
    assert pair.host_state() == before


@pytest.mark.parametrize("qdisc", ["clsact", "ingress", "ours"])
def test_what_others_made_is_left_alone(lab, engine, qdisc):
    pair = Pair(lab, engine)
    pair.near.ip(
        "route add 192.0.2.0/24 dev eth0 table 252 proto 76", "rule add pref 32765 table 9"
    )
    if qdisc == "ours":
        pair.ingress.start()
    pair.tc(f"qdisc replace dev eth0 {qdisc.replace('ours', 'clsact')}")
    pair.tc("filter add dev eth0 ingress protocol ip u32 match ip dst 192.0.2.9/32 classid 1:1")
    if qdisc != "ours":
        pair.ingress.start()
    pair.expect_labels()
    pair.ingress.stop()
    state = pair.host_state()
    assert "u32" in state and "table 252" in state and "lookup 9" in state
    assert "lsrd" not in state


def test_an_empty_qdisc_of_someone_elses_stays(lab):
    pair = Pair(lab, "ebpf")
    pair.tc("qdisc add dev eth0 clsact")
    pair.ingress.start().stop()
    assert "clsact" in pair.host_state()


def test_a_run_with_the_units_capabilities_clears_up_after_a_killed_one(lab):
    """It cannot read the names of the programs that it finds."""
    pair = Pair(lab, "ebpf")
    before = pair.host_state()
    for _ in range(2):
        pair.ingress.launch(prefix=without("sys_admin"))
        pair.ingress.wait_ready()
        pair.expect_labels()
        assert list(map(len, programs(pair.near, "eth0"))) == [1, 1]
        pair.ingress.kill()
    pair.ingress.start().stop()
    assert pair.host_state() == before


def test_ebpf_needs_no_route_or_rule_for_an_ldp_fec(lab):
    pair = Pair(lab, "ebpf")
    before = pair.near.ip("rule show", f"route get {TARGET}")
    pair.ingress.start()
    pair.expect_labels()
    assert pair.near.ip("rule show", f"route get {TARGET}") == before
    assert "proto 76" not in pair.host_state()


def test_steering_routes_are_not_read_back_and_follow_the_igp(lab):
    pair = Pair(lab, "userspace")
    pair.ingress.start()
    pair.expect_labels()
    assert "dev lsrd0" in pair.near.ip(f"route get {TARGET}")
    pair.near.ip(f"route change {NET} via 198.18.1.2 src 198.19.0.1 mtu 1300 initcwnd 30")
    wait_for(lambda: "src 198.19.0.1" in pair.near.ip(f"route get {TARGET}"), "the new source")
    assert re.search("lsrd0.*mtu 1300.*initcwnd 30", pair.near.ip(f"route get {TARGET}"), re.DOTALL)
    pair.near.ip(f"route del {NET}")
    pair.ingress.expect_none("fib", prefix=NET)
    assert NET not in pair.near.ip("route show table all")


@pytest.mark.parametrize("meddling", ["link del lsrd0", "link set lsrd1 down"])
def test_the_hairpin_is_made_again(lab, engine, meddling):
    pair = Pair(lab, engine)
    pair.ingress.start()
    pair.expect_labels()
    pair.near.ip(meddling)
    wait_for(lambda: "making it again" in pair.ingress.log.read_text(), "lsrd to notice")
    pair.expect_labels()


@pytest.mark.parametrize("meddling", ["rule flush protocol 76", "route flush table 1819505252"])
def test_the_rules_and_the_routes_are_put_back(lab, engine, meddling):
    pair = Pair(lab, engine)
    pair.near.ip(f"route del {NET}")
    pair.ingress.write(pair.tables + tunnel(to="198.19.0.2", prefixes=[NET]))
    pair.ingress.start()
    wait_for(lambda: reaches(pair.near, TARGET), "the tunnel to carry")
    assert "putting them back" not in pair.ingress.log.read_text()
    pair.near.ip(meddling)
    wait_for(lambda: "putting them back" in pair.ingress.log.read_text(), "lsrd to notice")
    wait_for(lambda: reaches(pair.near, TARGET), "the tunnel to carry again")


def test_a_program_that_is_removed_is_put_back(lab):
    pair = Pair(lab, "ebpf")
    pair.ingress.start()
    pair.expect_labels()
    with pair.near.entered(), closing(Requests()) as requests:
        Hooks(requests).detach(socket.if_nametoindex("eth0"))
    wait_for(lambda: "eth0: something removed" in pair.ingress.log.read_text(), "lsrd to notice")
    pair.expect_labels()


def test_a_default_route_as_a_fec_takes_unicast_alone(lab, engine):
    pair = Pair(lab, engine)
    pair.near.ip("route add default via 198.18.1.2")
    pair.egress.node.ip("route add default via 198.18.2.2")
    pair.ingress.start()
    tap, seen = Tap(pair.egress.node, "eth0"), {}

    def is_labelled(address):
        with pair.near.call(lambda: socket.socket(type=socket.SOCK_DGRAM)) as sock:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
            sock.sendto(b"to " + address.encode(), (address, 9))

        def has_come():
            seen.update({f.rpartition(b"to ")[2]: bool(stack_of(f)) for f in tap.take()[::-1]})
            return address.encode() in seen

        wait_for(has_come, "the datagram")
        return seen.pop(address.encode())

    wait_for(lambda: is_labelled("192.0.2.1"), "the default route's label")
    assert not any(map(is_labelled, ("233.252.0.1", "255.255.255.255", "198.18.1.2")))


def test_a_tunnels_prefix_takes_its_source_from_the_route_that_covers_it(lab):
    pair = Pair(lab, "auto")
    lab.link(pair.near, "wan0", lab.nodes[2], "wan0")
    pair.ingress.write(pair.tables + tunnel(to="198.19.0.2", prefixes=["192.0.2.0/24"], dscp=[46]))
    pair.ingress.start().expect("lsps", state="up")

    def expect_source(address):
        wait_for(
            lambda: re.search(f"192.0.2.0/24 .* table 1819.* src {address}", pair.host_state()),
            address,
        )

    expect_source("198.18.1.1")
    pair.near.ip("route add default via 198.18.3.2")
    expect_source("198.18.3.1")


def test_a_link_that_is_deleted_and_made_again_carries_labels(lab, engine):
    pair = Pair(lab, engine)
    pair.ingress.start()
    pair.expect_labels()
    pair.near.ip("link del eth0")
    pair.ingress.expect_none("fib", prefix=NET)
    lab.link(pair.near, "eth0", pair.egress.node, "eth0", number=1)
    pair.near.ip(f"route add {NET} via 198.18.1.2", "route add 198.19.0.2 via 198.18.1.2")
    pair.egress.node.ip("route add 198.19.0.1 via 198.18.1.1")
    pair.expect_labels()


def test_reverse_path_filtering(lab, engine):
    pair = Pair(lab, engine)
    pair.near.sysctl("ipv4/conf/all/rp_filter", 1)
    pair.egress.stop()
    pair.egress.node.sysctl("ipv4/conf/all/rp_filter", 1)
    pair.egress.start()
    pair.ingress.start()
    warned = "sysctl net/ipv4/conf/eth0/rp_filter=2" in pair.ingress.log.read_text()
    assert warned == (engine == "userspace")
    for node in (pair.near, pair.egress.node) if warned else ():
        node.sysctl("ipv4/conf/eth0/rp_filter", 2)
    pair.expect_labels()


def test_full_maps_slow_packets_down_and_lose_none(lab):
    pair = Pair(lab, "ebpf", entries=16)
    hosts = [f"192.0.2.{n}" for n in range(1, 41)]
    lab.nodes[2].ip(*(f"address add {host}/32 dev lo" for host in hosts))
    pair.egress.node.ip(*(f"route add {host} via 198.18.2.2" for host in hosts))
    pair.near.ip(*(f"route add {host} via 198.18.1.2" for host in hosts))
    pair.ingress.start()
    wait_for(lambda: len(pair.ingress.show("fib", action="push")) > 40, "the labels")
    pair.expect_labels()
    assert "raise forwarding.entries" in pair.ingress.log.read_text()
    assert all(reaches(pair.near, host) for host in hosts[::4])
    counted = {row["prefix"] for row in pair.egress.show("fib", packets=3)}
    assert counted >= {f"{host}/32" for host in hosts[::4]}


def without(*capabilities):
    return "setpriv", "--bounding-set=" + ",".join(f"-{name}" for name in capabilities)


@pytest.mark.parametrize(
    ("lacking", "chosen", "why"),
    [
        (["sys_time"], "ebpf", "loads here"),
        (["bpf", "sys_admin"], "userspace", "ebpf needs root"),
        (["net_admin", "sys_admin"], "none", "userspace needs root"),
    ],
)
def test_auto_says_which_it_chose_and_why(lab, lacking, chosen, why):
    router = Lsrd(lab.node("alone"), interface("eth0"))
    router.launch(prefix=without(*lacking))
    router.wait_ready()
    (row,) = router.show("forwarding")
    assert row["engine"] == chosen and why in row["reason"]
    assert re.search(f"engine: {chosen}.*{why}", router.log.read_text())


def test_an_engine_that_is_asked_for_must_run(lab):
    router = Lsrd(lab.node("alone"), table("forwarding", engine="ebpf") + interface("eth0"))
    result = lsrd(
        "run", "-c", router.file, prefix=router.node.command(*without("bpf", "sys_admin"))
    )
    assert result.returncode == 1 and "CAP_BPF" in only_line(result.stderr)


def test_a_second_daemon_does_not_take_the_first_ones_engine(lab):
    pair = Pair(lab, "ebpf")
    pair.ingress.start()
    other = lab.folder / "other.toml"
    head = f'router_id = "198.19.0.9"\n{table("control", socket=str(lab.folder / "other"))}'
    other.write_text(head + table("metrics", listen="off") + pair.tables.replace("true", "false"))
    result = lsrd("run", "-c", other, prefix=pair.near.command())
    assert "another lsrd forwards" in only_line(result.stderr)
    pair.expect_labels()


def test_someone_elses_interface_of_our_name_is_not_removed(lab):
    router = Lsrd(lab.node("alone"), table("forwarding", engine="userspace") + interface("eth0"))
    router.node.ip("link add lsrd0 type bridge")
    with pytest.raises(LabError, match="one is taken"):
        router.start()
    assert "lsrd0" in router.node.ip("link show")
