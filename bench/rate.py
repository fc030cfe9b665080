"""Packet rate and bulk TCP through three routers, against the kernel's own: `make bench-rate`.

    source --- r1 --- r2 --- r3 --- sink

One thread sends 60-octet UDP frames with sendmmsg, as fast as the kernel takes them, and the rate
is what reaches the sink's interface. On veth the sender's CPU does all the forwarding, so for the
kernel and for eBPF the rate is the inverse of the cost of a packet. Each contender has a lab of its
own, and they take turns in short bursts, so that a busy machine slows all alike. A ratio is the
median over the rounds. TCP is one connection, with the offloads that veth has by default.
"""

import argparse
import ctypes
import socket
import statistics
import struct
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from measure import report

from lsrd.lab.lab import Lab, Node
from lsrd.lab.lsrd import Lsrd
from lsrd.wire.address import to_address
from lsrd.wire.ipv4 import Datagram

_BATCH = 64
_SERVER, _CHUNK = "203.0.113.1", 1 << 20
_FIRST_MAC = bytes.fromhex("020000000001")
_PATHS = {
    # The sink is the egress of one FEC, so r3 pops for it. For the other it gives r3 no label.
    "Push, swap, pop as the penultimate hop": "203.0.113.0/24",
    "Push, swap, pop and route as IP": "192.0.2.0/24",
}


def flood(source: Node, frame: bytes, seconds: float) -> float:
    """Returns how long it really took."""
    with source.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)) as sock:
        sock.bind(("east", 0))
        data = ctypes.create_string_buffer(frame, len(frame))
        vector = ctypes.create_string_buffer(struct.pack("PN", ctypes.addressof(data), len(frame)))
        message = struct.pack("PIPNPNi0PI0P", 0, 0, ctypes.addressof(vector), 1, 0, 0, 0, 0)
        batch, send = ctypes.create_string_buffer(message * _BATCH), ctypes.CDLL(None).sendmmsg
        started = time.monotonic()
        while (taken := time.monotonic() - started) < seconds:
            send(sock.fileno(), batch, _BATCH, 0)
    return taken


class Chain:
    def __init__(self, lab: Lab, engine: str) -> None:
        nodes = [lab.node(name) for name in ("source", "r1", "r2", "r3", "sink")]
        self._source, *routers, self._sink = nodes
        self._first = routers[0]
        lab.chain(nodes, [("east", "west")] * 4)
        routers[0].ip(f"link set west address {_FIRST_MAC.hex(':')}")
        for number, node in enumerate(routers, 2):
            node.route(_PATHS.values(), f"198.18.{number}.2")
        self._sink.ip(f"address add {_SERVER}/24 dev west")
        self._source.route([_SERVER], "198.18.1.2")
        self._sink.sysctl("ipv4/ip_forward", 0)  # It drops all alike, after one route lookup.
        if engine == "kernel":
            return
        links = "".join(f'[[interface]]\nname = "{n}"\nldp = true\n' for n in ("west", "east"))
        r1, r2, r3, _ = (
            Lsrd(node, f'[forwarding]\nengine = "{name}"\n{links}').start()
            for node, name in zip(nodes[1:], [engine] * 3 + ["none"], strict=True)
        )
        for prefix in _PATHS.values():
            r1.expect("fib", prefix=prefix, action="push")
            r2.expect("fib", prefix=prefix, action="swap")
        r3.expect("fib", prefix="203.0.113.0/24", out_label=3)

    def rate(self, prefix: str, seconds: float) -> float:
        ends = to_address("198.18.1.1"), to_address(prefix.replace("0/24", "9"))
        packet = Datagram(*ends, 17, 64, 0, False, struct.pack("!4H18x", 9, 9, 26, 0)).encode()
        before = self._received()
        taken = flood(self._source, _FIRST_MAC + b"\x02" + bytes(5) + b"\x08\x00" + packet, seconds)
        rate = (self._received() - before) / taken
        time.sleep(0.1)  # What the userspace engine still has queued must not slow the next.
        return rate

    def throughput(self, seconds: float) -> float:
        """In Mbit/s, until the last octet has arrived."""

        def drain(connection: socket.socket) -> int:
            total, buffer = 0, bytearray(_CHUNK)
            while count := connection.recv_into(buffer):
                total += count
            return total

        own = self._source.router_id, 0
        with (
            self._sink.call(lambda: socket.create_server((_SERVER, 0))) as server,
            self._source.call(
                lambda: socket.create_connection(server.getsockname(), 30, own)
            ) as out,
            server.accept()[0] as connection,
            ThreadPoolExecutor(1) as thread,
        ):
            received, started, chunk = (
                thread.submit(drain, connection),
                time.monotonic(),
                bytes(_CHUNK),
            )
            while time.monotonic() - started < seconds:
                out.send(chunk)
            out.shutdown(socket.SHUT_WR)
            return 8e-6 * received.result() / (time.monotonic() - started)

    def segment(self) -> None:
        """Have the first router finish its offloads in software, as a push of labels must."""
        self._first.run("ethtool", "-K", "east", "tx", "off", "sg", "off")

    def _received(self) -> int:
        lines = Path(f"/proc/{self._sink.pid}/net/dev").read_text().splitlines()
        return next(int(line.split()[2]) for line in lines if "west:" in line)


def compare(
    chains: dict[str, Chain], measure: Callable[[Chain], float], rounds: int, unit: str
) -> None:
    results = [{engine: measure(chain) for engine, chain in chains.items()} for _ in range(rounds)]
    for engine in chains:
        rate = statistics.median(result[engine] for result in results)
        low, ratio, high = statistics.quantiles(r[engine] / r["kernel"] for r in results)
        report(engine, f"{rate:9,.0f} {unit}  {ratio:.2f} (quartiles {low:.2f}, {high:.2f})")


def main(rounds: int, seconds: float) -> None:
    with Lab() as first, Lab() as second, Lab() as third:
        labs = {"kernel": first, "ebpf": second, "userspace": third}
        chains = {engine: Chain(lab, engine) for engine, lab in labs.items()}
        for path, prefix in _PATHS.items():
            print(path)
            compare(
                chains, partial(Chain.rate, prefix=prefix, seconds=seconds), rounds, "packets/s"
            )
        bulk = partial(Chain.throughput, seconds=4 * seconds)
        print("Bulk TCP: push, swap, pop as the penultimate hop")
        compare(chains, bulk, rounds // 4 + 2, "Mbit/s")
        chains["kernel"].segment()
        print("The same, where the kernel too must cut it into packets")
        compare(chains, bulk, rounds // 4 + 2, "Mbit/s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=41)
    parser.add_argument("--seconds", type=float, default=0.25)
    main(**vars(parser.parse_args()))
