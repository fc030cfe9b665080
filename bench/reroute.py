"""How soon fast reroute moves many LSPs after a carrier cut. `make bench-reroute` runs it.

source --- head --- repairer =x= merger --- tail --- sink
                        '--- round ---'

The source sends 2,000 numbered probes a second, each on another LSP. The time runs from the first
probe that the cut loses to the last. The head cannot move the LSPs, as their hops are strict.
"""

import argparse
import time

from measure import host_routes, report, sample
from probes import PROBE_RATE, Probes

from lsrd.lab.cable import Cable
from lsrd.lab.lab import Lab, wait_for
from lsrd.lab.lsrd import Lsrd

_TUNNEL = '[[tunnel]]\nname = "{}"\nto = "{}"\npath = {}\n{}\n'


def trial(count: int, engine: str) -> tuple[float, float]:
    """Seconds until the last lost probe, and until the merge point has every backup Path."""
    with Lab() as lab:
        names = ("source", "head", "repairer", "merger", "tail", "sink", "round")
        source, head, repairer, merger, tail, sink, detour = nodes = list(map(lab.node, names))
        lab.chain([source, head, repairer], [("e", "w")] * 2)
        cable = Cable(repairer, "e", merger, "w")
        lab.chain([merger, tail, sink], [("e", "w")] * 2)
        lab.chain([repairer, detour, merger], [("r", "w"), ("e", "r")])
        for node, gateway in zip(
            nodes, ("1.2", "2.2", "6.2", "4.2", "5.2", "5.1", "7.2"), strict=True
        ):
            node.route(["default"], f"198.18.{gateway}")
        targets = host_routes(count)
        sink.ip(*(f"route add local {each} dev lo" for each in targets))
        ports = {head: "e", repairer: "wer", merger: "wer", tail: "w", detour: "we"}
        link = '[[interface]]\nname = "{}"\nrsvp = true\n'
        files = {
            n: f'[forwarding]\nengine = "{engine}"\n' + "".join(map(link.format, ports[n]))
            for n in ports
        }
        files[repairer] += _TUNNEL.format(
            "round", merger.router_id, ["198.18.6.2"], 'protects = "e"'
        )
        for each in targets:
            keys = f'protection = "fast-reroute"\nprefixes = ["{each}"]'
            files[head] += _TUNNEL.format(each, tail.router_id, ["198.18.2.2", "198.18.3.2"], keys)
        routers = {node: Lsrd(node, files[node]).start() for node in reversed(files)}
        wait_for(
            lambda: len(routers[repairer].show("lsps", protection="link")) == count, "the LSPs", 60
        )
        time.sleep(2)  # Linux reports a lost carrier late if another link has just changed.
        probes = Probes(source, sink, targets)
        time.sleep(1)
        started = time.monotonic()
        cable.cut()
        time.sleep(0.2)
        wait_for(lambda: sample(routers[repairer], "lsrd_rsvp_repairs_total") == count, "repairs")
        wait_for(lambda: len(routers[merger].show("lsps", protection="merged")) == count, "merging")
        signalled = time.monotonic() - started
        time.sleep(2)
        ended = time.monotonic()
        time.sleep(0.5)
        probes.running = False
        probes.join()
        lost = probes.lost(started, ended)
        return lost[-1] - lost[0] + 1 / PROBE_RATE if lost else 0, signalled


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lsps", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    for name in ("ebpf", "userspace"):
        print(f"{arguments.lsps:,} LSPs, {name}")
        outages, totals = zip(
            *(trial(arguments.lsps, name) for _ in range(arguments.rounds)), strict=True
        )
        report(
            "time to switch", ", ".join(f"{each * 1000:.1f}" for each in sorted(outages)) + " ms"
        )
        report("until all are signalled through the bypass", f"at most {max(totals):.1f} s")
