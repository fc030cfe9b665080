"""How many round trips a burst of tunnels needs over a satellite. `make bench-burst` runs it.

A terminal and a hub, with default settings, meet for the first time over `lsrd modem`. The time
runs from the reload that adds the tunnels until the terminal has logged the last as up.
"""

import argparse
import time

from measure import report, tunnels

from lsrd.lab.lab import Lab, wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.lab.sky import Sky

_ROUND_TRIP = 0.6


def trial(count: int, loss: str) -> float:
    with Lab() as lab:
        near, far = lab.node("terminal"), lab.node("hub")
        sky = Sky(lab, "--loss", loss).start()
        addresses = sky.attach(near), sky.attach(far)
        near.route([far], addresses[1])
        far.route([near], addresses[0])
        tables = f'[sisap]\nbackend = "remote"\n{sky.tables}'
        tables += '[[interface]]\nname = "sat0"\nrsvp = true\nsatellite = true\n'
        terminal, hub = Lsrd(near, tables).start(), Lsrd(far, tables).start()
        for router in (terminal, hub):
            router.expect("interfaces", state="up")
        started = time.monotonic()
        terminal.reload(tables + tunnels(count, far.router_id))
        wait_for(lambda: terminal.log.read_text().count('" is up at') >= count, "the tunnels", 120)
        elapsed = time.monotonic() - started
        assert len(terminal.show("lsps", state="up")) == count
        return elapsed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lsps", type=int, default=1000)
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    print(f"{arguments.lsps:,} tunnels, in round trips of 600 ms")
    for share in ("0%", "5%"):
        trips = sorted(trial(arguments.lsps, share) / _ROUND_TRIP for _ in range(arguments.rounds))
        report(f"with {share} loss", ", ".join(f"{each:.1f}" for each in trips))
