"""Values that several tables show alike."""

from lsrd.daemon.router import Router
from lsrd.mpls.fib import Egress, Nhlfe
from lsrd.mpls.rib import NextHop
from lsrd.sisap import BsmId
from lsrd.wire.address import Address, format_address

Row = dict[str, object]


def address_or_none(address: Address | None) -> str | None:
    return None if address is None else format_address(address)


def bsm_id_or_none(bsm_id: int | None) -> str | None:
    return None if bsm_id is None else str(BsmId(bsm_id))


def terminal_bsm_id(router: Router, hop: NextHop | None) -> str | None:
    if hop is None or hop.gateway is None:
        return None
    port = router.qids.ports.get(router.rib.interface_name(hop.interface) or "")
    return bsm_id_or_none(port.resolver.cache.get(hop.gateway) if port else None)


def egress_columns(router: Router, egress: Egress | None, nhlfe: Nhlfe | None) -> Row:
    hop, queued = egress.hop if egress else None, bool(egress and egress.qid)
    own = bsm_id_or_none(egress.bsm_id if egress else None)
    return {
        "interface": router.rib.interface_name(hop.interface) if hop else None,
        "next_hop": address_or_none(hop.gateway if hop else None),
        "bsm_id": own or (terminal_bsm_id(router, hop) if queued else None),
        "qid": egress.qid if egress and egress.open else None,
        "qids": nhlfe.qids if nhlfe and queued else [],
    }
