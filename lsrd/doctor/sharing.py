"""The checks of what else this host does with packets."""

import socket
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path

from lsrd.daemon.config import Config
from lsrd.doctor.finding import Finding, judge
from lsrd.forwarding import concerns
from lsrd.forwarding.concerns import Concern
from lsrd.forwarding.hooks import RIVAL_TYPES
from lsrd.forwarding.rules import read_rules
from lsrd.linux import netfilter, tcx
from lsrd.linux import rtnetlink as nl
from lsrd.linux.filters import CLSACT, ROOT, Filters
from lsrd.linux.netlink import NLM_F_DUMP, Requests, read_attributes
from lsrd.linux.sockets import takes_mpls
from lsrd.mpls.interfaces import Interface
from lsrd.wire.address import format_address
from lsrd.wire.mpls import QID_PRIORITY

_LOCAL_TABLE, _L3MDEV = 255, 19


def examine_sharing(
    requests: Requests, config: Config | None, links: list[Interface], engine: str
) -> Iterator[Finding]:
    """`links` are to carry labels, by that `engine`."""
    if engine != "none":
        yield from _netfilter(config, links, transparent=engine == "ebpf")
    if engine == "ebpf":
        yield from _hooks(Filters(requests), links)
    if config and config.sisap.backend == "htb":
        yield from _root_qdiscs(Filters(requests), config, links)
    yield _policy_rules(requests)
    yield _routes(requests)
    yield from _kernel_mpls(requests, config, links)


def _found(check: str, among: Iterable[Concern], well: str) -> list[Finding]:
    found = [Finding(check, "warning", c.detail, c.remedy) for c in among if c.check == check]
    return found or [Finding(check, "ok", well)]


def _netfilter(config: Config | None, links: list[Interface], transparent: bool) -> list[Finding]:
    named = {
        link.name: format_address(link.addresses[0].address) for link in links if link.addresses
    }
    chains, legacy = netfilter.read_chains(), netfilter.has_legacy_tables()
    found = list(concerns.of_netfilter(chains or (), legacy, named, transparent))
    steers = config is not None and any(tunnel.prefixes for tunnel in config.tunnels)
    found += concerns.of_reverse_path(list(named) if config else ["all"], transparent, steers)
    well = "it sees the real interfaces" if transparent else "no rule is missing"
    if chains is None:
        found += [
            Concern(check, "this user cannot read its rules", "run as root")
            for check in ("nat", "firewall")
        ]
    return [
        *_found("nat", found, well),
        *_found("firewall", found, well),
        *_found("rp_filter", found, "it drops no replies"),
    ]


def _hooks(filters: Filters, links: list[Interface]) -> Iterator[Finding]:
    if tcx.is_available():
        yield Finding("tc", "ok", "lsrd's programs run before any filter, and need no qdisc")
        return
    kinds = {each.interface: each.kind for each in filters.qdiscs() if each.parent == CLSACT}
    for link in links:
        ingress, egress = (filters.obstacle(link.index, bool(n), RIVAL_TYPES[n]) for n in (0, 1))
        well = "lsrd's filters go first"
        if kinds.get(link.index) != "ingress":
            well += "; a shaper that adds an `ingress` qdisc must start before lsrd"
        yield from _found(f"tc {link.name}", concerns.of_hooks(link.name, ingress, egress), well)


def _root_qdiscs(filters: Filters, config: Config, links: list[Interface]) -> Iterator[Finding]:
    """The kernel's default ones have no handle."""
    roots = {q.interface: q for q in filters.qdiscs() if q.parent == ROOT and q.handle}
    shaped = {each.name for each in config.interfaces if each.satellite}
    for link in (link for link in links if link.name in shaped):
        root = roots.get(link.index)
        fault = f"its root qdisc, {root.kind}, is not lsrd's" if root else None
        yield judge(
            f"qdisc {link.name}",
            None if root and root.handle == QID_PRIORITY else fault,
            "the htb backend can have its root",
            f"`tc qdisc del dev {link.name} root`",
        )


def _policy_rules(requests: Requests) -> Finding:
    rules = []
    with suppress(OSError):  # The check of policy routing has said so.
        rules = [rule for rule in read_rules(requests, socket.AF_INET) if not rule.is_ours]
    mains = [rule.priority for rule in rules if rule.looks_up_main]
    fault = None
    if rules and not mains:
        fault = "none looks up the main table, where lsrd's FECs and tunnels are"
    elif 0 in mains:
        fault = "one of priority 0 looks up the main table, so no tunnel's prefix can come first"
    others = (r for r in rules if r.table != _LOCAL_TABLE and _L3MDEV not in r.attributes)
    earlier = [
        str(r.priority)
        for r in others
        if r.priority < max(mains, default=0) and not r.looks_up_main
    ]
    well = f"what those of priority {', '.join(earlier)} take goes their way" if earlier else None
    remedy = (
        "have the main table looked up by a rule such as `ip rule add priority 32766 table main`"
    )
    return judge("policy rules", fault, well or "none comes before the main table", remedy, False)


def _routes(requests: Requests) -> Finding:
    routes = wrapped = by_object = 0
    for body in requests.ask(nl.RTM_GETROUTE, nl.dump_body(socket.AF_INET), NLM_F_DUMP):
        if body[4] == nl.RT_TABLE_MAIN:
            attributes = read_attributes(body, nl.ROUTE.size)
            routes += 1
            wrapped += nl.RTA_ENCAP in attributes
            by_object += nl.RTA_NH_ID in attributes
    notes = [f"the main table has {routes} of IPv4"]
    notes += [f"{by_object} use next-hop objects, which lsrd reads"] * bool(by_object)
    notes += [f"{wrapped} have an encapsulation, so LDP's LSPs for them end here"] * bool(wrapped)
    return Finding("routes", "ok", "; ".join(notes))


def _kernel_mpls(
    requests: Requests, config: Config | None, links: list[Interface]
) -> Iterator[Finding]:
    if not Path("/proc/sys/net/mpls").exists():
        yield Finding("kernel MPLS", "ok", "it is not loaded, and lsrd does not need it")
        return
    bodies = requests.ask(nl.RTM_GETROUTE, nl.dump_body(nl.AF_MPLS), NLM_F_DUMP)
    labels = [label for label in map(nl.read_label, bodies) if label is not None]
    first, last = config.labels.range if config else (0, 0)
    within = sum(first <= label <= last for label in labels if label)
    fault = f"{within} of its labels are in labels.range, and it may take more" if within else None
    shared = ", ".join(link.name for link in links if takes_mpls(link.name))
    well = f"it shares {shared}, and gets the labels that are not lsrd's" if shared else None
    remedy = "set labels.range to labels that nothing else on this host gives out"
    yield judge(
        "kernel MPLS", fault, well or "it takes no packets from lsrd's links", remedy, False
    )
    lacks = not _has_symbol(b" mpls_gso_segment")
    fault = "the kernel cannot cut up a run of labelled TCP from a veth" if lacks else None
    yield judge(
        "offloads", fault, "labelled runs of TCP can be cut up", "`modprobe mpls_gso`", False
    )


def _has_symbol(name: bytes) -> bool:
    """The code may be built in, and so have no module. True if we cannot tell."""
    try:
        symbols = Path("/proc/kallsyms").read_bytes()
    except OSError:
        return True
    return name in symbols or not symbols
