"""What a carrier cut and its repair cost, with ES-LSPs and without. `make bench-cut` runs it.

In the ES-LSP draft's figure, under ordered control, C-D is cut and then repaired. A pings the host
100 times a second. It also sends it 2,000 numbered probes a second, each on another LSP; the time
to switch runs from the first probe that the cut loses to the last. Label messages are those that
cross A-B and D-E, which the cut does not touch. With `--link AB` the cut is at the ingress instead.
"""

import argparse
import time

from measure import host_routes, report, sample
from probes import PROBE_RATE, Probes

from lsrd.lab.figure import TARGET, Figure
from lsrd.lab.lab import Lab, wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.pinger import Pinger

_SETTLED = 3.0  # seconds with no label message anywhere


def label_messages(router: Lsrd) -> float:
    lines = router.metrics().splitlines()
    return sum(float(line.split()[-1]) for line in lines if 'type="label_' in line)


def settle(routers: dict[str, Lsrd]) -> None:
    last = None
    while (counts := [label_messages(router) for router in routers.values()]) != last:
        last = counts
        time.sleep(_SETTLED)


def run(lsps: int, economy: bool, engine: str, link: str) -> None:
    print(f"{lsps:,} {'ES-LSPs' if economy else 'ordinary LSPs'}, {engine}")
    targets = [TARGET, *host_routes(lsps - 1)]
    with Lab() as lab:
        figure = Figure(lab, targets)
        figure.nodes["H"].ip(*(f"route add local {target} dev lo" for target in targets[1:]))
        if link == "AB":
            figure.bypass("A", "B", "G")
        routers = {}
        for name in "ABCDE":
            # Without this, ordinary traffic would not leave the dead link at all.
            if link == "CD" or not economy:
                figure.nodes[name].sysctl("ipv4/conf/all/ignore_routes_with_linkdown", 1)
            prefixes = ["198.19.0.1/32", "198.19.128.0/17", f"{TARGET}/32"] * economy
            tables = f'[forwarding]\nengine = "{engine}"\n'
            tables += f'[ldp]\ncontrol = "ordered"\neconomy = {prefixes}\n'
            for each in set(figure.interfaces[name]) - {"toH"}:
                tables += f'[[interface]]\nname = "{each}"\nldp = true\n'
            routers[name] = Lsrd(figure.nodes[name], tables).start()

        def labelled() -> bool:
            far = figure.nodes[link[1]].router_id
            return sample(routers["A"], 'lsrd_fib_entries{table="ftn"}') >= lsps and bool(
                routers[link[0]].show("neighbors", lsr_id=far, state="operational")
            )

        wait_for(labelled, "the LSPs", 120)
        settle(routers)
        before = label_messages(routers["A"]) + label_messages(routers["E"])
        pinger, probes = (
            Pinger(figure.nodes["A"], TARGET),
            Probes(figure.nodes["A"], figure.nodes["H"], targets),
        )
        pinger.wait_for_replies(100)
        cut = time.monotonic()
        figure.cables[link].cut()
        pinger.wait_for_replies(200)
        settle(routers)
        repair = time.monotonic()
        figure.cables[link].repair()
        wait_for(labelled, "the LSPs to return", 120)
        settle(routers)
        end = time.monotonic()
        pinger.wait_for_replies(50)
        probes.running = False
        probes.join()
        assert not routers[link[0]].show("es-lsps", state="blocked")
        lost = probes.lost(cut, repair)
        report("pings lost, at 100 a second", str(pinger.lost))
        report(
            "time to switch",
            f"{1000 * (lost[-1] - lost[0] + 1 / PROBE_RATE if lost else 0):.1f} ms",
        )
        report(
            "probes lost in the cut, and in the repair",
            f"{len(lost)}, {len(probes.lost(repair, end))}",
        )
        after = label_messages(routers["A"]) + label_messages(routers["E"])
        report("label messages on A-B and D-E", f"{after - before:,.0f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lsps", type=int, nargs="*", default=[1, 10_000])
    parser.add_argument("--engines", nargs="*", default=["ebpf", "userspace"])
    parser.add_argument("--link", choices=["CD", "AB"], default="CD")
    arguments = parser.parse_args()
    for engine in arguments.engines:
        for count in arguments.lsps:
            for economy in (True, False):
                run(count, economy, engine, arguments.link)
