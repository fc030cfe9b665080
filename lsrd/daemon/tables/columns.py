"""Values that several tables show alike."""

from lsrd.daemon.router import Router
from lsrd.mpls.fib import Egress
from lsrd.sisap import BsmId
from lsrd.wire.address import Address, format_address

Row = dict[str, object]


def address_or_none(address: Address | None) -> str | None:
    return None if address is None else format_address(address)


def bsm_id_or_none(bsm_id: int | None) -> str | None:
    return None if bsm_id is None else str(BsmId(bsm_id))


def egress_columns(router: Router, egress: Egress | None) -> Row:
    return {
        "interface": router.rib.interface_name(egress.hop.interface) if egress else None,
        "next_hop": address_or_none(egress.hop.gateway if egress else None),
        "bsm_id": bsm_id_or_none(egress.bsm_id if egress else None),
        "qid": egress.qid if egress and egress.open else None,
    }
