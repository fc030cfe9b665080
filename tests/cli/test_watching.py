"""`lsrd events`, `log`, `top` and `doctor`, and completion."""

import json
import os
import pty
import re
import signal
import socket
import subprocess

import pytest

from lsrd.cli.main import TABLE_NAMES
from lsrd.daemon.tables import TABLES
from lsrd.lab.lab import find_tool, wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.wire.rsvp.objects import SessionAttribute
from tests.support.commands import LSRD, lsrd
from tests.support.config import interface, table, tunnel
from tests.support.rsvp_peer import path
from tests.support.trio import Trio


@pytest.fixture(scope="module")
def trio(shared_lab):
    trio = Trio(shared_lab).start()
    wait_for(lambda: len(trio.terminal.show("neighbors", state="operational")) == 2, "LDP")
    return trio


def follow(router, name, *options):
    """Returns a function that waits for a line with some text, and gives that line."""
    file = router.node.folder / f"{name}.out"
    router.node.spawn(*LSRD, "events", "--socket", router.socket, *options, log=file)

    def expect(text):
        return wait_for(lambda: [x for x in file.read_text().split("\n")[:-1] if text in x], text)[
            0
        ]

    expect("following")
    return expect, file


def test_events_as_text_and_as_json(trio):
    as_text, _ = follow(trio.head, "text")
    as_json, file = follow(trio.terminal, "json", "--json", "sisap")
    trio.signal(tunnel())
    assert as_text("video").endswith('info    rsvp: tunnel "video" is up at 2Mbit/s')
    event = json.loads(as_json("video"))
    assert (event["source"], event["event"], event["level"]) == ("sisap", "qid_open", "info")
    trio.terminal.client.clear()
    as_text("is operational")
    assert '"ldp"' not in file.read_text()
    assert 'did you mean "rsvp"' in lsrd("events", "rsv", "--socket", trio.head.socket).stderr


def test_a_follower_gets_debug_lines_that_the_log_does_not(trio):
    events = trio.hub.client.events("ldp", level="debug")
    assert next(events)["event"] == "following"
    trio.hub.client.clear()
    assert any(event["text"].startswith("initialization from") for event in events)
    assert " debug " not in trio.hub.log.read_text()


def test_each_protocol_has_its_own_level_until_a_reload(trio):
    router = trio.terminal

    def levels(*words):
        rows = json.loads(lsrd("log", *words, "--json", "--socket", router.socket).stdout)
        return {row["source"]: row["level"] for row in rows if row["level"] != "info"}

    assert levels("RSVP", "Debug") == {"rsvp": "debug"}
    router.client.clear()
    trio.signal(tunnel("other"))
    wait_for(lambda: "debug   rsvp: path from 198.18.1.1" in router.log.read_text(), "a debug line")
    assert "debug   ldp" not in router.log.read_text()
    assert len(levels("error")) == 6
    router.reload(table("log", sisap="debug") + trio.terminal_tables())
    assert levels() == {"sisap": "debug"}
    assert lsrd("log", "ldp", "loud", "--socket", router.socket).returncode == 2


def test_a_name_from_the_wire_forges_nothing(trio):
    expect, file = follow(trio.terminal, "forged")
    name = b'x"} 1\nlsrd_forged 1\n2027-01-01 error\x1b[2J\xe2\x80\xae'
    message = path(7, 1, attribute=SessionAttribute(7, 7, 0, name))
    with trio.head.node.call(lambda: socket.socket(socket.AF_INET, socket.SOCK_RAW, 46)) as sock:
        sock.sendto(message.encode(), ("198.18.1.2", 0))
    expect("lsrd_forged")
    trio.terminal.expect("lsps", lsp_id=7, state="up")
    top = lsrd("top", "--socket", trio.terminal.socket).stdout
    for text in (file.read_text(), trio.terminal.log.read_text(), trio.terminal.metrics(), top):
        assert "lsrd_forged" in text and text.replace("\n", "").isprintable()
        assert "\nlsrd_forged" not in text and "\n2027-01-01" not in text


def test_top_follows_the_router_in_a_terminal(trio):
    trio.signal()
    ours, theirs = pty.openpty()
    command = [*LSRD, "top", "--interval", "0.1", "--socket", trio.terminal.socket]
    env = os.environ | {"TERM": "xterm", "COLUMNS": "150", "LINES": "40"}
    top = subprocess.Popen(command, stdin=theirs, stdout=theirs, env=env)
    trio.head.node.lab.cleanup.callback(top.kill)
    os.close(theirs)
    with open(ours, "rb", buffering=0) as screen:
        wait_for(lambda: b"10Mbit/s" in screen.read(1 << 16), "the capacity")
        trio.signal(tunnel("late", bandwidth="5M"))
        wait_for(lambda: b"[##########" in screen.read(1 << 16), "the reservation")
        top.send_signal(signal.SIGINT)
        wait_for(lambda: b"\x1b[?1049l" in screen.read(1 << 16), "the screen to be given back")
        assert top.wait(20) == 0


