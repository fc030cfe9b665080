"""Path computation beside networkx's Dijkstra, on the same graph. `make bench-paths` runs it.

Ours also checks each link's bandwidth, and breaks ties by width. The two take turns on each pair.
"""

import argparse
import time
from random import Random

import networkx
from measure import report

from lsrd.te.database import Database, Live, TeLink
from lsrd.te.paths import Constraints, find, metric
from lsrd.wire.address import Address


def compare(routers: int, highest_metric: int, pairs: int) -> None:
    random, links = Random(1), []
    graph = networkx.connected_watts_strogatz_graph(routers, 6, 0.3, seed=1)
    for a, b, given in graph.edges(data=True):
        given["weight"], rates = random.randint(1, highest_metric), (random.randint(1, 100),) * 8
        links += [TeLink(x, y, x, y, given["weight"], rates) for x, y in ((a, b), (b, a))]
    database = Database(Address(0), lambda link: Live(None))
    database.replace("bench", links)
    ours = theirs = 0.0
    for _ in range(pairs):
        source, target = map(Address, random.sample(range(routers), 2))
        started = time.perf_counter()
        with database.view():
            path = find(database, source, target, Constraints(rate_bps=1))
        between = time.perf_counter()
        length, _ = networkx.single_source_dijkstra(graph, source, target)
        ours, theirs = ours + between - started, theirs + time.perf_counter() - between
        assert path and metric(path) == length
    figures = (
        f"{1000 * ours / pairs:.2f} ms and {1000 * theirs / pairs:.2f} ms: {ours / theirs:.2f}"
    )
    report(f"metrics from 1 to {highest_metric}", figures)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--routers", type=int, default=1000)
    count = parser.parse_args().routers
    print(f"{count:,} routers of six links each: lsrd, and networkx {networkx.__version__}")
    for highest in (1, 100):
        compare(count, highest, 1000)
