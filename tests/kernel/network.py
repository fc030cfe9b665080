"""A row of routers with a host at each end, and the daemons on them."""

from lsrd.lab.lab import wait_for
from lsrd.lab.lsrd import Lsrd
from tests.support.config import table

WEST_LAN, EAST_LAN = "192.0.2.0/24", "203.0.113.0/24"
WEST_HOST, EAST_HOST = "192.0.2.2", "203.0.113.2"
CONVERGENCE = 60


def veth(lab, left, right):
    return lab.link(left, "east", right, "west")


def row(lab, *names, join=veth):
    """The west host, the routers and the east host. Each one's `east` faces the next one's `west`.

    `join` makes a link between routers, and returns its two addresses.
    """
    routers = [lab.node(name) for name in names]
    for position in range(1, len(routers)):
        before, after = routers[:position], routers[position:]
        near, far = join(lab, before[-1], after[0])
        before[-1].route([*after, EAST_LAN], far)
        after[0].route([*before, WEST_LAN], near)
    west = _host(lab, routers[0], "west", WEST_HOST)
    return west, *routers, _host(lab, routers[-1], "east", EAST_HOST)


def _host(lab, router, side, address):
    host, gateway = lab.node(f"{side}-host"), address.removesuffix("2") + "1"
    router.ip(
        f"link add {side} up type veth peer name lan netns {host.pid}",
        f"address add {gateway}/24 dev {side}",
    )
    host.ip(f"address add {address}/24 dev lan", "link set lan up")
    host.route(["default"], gateway)
    return host


def settings(engine, **ldp):
    """All but the interfaces. Small maps and no metrics make for a quick start."""
    forwarding = table("forwarding", engine=engine, entries=4096)
    return forwarding + table("metrics", listen="off") + table("ldp", **ldp)


def start(*daemons):
    for daemon in daemons:
        daemon.launch()
    for daemon in daemons:
        daemon.wait_ready(CONVERGENCE)


def start_lsrd(node, tables):
    start(router := Lsrd(node, tables))
    return router


def pushed(router, prefix):
    """Waits until lsrd pushes a label for the prefix, and returns it."""
    return router.expect("fib", CONVERGENCE, table="ftn", prefix=prefix, action="push")["out_label"]


def pushed_by_kernel(frr, prefix):
    """The same, of FRR."""
    what = f"{frr.node.name}'s kernel to push a label for {prefix}"
    return wait_for(lambda: frr.pushes(prefix), what, CONVERGENCE, pause=0.5)[0]


def wait_kernel_swaps(frr, label, stack):
    what = f"{frr.node.name}'s kernel to swap {label} for {stack}"
    wait_for(lambda: frr.swaps().get(label) == stack, what, CONVERGENCE, pause=0.5)


def set_explicit_null(frr, wanted):
    line = "label local advertise explicit-null"
    frr.configure("mpls ldp", "address-family ipv4", line if wanted else f"no {line}")
