"""A real daemon under a cap on memory, with one neighbour that floods it and one that does not."""

import re
import socket
import threading
from contextlib import ExitStack, suppress

import pytest

from lsrd.client import ControlError
from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.wire.address import to_address
from lsrd.wire.ldp.codes import MessageType
from lsrd.wire.ldp.message import LdpId, Message, Pdu, pack_pdus
from lsrd.wire.ldp.tlv import GenericLabel, HelloParameters, SessionParameters, UnknownTlv
from lsrd.wire.rsvp.base import UnknownObject
from lsrd.wire.rsvp.objects import Hop, Session
from tests.support.config import interface, table, tunnel
from tests.support.ldp_peer import fec
from tests.support.rsvp_peer import HEAD, path, route
from tests.support.trio import metric

LIMITS = {
    "neighbors": 50,
    "pending_connections": 20,
    "fecs_per_peer": 5000,
    "lsps_per_neighbor": 500,
}
CAP = 160 << 20
OURS, THEIRS = "198.18.2.1", "198.18.2.2"


@pytest.fixture(scope="module")
def target(shared_lab):
    healthy, node, flooder = (shared_lab.node(name) for name in ("healthy", "lsrd", "flooder"))
    shared_lab.chain([healthy, node, flooder], [("eth0", "eth0"), ("eth1", "eth1")])
    common = table("ldp", keepalive_hold=6) + table("rsvp", hello_interval=2) + interface("eth0")
    router = Lsrd(node, table("limits", **LIMITS, message_rate=2000) + common + interface("eth1"))
    router.launch(["prlimit", f"--data={CAP}"])
    router.wait_ready()
    other = Lsrd(healthy, common + tunnel(to=node.router_id)).start()
    other.expect("neighbors", state="operational")
    lsp_id = other.expect("lsps", state="up")["lsp_id"]
    router.flooder = flooder
    yield router
    assert other.show("lsps", state="up", lsp_id=lsp_id) and other.show(
        "neighbors", state="operational"
    )
    assert not re.search("is down|no longer", other.log.read_text())
    assert metric(router, "lsrd_internal_errors_total") == 0


def refused(router, protocol, limit):
    labels = {"protocol": protocol, "reason": f"limit_{limit}"}
    return wait_for(lambda: metric(router, "lsrd_drops_total", **labels), f"{limit} to be counted")


def say_hello(sock, lsr_id):
    hello = Message(MessageType.HELLO, 1, (HelloParameters(15),)).encode()
    sock.sendto(pack_pdus(LdpId(lsr_id), [hello]), ("224.0.0.2", 646))


def hello_socket(node, address):
    sock = node.call(lambda: socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, b"eth1")
    sock.bind((address, 0))
    return sock


def test_more_mappings_than_would_fit_the_cap(target):
    node, own = target.flooder, LdpId(to_address("198.19.0.3"))
    with hello_socket(node, node.router_id) as sock:
        say_hello(sock, own.lsr_id)
    offer = SessionParameters(1, 180, 0, 0, 0, to_address("198.19.0.2"), 0)
    opening = [Message(MessageType.INITIALIZATION, 1, (offer,)), Message(MessageType.KEEPALIVE, 2)]
    tail = (GenericLabel(16), UnknownTlv(0xC777, bytes(4000)))
    count = 1 + CAP // 4000

    def read_all():
        with suppress(OSError):
            while session.recv(1 << 20):
                pass

    with node.call(
        lambda: socket.create_connection(("198.19.0.2", 646), 30, (node.router_id, 0))
    ) as session:
        session.sendall(pack_pdus(own, [message.encode() for message in opening]))
        (reader := threading.Thread(target=read_all)).start()
        for n in range(count):
            mapping = Message(
                MessageType.LABEL_MAPPING, n, (fec(f"198.18.{n >> 8}.{n & 255}/32"), *tail)
            )
            session.sendall(Pdu(own, mapping.encode()).encode())
        wait_for(lambda: refused(target, "ldp", "fecs_per_peer") > count - 400, "the refusals")
        assert target.show("neighbors", lsr_id="198.19.0.3", state="operational")
        session.shutdown(socket.SHUT_RDWR)
        reader.join()


def test_hellos_from_many_routers_and_connections_from_none(target):
    addresses = [f"198.18.2.{host}" for host in range(10, 110)]
    target.flooder.ip(*(f"address add {address}/24 dev eth1" for address in addresses))
    for address in addresses:
        with hello_socket(target.flooder, address) as sock:
            say_hello(sock, to_address(address))
    assert refused(target, "ldp", "neighbors") and len(target.show("neighbors")) == 50
    with ExitStack() as stack, target.flooder.entered():
        for _ in range(200):
            stack.enter_context(socket.create_connection((OURS, 646), 20))
        assert refused(target, "ldp", "pending_connections")


def test_paths_without_end(target):
    to_us = {"session": Session(to_address("198.19.0.2"), 1, HEAD), "route": route(OURS)}
    to_us["hop"] = Hop(to_address(THEIRS), 1)
    with target.flooder.call(lambda: socket.socket(socket.AF_INET, socket.SOCK_RAW, 46)) as sock:
        for n in range(1, 20_000):
            load = UnknownObject((250, 1), bytes(20_000)) if n > 10_000 else None
            sock.sendto(path(n, 0, load=load, **to_us).encode(), (OURS, 0))
    assert refused(target, "rsvp", "lsps_per_neighbor") and refused(target, "rsvp", "message_rate")
    assert len(target.show("lsps", previous_hop=THEIRS)) == 500


def test_large_requests_and_idle_clients(target):
    with pytest.raises(ControlError, match="at most 1 MiB"):
        target.client.show("x" * (2 << 20))
    with ExitStack() as stack, target.node.entered():
        for _ in range(100):
            last = stack.enter_context(socket.create_connection(("127.0.0.1", 9646), 20))
        last.sendall(b"GET /" + b"x" * 20_000)
        assert last.recv(99).startswith(b"HTTP/1.1 431")
        assert refused(target, "http", "connections") and refused(target, "http", "request_size")
    with ExitStack() as stack:
        for _ in range(128):
            stack.enter_context(idle := socket.socket(socket.AF_UNIX))
            idle.connect(str(target.socket))
        with pytest.raises(ControlError, match="more than 128 clients"):
            target.show("lsps")
    assert refused(target, "control", "request_size") and refused(target, "control", "connections")
