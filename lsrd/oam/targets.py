"""The LSPs that can be tested from here."""

from typing import NamedTuple

from lsrd.ldp.speaker import LdpSpeaker
from lsrd.mpls.fib import Nhlfe
from lsrd.mpls.labels import IMPLICIT_NULL
from lsrd.mpls.rib import Rib
from lsrd.rsvp.speaker import RsvpSpeaker
from lsrd.wire import echo
from lsrd.wire.address import IPV4_FAMILY, Prefix, family, parse_prefix, prefix_family


class Target(NamedTuple):
    fec: Prefix | echo.RsvpFec
    nhlfe: Nhlfe


def find_target(name: str, ldp: LdpSpeaker, rsvp: RsvpSpeaker) -> Target:
    """A tunnel by its name, or else an LDP prefix. Raises ValueError with the cause."""
    if tunnel := rsvp.tunnels.get(name):
        lsp = tunnel.carrying
        if lsp is None or (nhlfe := lsp.nhlfe()) is None:
            raise ValueError(f'tunnel "{name}" is not up; `lsrd show lsps` says why')
        session, sender = lsp.key
        ids = session.tail, session.tunnel_id, session.extended_tunnel_id
        return Target(echo.RsvpFec(*ids, sender.head, sender.lsp_id), nhlfe.current)
    try:
        prefix = parse_prefix(name)
    except ValueError:
        raise ValueError(f'"{name}" is neither a tunnel nor a prefix') from None
    if prefix_family(prefix) != IPV4_FAMILY:
        raise ValueError("only IPv4 LSPs can be tested")
    nhlfe = ldp.fib.ldp_ftn.get(prefix)
    if nhlfe is None or nhlfe.out_label is None or nhlfe.falls_back:
        raise ValueError(f"no next hop has given a label for {name}; see `lsrd show bindings`")
    return Target(prefix, nhlfe)


def mapping_of(nhlfe: Nhlfe, rib: Rib) -> echo.Mapping:
    hop, interface = nhlfe.egress.hop, rib.interfaces.get(nhlfe.egress.hop.interface)
    protocol = echo.BY_RSVP if isinstance(nhlfe.fec, str) else echo.BY_LDP
    mtu = min(interface.mtu, 0xFFFF) if interface else 0
    labels = nhlfe.labels or (IMPLICIT_NULL,)
    if hop.gateway and family(hop.gateway) == IPV4_FAMILY:
        return echo.Mapping(mtu, hop.gateway, labels, protocol)
    # RFC 8029, 3.4: so says a router that does not know its neighbour's IPv4 address.
    return echo.Mapping(mtu, echo.LOOPBACK, labels, protocol, numbered=False)
