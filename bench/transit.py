"""Transit LSPs in number, beside a bare relay of the same packets. `make bench-transit` runs it.

This process plays the routers on both sides, which reduce refreshes and answer Hellos. The router
between has its default settings and a satellite on the way out, so each LSP gets a QID; only its
capacity is raised. Memory is what the process has gained, its modem's books included.
"""

import argparse
import select
import socket
import struct
import sys
import time
from collections.abc import Iterator

from measure import cpu_time, memory_mib, report, worst_lag

from lsrd.lab.lab import Lab, Node, wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.linux.sockets import enlarge_receive_buffer
from lsrd.wire.address import to_address
from lsrd.wire.ipv4 import Datagram
from lsrd.wire.rsvp.base import encode_objects
from lsrd.wire.rsvp.codes import MessageType
from lsrd.wire.rsvp.delivery import Capability, HelloAck, MessageId
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec, TokenBucket
from lsrd.wire.rsvp.message import frame, is_bundle, unbundle
from lsrd.wire.rsvp.objects import (
    STYLE_SE,
    FilterSpec,
    Hop,
    Label,
    LabelRequest,
    SenderTemplate,
    Session,
    SessionAttribute,
    Style,
    TimeValues,
)
from lsrd.wire.rsvp.route import ExplicitRoute, Ipv4Hop, RecordRoute

_HEAD, _TAIL = to_address("198.19.0.1"), to_address("198.19.0.3")
_OUTSTANDING = 500
_BUCKET = TokenBucket(1000, 1500, 1000, 20, 1500)
_PERIOD = TimeValues(1_200_000)

_RELAY = """
import select, socket
ends = {}
for name, onward in (("eth0", "198.18.2.2"), ("sat0", "198.18.1.1")):
    sock = socket.socket(socket.AF_INET, socket.SOCK_RAW, 46)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_BINDTODEVICE, name.encode())
    sock.setsockopt(socket.SOL_SOCKET, 33, 8 << 20)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
    sock.setsockopt(socket.IPPROTO_IP, 5, 1)
    ends[sock] = onward, socket.inet_aton(onward)
one, other = ends
print("ready", flush=True)
while True:
    for sock in select.select(ends, [], [])[0]:
        onward, packed = ends[sock]
        try:
            while data := sock.recv(2000, socket.MSG_DONTWAIT):
                (other if sock is one else one).sendto(data[:16] + packed + data[20:], (onward, 0))
        except BlockingIOError:
            pass
"""


class End:
    def __init__(self, node: Node, address: str, router: str) -> None:
        self.address, self._router = to_address(address), router
        self.socket = node.call(lambda: socket.socket(socket.AF_INET, socket.SOCK_RAW, 46))
        node.lab.cleanup.enter_context(self.socket)
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_HDRINCL, 1)
        enlarge_receive_buffer(self.socket, 32 << 20)
        self.acknowledges = True

    def packet(self, kind: MessageType, body: bytes) -> bytes:
        alert = kind is MessageType.PATH
        ends = (_HEAD, _TAIL) if alert else (self.address, to_address(self._router))
        return Datagram(*ends, 46, 255, 48, alert, frame(kind, body, 255, 1)).encode()

    def send(self, packet: bytes) -> None:
        self.socket.sendto(packet, (self._router, 0))

    def take(self) -> Iterator[int]:
        """The tunnel ID of each Path or Resv that waits."""
        acks: list[bytes] = []
        while len(acks) < 100:
            try:
                packet = self.socket.recv(2000, socket.MSG_DONTWAIT)
            except BlockingIOError:
                break
            data = packet[(packet[0] & 15) * 4 :]
            for message in unbundle(data) if is_bundle(data) else (data,):
                at = 20 if message[10] == MessageId.CLASS else 8
                if at == 20 and self.acknowledges:
                    acks.append(b"\0\x0c\x18\x01\0" + message[13:20])
                if message[1] in (MessageType.PATH, MessageType.RESV):
                    yield message[at + 10] << 8 | message[at + 11]
                elif message[1] == MessageType.HELLO and message[11] == 1:
                    answer = HelloAck(1, *struct.unpack_from("!I", message, 12)), Capability(0x18)
                    self.send(self.packet(MessageType.HELLO, encode_objects(answer)))
        if acks:
            self.send(self.packet(MessageType.ACK, b"".join(acks)))


