"""The tables of `lsrd show`.

Each is a generator over a snapshot of keys, and looks every row up afresh: the router runs on
between rows, so what was there at the start may be gone.
"""

from collections.abc import Callable, Iterator

from lsrd.daemon.router import Router
from lsrd.daemon.tables import host, ldp, rsvp, sisap, switching, te
from lsrd.daemon.tables.columns import Row

TABLES: dict[str, Callable[[Router], Iterator[Row]]] = {
    "neighbors": ldp.neighbors,
    "discovery": ldp.discovery,
    "bindings": ldp.bindings,
    "es-lsps": ldp.es_lsps,
    "lsps": rsvp.lsps,
    "rsvp-neighbors": rsvp.neighbors,
    "te-links": te.links,
    "qids": sisap.qids,
    "fib": switching.fib,
    "forwarding": switching.forwarding,
    "interfaces": host.interfaces,
    "routes": host.routes,
}
