"""Sends traffic, and sees what arrives. tests.support.traffic would bring scapy into the VM."""

import random
import re
import socket
import subprocess
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import NamedTuple

from lsrd.lab.lab import LabError, wait_for
from lsrd.linux.sockets import enlarge_receive_buffer

_ALL, _IPV4, _MPLS, _MPLS_IN_UDP = 0x0003, 0x0800, 0x8847, 6635
_BLOCK = random.Random(0).randbytes(65521)  # A prime, so that no misplaced segment matches.
_PINGS = 5
_PATIENCE = 5


def replies(node, target, *options, count=_PINGS):
    """The sequence number of each reply, duplicates included."""
    command = node.command("ping", "-n", "-i", "0.05", "-W", "1", "-c", count, *options, target)
    output = subprocess.run(command, capture_output=True, text=True, timeout=30).stdout
    return sorted(int(n) for n in re.findall(r"bytes from .* icmp_seq=(\d+)", output))


def assert_pings(node, target, *options):
    got = replies(node, target, *options)
    once_each = got == list(range(1, _PINGS + 1))
    assert once_each, f"replies to ping {' '.join(options)} {target}, by number: {Counter(got)}"


def assert_pings_of_every_size(node, target):
    assert_pings(node, target)
    assert_pings(node, target, "-s", "1472", "-M", "dont")


def wait_reachable(node, target, *options):
    """The first packets may be lost while next hops are resolved."""
    what = f"{node.name} to reach {target}"
    wait_for(lambda: replies(node, target, *options, count=1), what, timeout=10)


def tcp_rate(sender, receiver, target, seconds=0.3):
    """In bit/s, over about so long. All that was sent must arrive, and intact."""
    server = receiver.call(lambda: socket.create_server((target, 0)))
    client = sender.call(socket.socket)

    def send():
        end, sent = time.monotonic() + seconds, 0
        while time.monotonic() < end:
            client.sendall(_BLOCK)
            sent += len(_BLOCK)
        client.shutdown(socket.SHUT_WR)
        return sent

    with server, client, ThreadPoolExecutor(1) as thread:
        # A small buffer, so that a slow path has little left to deliver when the time is up.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 128 << 10)
        client.settimeout(_PATIENCE)
        server.settimeout(_PATIENCE)
        received = 0
        try:
            client.connect(server.getsockname())
            with server.accept()[0] as connection, connection.makefile("rb") as stream:
                connection.settimeout(_PATIENCE)
                started, sending = time.monotonic(), thread.submit(send)
                while block := stream.read(len(_BLOCK)):
                    intact = block == _BLOCK
                    assert intact, f"TCP to {target} was damaged after {received} octets"
                    received += len(block)
                    if time.monotonic() > started + seconds + _PATIENCE:
                        raise TimeoutError
        except TimeoutError:
            raise LabError(f"TCP to {target} stalled after {received} octets") from None
        assert received == sending.result() > 0
        return 8 * received / (time.monotonic() - started)


class Arrival(NamedTuple):
    labels: tuple[int, ...]
    in_udp: bool
    source: str
    destination: str


class Tap:
    """The IPv4 packets that come to an interface during a block, ahead of its tc filters.

    Of a long transfer it keeps the start.
    """

    def __init__(self, node, interface):
        self._socket = node.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0))
        enlarge_receive_buffer(self._socket, 1 << 20)
        self._socket.bind((interface, _ALL))
        self._arrivals = []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        with self._socket, suppress(BlockingIOError):
            for _ in range(10_000):
                packet, (_, ethertype, kind, _, source) = self._socket.recvfrom(
                    128, socket.MSG_DONTWAIT
                )
                # What Python has popped comes to the interface again, with no source.
                crossed = kind != socket.PACKET_OUTGOING and source != bytes(6)
                if crossed and ethertype in (_IPV4, _MPLS):
                    self._arrivals.append(_read(packet, ethertype == _MPLS))

    def to(self, destination):
        return {each for each in self._arrivals if each.destination == destination}

    def stacks(self, destination):
        """Each label stack that was seen on packets for there; () is plain IP."""
        return {each.labels for each in self.to(destination)}


def _read(packet, labelled, in_udp=False):
    labels = []
    while labelled:
        entry, packet = int.from_bytes(packet[:4]), packet[4:]
        labels.append(entry >> 12)
        labelled = not entry & 0x100
    if packet[9] == socket.IPPROTO_UDP and int.from_bytes(packet[22:24]) == _MPLS_IN_UDP:
        return _read(packet[28:], labelled=True, in_udp=True)
    return Arrival(tuple(labels), in_udp, *map(socket.inet_ntoa, (packet[12:16], packet[16:20])))
