"""RSVP-TE's tunnels and LSPs."""

from collections.abc import Iterator

from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row, egress_columns
from lsrd.mpls.diffserv import describe
from lsrd.mpls.fib import Egress
from lsrd.rsvp.state import Lsp
from lsrd.rsvp.tunnel import Tunnel, describe_error
from lsrd.wire.address import format_address
from lsrd.wire.rsvp.objects import STYLE_SE


def lsps(router: Router) -> Iterator[Row]:
    for _, tunnel in sorted(router.rsvp.tunnels.items()):
        yield _lsp_row(router, tunnel.lsp) | _tunnel_row(router, tunnel)
    table = router.rsvp.lsps.table
    for key in list(table):
        if (lsp := table.get(key)) and not lsp.head:
            yield _lsp_row(router, lsp)


def lsp_state(lsp: Lsp | None) -> str:
    return "down" if lsp is None else "up" if lsp.reserved else "pending"


def _lsp_row(router: Router, lsp: Lsp | None) -> Row:
    resv = lsp.reserved if lsp else None
    egress = lsp.egress or Egress(lsp.forward.hop) if lsp and lsp.forward else None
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
        **egress_columns(router, egress, lsp.nhlfe() if lsp else None),
        "error": describe_error(lsp.error) if lsp and lsp.error else None,
    }


def _tunnel_row(router: Router, tunnel: Tunnel) -> Row:
    """What is known of a tunnel even while it has no LSP."""
    settings = tunnel.settings
    return {
        "name": settings.name,
        "role": "head",
        "from": str(router.config.router_id),
        "to": str(settings.to),
        "tunnel_id": tunnel.tunnel_id,
        "requested_bps": int(settings.bandwidth),
        "setup_priority": settings.priorities[0],
        "hold_priority": settings.priorities[1],
        "error": tunnel.error,
    }
