"""Random networks whose links lose, delay, reorder and double, and whose routers restart."""

import os
from random import Random

import pytest

from tests.support.config import interface, table, tunnel
from tests.support.network import Network
from tests.support.rsvp_net import up

KEY = table("[rsvp.key]", id=1, secret="shared")
HABITS = [{}, {}, {}, {"refresh_reduction": False}, {"hello_interval": 0}]


class Mesh:
    def __init__(self, seed):
        self.random, self.net = Random(seed), Network(seed)
        random = self.random
        self.nodes = [self.net.node() for _ in range(random.randint(3, 7))]
        keys = KEY if random.random() < 0.25 else ""
        self.base = {node: table("rsvp", **random.choice(HABITS)) + keys for node in self.nodes}
        self.tunnels = {node: {} for node in self.nodes}
        self.next_to = {node: [] for node in self.nodes}
        pairs = [(node, random.choice(self.nodes[:n])) for n, node in enumerate(self.nodes) if n]
        for number, ends in enumerate([*pairs, *(random.sample(self.nodes, 2) for _ in range(3))]):
            name = f"{random.choice(['sat', 'eth', 'eth'])}{number}"
            addresses = self.net.link(ends[0], name, ends[1], name)
            limit = {} if name.startswith("sat") else {"bandwidth": "10M"}
            for node, other, address in zip(ends, ends[::-1], addresses[::-1], strict=True):
                self.base[node] += interface(name, ldp=False, **limit)
                self.next_to[node].append((other, address))
        self.route()
        for node in self.nodes:
            node.start(self.file(node))

    def file(self, node):
        return self.base[node] + "".join(self.tunnels[node].values())

    def route(self):
        """By some tree of shortest paths toward each router."""
        for tail in self.nodes:
            reached = [tail]
            for node in reached:
                for other, _ in self.random.sample(self.next_to[node], len(self.next_to[node])):
                    if other not in reached:
                        reached.append(other)
                        ways = [address for to, address in self.next_to[other] if to is node]
                        other.route(f"{tail.router_id}/32", self.random.choice(ways))

    def walk(self, head):
        """A strict path that meets no router twice."""
        nodes, hops = [head], []
        while len(hops) < 4 and (ways := [w for w in self.next_to[nodes[-1]] if w[0] not in nodes]):
            node, address = self.random.choice(ways)
            nodes.append(node)
            hops.append(address)
        return nodes[-1], hops

    def act(self):
        random, node = self.random, self.random.choice(self.nodes)
        choice = random.random()
        if choice < 0.6:
            name, (tail, hops) = f"{node.router_id}-{random.randrange(3)}", self.walk(node)
            keys = {"path": random.choice([hops, []]), "style": random.choice(["se", "se", "ff"])}
            self.tunnels[node][name] = tunnel(
                name, tail.router_id, f"{random.randrange(400)}k", **keys
            )
            if choice < 0.1:
                del self.tunnels[node][name]
            node.reload(self.file(node))
        elif choice < 0.75:
            node.kill()
            self.net.run(random.choice([0.6, 5, 40]))
            node.start(self.file(node))
        elif choice < 0.85:
            self.route()
        else:
            wire = random.choice(self.net.wires)
            wire.silent = True
            self.net.after(random.choice([3, 30, 60]), setattr, wire, "silent", False)

    def impair(self, loss):
        def delays():
            copies = 0 if self.random.random() < loss else 1 + (self.random.random() < 0.1)
            return [self.random.choice([0, 0, self.random.uniform(0, 0.25)]) for _ in range(copies)]

        for wire in self.net.wires:
            wire.delays = delays

    def follow(self, head, row):
        """The router at which a packet leaves the LSP."""
        node = head
        while True:
            (node,) = [to for to, address in self.next_to[node] if address == row["next_hop"]]
            if row["out_label"] == 3:
                return node
            match = {"in_label": row["out_label"], "lsp": row.get("name") or row["lsp"]}
            row = node.one(
                "fib", in_interface=row["interface"] if row["out_label"] >= 10**6 else None, **match
            )


@pytest.mark.parametrize("seed", range(int(os.environ.get("LSRD_EXAMPLES", 100)) // 4))
def test_every_lsp_comes_up_and_nothing_is_left(seed):
    mesh = Mesh(seed)
    mesh.impair(0.2)
    for _ in range(40):
        mesh.act()
        mesh.net.run(mesh.random.choice([0, 0.1, 0.7, 3, 20]))
    mesh.impair(0.01)
    mesh.net.run(400)
    for node in mesh.nodes:
        assert up(node) >= mesh.tunnels[node].keys()
        for row in node.show("lsps", role="head", error=None):
            assert mesh.follow(node, row).router_id == row["to"]
        assert not [row for row in node.show("lsps", role="head") if row["error"]]
    for node in mesh.nodes:
        node.reload(mesh.base[node])
    mesh.net.run(600)
    for node in mesh.nodes:
        assert not (node.show("lsps") or node.show("fib") or node.show("rsvp-neighbors"))
        assert not node.router.labels.used and not node.router.rsvp.lsp_ids.used
        assert not node.router.fib.terminals and not node.show("qids", role="lsp")
        assert not any(modem.rates() for modem in node.modems.values())
        assert not any(row["reserved_bps"] for row in node.show("interfaces", satellite=False))
