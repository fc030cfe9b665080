"""Faults at random, and whether anything is left of them. `make bench-soak` runs it.

    head --- terminal ~~~ hub --- tail
                           |
                          FRR

Two tunnels and an ES-LSP run from the head to the tail, over `lsrd modem`. After each fault is
undone, every session and tunnel must return and pings must cross each LSP under its label. The hub
is never killed, and the terminal only in the first half, so that a leak has somewhere to add up.
The damping of fades is off, or with faults this close it would always wait its full minute.
"""

import argparse
import json
import os
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from random import Random

from measure import host_routes, report, sample

from lsrd.client import ControlError
from lsrd.lab.cable import Cable
from lsrd.lab.frr import Frr
from lsrd.lab.lab import Lab, LabError, wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.pinger import Pinger
from lsrd.lab.sky import Sky

_BY_TUNNEL, _BY_ES_LSP = "192.0.2.1", "203.0.113.1"
_STORM = 2000
_CONVERGENCE = 120
_FLAT = 1.05
_COMMON = """
[ldp]
hello_interval = 1
hello_hold = 6
economy = ["203.0.113.0/24"]
economy_damping = 0
{more}
[rsvp]
hello_interval = 1
retry = 1
retry_max = 4
"""


def _interface(name: str, rsvp: bool = True) -> str:
    flags = f"ldp = true\nrsvp = {json.dumps(rsvp)}\nsatellite = {json.dumps(name == 'sat0')}"
    return f'[[interface]]\nname = "{name}"\n{flags}\n'


class Soak:
    def __init__(self, lab: Lab, random: Random) -> None:
        self._random = random
        head, terminal, hub, tail, frr = map(lab.node, ("head", "terminal", "hub", "tail", "frr"))
        self.sky = Sky(lab, "--delay", "100ms").start()
        near, far = self.sky.attach(terminal), self.sky.attach(hub)
        self.cables = [
            Cable(head, "eth0", terminal, "eth0"),
            Cable(hub, "eth0", tail, "eth0"),
            Cable(hub, "eth1", frr, "eth0"),
        ]
        first, last, aside = (cable.addresses for cable in self.cables)
        beyond = [_BY_TUNNEL, _BY_ES_LSP]
        tail.ip(*(f"address add {target}/32 dev lo" for target in beyond))
        head.route([terminal, hub, tail, *beyond], first[1])
        terminal.route([head], first[0])
        terminal.route([hub, tail, *beyond], far)
        hub.route([head, terminal], near)
        hub.route([tail, *beyond], last[1])
        hub.route([frr], aside[1])
        tail.route([head, terminal, hub], last[0])
        frr.route([hub], aside[0])
        self._storms = [(hub, aside[1]), (frr, aside[0]), (terminal, far)]
        modem = '[sisap]\nbackend = "remote"\nrecovery = 0\n' + self.sky.tables + _interface("sat0")
        self._tables = {
            "head": _interface("eth0") + self._tunnels(2, "2M"),
            "terminal": modem + _interface("eth0"),
            "hub": modem + _interface("eth0") + _interface("eth1", rsvp=False),
            "tail": _interface("eth0"),
        }
        self.routers = {
            n.name: Lsrd(n, self._file(n.name)).start() for n in (head, terminal, hub, tail)
        }
        self.frr = Frr(frr, ["eth0"], "  discovery hello interval 1").start()
        self.may_kill = ["head", "terminal", "tail", "frr"]

    def cut(self) -> None:
        cable = self._random.choice(self.cables)
        self._random.choice([cable.cut, cable.silence])()
        self._pause(8)
        cable.repair()

    def kill(self) -> None:
        name = self._random.choice(self.may_kill)
        victim = self.frr if name == "frr" else self.routers[name]
        victim.kill()
        self._pause(4)
        victim.start()

    def modem_restart(self) -> None:
        self.sky.process.kill()
        self.sky.process.wait()
        self.sky.socket.unlink()
        self._pause(5)
        self.sky.start()

    def fade(self) -> None:
        self.sky.run("fade", self._random.choice(["0", "500k", "3M"]))
        self._pause(5)
        self.sky.run("clear")

    def reload(self) -> None:
        name = self._random.choice(sorted(self.routers))
        more = ['control = "ordered"', 'advertise = ["198.19.0.0/24"]', "keepalive_hold = 30"]
        tables = _COMMON.format(more=self._random.choice(more)) + self._tables[name]
        if name == "head":
            tables = tables.replace(self._tunnels(2, "2M"), self._tunnels(50, "100k"))
        self.routers[name].reload(tables)
        self._pause(3)
        self.routers[name].reload(self._file(name))

    def route_storm(self) -> None:
        node, gateway = self._random.choice(self._storms)
        for verb in ("add", "del") * 2:
            node.ip(*(f"route {verb} {host} via {gateway}" for host in host_routes(_STORM)))
            self._pause(1)

    def converge(self) -> None:
        head = self.routers["head"]
        pingers = [Pinger(head.node, target, rate=20) for target in (_BY_TUNNEL, _BY_ES_LSP)]

        def is_whole() -> bool:
            with suppress(LabError):
                before = self._switched() if self._is_signalled() else None
                for pinger in pingers if before else ():
                    pinger.wait_for_replies(3, timeout=2)
                return bool(before and all(map(int.__lt__, before, self._switched())))
            return False

        try:
            wait_for(is_whole, "the network to converge", _CONVERGENCE)
        finally:
            for pinger in pingers:
                pinger.stop()

    def holdings(self) -> dict[str, object]:
        """All that could leak."""
        found: dict[str, object] = {
            "the modem's queues": sum(
                t["queues"] for t in json.loads(self.sky.run("show", "--json"))
            )
        }
        for name, router in self.routers.items():
            found[f"{name}: labels"] = sample(router, "lsrd_labels_in_use")
            for table in ("qids", "lsps", "fib", "bindings"):
                found[f"{name}: {table}"] = len(router.show(table))
            for command in ("route show table all", "rule show"):
                found[f"{name}: {command}"] = router.node.ip(command).count("\n")
            found[f"{name}: descriptors"] = len(os.listdir(f"/proc/{router.process.pid}/fd"))
        return found

    def _is_signalled(self) -> bool:
        sessions = sum(len(r.show("neighbors", state="operational")) for r in self.routers.values())
        theirs = [each["state"] for each in self.frr.show("neighbor").get("neighbors", [])]
        tunnels = self.routers["head"].show("lsps", state="up", bandwidth_bps=2_000_000)
        blocked = any(router.show("es-lsps", state="blocked") for router in self.routers.values())
        return (sessions, theirs, len(tunnels), blocked) == (7, ["OPERATIONAL"], 2, False)

    def _switched(self) -> list[int]:
        """The labelled packets of each LSP that have reached the hub."""
        rows = self.routers["hub"].show("fib", table="ilm")
        fecs = (("lsp", "t0"), ("prefix", f"{_BY_ES_LSP}/32"))
        return [sum(row["packets"] or 0 for row in rows if row[key] == fec) for key, fec in fecs]

    def _file(self, name: str) -> str:
        return _COMMON.format(more="") + self._tables[name]

    def _tunnels(self, count: int, rate: str) -> str:
        table = f'[[tunnel]]\nname = "t{{}}"\nto = "198.19.0.4"\nbandwidth = "{rate}"\n'
        steered = f'{table.format(0)}setup_priority = 3\nprefixes = ["{_BY_TUNNEL}/32"]\n'
        return steered + "".join(map(table.format, range(1, count)))

    def _pause(self, longest: float) -> None:
        time.sleep(self._random.uniform(0, longest))


