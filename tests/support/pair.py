"""Two real daemons, and a host beyond them."""

import re
import socket

from lsrd.lab.lab import find_tool, wait_for
from lsrd.lab.lsrd import Lsrd
from lsrd.linux import tcx
from tests.support.config import interface, table
from tests.support.traffic import reaches
from tests.support.trio import metric

TARGET, NET = "203.0.113.1", "203.0.113.0/24"


class Pair:
    """An ingress and an egress, with a host beyond."""

    def __init__(self, lab, engine, **forwarding):
        self.near, far, host = nodes = [lab.node(name) for name in ("near", "far", "host")]
        lab.chain(nodes, [("eth0", "eth0"), ("lan0", "lan0")])
        host.ip(f"address add {TARGET}/32 dev lo", "route add default via 198.18.2.1")
        self.near.ip(f"route add {NET} via 198.18.1.2")
        far.ip(f"route add {NET} via 198.18.2.2")
        self.tables = table("forwarding", engine=engine, **forwarding) + interface("eth0")
        self.ingress, self.egress = Lsrd(self.near, self.tables), Lsrd(far, self.tables).start()

    def tc(self, command):
        return self.near.run(find_tool("tc"), *command.split())

    def host_state(self):
        ip = self.near.ip("route show table all", "rule show", "link show")
        ip = "\n".join(line for line in ip.splitlines() if "::" not in line)  # IPv6 takes its time.
        tc = self.tc("qdisc show") + self.tc("filter show dev eth0 ingress")
        return ip + tc + str(programs(self.near, "eth0"))

    def expect_labels(self):
        def pushed():
            return metric(self.ingress, "lsrd_forwarded_packets_total", action="push")

        self.ingress.expect("fib", prefix=NET, action="push")
        before = pushed()
        wait_for(lambda: reaches(self.near, TARGET) and pushed() > before, "a labelled ping")


def programs(node, name):
    """Those on an interface's ingress and on its egress, by whichever hook."""

    def on_tcx(egress):
        return tcx.programs(socket.if_nametoindex(name), egress) if tcx.is_available() else []

    def filters(side):
        listed = node.run(find_tool("tc"), "filter", "show", "dev", name, side)
        return re.findall(r"lsrd.* id (\d+)", listed)

    with node.entered():
        return on_tcx(False) + filters("ingress"), on_tcx(True) + filters("egress")
