"""How real daemons bear many tunnels. `make bench-scale` runs it.

Two lsrd routers share one veth link. Times are taken from outside, by polling the control socket
or /metrics, so they include up to one polling period of 50 ms.
"""

import argparse
import time
from collections.abc import Callable

from measure import memory_mib, report, sample, worst_lag

from lsrd.lab.lab import Lab, wait_for
from lsrd.lab.lsrd import Lsrd

_LINK = '[[interface]]\nname = "eth0"\nldp = true\nrsvp = true\n'
_SATELLITE = '[sisap]\ncapacity = "1Gbit/s"\n[sisap.options]\ndelay = "600ms"\n'


def timed(what: str, start: Callable[[], object], done: Callable[[], bool] = lambda: True) -> None:
    started = time.monotonic()
    start()
    wait_for(done, what, timeout=600)
    report(what, f"{time.monotonic() - started:.1f} s")


def rsvp(tunnels: int) -> None:
    print(f"RSVP-TE, {tunnels:,} tunnels with a QID each, from a modem that takes 600 ms")
    with Lab() as lab:
        nodes = [lab.node(name) for name in ("terminal", "hub")]
        lab.chain(nodes, [("eth0", "eth0")])
        tables = f"{_SATELLITE}{_LINK}satellite = true\n"
        terminal, hub = Lsrd(nodes[0], tables).start(), Lsrd(nodes[1], tables).start()
        for router in (terminal, hub):
            router.expect("interfaces", state="up")
        tunnel = '[[tunnel]]\nname = "t{}"\nto = "198.19.0.2"\nbandwidth = "16kbit/s"\n'
        timed(
            "from a reload to all up",
            lambda: terminal.reload(tables + "".join(map(tunnel.format, range(tunnels)))),
            lambda: sample(terminal, 'lsrd_rsvp_lsps{role="head",state="up"}') == tunnels,
        )
        report("memory (PSS)", f"{memory_mib(terminal.node):.0f} MiB")
        report("event-loop lag", worst_lag(terminal))
        timed("from SIGTERM to exit, every QID closed", terminal.stop)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tunnels", type=int, nargs="*", default=[1_000])
    arguments = parser.parse_args()
    for count in arguments.tunnels:
        rsvp(count)
