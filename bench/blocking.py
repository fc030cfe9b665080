"""The experiment of Sánchez-López et al., "Providing QoS in MPLS-ATM Integrated Environment"
(2002), on lsrd's path code. `make bench-blocking` runs it.

A domain is a ring of 15 routers with 12 Mbit/s links, and 12 chords of 48 Mbit/s. Router 0 is its
border. Requests arrive as a Poisson process and hold for 120 s on average. A request that does not
fit on the path that was chosen for it is blocked.
"""

import argparse
import heapq
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from random import Random

from plot import plot_curves

from lsrd.te import summary
from lsrd.te.database import Database, Live, TeLink
from lsrd.te.paths import Constraints, find
from lsrd.te.paths import Path as Links
from lsrd.wire.address import Address, to_address

_ROUTERS = [to_address(f"198.19.0.{n + 1}") for n in range(15)]
_CHORDS = (
    (0, 3),
    (0, 7),
    (0, 11),
    (1, 5),
    (2, 9),
    (3, 7),
    (4, 12),
    (5, 10),
    (6, 13),
    (7, 11),
    (8, 14),
    (3, 11),
)
_BORDER = _ROUTERS[0]
_HOLDING = 120.0
_WARMING, _COUNTED = 4 * _HOLDING, {"audio": 3 * _HOLDING, "video": 200 * _HOLDING}
_RATES = {"audio": (16_000, 64_000), "video": (1_000_000, 5_000_000)}
_LOADS = (100, 200, 300, 400, 500, 600)
_CROSSING_LOADS = (40, 80, 120, 160, 200, 240)
_SHARE_INTERVAL = 10.0


def domain() -> Database:
    edges = [(n, (n + 1) % 15, 12) for n in range(15)] + [(a, b, 48) for a, b in _CHORDS]
    ends = [(_ROUTERS[x], _ROUTERS[y], rate) for a, b, rate in edges for x, y in ((a, b), (b, a))]
    database = Database(Address(0), lambda link: Live(None))
    database.replace("own", [TeLink(a, b, a, b, 1, (rate * 10**6,) * 8) for a, b, rate in ends])
    return database


def requests(
    random: Random, kind: str, load_mbps: int, *databases: Database
) -> Iterator[tuple[float, int, int]]:
    """Each one's time, number and rate. Those that have ended by then are taken off the links."""
    low, high = _RATES[kind]
    arrivals = load_mbps * 1e6 / ((low + high) / 2) / _HOLDING
    now, number = 0.0, 0
    endings: list[tuple[float, int]] = []
    while (now := now + random.expovariate(arrivals)) < _WARMING + _COUNTED[kind]:
        while endings and endings[0][0] <= now:
            _, ended = heapq.heappop(endings)
            for database in databases:
                database.book(ended, None, (), 0, 7)
        number += 1
        heapq.heappush(endings, (now + random.expovariate(1 / _HOLDING), number))
        yield now, number, random.randint(low, high)


def admit(database: Database, number: int, path: Links | None, rate: int) -> bool:
    if path is None or not Constraints(rate).allow(path):
        return False
    database.book(number, None, path, rate, 7)
    return True


def blocking(kind: str, load_mbps: int, widest: bool) -> float:
    """Between any two routers of one domain."""
    random, database, admitted = Random(1), domain(), Counter[bool]()
    for now, number, rate in requests(random, kind, load_mbps, database):
        source, target = random.sample(_ROUTERS, 2)
        path = find(database, source, target, Constraints(rate, widest=widest))
        admitted[admit(database, number, path, rate)] += now > _WARMING
    return 100 * admitted[False] / admitted.total()


def wasted(kind: str, load_mbps: int, interval: float | None) -> float:
    """Of requests from afar to a router of the domain, those that cross only to be refused.

    The domain has as much traffic again of its own, of which the near border knows nothing.
    """
    random, far, near, outcomes = (
        Random(1),
        domain(),
        Database(Address(0), lambda _: None),
        Counter[str](),
    )
    shared_at = -_HOLDING
    for now, number, rate in requests(random, kind, 2 * load_mbps, far, near):
        target, limits = random.choice(_ROUTERS[1:]), Constraints(rate)
        if random.random() < 0.5:
            source, target = random.sample(_ROUTERS, 2)
            admit(far, number, find(far, source, target, limits), rate)
            continue
        if interval is None:
            path, crosses = find(far, _BORDER, target, limits), True
        else:
            if now >= shared_at + interval:
                shared_at, data = now, summary.encode(_BORDER, False, far.links.values())
                near.replace("peer", summary.decode(data).links)
            planned = find(near, _BORDER, target, limits)
            path, crosses = planned and [far.links[link.key] for link in planned], bool(planned)
            if path and limits.allow(path):
                near.book(number, None, path, rate, 7)
        outcomes["wasted" if crosses and not admit(far, number, path, rate) else "other"] += (
            now > _WARMING
        )
    return 100 * outcomes["wasted"] / outcomes.total()


def main(plot: Path | None) -> None:
    panels: dict[str, dict[str, dict[int, float]]] = {"blocked, %": {}, "wasted crossings, %": {}}
    blocked, crossings = panels.values()
    for kind in _RATES:
        for name, widest in (("shortest", False), ("widest-shortest", True)):
            blocked[f"{kind}, {name}"] = {load: blocking(kind, load, widest) for load in _LOADS}
    ways = {
        "no exchange": None,
        "exchange every 10 s": _SHARE_INTERVAL,
        "exchange at each change": 0.0,
    }
    for name, interval in ways.items():
        crossings[f"video, {name}"] = {
            load: wasted("video", load, interval) for load in _CROSSING_LOADS
        }
    for title, curves in panels.items():
        print(
            f"{title:40}" + "".join(f"{load:7}" for load in next(iter(curves.values()))), "Mbit/s"
        )
        for name, curve in curves.items():
            print(f"  {name:38}" + "".join(f"{value:7.1f}" for value in curve.values()))
    if plot:
        plot_curves(plot, panels, "offered load, Mbit/s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", type=Path, help="an SVG file to write")
    main(parser.parse_args().plot)
