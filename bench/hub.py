"""A hub's load, and a terminal's airtime. `make bench-hub` runs it.

The terminals are scripted, and share one veth with the hub. Each has 20 FECs behind it, which the
hub asks it for, and asks for 20 of the others'. A second lsrd, on another link and with a KeepAlive
hold time of three seconds, stands for a healthy neighbour.
"""

import argparse
import re
import resource
import select
import selectors
import socket
import time

import neighbour as ldp
from measure import host_routes, memory_mib, report, sample, worst_lag

from lsrd.lab.frr import Frr
from lsrd.lab.lab import Lab, wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.linux.sockets import enlarge_receive_buffer

_HUB, _FECS_EACH = "198.18.0.1", 20
_SATELLITE = '[[interface]]\nname = "sat0"\nldp = true\nsatellite = true\n'
_BACKBONE = '[[interface]]\nname = "eth0"\nldp = true\n'


class Terminal:
    def __init__(self, address: str, wants: list[str]) -> None:
        self.speaker = ldp.Speaker(address, _HUB, on_demand=True)
        self._requests = self.speaker.pdus([ldp.message(ldp.REQUEST, ldp.fec(h)) for h in wants])

    def connect(self) -> socket.socket:
        self._stream, self.exchanged = bytearray(), 0
        self.socket = self.speaker.new_socket()
        self.socket.connect((_HUB, ldp.PORT))
        self.socket.sendall(self.speaker.opening)
        return self.socket

    def read(self) -> None:
        data = self.socket.recv(1 << 16)
        assert data, "the hub closed a session"
        self._stream += data
        answers = []
        for kind, body in ldp.messages_in(self._stream):
            if kind == ldp.INITIALIZATION:
                self.socket.sendall(self.speaker.greeting + self._requests)
            elif kind == ldp.REQUEST:
                answers.append(
                    ldp.message(ldp.MAPPING, body[4:16], ldp.label(16), ldp.tlv(0x600, body[:4]))
                )
            self.exchanged += kind in (ldp.REQUEST, ldp.MAPPING)
        self.socket.sendall(self.speaker.pdus(answers))


def connect_all(terminals: list[Terminal], hub: Lsrd) -> float:
    """Seconds until every label is exchanged and installed. Call it inside the terminals' node."""
    started = greeted = time.monotonic()
    udp = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    index, polled = socket.if_nametoindex("sat0"), 0.0
    with udp, selectors.DefaultSelector() as selector:
        for terminal in terminals:
            terminal.speaker.say_hello(udp, index)
        for terminal in terminals:
            selector.register(terminal.connect(), selectors.EVENT_READ, terminal)
        while (now := time.monotonic()) < started + 300:
            for key, _ in selector.select(0.1):
                key.data.read()
            if now > greeted + 5:
                greeted = now
                for terminal in terminals:
                    terminal.speaker.say_hello(udp, index)
            if now > polled + 1 and all(each.exchanged == 2 * _FECS_EACH for each in terminals):
                polled = now
                if sample(hub, 'lsrd_fib_entries{table="ftn"}') >= len(terminals) * _FECS_EACH:
                    return now - started
    raise TimeoutError("the terminals did not all come up")


def load(count: int) -> None:
    print(f"A hub with {count:,} terminals of {_FECS_EACH} FECs each")
    with Lab() as lab:
        node, sky, far = lab.node("hub", _HUB), lab.node("terminals"), lab.node("backbone")
        lab.chain([node, sky], [("sat0", "sat0")])
        lab.chain([node, far], [("eth0", "eth0")])
        addresses = [f"198.18.{16 + n // 250}.{1 + n % 250}" for n in range(count)]
        hosts = host_routes(count * _FECS_EACH)
        mac = re.findall(r"ether (\S+)", sky.ip("link show sat0"))[0]
        sky.ip("route add local 198.18.16.0/20 dev lo")
        node.ip("address add 198.18.31.254/20 dev sat0")
        # The kernel's neighbour table is too small by default, and is not a namespace's own.
        node.ip(*(f"neighbour add {a} lladdr {mac} dev sat0 nud permanent" for a in addresses))
        node.ip(*(f"route add {h} via {addresses[n // _FECS_EACH]}" for n, h in enumerate(hosts)))
        hub = Lsrd(node, _SATELLITE + _BACKBONE).start()
        healthy = Lsrd(far, "[ldp]\nkeepalive_hold = 3\neconomy_keepalive_hold = 3\n" + _BACKBONE)
        healthy.start().expect("neighbors", state="operational")
        terminals = [
            Terminal(address, [hosts[(n - 1) * _FECS_EACH + k] for k in range(_FECS_EACH)])
            for n, address in enumerate(addresses)
        ]
        for what in ("all up, the first time", "all up again, after an outage"):
            wait_for(
                lambda: sample(hub, 'lsrd_ldp_neighbors{state="up"}') == 1,
                "the outage to end all",
                60,
            )
            wait_for(lambda: sample(hub, 'lsrd_fib_entries{table="ftn"}') < 9, "labels to go", 60)
            report(what, f"{sky.call(lambda: connect_all(terminals, hub)):.1f} s")
            report("memory (PSS)", f"{memory_mib(node):.0f} MiB")
            for terminal in terminals:
                terminal.socket.close()
        report("event-loop lag", worst_lag(hub))
        openings = sample(healthy, 'lsrd_messages_total{direction="in",protocol="ldp",type="init')
        report("healthy sessions lost", f"{openings - 1:.0f}")


def airtime(name: str, fecs: int, needed: int) -> int:
    """Octets of IP that the hub sends in the first ten seconds of the session."""
    with Lab() as lab:
        near, node, beyond = lab.node("terminal"), lab.node("hub"), lab.node("beyond")
        lab.chain([near, node, beyond], [("sat0", "sat0"), ("eth0", "eth0")])
        hosts = host_routes(fecs)
        node.route(hosts, "198.18.2.2")
        near.route(["default"], "198.18.1.2")
        (Frr(node, ["sat0"]) if name == "FRR" else Lsrd(node, _SATELLITE)).start()
        tap = near.call(lambda: socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, 0))
        with tap:
            enlarge_receive_buffer(tap, 32 << 20)
            tap.bind(("sat0", 0x0800))
            named = ", ".join(f'"{host}"' for host in hosts[:needed])
            terminal = Lsrd(near, f"[ldp]\nrequest = [{named}]\n{_SATELLITE}").start()
            terminal.expect("neighbors", state="operational")
            time.sleep(10)
            in_use = {row["prefix"] for row in terminal.show("bindings", in_use=True)}
            assert in_use >= {f"{host}/32" for host in hosts[:needed]}
            octets = 0
            while select.select([tap], [], [], 0)[0]:
                octets += len(tap.recv(1 << 17))
        return octets


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--terminals", type=int, default=2000)
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    load(parser.parse_args().terminals)
    print("A terminal that needs 50 of a hub's 10,000 FECs")
    ours, theirs = airtime("lsrd", 10_000, 50), airtime("FRR", 10_000, 50)
    report("octets from lsrd, and from FRR", f"{ours:,} and {theirs:,}: {ours / theirs:.2%}")
