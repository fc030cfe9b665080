"""The tables of `lsrd show`.

Each is a generator over a snapshot of keys, and looks every row up afresh: the router runs on
between rows, so what was there at the start may be gone.
"""

from collections.abc import Callable, Iterator

from lsrd.daemon.router import Router
from lsrd.ldp.session import State
from lsrd.mpls.fib import Egress, Nhlfe
from lsrd.mpls.labels import IMPLICIT_NULL
from lsrd.rsvp.state import Lsp
from lsrd.rsvp.tunnel import Tunnel, describe_error
from lsrd.sisap import BsmId
from lsrd.sisap.port import Port
from lsrd.sisap.queue import Holds, Queue
from lsrd.wire.address import Address, Prefix, format_address, format_prefix
from lsrd.wire.rsvp.objects import STYLE_SE

Row = dict[str, object]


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
                hop = nhlfe.egress.hop if nhlfe else None
                in_use = bool(hop and hop.gateway in peer.addresses and hop.interface in peer.links)
                lsr_id = format_address(peer.session.peer.lsr_id)
                yield row | {"peer": lsr_id, "remote_label": peer.received[fec], "in_use": in_use}
        if not givers and local is not None:
            yield row | {"remote_label": None, "in_use": False}


def fib(router: Router) -> Iterator[Row]:
    for label in sorted(router.fib.ilm):
        if nhlfe := router.fib.ilm.get(label):
            yield _fib_row(router, label, None, nhlfe)
    for table in (router.fib.tunnel_ftn, router.fib.ldp_ftn):
        for prefix in sorted(table):
            outranked = table is router.fib.ldp_ftn and prefix in router.fib.tunnel_ftn
            if (nhlfe := table.get(prefix)) and not outranked:
                yield _fib_row(router, None, prefix, nhlfe)


def _fib_row(router: Router, label: int | None, prefix: Prefix | None, nhlfe: Nhlfe) -> Row:
    labelled = nhlfe.out_label not in (None, IMPLICIT_NULL)
    actions = ("forward", "push") if label is None else ("pop", "swap")
    tunnel = nhlfe.fec if isinstance(nhlfe.fec, str) else None
    prefix = prefix if isinstance(nhlfe.fec, str) else nhlfe.fec
    return {
        "table": "ftn" if label is None else "ilm",
        "protocol": "ldp" if tunnel is None else "rsvp",
        "prefix": None if prefix is None else format_prefix(prefix),
        "lsp": tunnel,
        "in_label": label,
        "action": actions[labelled],
        "out_label": nhlfe.out_label,
        **_egress(router, nhlfe.egress),
    }


def _egress(router: Router, egress: Egress | None) -> Row:
    return {
        "interface": router.rib.interface_name(egress.hop.interface) if egress else None,
        "next_hop": _address(egress.hop.gateway if egress else None),
        "bsm_id": _bsm_id(egress),
        "qid": egress.qid if egress else None,
    }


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
        "setup_priority": lsp and lsp.path.attribute.setup_priority,
        "hold_priority": lsp and lsp.path.attribute.hold_priority,
        "in_label": lsp and lsp.in_label,
        "out_label": resv and resv.label,
        **_egress(router, egress),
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


def open_queues(router: Router) -> Iterator[tuple[Port, Queue]]:
    """The queues that the modems have granted, and hold as far as we know."""
    for _, port in sorted(router.qids.ports.items()):
        for _, queue in sorted(port.queues.items()):
            if queue.granted is not None and queue.holds is not Holds.NO:
                yield port, queue


def qids(router: Router) -> Iterator[Row]:
    for port, queue in open_queues(router):
        assert queue.granted
        counters = port.counters.qids.get(queue.qid)
        yield {
            "qid": queue.qid,
            "interface": port.name,
            "role": queue.kind.role,
            "owner": queue.name,
            "destination": _bsm_id(queue.egress),
            "rate_bps": queue.granted.rate_bps,
            "slack_s": queue.granted.slack_s,
            "lease_s": queue.lease_s,
            "sent_octets": counters and counters.sent_octets,
            "queued_octets": counters and counters.queued_octets,
        }


def interfaces(router: Router) -> Iterator[Row]:
    present = {interface.name: interface for interface in router.rib.interfaces.values()}
    for settings in router.config.interfaces:
        interface, port = present.get(settings.name), router.qids.ports.get(settings.name)
        addresses = interface.addresses if interface else ()
        yield {
            "name": settings.name,
            "state": router.interface_states.get(settings.name),
            "addresses": [format_address(own.address) for own in addresses],
            "ldp": settings.ldp,
            "rsvp": settings.rsvp,
            "satellite": settings.satellite,
            "capacity_bps": port and port.capacity_bps,
            "reserved_bps": port and port.booked_bps,
        }


def routes(router: Router) -> Iterator[Row]:
    for prefix in sorted(router.rib.prefixes()):
        for hop in router.rib.next_hops(prefix):
            yield {
                "prefix": format_prefix(prefix),
                "next_hop": _address(hop.gateway),
                "interface": router.rib.interface_name(hop.interface),
            }


def _address(address: Address | None) -> str | None:
    return None if address is None else format_address(address)


def _bsm_id(egress: Egress | None) -> str | None:
    return None if egress is None or egress.bsm_id is None else str(BsmId(egress.bsm_id))


TABLES: dict[str, Callable[[Router], Iterator[Row]]] = {
    table.__name__: table for table in (neighbors, bindings, fib, lsps, qids, interfaces, routes)
}
