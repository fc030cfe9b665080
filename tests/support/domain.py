"""Routers in memory that are named by letters, and share a TE database."""

from itertools import pairwise

from tests.support.config import interface, table


class Domain:
    """A link "ab" is the interface `b` at router a, and `a` at router b."""

    def __init__(self, net, links, common=""):
        self.net, self.common = net, common
        names = sorted({name for link in links for name in link[-2:]})
        self.nodes = {name: net.node() for name in names}
        self.address, self.wires, self.te, self.ports = {}, {}, {}, {name: {} for name in names}
        for link, keys in links.items():
            a, b = link[-2:]
            prefix = link[:-2]
            ends = net.link(self[a], prefix + b, self[b], prefix + a)
            self.address[b, a], self.address[a, b] = ends
            self.wires[a + b] = net.wires[-1]
            own = {
                "from": self[a].router_id,
                "to": self[b].router_id,
                "local": ends[0],
                "remote": ends[1],
            }
            self.te[a + b] = table("[te.link]", **own, **keys)
            limit = {"bandwidth": keys["bandwidth"]} if "bandwidth" in keys and not prefix else {}
            self.ports[a][prefix + b], self.ports[b][prefix + a] = dict(limit), dict(limit)
        for tail in names:
            reached = [tail]
            for near in reached:
                for (far, to), address in self.address.items():
                    if to == near and far not in reached:
                        reached.append(far)
                        self[far].route(f"{self[tail].router_id}/32", address)

    def __getitem__(self, name):
        return self.nodes[name]

    def file(self, name, knows=None):
        links = "".join(
            text for link, text in self.te.items() if knows is None or set(link) <= set(knows)
        )
        ports = (interface(port, ldp=False, **keys) for port, keys in self.ports[name].items())
        return self.common + links + "".join(ports)

    def start(self, knows=lambda name: None):
        self.knows = knows
        for name, node in self.nodes.items():
            node.start(self.file(name, knows(name)))
        self.net.run(1)
        return self

    def signal(self, name, *tunnels, wait=2):
        self[name].reload(self.file(name, self.knows(name)) + "".join(tunnels))
        self.net.run(wait)

    def hops(self, route):
        return [self.address[pair] for pair in pairwise(route)]

    def cut(self, link, up=False):
        for node, index in self.wires[link].ends:
            node.change_interface(node.interfaces[index].name, up=up)

    def walk(self, head, prefix="203.0.113.0/24"):
        """The routers that a packet crosses, as far as it gets; ending in "!" if it is lost."""
        rows, name, stack, crossed = self[head].show("fib", prefix=prefix), head, [], head
        while rows:
            (row,) = rows
            stack += [
                n for n in (*row["inner_labels"][::-1], row["out_label"]) if n not in (None, 3)
            ]
            port, name = row["interface"], row["interface"][-1]
            near = self[crossed[-1]]
            if not (near.interfaces[near.index(port)].up and self[name].router):
                break
            crossed += name
            if not stack:
                return crossed
            rows = self[name].show("fib", in_label=stack.pop())
        return crossed + "!"

    def is_empty(self):
        running = [node for node in self.nodes.values() if node.router]
        return not any(
            node.show("lsps")
            or node.router.labels.used
            or node.router.rsvp.lsps.aliases
            or node.show("qids", role="lsp")
            for node in running
        )
