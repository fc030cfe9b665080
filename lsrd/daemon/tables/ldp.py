"""LDP's neighbours, bindings and ES-LSPs."""

from collections import defaultdict
from collections.abc import Collection, Iterator

from lsrd.core.agenda import SLICE
from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row, address_or_none
from lsrd.forwarding.model import Count
from lsrd.ldp.discovery import Adjacency
from lsrd.ldp.economy.lsps import EsLsp
from lsrd.ldp.economy.spans import Span
from lsrd.ldp.peer import Peer
from lsrd.ldp.session import State
from lsrd.ldp.settings import FAMILIES
from lsrd.wire.address import Prefix, format_address, format_prefix


def neighbors(router: Router) -> Iterator[Row]:
    for _, neighbor in sorted(router.ldp.neighbors.items()):
        session, peer, since = neighbor.session, neighbor.peer, neighbor.up_since
        live = session if peer else None
        counts = sorted(session.counts.items()) if session else []
        yield {
            "lsr_id": format_address(neighbor.id.lsr_id),
            "state": (session.state if session else State.NONEXISTENT).value,
            "role": "active" if neighbor.active else "passive",
            "transport_address": address_or_none(neighbor.transport),
            "interfaces": sorted(link.name for link in neighbor.links.values()),
            "targeted": neighbor.targeted,
            "uptime_s": None if since is None else int(router.context.now - since),
            "keepalive_hold_s": live and live.keepalive_time,
            "advertisement": live and ("on-demand" if live.on_demand else "unsolicited"),
            "families": _family_names(peer.policy.families if peer else ()),
            "md5": router.ldp.terms(neighbor).password is not None,
            "gtsm": bool(neighbor.least_ttl),
            "reconnect_s": live and live.peer_reconnect_time,
            "capabilities": sorted(session.capabilities) if session else [],
            "economy": bool(session and session.economy),
            "end_of_lib": _family_names(peer.complete if peer else ()),
            "addresses": [format_address(a) for a in sorted(peer.addresses)] if peer else [],
            "sent": {name: count for (way, name), count in counts if way == "out"},
            "received": {name: count for (way, name), count in counts if way == "in"},
            "error": neighbor.last_error,
        }


def discovery(router: Router) -> Iterator[Row]:
    for channel, segment in sorted(router.ldp.discovery.segments.items()):
        row: Row = {
            "type": "link" if segment.link else "targeted",
            "interface": segment.link and segment.link.name,
            "destination": format_address(channel.destination),
        }
        heard: list[Adjacency | None] = [a for _, a in sorted(segment.adjacencies.items())]
        for adjacency in heard or [None]:
            hello, now = adjacency.hello if adjacency else None, router.context.now
            yield row | {
                "lsr_id": hello and format_address(hello.lsr_id),
                "source": adjacency and format_address(adjacency.sources.usable[0]),
                "transport_address": hello and format_address(hello.transport),
                "hello_interval_s": segment.interval,
                "hold_s": adjacency.hold if adjacency else segment.hold,
                "expires_s": adjacency and round(adjacency.timer.deadline - now, 1),
                "uptime_s": adjacency and int(now - adjacency.since),
            }


def bindings(router: Router) -> Iterator[Row]:
    advertiser, restarts = router.ldp.distribution.advertiser, router.ldp.restarts
    peers = sorted([*advertiser.peers, *restarts.absent], key=lambda peer: peer.session.peer)
    # Asking each of a hub's many small peers about every FEC would take too long.
    large = [peer for peer in peers if len(peer.received) > SLICE]
    small: defaultdict[Prefix, list[Peer]] = defaultdict(list)
    for peer in peers:
        for fec in peer.received if len(peer.received) <= SLICE else ():
            small[fec].append(peer)
    for fec in sorted(set(advertiser.local).union(small, *(peer.received for peer in large))):
        local, nhlfe = advertiser.local.get(fec), router.fib.ldp_ftn.get(fec)
        row: Row = {"prefix": format_prefix(fec), "peer": None, "local_label": local}
        hops = [path.egress.hop for path in nhlfe.paths] if nhlfe and not nhlfe.falls_back else []
        givers = [p for p in (*large, *small.get(fec, ())) if fec in p.received and p.may_give(fec)]
        rows = [
            row
            | {
                "peer": format_address(peer.lsr_id),
                "remote_label": peer.received[fec],
                "in_use": any(
                    h.gateway in peer.addresses and h.interface in peer.links for h in hops
                ),
                "stale": fec in peer.stale,
            }
            for peer in givers
            if peer in advertiser.peers or restarts.is_absent(peer)
        ]
        yield from rows
        if not rows and local is not None:
            yield row | {"remote_label": None, "in_use": False, "stale": False}


def _family_names(families: Collection[int]) -> list[str]:
    return [name for name, number in FAMILIES.items() if number in families]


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
