"""LDP's neighbours, bindings and ES-LSPs."""

from collections.abc import Iterator

from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row, address_or_none
from lsrd.forwarding.model import Count
from lsrd.ldp.economy.lsps import EsLsp
from lsrd.ldp.economy.spans import Span
from lsrd.ldp.session import State
from lsrd.wire.address import Prefix, format_address, format_prefix


def neighbors(router: Router) -> Iterator[Row]:
    for _, neighbor in sorted(router.ldp.neighbors.items()):
        session, peer, since = neighbor.session, neighbor.peer, neighbor.up_since
        yield {
            "lsr_id": format_address(neighbor.id.lsr_id),
            "state": (session.state if session else State.NONEXISTENT).value,
            "role": "active" if neighbor.active else "passive",
            "transport_address": format_address(neighbor.transport),
            "interfaces": sorted(link.name for link in neighbor.links.values()),
            "uptime_s": None if since is None else int(router.context.now - since),
            "keepalive_hold_s": session.keepalive_time if session and peer else None,
            "capabilities": sorted(session.capabilities) if session else [],
            "economy": bool(session and session.economy),
            "addresses": [format_address(a) for a in sorted(peer.addresses)] if peer else [],
            "error": neighbor.last_error,
        }


def bindings(router: Router) -> Iterator[Row]:
    advertiser = router.ldp.distribution.advertiser
    peers = sorted(advertiser.peers, key=lambda peer: peer.session.peer)
    for fec in sorted(set(advertiser.local).union(*(peer.received for peer in peers))):
        local, nhlfe = advertiser.local.get(fec), router.fib.ldp_ftn.get(fec)
        row: Row = {"prefix": format_prefix(fec), "peer": None, "local_label": local}
        givers = [peer for peer in peers if fec in peer.received]
        for peer in givers:
            if fec in peer.received and peer in advertiser.peers:
                hop = nhlfe.egress.hop if nhlfe and not nhlfe.falls_back else None
                in_use = bool(hop and hop.gateway in peer.addresses and hop.interface in peer.links)
                lsr_id = format_address(peer.session.peer.lsr_id)
                yield row | {"peer": lsr_id, "remote_label": peer.received[fec], "in_use": in_use}
        if not givers and local is not None:
            yield row | {"remote_label": None, "in_use": False}


def es_lsps(router: Router) -> Iterator[Row]:
    distribution = router.ldp.distribution
    for lsp, entry in es_blocks(router):
        block = entry or lsp
        span, blocked = entry or lsp.span, block.since is not None
        cause = entry.cause if entry else lsp.cause
        local, nhlfe = distribution.advertiser.local.get(lsp.fec), router.fib.ldp_ftn.get(lsp.fec)
        detour = lsp.fallback and lsp.fallback.detour
        yield {
            "prefix": format_prefix(lsp.fec),
            "state": "blocked" if blocked else "unblocked",
            "phase": block.state.value,
            "role": ("downstream" if entry else "upstream") if blocked else None,
            "cause": cause and cause.value,
            "peer": span and format_address(span.lsr_id),
            "interface": span and span.link.name,
            "blocked_s": None
            if block.since is None
            else round(router.context.now - block.since, 1),
            "local_label": local,
            "out_label": nhlfe.out_label if nhlfe else None,
            "detour": address_or_none(detour.gateway if detour else None),
            "fallback_packets": _fallback_packets(router, lsp.fec, local),
        }


def es_blocks(router: Router) -> Iterator[tuple[EsLsp, Span | None]]:
    """Each ES-LSP and, unless it is blocked itself, the failed span by which it came in."""
    economy = router.ldp.distribution.economy
    failed = [span for span in economy.spans if span.since is not None]
    for fec in sorted(economy.lsps):
        if lsp := economy.lsps.get(fec):
            entries = (span for span in failed if lsp.since is None and fec in span.entering)
            yield lsp, next(entries, None)


def _fallback_packets(router: Router, fec: Prefix, label: int | None) -> int | None:
    if router.installed is None:
        return None
    pushed = router.installed.count_fec(fec) or Count()
    switched = Count() if label is None else router.installed.count_label(None, label)
    return (pushed + switched).fallback_packets