def _own_mib(router: Lsrd) -> float:
    """Anonymous memory. The proportional size moves as other processes share the libraries."""
    status = Path(f"/proc/{router.process.pid}/status").read_text()
    return int(status.partition("RssAnon:")[2].split()[0]) / 1024


def _steady(soak: Soak) -> dict[str, object]:
    last = None
    while (now := soak.holdings()) != last:
        last = now
        time.sleep(5)
    return now


def run(count: int, seed: int) -> bool:
    random = Random(seed)
    with Lab() as lab:
        soak = Soak(lab, random)
        soak.converge()
        before, times, memory = _steady(soak), defaultdict(list), defaultdict(list)
        faults: list[Callable[[], None]] = [soak.cut, soak.kill, soak.modem_restart]
        faults += [soak.fade, soak.reload, soak.route_storm]
        for number in range(1, count + 1):
            if number > count // 2 and "terminal" in soak.may_kill:
                soak.may_kill.remove("terminal")
            (fault := random.choice(faults))()
            started = time.monotonic()
            try:
                soak.converge()
            except (LabError, ControlError) as error:
                _show_failure(soak, f"fault {number}, {fault.__name__}: {error}")
                return False
            times[fault.__name__].append(time.monotonic() - started)
            print(f"{number} {fault.__name__}: {times[fault.__name__][-1]:.1f} s", file=sys.stderr)
            for name in ("terminal", "hub") if number % max(count // 8, 1) == 0 else ():
                memory[name].append(_own_mib(soak.routers[name]))
        for name, taken in sorted(times.items()):
            spread = f"median {statistics.median(taken):.1f} s, at most {max(taken):.1f} s"
            report(f"{name} ({len(taken)}), to converge", spread)
        with suppress(LabError):  # What a killed router left at its neighbours has to time out.
            wait_for(lambda: soak.holdings() == before, "the leftovers", _CONVERGENCE)
        leaks = {k: (before[k], now) for k, now in _steady(soak).items() if now != before[k]}
        report("leaked (before, after)", str(leaks or "nothing"))
        for name, sizes in memory.items():
            report(f"{name}'s memory, in MiB, at each eighth", " ".join(f"{n:.1f}" for n in sizes))
        errors = sum(router.log.read_text().count("Traceback") for router in soak.routers.values())
        report("internal errors", str(errors))
        if errors or leaks:
            _show_failure(soak, "something is amiss")
        return not (leaks or errors) and memory["hub"][-1] <= _FLAT * max(memory["hub"][:4])


def _show_failure(soak: Soak, what: str) -> None:
    print(what)
    for name, router in soak.routers.items():
        text = router.log.read_text()
        print(f"--- {name}", text.partition("Traceback")[2][:2000], text[-2500:], sep="\n")
        with suppress(ControlError):
            print(
                *(row for table in ("neighbors", "lsps", "fib") for row in router.show(table)[:12]),
                sep="\n",
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()
    sys.exit(not run(given.faults, given.seed))
