"""Real traffic between a lab's nodes."""

import hashlib
import random
import re
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor

from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, UDP
from scapy.layers.l2 import Ether

from lsrd.lab.lab import wait_for
from tests.support.trio import metric


def ping(node, target, *options, count=3):
    """All that ping printed."""
    command = node.command("ping", "-n", "-i", "0.02", "-W", "3", "-c", count, *options, target)
    result = subprocess.run(command, capture_output=True, text=True, timeout=30)
    return result.stdout + result.stderr


def reaches(node, target, *options):
    return " 0% packet loss" in ping(node, target, *options)


def traceroute(node, target):
    """The address of each hop, and the labels that it reported."""
    output = node.run("traceroute", "-n", "-e", "-q1", "-N1", "-m8", target)
    lines = output.splitlines()[1:]
    return [(line.split()[1], [int(n) for n in re.findall(r"L=(\d+)", line)]) for line in lines]


def transfer(sender, receiver, target, octets=2_000_000):
    """Whether that much arrives intact over TCP."""
    family = socket.AF_INET6 if ":" in target else socket.AF_INET
    data = random.Random(0).randbytes(octets)
    with receiver.call(lambda: socket.create_server((target, 0), family=family)) as server:
        server.settimeout(30)

        def send():
            with socket.create_connection(server.getsockname()[:2], timeout=30) as connection:
                connection.sendall(data)

        with ThreadPoolExecutor(1) as thread:
            sending = thread.submit(sender.call, send)
            connection, _ = server.accept()
            connection.settimeout(30)
            with connection, connection.makefile("rb") as stream:
                digest = hashlib.file_digest(stream, "sha256").digest()
            sending.result()
    return digest == hashlib.sha256(data).digest()


def stack_of(frame):
    """(label, TC, TTL) of each entry."""
    layer, entries = (Ether(frame) if isinstance(frame, bytes) else frame).payload, []
    while isinstance(layer, MPLS):
        entries.append((layer.label, layer.cos, layer.ttl))
        layer = layer.payload
    return entries


def label(router, **match):
    (row,) = router.show("fib", table="ilm", **match)
    return row["in_label"]


def mac(router, name):
    return re.search(r"ether (\S+)", router.node.ip(f"link show {name}"))[1]


def labelled(to, *labels, ttl=9, source="02:00:00:00:00:07", payload=None):
    frame = Ether(dst=to, src=source, type=0x8847)
    for position, value in enumerate(labels, 1):
        frame /= MPLS(label=value, cos=3, s=position == len(labels), ttl=ttl)
    return frame / (
        payload
        or IP(src="198.18.1.1", dst="203.0.113.1", ttl=200) / UDP(sport=9, dport=9) / bytes(30)
    )


def expect_drop(router, reason, send):
    before = metric(router, "lsrd_dropped_packets_total", reason=reason)
    send()
    wait_for(
        lambda: metric(router, "lsrd_dropped_packets_total", reason=reason) == before + 1, reason
    )
