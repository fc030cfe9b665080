"""RSVP-TE's tunnels, LSPs and neighbours."""

from collections.abc import Iterable, Iterator

from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row, address_or_none, egress_columns
from lsrd.mpls.diffserv import describe
from lsrd.mpls.fib import Egress
from lsrd.rsvp.leg import Leg
from lsrd.rsvp.reservations import describe_error
from lsrd.rsvp.state import Lsp
from lsrd.rsvp.tunnel import Tunnel
from lsrd.wire.address import format_address
from lsrd.wire.rsvp.objects import STYLE_SE
from lsrd.wire.rsvp.private import find_pair_request
from lsrd.wire.rsvp.route import (
    NODE_PROTECTED,
    ExplicitRoute,
    Ipv4Hop,
    RecordedLabel,
    RecordRoute,
    ipv4_hops,
)


def lsps(router: Router) -> Iterator[Row]:
    configured = [tunnel for _, tunnel in sorted(router.rsvp.tunnels.items())]
    for tunnel in (*configured, *router.rsvp.bypasses.computed):
        for leg in tunnel.legs:
            yield _lsp_row(router, leg.lsp) | _tunnel_row(router, tunnel, leg)
    table = router.rsvp.lsps.table
    for key in list(table):
        if (lsp := table.get(key)) and not lsp.head:
            yield _lsp_row(router, lsp)


def lsp_state(lsp: Lsp | None) -> str:
    return "down" if lsp is None else "up" if lsp.reserved else "pending"


def _lsp_row(router: Router, lsp: Lsp | None) -> Row:
    resv = lsp.reserved if lsp else None
    egress = lsp.egress or Egress(lsp.forward.hop) if lsp and lsp.forward else None
    up_since, nhlfe = (lsp.up_since, lsp.nhlfe()) if lsp else (None, None)
    egress = nhlfe.egress if nhlfe else egress
    return {
        "name": lsp and lsp.name,
        "role": lsp and lsp.role,
        "state": lsp_state(lsp),
        "from": lsp and format_address(lsp.sender.head),
        "to": lsp and format_address(lsp.session.tail),
        "tunnel_id": lsp and lsp.session.tunnel_id,
        "lsp_id": lsp and lsp.sender.lsp_id,
        "requested_bps": lsp and round(8 * lsp.path.tspec.bucket.rate),
        "bandwidth_bps": resv and round(8 * resv.flowspec.rate),
        "style": resv and ("se" if resv.style == STYLE_SE else "ff"),
        "service": resv and ("guaranteed" if resv.flowspec.rspec else "controlled-load"),
        "diffserv": describe(lsp.path.diffserv) if lsp and lsp.path.diffserv else None,
        "setup_priority": lsp and lsp.path.attribute.setup_priority,
        "hold_priority": lsp and lsp.path.attribute.hold_priority,
        "in_label": lsp and lsp.in_label,
        "out_label": resv and resv.label,
        **egress_columns(router, egress, nhlfe),
        "previous_hop": format_address(lsp.path.previous.hop.address)
        if lsp and lsp.path.previous
        else None,
        "explicit_route": _explicit(lsp.forward.route) if lsp and lsp.forward else [],
        "route": _recorded(lsp.path.record)[::-1] + _recorded(resv.record if resv else None)
        if lsp
        else [],
        "latency_s": lsp.path.adspec.latency_us / 1e6 if lsp and not lsp.head else None,
        "uptime_s": None if up_since is None else int(router.context.now - up_since),
        "protection": lsp and _protection(lsp),
        "awaits": _awaited(lsp),
        "origin": None,
        "next_lsp_id": None,
        "error": describe_error(lsp.error) if lsp and lsp.error else None,
        "error_node": format_address(lsp.error.node) if lsp and lsp.error else None,
        "events": _events(router, _lsp_events(lsp)) if lsp and not lsp.head else [],
    }


def _tunnel_row(router: Router, tunnel: Tunnel, leg: Leg) -> Row:
    """What is known of a tunnel even while it has no LSP."""
    settings = tunnel.settings
    origin = "run-time" if settings.name in router.added_tunnels else "file"
    return {
        "name": settings.name,
        "role": "head",
        "from": str(router.config.router_id),
        "to": str(settings.to),
        "tunnel_id": leg.session.tunnel_id,
        "requested_bps": int(settings.bandwidth),
        "setup_priority": settings.priorities[0],
        "hold_priority": settings.priorities[1],
        "origin": origin if router.rsvp.tunnels.get(settings.name) is tunnel else "computed",
        "next_lsp_id": leg.successor and leg.successor.sender.lsp_id,
        "error": leg.error,
        "error_node": address_or_none(leg.error_node),
        "events": _events(router, tunnel.events),
    }


def _protection(lsp: Lsp) -> str | None:
    guard = lsp.guard
    if find_pair_request(lsp.path.passengers):
        return "1+1"
    if guard is None or guard.repair is None:
        return "merged" if guard and guard.upstream_as else "wanted" if lsp.path.protected else None
    return "in use" if lsp.bypassed else "node" if guard.flags & NODE_PROTECTED else "link"


def _awaited(lsp: Lsp | None) -> str | None:
    if lsp is None or lsp.reserved or lsp.forward is None:
        return None
    if lsp.requested:
        return "the modem"
    return f"a Resv from {address_or_none(lsp.forward.hop.gateway)}"


def _explicit(route: ExplicitRoute) -> list[str]:
    return ["loose " * hop.loose + format_address(hop.address) for hop in ipv4_hops(route)]


def _recorded(record: RecordRoute | None) -> list[str]:
    """One entry for each address, with the label that follows it."""
    entries: list[str] = []
    for hop in record.hops if record else ():
        if isinstance(hop, Ipv4Hop):
            entries.append(format_address(hop.address))
        elif isinstance(hop, RecordedLabel) and entries:
            entries[-1] += f" label {hop.label}"
    return entries


def _lsp_events(lsp: Lsp) -> list[tuple[float, str]]:
    up = [] if lsp.up_since is None else [(lsp.up_since, "is up")]
    return sorted([(lsp.created, "its Path arrived"), *lsp.events, *up], key=lambda e: e[0])


def _events(router: Router, events: Iterable[tuple[float, str]]) -> list[Row]:
    return [{"age_s": round(router.context.now - at, 1), "event": text} for at, text in events]


def neighbors(router: Router) -> Iterator[Row]:
    for _, neighbor in sorted(router.rsvp.neighbors.table.items()):
        since, channel = neighbor.hello.up_since, neighbor.channel
        key = neighbor.keyring.sending_key(neighbor.link)
        refresh = "summary" if neighbor.reduces else "plain"
        yield {
            "address": format_address(neighbor.address),
            "interface": neighbor.link.name,
            "hello": "off" if not neighbor.hello_interval else "down" if since is None else "up",
            "uptime_s": None if since is None else int(router.context.now - since),
            "refresh": "independent" if neighbor.independent else refresh,
            "refresh_s": float(neighbor.period),
            "states_sent": len(neighbor.told.states),
            "states_received": len(neighbor.heard.states),
            "waiting": channel.waiting,
            "unacknowledged": channel.unacknowledged,
            "retransmissions": channel.retransmissions,
            "round_trip_s": channel.round_trip and round(channel.round_trip, 3),
            "key_id": key and key.id,
        }
