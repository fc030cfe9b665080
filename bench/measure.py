"""What the benchmarks share."""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lsrd.lab.lab import Node
from lsrd.lab.lsrd import Lsrd

_ROUTERS = ("python", "zebra", "ldpd")


def sample(router: Lsrd, name: str) -> float:
    lines = [line for line in router.metrics().splitlines() if line.startswith(name)]
    return sum(float(line.split()[-1]) for line in lines)


def worst_lag(router: Lsrd) -> str:
    """The lowest bound of the daemon's own histogram that holds every measurement."""
    pattern = r'lsrd_event_loop_lag_seconds_bucket\{le="(.*)"\} (.*)'
    buckets = re.findall(pattern, router.metrics())
    bound = next(bound for bound, count in buckets if count == buckets[-1][1])
    return f"at most {float(bound) * 1000:g} ms"


def _processes(node: Node) -> Iterator[Path]:
    """The routers' own, of those in a node."""
    namespace = os.readlink(f"/proc/{node.pid}/ns/net")
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            name = (process / "comm").read_text()
            if os.readlink(process / "ns/net") == namespace and name.startswith(_ROUTERS):
                yield process


def memory_mib(node: Node) -> float:
    """Proportional set size."""
    rollups = ((process / "smaps_rollup").read_text() for process in _processes(node))
    return sum(int(re.findall(r"Pss: +([0-9]+)", rollup)[0]) for rollup in rollups) / 1024


def cpu_time(node: Node) -> int:
    """In nanoseconds."""
    threads = (each for process in _processes(node) for each in process.glob("task/*/schedstat"))
    return sum(int(thread.read_text().split()[0]) for thread in threads)


def report(what: str, figure: str) -> None:
    print(f"  {what:52}{figure}", flush=True)


def host_routes(count: int) -> list[str]:
    """From the top of 198.18.0.0/15, clear of the lab's own addresses."""
    hosts = [n for n in range(0x1FFFF, 0x10FF, -1) if n >> 8 != 0x100][:count]
    return [f"198.{18 + (n >> 16)}.{n >> 8 & 255}.{n & 255}" for n in hosts]


def tunnels(count: int, to: str, more: str = "") -> str:
    table = f'[[tunnel]]\nname = "t{{}}"\nto = "{to}"\nbandwidth = "8kbit/s"\n{more}\n'
    return "".join(map(table.format, range(count)))
