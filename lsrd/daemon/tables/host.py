"""What the kernel has: interfaces and routes."""

from collections.abc import Iterator

from lsrd.daemon.router import Router
from lsrd.daemon.tables.columns import Row, address_or_none
from lsrd.wire.address import format_address, format_prefix


def interfaces(router: Router) -> Iterator[Row]:
    present = router.rib.interfaces_by_name()
    for settings in router.config.interfaces:
        interface, port = present.get(settings.name), router.qids.ports.get(settings.name)
        addresses = (*interface.addresses, *interface.ipv6_addresses) if interface else ()
        wire = router.rsvp.lsps.reservations.admission.ledger(settings.name)
        ledger = port.ledger if port else wire
        unreserved = ledger.unreserved_bps if ledger else None
        segments = router.ldp.discovery.segments.values()
        heard = [each for each in segments if each.link and each.link.name == settings.name]
        mode = "on-demand" if settings.for_ldp.on_demand else "unsolicited"
        failing = router.qids.calls.failing(settings.name)
        yield {
            "name": settings.name,
            "state": router.interface_states.get(settings.name),
            "addresses": [format_address(own.address) for own in addresses],
            "ldp": settings.ldp,
            "ldp_families": list(settings.ldp_families) if settings.ldp else [],
            "advertisement": mode if settings.ldp else None,
            "adjacencies": sum(len(each.adjacencies) for each in heard) if settings.ldp else None,
            "rsvp": settings.rsvp,
            "satellite": settings.satellite,
            "capacity_bps": port.capacity_bps if port else wire and int(settings.bandwidth or 0),
            "reserved_bps": port.booked_bps if port else wire and wire.committed_bps,
            "unreserved_bps": None if unreserved is None else max(0, unreserved),
            "trans_delay_s": port and port.meter.trans_delay_s,
            "backend": port and (f"failing: {', '.join(failing)}" if failing else "ok"),
        }


def routes(router: Router) -> Iterator[Row]:
    for prefix in sorted(router.rib.prefixes()):
        route = router.rib.in_use(prefix)
        for hop in route.next_hops:
            yield {
                "prefix": format_prefix(prefix),
                "next_hop": address_or_none(hop.gateway),
                "interface": router.rib.interface_name(hop.interface),
                "weight": route.weight(hop),
                "encapsulated": hop in route.encapsulated,
            }
