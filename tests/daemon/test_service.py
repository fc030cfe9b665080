"""The daemon as a service: its unit, its signs of life, and its routes for probes."""

import http.client
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.config import interface, table, tunnel
from tests.support.traffic import reaches

UNIT = Path(__file__).parents[2] / "configs/lsrd.service"


def get(router, route):
    def ask():
        connection = http.client.HTTPConnection("127.0.0.1", 9646, timeout=20)
        connection.request("GET", route)
        with connection.getresponse() as response:
            return response.status, response.read().decode().strip()

    return router.node.call(ask)


def test_systemd_accepts_the_unit_and_rates_it_well(tmp_path):
    unit = tmp_path / UNIT.name
    unit.write_text(UNIT.read_text().replace("/usr/local/bin", str(Path(sys.executable).parent)))
    for check in (["verify"], ["security", "--offline=true", "--threshold=35"]):
        result = subprocess.run(["systemd-analyze", *check, unit], capture_output=True, text=True)
        assert result.returncode == 0 and UNIT.name not in result.stderr, (
            result.stdout + result.stderr
        )


def test_the_units_capabilities_are_enough_and_systemd_hears_from_it(lab):
    nodes = [lab.node(name) for name in ("head", "middle", "tail")]
    lab.chain(nodes, [("sat0", "sat0"), ("eth0", "eth0")])
    Lsrd(nodes[1], interface("sat0") + interface("eth0")).start()
    Lsrd(nodes[2], interface("eth0")).start()
    granted = re.search("AmbientCapabilities=(.*)", UNIT.read_text())[1].lower().split()
    # The last is only for reading a checkout that is root's.
    caps = ",".join(["-all", *(f"+{name[4:]}" for name in granted), "+dac_read_search"])
    as_user = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups", "--no-new-privs"]
    as_user += [f"--{kind}={caps}" for kind in ("inh-caps", "ambient-caps", "bounding-set")]
    shutil.chown(nodes[0].folder, 65534)
    address = nodes[0].folder / "notify"
    tables = table("forwarding", engine="ebpf") + table("sisap", backend="htb") + interface("sat0")
    env = {"NOTIFY_SOCKET": str(address), "WATCHDOG_USEC": "300000"}
    router = Lsrd(nodes[0], tables + tunnel(prefixes=["198.19.0.3/32"]), env)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind(str(address))
        address.chmod(0o666)
        systemd.settimeout(20)
        router.launch([*as_user, "--pdeathsig=KILL"])
        assert systemd.recv(99) == b"READY=1"
        assert router.show("interfaces")
        assert [systemd.recv(99) for _ in range(3)] == [b"WATCHDOG=1"] * 3
        router.expect("lsps", state="up")
        router.expect("neighbors", state="operational")
        assert reaches(nodes[0], "198.19.0.3", "-I", "198.19.0.1") and router.show(
            "fib", lsp="video", packets=3
        )
        systemd.setblocking(False)
        with pytest.raises(BlockingIOError):  # noqa: PT012
            while True:
                systemd.recv(99)
        systemd.settimeout(20)
        router.process.send_signal(signal.SIGTERM)
        assert b"STOPPING=1" in iter(lambda: systemd.recv(99), b"")
    assert (
        router.process.wait(20) == 0
        and " warning " not in router.log.read_text().split("stopping")[0]
    )


def test_health_and_readiness(lab):
    node, other = lab.node("lsrd"), lab.node("other")
    router = Lsrd(node, interface("sat0") + interface("eth7")).start()
    assert get(router, "/healthz") == (200, "ok")
    assert get(router, "/readyz") == (503, "sat0: missing")
    lab.link(node, "sat0", other, "sat0")
    wait_for(lambda: get(router, "/readyz") == (200, "ready"), "readiness")
    router.reload(table("sisap", capacity=0) + interface("sat0"))
    wait_for(
        lambda: get(router, "/readyz") == (503, "sat0: the modem carries no signalling"),
        "an outage",
    )