def conversation(head: End, tail: End, number: int) -> tuple[bytes, bytes]:
    start = MessageId(1 << 56 | 1 << 32 | number + 1), Session(_TAIL, number, _HEAD)
    route = ExplicitRoute((Ipv4Hop(to_address("198.18.1.2")), Ipv4Hop(tail.address)))
    path = (
        *(*start, Hop(head.address, 1), _PERIOD, route, LabelRequest(0x0800)),
        *(SessionAttribute(7, 7, 4, b"tunnel-%d" % number), SenderTemplate(_HEAD, number)),
        *(SenderTspec(_BUCKET), Adspec(1, mtu=1500), RecordRoute((Ipv4Hop(head.address),))),
    )
    resv = (
        *(*start, Hop(tail.address, 1), _PERIOD, Style(STYLE_SE), Flowspec(_BUCKET)),
        *(FilterSpec(_HEAD, number), Label(1000 + number), RecordRoute((Ipv4Hop(tail.address),))),
    )
    return (
        head.packet(MessageType.PATH, encode_objects(path)),
        tail.packet(MessageType.RESV, encode_objects(resv)),
    )


def set_up(head: End, tail: End, count: int) -> float:
    packets = [conversation(head, tail, number) for number in range(count)]
    sent, started = 0, time.monotonic()
    reached: set[int] = set()
    done: set[int] = set()
    while len(done) < count:
        for number in range(sent, sent := min(count, len(done) + _OUTSTANDING)):
            head.send(packets[number][0])
        if not select.select([head.socket, tail.socket], [], [], 30)[0]:
            raise TimeoutError(f"stuck at {len(done)} LSPs")
        for number in tail.take():
            if number not in reached:
                reached.add(number)
                tail.send(packets[number][1])
        done.update(head.take())
    return time.monotonic() - started


def trial(count: int, router: str) -> float:
    with Lab() as lab:
        nodes = [lab.node(name) for name in ("head", "middle", "tail")]
        lab.chain(nodes, [("eth0", "eth0"), ("sat0", "sat0")])
        head, tail = (
            End(nodes[0], "198.18.1.1", "198.18.1.2"),
            End(nodes[2], "198.18.2.2", "198.18.2.1"),
        )
        if router == "relay":
            log = nodes[1].folder / "relay.log"
            nodes[1].spawn(sys.executable, "-c", _RELAY, log=log)
            wait_for(log.read_text, "the relay")
            head.acknowledges = tail.acknowledges = False
            return set_up(head, tail, count)
        link = '[[interface]]\nname = "{}"\nrsvp = true\n'
        tables = '[sisap]\ncapacity = "1Gbit/s"\n' + link.format("eth0") + link.format("sat0")
        daemon = Lsrd(nodes[1], tables + "satellite = true\n" * (router == "satellite")).start()
        daemon.expect("interfaces", name="sat0", state="up")
        memory, used = memory_mib(nodes[1]), cpu_time(nodes[1])
        seconds = set_up(head, tail, count)
        gained, used = memory_mib(nodes[1]) - memory, cpu_time(nodes[1]) - used
        report("  memory for each", f"{gained * 1024 / count:.2f} KiB")
        report("  processor time for each", f"{used / count / 1000:.0f} us")
        report("  event-loop lag", worst_lag(daemon))
        daemon.kill()
        return seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lsps", type=int, nargs="+", default=[5_000, 50_000])
    parser.add_argument("--routers", nargs="+", default=["satellite", "terrestrial", "relay"])
    arguments = parser.parse_args()
    for kind in arguments.routers:
        for lsps in arguments.lsps:
            print(f"{lsps:,} LSPs: {kind}")
            elapsed = trial(lsps, kind)
            report("  all up", f"{elapsed:.2f} s, or {lsps / elapsed:,.0f} a second")
