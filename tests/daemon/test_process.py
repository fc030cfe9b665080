"""One real daemon: starting, reloading, and its sockets."""

import json
import signal
import socket
import stat

import pytest

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.wire.rsvp.objects import Session, SessionAttribute
from tests.support.commands import lsrd, only_line
from tests.support.config import interface, table, tunnel
from tests.support.rsvp_peer import HEAD, path, route
from tests.support.trio import metric

ETH = interface("eth0")


@pytest.fixture
def idle(lab):
    other, node = lab.node("other"), lab.node("lsrd")
    lab.chain([other, node], [("eth0", "eth0")])
    return Lsrd(node, ETH)


@pytest.fixture
def router(idle):
    return idle.start()


def run_to_failure(router, *prefix):
    result = lsrd("run", "-c", router.file, prefix=router.node.command(*prefix))
    assert result.returncode == 1
    return only_line(result.stderr)


def listening(node, port):
    return node.call(lambda: socket.create_server(("127.0.0.1", port)))


@pytest.mark.parametrize("capability", ["net_raw", "net_bind_service"])
def test_a_missing_privilege_is_named(idle, capability):
    line = run_to_failure(idle, "setpriv", f"--bounding-set=-{capability}")
    assert f"grant CAP_{capability.upper()}" in line
    assert not idle.socket.exists()


@pytest.mark.parametrize(("port", "remedy"), [(646, "other LDP daemon"), (9646, "metrics.listen")])
def test_a_port_in_use_is_named(idle, port, remedy):
    with listening(idle.node, port):
        assert remedy in run_to_failure(idle)


def test_without_ldp_its_port_is_left_to_frr(idle):
    idle.write(interface("eth0", ldp=False))
    with listening(idle.node, 646):
        idle.start()
        idle.write(ETH)
        assert "other LDP daemon" in lsrd("reload", "--socket", idle.socket).stderr
        assert idle.show("interfaces", ldp=False)
    idle.reload(ETH)
    assert idle.show("interfaces", ldp=True)


def test_the_control_socket_is_the_owners_and_is_never_stolen(router):
    assert stat.S_IMODE(router.socket.stat().st_mode) == 0o600
    assert "another daemon" in run_to_failure(router)
    assert router.show("interfaces")
    router.kill()
    assert router.start().stop() == 0
    router.socket.write_text("precious")
    assert "is not a socket" in run_to_failure(router)
    assert router.socket.read_text() == "precious"


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        (ETH + tunnel(to="198.19.0.1", bandwith="1M"), 'did you mean "bandwidth"?'),
        (ETH + "[[tunnel", "not valid TOML"),
        (ETH + table("metrics", listen="198.18.9.9:1") + tunnel(to="198.19.0.1"), "serve metrics"),
    ],
)
def test_a_bad_file_changes_nothing(router, tables, cause):
    router.write(tables)
    result = lsrd("reload", "--socket", router.socket)
    assert result.returncode == 1
    assert cause in only_line(result.stderr)
    router.process.send_signal(signal.SIGHUP)
    wait_for(lambda: router.log.read_text().count("not reloaded") == 2, "SIGHUP to fail too")
    assert metric(router, "lsrd_reloads_total", result="failure") == 2
    assert not router.show("lsps")


def test_sighup_reloads_and_some_keys_need_a_restart(router):
    router.write(ETH + table("metrics", listen="0.0.0.0:9700") + tunnel(to="198.19.0.1"))
    router.process.send_signal(signal.SIGHUP)
    router.expect("lsps", name="video", state="pending")
    assert "lsrd_rsvp_tunnel_up" in router.metrics(9700)
    router.file.write_text(router.file.read_text().replace("198.19.0.2", "198.19.0.7"))
    assert (
        "router_id: changing it needs a restart" in lsrd("reload", "--socket", router.socket).stderr
    )


def test_show_for_people_and_for_scripts(router):
    rows = json.loads(lsrd("show", "bindings", "--json", "--socket", router.socket).stdout)
    own = {"prefix": "198.19.0.2/32", "peer": None, "local_label": 3, "remote_label": None}
    assert own | {"in_use": False, "stale": False} in rows
    text = lsrd("show", "bindings", env={"LSRD_SOCKET": str(router.socket)}).stdout
    assert ["198.19.0.2/32", "imp-null", "no"] in [line.split() for line in text.splitlines()]
    assert lsrd("show", "lsps", "--json", "--socket", router.socket).stdout == "[]\n"
    assert (
        'did you mean "neighbors"?' in lsrd("show", "neighbours", "--socket", router.socket).stderr
    )


def test_text_from_the_wire_stays_text(lab, router):
    name = b"a\n\x1b[31m\xff[bold]"
    session = Session(HEAD + 1, 1, HEAD)
    message = path(
        session=session, route=route("198.18.1.2"), attribute=SessionAttribute(7, 7, 0, name)
    )
    with lab.nodes[0].call(lambda: socket.socket(socket.AF_INET, socket.SOCK_RAW, 46)) as sender:
        sender.sendto(message.encode(), ("198.18.1.2", 0))
    assert router.expect("lsps", role="tail")["name"] == name.decode(errors="replace")
    lines = lsrd("show", "lsps", "--socket", router.socket).stdout.splitlines()
    assert lines[1].startswith("a\\n\\x1b[31m\ufffd[bold]  tail")


def test_rubbish_on_every_socket_is_counted_and_survived(lab, router):
    rubbish = b"\xff\x00" * 20 + b"\r\n\r\n"

    def from_the_link():
        for kind, protocol in ((socket.SOCK_DGRAM, 0), (socket.SOCK_RAW, 46)):
            with socket.socket(socket.AF_INET, kind, protocol) as sender:
                sender.sendto(rubbish, ("198.18.1.2", 646))
        with socket.create_connection(("198.18.1.2", 646), 20) as sender:
            sender.sendall(rubbish * 200)
            assert sender.recv(100).startswith(b"\0\x01")  # a Notification

    def locally():
        for family, address in (
            (socket.AF_INET, ("127.0.0.1", 9646)),
            (socket.AF_UNIX, str(router.socket)),
        ):
            with socket.socket(family) as sender:
                sender.settimeout(20)
                sender.connect(address)
                sender.sendall(rubbish)
                sender.recv(100)

    lab.nodes[0].call(from_the_link)
    router.node.call(locally)
    for protocol, reason in (("ldp", "malformed"), ("ldp", "no_hello"), ("rsvp", "bad_version")):
        assert metric(router, "lsrd_drops_total", protocol=protocol, reason=reason) == 1
    assert metric(router, "lsrd_internal_errors_total") == 0


def test_a_transport_address_that_is_on_no_interface_is_explained(lab, idle):
    idle.node.ip("address del 198.19.0.2/32 dev lo")
    Lsrd(lab.nodes[0], ETH).start()
    idle.start().expect(
        "neighbors", error="cannot connect: our transport address 198.19.0.2 is on no interface"
    )
    assert "ip address add 198.19.0.2 dev lo" in idle.log.read_text()
    idle.node.ip("address add 198.19.0.2/32 dev lo")
    idle.expect("neighbors", state="operational")
