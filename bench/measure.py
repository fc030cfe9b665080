"""What the benchmarks share."""

import re

from lsrd.lab.lsrd import Lsrd


def sample(router: Lsrd, name: str) -> float:
    lines = [line for line in router.metrics().splitlines() if line.startswith(name)]
    return sum(float(line.split()[-1]) for line in lines)


def worst_lag(router: Lsrd) -> str:
    """The lowest bound of the daemon's own histogram that holds every measurement."""
    pattern = r'lsrd_event_loop_lag_seconds_bucket\{le="(.*)"\} (.*)'
    buckets = re.findall(pattern, router.metrics())
    bound = next(bound for bound, count in buckets if count == buckets[-1][1])
    return f"at most {float(bound) * 1000:g} ms"


def report(what: str, figure: str) -> None:
    print(f"  {what:52}{figure}", flush=True)


def host_routes(count: int) -> list[str]:
    """From the top of 198.18.0.0/15, clear of the lab's own addresses."""
    hosts = [n for n in range(0x1FFFF, 0x10FF, -1) if n >> 8 != 0x100][:count]
    return [f"198.{18 + (n >> 16)}.{n >> 8 & 255}.{n & 255}" for n in hosts]
