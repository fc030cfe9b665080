"""A link that can be cut from outside: it runs through a bridge on a node of its own."""

from lsrd.lab.lab import Node


class Cable:
    def __init__(self, left: Node, left_name: str, right: Node, right_name: str) -> None:
        lab = left.lab
        self._node = lab.node(f"{left.name}-{left_name}-{right.name}")
        self.addresses = lab.next_subnet()
        self._node.ip("link add wire type bridge mcast_snooping 0", "link set wire up")
        ends = ((left, left_name, "left"), (right, right_name, "right"))
        for number, (node, name, port) in enumerate(ends):
            # Linux may report carrier a second late on a veth whose two ends share an index.
            self._node.ip(
                f"link add {port} index {1000 + number} type veth peer name {name} netns {node.pid}"
            )
            node.ip(f"address add {self.addresses[number]}/24 dev {name}", f"link set {name} up")
        self.repair()

    def cut(self) -> None:
        """Both ends lose their carrier, and keep their routes."""
        self._node.ip("link set left down", "link set right down")

    def silence(self) -> None:
        """Nothing gets through, and neither end is told."""
        self._node.ip("link set left nomaster")

    def repair(self) -> None:
        self._node.ip("link set left master wire up", "link set right master wire up")
