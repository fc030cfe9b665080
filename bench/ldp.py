"""lsrd beside FRR's zebra and ldpd, on the same work. `make bench-ldp` runs it.

The two take turns in fresh namespaces. A scripted neighbour on one veth times them from outside.
Every FEC is a host route through that neighbour, and lsrd has its default settings.
"""

import argparse
import select
import socket
import statistics
import threading
import time
from collections import defaultdict
from contextlib import closing, suppress
from pathlib import Path

import neighbour as ldp
from measure import cpu_time, host_routes, memory_mib, sample
from plot import plot_ratios

from lsrd.lab.frr import Frr
from lsrd.lab.lab import Lab
from lsrd.lab.lsrd import Lsrd
from lsrd.linux import rtnetlink as nl
from lsrd.linux.netlink import NEW, Requests, attribute

TARGETS = {
    "process start to all advertised": 0.5,
    "advertise the table to a new session": 0.5,
    "learn a table": 0.8,
    "new route to its mapping": 0.5,
    "memory": 0.4,
    "learn a table that needs forwarding entries": 1.0,
    "... until idle": 1.5,
}
_ROUTER_ID, _OWN = "198.18.0.1", "198.18.1.2"  # So the neighbour is the one to connect.
_MAPPING_OCTETS = 28


class Trial:
    def __init__(self, lab: Lab, name: str, count: int) -> None:
        self.node, self.far = lab.node("router", _ROUTER_ID), lab.node("neighbour")
        lab.chain([self.node, self.far], [("eth0", "eth0")])
        self.hosts = host_routes(count)
        self.node.route(self.hosts, _OWN)
        self.speaker = ldp.Speaker(_OWN, _ROUTER_ID)
        self.router: Lsrd | Frr = (
            Frr(self.node, ["eth0"])
            if name == "FRR"
            else Lsrd(self.node, '[[interface]]\nname = "eth0"\nldp = true\n')
        )
        self._up = False
        stopping = threading.Event()
        greeter = threading.Thread(target=self.far.call, args=(lambda: self._greet(stopping),))
        greeter.start()
        lab.cleanup.callback(greeter.join)
        lab.cleanup.callback(stopping.set)

    def run(self) -> dict[str, float]:
        figures, count = {}, len(self.hosts)
        started = time.monotonic()
        self.router.launch()
        with self._open() as session:
            done = ldp.time_of(session, ldp.MAPPING, count, count * _MAPPING_OCTETS)
            figures["process start to all advertised"] = done - started
            self._rest(session)
        self._rest(None)
        started = time.monotonic()
        with self._open() as session:
            done = ldp.time_of(session, ldp.MAPPING, count, count * _MAPPING_OCTETS)
            figures["advertise the table to a new session"] = done - started
            self._rest(session)
            unrouted = [socket.inet_ntoa((0x6440_0000 + n).to_bytes(4)) for n in range(count)]
            figures["learn a table"] = self._teach(session, unrouted)
            self._rest(session)
            figures["memory"] = memory_mib(self.node)
            delays = [self._add_route(session, f"203.0.113.{host}") for host in range(21)]
            figures["new route to its mapping"] = statistics.median(delays)
            started = time.monotonic()
            figures["learn a table that needs forwarding entries"] = self._teach(
                session, self.hosts
            )
            self._rest(session)
            figures["... until idle"] = self._idle_since - started
            if isinstance(self.router, Lsrd):
                assert sample(self.router, 'lsrd_fib_entries{table="ftn"}') == count - 1
        return figures

    def _greet(self, stopping: threading.Event) -> None:
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
            while not stopping.wait(0.5 if self._up else 0.01):
                self.speaker.say_hello(sock, socket.if_nametoindex("eth0"))

    def _open(self) -> socket.socket:
        def attempt() -> socket.socket | None:
            sock = self.far.call(self.speaker.new_socket)
            sock.settimeout(300)
            with suppress(ConnectionError):
                sock.connect((_ROUTER_ID, ldp.PORT))
                sock.sendall(self.speaker.opening)
                ldp.time_of(sock, ldp.KEEPALIVE, 1)
                sock.sendall(self.speaker.greeting)
                return sock
            sock.close()
            return None

        deadline = time.monotonic() + 300
        while (session := attempt()) is None:
            assert time.monotonic() < deadline
            time.sleep(0.005)
        self._up = True
        return session

    def _teach(self, session: socket.socket, hosts: list[str]) -> float:
        mappings = [
            ldp.message(ldp.MAPPING, ldp.fec(h), ldp.label(n)) for n, h in enumerate(hosts, 16)
        ]
        withdraw = ldp.message(ldp.WITHDRAW, ldp.fec(hosts[0]), ldp.label(16))
        data = self.speaker.pdus([*mappings, withdraw])
        started = time.monotonic()
        session.sendall(data)
        return ldp.time_of(session, ldp.RELEASE, 1) - started

    def _add_route(self, session: socket.socket, host: str) -> float:
        head = nl.ROUTE.pack(socket.AF_INET, 32, 0, 0, nl.RT_TABLE_MAIN, 3, 0, nl.RTN_UNICAST, 0)
        way = (
            attribute(nl.RTA_DST, socket.inet_aton(host)),
            attribute(nl.RTA_GATEWAY, socket.inet_aton(_OWN)),
        )
        time.sleep(0.05)
        with closing(self.node.call(Requests)) as requests:
            started = time.monotonic()
            requests.ask(nl.RTM_NEWROUTE, head + b"".join(way), NEW)
            return ldp.time_of(session, ldp.MAPPING, 1) - started

    def _rest(self, session: socket.socket | None) -> None:
        """Wait until the router has used no processor for half a second, and take what it sent."""
        used = -1
        self._idle_since = time.monotonic()
        while time.monotonic() - self._idle_since < 0.5:
            if (now := cpu_time(self.node)) - used > 0.005e9:
                self._idle_since = time.monotonic()
            used = now
            time.sleep(0.02)
        while session and select.select([session], [], [], 0)[0] and session.recv(1 << 20):
            pass


def compare(count: int, rounds: int) -> dict[str, tuple[float, float]]:
    """For each measure, the medians of lsrd and of FRR."""
    runs: defaultdict[tuple[str, str], list[float]] = defaultdict(list)
    for _ in range(rounds):
        for name in ("FRR", "lsrd"):
            with Lab() as lab:
                for measure, figure in Trial(lab, name, count).run().items():
                    runs[measure, name].append(figure)
    print(f"{count:,} FECs{'lsrd':>47}{'FRR':>12}{'ratio':>8}{'aim':>6}")
    medians = {}
    for measure in dict.fromkeys(measure for measure, _ in runs):
        ours, theirs = (statistics.median(runs[measure, name]) for name in ("lsrd", "FRR"))
        medians[measure] = ours, theirs
        scale, unit = (1, "MiB") if measure == "memory" else (1000, "ms")
        figures = "".join(f"{scale * figure:8.1f} {unit:3}" for figure in (ours, theirs))
        print(
            f"  {measure:46}{figures}{ours / theirs:8.2f}{TARGETS.get(measure, ''):6}", flush=True
        )
    return medians


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fecs", type=int, nargs="+", default=[10_000, 100_000])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--plot", type=Path, help="an SVG file to write")
    arguments = parser.parse_args()
    results = {count: compare(count, arguments.rounds) for count in arguments.fecs}
    if arguments.plot:
        ratios = {
            f"{n:,} FECs": {m: r[m][0] / r[m][1] for m in TARGETS} for n, r in results.items()
        }
        plot_ratios(arguments.plot, ratios, TARGETS, "lsrd over FRR (less is better)")
