"""The network in the ES-LSP draft's figure, with static routes and a host beyond E.

    A --- B --- C --- D --- E --- host
                 \\   /
                   F

Each interface is named for the node that it leads to. F and the host are plain IP routers.
"""

from collections.abc import Sequence
from itertools import pairwise

from lsrd.lab.cable import Cable
from lsrd.lab.lab import Lab, Node

TARGET = "203.0.113.1"
"""The host's address. A's is its router ID."""

BACKUP_METRIC = 100


class Figure:
    def __init__(self, lab: Lab, prefixes: Sequence[str] = ("203.0.113.0/24",)) -> None:
        """`prefixes` lie beyond E."""
        self._lab = lab
        self._prefixes = prefixes
        self._row = "ABCDEH"
        self.nodes = {name: lab.node(name) for name in self._row}
        self.nodes["H"].ip(f"address add {TARGET}/32 dev lo")
        self.cables: dict[str, Cable] = {}
        self.interfaces: dict[str, list[str]] = {name: [] for name in self._row}
        for left, right in pairwise(self._row):
            cable = Cable(self.nodes[left], f"to{right}", self.nodes[right], f"to{left}")
            self.cables[left + right] = cable
            self.interfaces[left].append(f"to{right}")
            self.interfaces[right].append(f"to{left}")
            self.nodes[left].route(self._beyond(left), cable.addresses[1])
            self.nodes[right].route(self._before(right), cable.addresses[0])
        self.bypass("C", "D", "F")

    def bypass(self, left: str, right: str, name: str) -> Node:
        """A plain IP router beside a link, which its ends have worse routes through."""
        node = self.nodes[name] = self._lab.node(name)
        for end, ahead, behind in (
            (left, self._beyond(left), self._before(right)),
            (right, self._before(right), self._beyond(left)),
        ):
            near, far = self._lab.link(self.nodes[end], f"to{name}", node, f"to{end}")
            self.interfaces[end].append(f"to{name}")
            self.nodes[end].route(ahead, far, BACKUP_METRIC)
            node.route(behind, near)
        return node

    def _beyond(self, name: str) -> list[str]:
        later = self._row[self._row.index(name) + 1 :]
        return [*(self.nodes[other].router_id for other in later), *self._prefixes]

    def _before(self, name: str) -> list[str]:
        return [self.nodes[other].router_id for other in self._row[: self._row.index(name)]]
