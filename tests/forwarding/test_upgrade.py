"""From the last release, by `kill -9`, under traffic."""

import io
import subprocess
import tarfile
from pathlib import Path

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.pinger import Pinger
from tests.support.config import table
from tests.support.pair import NET, TARGET, Pair, programs
from tests.support.traffic import label

RELEASE = "0b1aff4"


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The environment that runs it."""
    folder, root = tmp_path_factory.mktemp("release"), Path(__file__).parents[2]
    archive = subprocess.run(
        ["git", "-c", "safe.directory=*", "archive", RELEASE, "lsrd"],
        cwd=root,
        capture_output=True,
        check=True,
    )
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tar:
        tar.extractall(folder, filter="data")
    build = "clang -target bpfel -O2 -g -mcpu=v3 -c bpf/switch.c -o switch.bpf.o"
    subprocess.run(build.split(), cwd=folder / "lsrd" / "forwarding", check=True)
    return {"PYTHONPATH": str(folder), "PYTHONSAFEPATH": "1"}


def test_it_takes_the_state_over_and_leaves_nothing_of_the_old(lab, release):
    pair = Pair(lab, "ebpf")
    lan, router = lab.node("lan"), pair.ingress
    lan.route(["default"], lab.link(lan, "eth0", pair.near, "lan0")[1])
    pair.near.route([lan], "198.18.3.1")
    pair.egress.node.route([lan], "198.18.1.1")
    before = pair.host_state()
    tables = table("ldp.graceful_restart", mode="on") + pair.tables
    pair.egress.stop()
    for each in (router, pair.egress):
        each.write(tables)
    router.env = release
    router.start()
    pair.egress.start().expect("fib", prefix=f"{lan.router_id}/32", action="push")
    pair.expect_labels()
    assert "dev lsrd0" in pair.near.ip(f"route get {TARGET}")
    labels = {prefix: label(router, prefix=prefix) for prefix in (NET, f"{lan.router_id}/32")}
    pinger = Pinger(lan, TARGET, rate=500)
    pinger.wait_for_replies(300)  # Time enough for the last change to be saved.

    router.kill()
    router.env = None
    router.start()
    wait_for(lambda: "took over" in router.log.read_text(), "the new engine")
    pair.egress.expect_none("bindings", stale=True)
    pinger.wait_for_replies(30)
    pinger.stop()
    assert pinger.lost == 0 and "restarting gracefully" in router.log.read_text()
    assert labels == {prefix: label(router, prefix=prefix) for prefix in labels}
    assert all(row["packets"] for row in router.show("fib", in_label=labels[f"{lan.router_id}/32"]))
    pair.expect_labels()
    assert "proto 76" not in pair.host_state() and "lsrd0" not in pair.near.ip("rule show")
    assert list(map(len, programs(pair.near, "eth0"))) == [1, 1]
    assert router.stop() == 0 and pair.host_state() == before


def test_a_cold_start_clears_what_its_userspace_engine_left(lab, release):
    pair = Pair(lab, "userspace")
    before = pair.host_state()
    pair.ingress.env = release
    pair.ingress.start()
    pair.expect_labels()
    pair.ingress.kill()
    pair.ingress.env = None
    pair.ingress.start()
    pair.expect_labels()
    assert "not from all" not in pair.near.ip("rule show")
    assert pair.ingress.stop() == 0 and pair.host_state() == before
