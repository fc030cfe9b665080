"""The forwarding entries, and the engine that carries them out."""

from collections import Counter
from collections.abc import Iterator

from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row, egress_columns, terminal_bsm_id
from lsrd.forwarding.model import ANY, FORWARDED, Count, Outcome
from lsrd.mpls.diffserv import describe
from lsrd.mpls.fib import POP, Egress, Ilm, Nhlfe, Selector
from lsrd.mpls.rib import NextHop
from lsrd.wire.address import Prefix, format_prefix
from lsrd.wire.diffserv import PRECONFIGURED


def fib(router: Router) -> Iterator[Row]:
    yield from _ilm(router, None, router.fib.ilm)
    for hop, terminal in sorted(router.fib.terminals.items()):
        yield from _ilm(router, hop, terminal.ilm)
    for prefix in sorted(router.fib.tunnel_ftn):
        for selector, nhlfe in list(router.fib.tunnel_ftn.get(prefix, {}).items()):
            yield _ftn_row(router, prefix, selector, nhlfe)
    for prefix in sorted(router.fib.ldp_ftn):
        outranked = ANY in router.fib.tunnel_ftn.get(prefix, ())
        if (found := router.fib.ldp_ftn.get(prefix)) and not outranked:
            for path in found.paths:
                yield _ftn_row(router, prefix, ANY, path, counted=path is found)


def _ilm(router: Router, terminal: NextHop | None, table: Ilm[int]) -> Iterator[Row]:
    name = router.rib.interface_name(terminal.interface) if terminal else None
    source = {"in_interface": name, "source_bsm_id": terminal_bsm_id(router, terminal)}
    distribution = router.ldp.distribution
    local = {} if terminal else distribution.advertiser.local
    fecs = dict(zip(local.values(), local, strict=True))
    for label in sorted(table):
        if (nhlfe := table.get(label)) is POP:  # It does not say what it is for.
            hops = distribution.next_hops.of(fecs[label]) if label in fecs else ()
            nhlfe = Nhlfe(fecs[label], None, Egress(hops[0])) if hops else None
        if nhlfe:
            count = router.installed.count_label(terminal, label) if router.installed else None
            for path in nhlfe.paths:  # The first has the count of all.
                action = "swap" if path.labels else "pop"
                row = _row(router, "ilm", action, path, count if path is nhlfe else None)
                yield row | source | {"in_label": label}


def _ftn_row(
    router: Router, prefix: Prefix, selector: Selector, nhlfe: Nhlfe, counted: bool = True
) -> Row:
    count = router.installed.count_fec(prefix, selector) if router.installed and counted else None
    action = "push" if nhlfe.labels else "forward"
    if not isinstance(nhlfe.fec, str) and prefix in router.fib.exempt:
        action = "forward"
    return _row(router, "ftn", action, nhlfe, count) | {
        "prefix": format_prefix(prefix),
        "source": format_prefix(selector.source) if selector.source else None,
        "dscp": selector.dscp,
    }


def _row(router: Router, table: str, action: str, nhlfe: Nhlfe, count: Count | None) -> Row:
    fec, egress, context = nhlfe.fec, nhlfe.egress, nhlfe.treatment.context
    if nhlfe.current is not nhlfe:
        return _row(router, table, action, nhlfe.current, count)
    if nhlfe.fallback and nhlfe.fallback.active:
        action, egress = "fallback", Egress(nhlfe.fallback.detour or egress.hop)
    return {
        "table": table,
        "protocol": "rsvp" if isinstance(fec, str) else "ldp",
        "prefix": None if isinstance(fec, str) else format_prefix(fec),
        "source": None,
        "dscp": None,
        "lsp": fec if isinstance(fec, str) else None,
        "in_interface": None,
        "source_bsm_id": None,
        "in_label": None,
        "action": action,
        "out_label": nhlfe.out_label,
        "inner_labels": list(nhlfe.inner_labels),
        "diffserv": None if context == PRECONFIGURED else describe(context),
        **egress_columns(router, egress, nhlfe),
        "weight": nhlfe.weight,
        "packets": count and count.packets,
        "octets": count and count.octets,
    }


def forwarding(router: Router) -> Iterator[Row]:
    outcomes = router.installed.count_outcomes() if router.installed else Counter()
    yield {
        "engine": router.engine,
        "reason": router.engine_reason,
        "forwarded": {kind.value: outcomes[kind] for kind in FORWARDED},
        "dropped": {kind.value: outcomes[kind] for kind in Outcome if kind not in FORWARDED},
    }