def test_the_doctor_names_each_lack_and_its_remedy(lab):
    node, other = lab.node("lsrd"), lab.node("other")
    lab.link(node, "eth0", other, "eth0")
    router = Lsrd(node, interface("eth0"))

    def complaints(*prefix):
        result = lsrd("doctor", "-c", router.file, "--json", prefix=node.command(*prefix))
        rows = [row for row in json.loads(result.stdout) if row["status"] != "ok"]
        assert result.returncode == any(row["status"] == "failed" for row in rows)
        return {row["check"]: f"{row['detail']}: {row['remedy']}" for row in rows}

    assert complaints() == {}
    assert "cannot read" in complaints("setpriv", "--bounding-set=-net_admin")["nat"]
    found = complaints("setpriv", "--bounding-set=-net_raw,-bpf,-sys_admin")
    assert "lacks CAP_NET_RAW" in found["privileges"] and "CAP_BPF" in found["ebpf"]
    router.write(table("forwarding", engine="userspace") + interface("eth0") + interface("sat0"))
    node.ip("address del 198.19.0.1/32 dev lo", "link set eth0 down")
    node.sysctl("ipv4/ip_forward", 0)
    node.sysctl("ipv4/conf/all/rp_filter", 1)
    with node.call(lambda: socket.create_server(("", 646))):
        found = complaints()
    remedies = {
        "forwarding": "ip_forward=1",
        "rp_filter": "rp_filter=2",
        "LDP port": "ldpd",
        "address 198.19.0.1": "ip address add 198.19.0.1/32 dev lo",
        "interface eth0": "ip link set eth0 up",
        "interface sat0": "name one of lo, eth0",
    }
    assert found.keys() == remedies.keys() and all(remedies[key] in found[key] for key in found)


def test_the_doctor_knows_what_else_the_host_does(lab):
    node, other = lab.node("lsrd"), lab.node("other")
    lab.link(node, "sat0", other, "sat0")
    node.ip(
        "tuntap add vpn0 mode tun",
        "link set vpn0 up",
        "address add 198.18.9.1/24 dev sat0",
        "rule add from 198.18.9.0/24 table 7 priority 70",
        "nexthop add id 1 via 198.18.1.2 dev sat0",
        "route add 192.0.2.0/24 nhid 1",
    )
    node.run(find_tool("tc"), "qdisc", "add", "dev", "sat0", "root", "pfifo")
    node.sysctl("ipv6/conf/sat0/disable_ipv6", 1)
    tables = table("sisap", backend="htb") + table("ldp", ipv6_transport_address="2001:db8::1")
    router = Lsrd(
        node, tables + interface("sat0", ldp_families=["ipv4", "ipv6"]) + interface("vpn0")
    )

    def said():
        result = lsrd("doctor", "-c", router.file, "--json", prefix=node.command())
        return {
            row["check"]: "{status}: {detail}: {remedy}".format(**row)
            for row in json.loads(result.stdout)
        }

    expected = {
        "interface sat0": "ok: .*nearest of 198.18.1.1, 198.18.9.1",
        "interface vpn0": 'warning: it carries only IP.*encapsulation = "udp"',
        "ipv6": "warning: it is off on sat0: .*disable_ipv6=0",
        "qdisc sat0": "failed: .*pfifo.*tc qdisc del dev sat0 root",
        "policy rules": "ok: .*priority 70 ",
        "routes": "ok: .*1 use next-hop objects",
    }
    found = said()
    assert [check for check, text in expected.items() if not re.match(text, found[check])] == []
    node.ip("rule del priority 32766")
    assert said()["policy rules"].startswith("warning: none looks up the main table")


def test_the_shell_completes_commands_and_tables():
    def completions(*words):
        env = {"_LSRD_COMPLETE": "complete_bash", "COMP_CWORD": str(len(words))}
        return lsrd(env=env | {"COMP_WORDS": " ".join(["lsrd", *words])}).stdout.split()

    assert completions("d") == ["decode", "doctor", "demo"]
    assert completions("show", "r") == ["rsvp-neighbors", "routes"]
    assert tuple(TABLES) == TABLE_NAMES
    assert "complete -o default" in lsrd(env={"_LSRD_COMPLETE": "source_bash"}).stdout
