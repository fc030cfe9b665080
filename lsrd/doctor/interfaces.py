"""The checks of the configured interfaces, and of the addresses that the router goes by."""

import socket
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from msgspec.structs import replace

from lsrd.daemon.config import Config, InterfaceSettings
from lsrd.daemon.interface_states import obstacle
from lsrd.doctor.finding import Finding, judge
from lsrd.forwarding.hairpin import FAR, NEAR
from lsrd.linux import rtnetlink as nl
from lsrd.linux.netlink import NLM_F_DUMP, Requests, read_attributes
from lsrd.linux.sockets import ip_setting
from lsrd.mpls.interfaces import Interface, InterfaceAddress
from lsrd.wire.address import format_address, to_address


class Present(NamedTuple):
    interface: Interface
    enabled: bool
    is_tap: bool
    """Or a tun: it has no carrier until a program opens it."""


def read_interfaces(requests: Requests) -> dict[str, Present]:
    """With their IPv4 addresses."""
    owned: defaultdict[int, list[InterfaceAddress]] = defaultdict(list)
    for body in requests.ask(nl.RTM_GETADDR, nl.dump_body(socket.AF_INET), NLM_F_DUMP):
        if found := nl.read_address(body):
            owned[found[0]].append(found[1])
    bodies = requests.ask(nl.RTM_GETLINK, nl.dump_body(socket.AF_UNSPEC), NLM_F_DUMP)
    by_index = {link.index: link for link in map(nl.read_link, bodies) if link}
    present = {}
    for body in bodies:
        if link := nl.read_link(body, by_index):
            info = read_attributes(
                read_attributes(body, nl.LINK.size).get(nl.IFLA_LINKINFO, b""), 0
            )
            present[link.name] = Present(
                replace(link, addresses=tuple(owned[link.index])),
                bool(nl.LINK.unpack_from(body)[3] & nl.IFF_UP),
                info.get(nl.IFLA_INFO_KIND) == b"tun\0",
            )
    return present


def examine_interfaces(config: Config, present: dict[str, Present]) -> Iterator[Finding]:
    links = [each.interface for each in present.values()]
    vrfs = {own.address: link.vrf for link in links if link.vrf for own in link.addresses}
    owned = {own.address for link in links if not link.vrf for own in link.addresses}
    for own in dict.fromkeys((config.router_id, config.ldp.transport_address or config.router_id)):
        vrf = vrfs.get(address := to_address(own))
        fault: str | None = f"it is only in VRF {vrf}" if vrf else "it is on no interface"
        remedy = f"`ip address add {own}/32 dev lo`"
        yield judge(
            f"address {own}", None if address in owned else fault, "it is this host's", remedy
        )
    for settings in config.interfaces:
        fault, remedy = _fault(config, settings, present)
        well = "it is up" if fault else _describe(settings, present[settings.name].interface)
        yield judge(f"interface {settings.name}", fault, well, remedy, False)
    if by_ipv6 := [i.name for i in config.interfaces if i.ldp and "ipv6" in i.ldp_families]:
        used = (*by_ipv6, NEAR.name, FAR.name)
        off = [name for name in used if ip_setting(6, name, "disable_ipv6")]
        fault = f"it is off on {', '.join(off)}" if off else None
        remedy = " ".join(f"net/ipv6/conf/{name}/disable_ipv6=0" for name in off)
        yield judge("ipv6", fault, "it is on where LDP needs it", f"`sysctl {remedy}`", False)


def _fault(
    config: Config, settings: InterfaceSettings, present: dict[str, Present]
) -> tuple[str | None, str]:
    name = settings.name
    if name not in present:
        return "it does not exist", f"make it, or name one of {', '.join(present)}"
    link, enabled, is_tap = present[name]
    if link.vrf:
        return f"it is {obstacle(config, settings, link, None)}", f"`ip link set {name} nomaster`"
    if not enabled:
        return "it is down", f"`ip link set {name} up`"
    if barred := obstacle(config, settings, link, None):
        fault, _, remedy = barred.partition(": ")
        return f"it {fault}", remedy
    if not link.addresses and (settings.rsvp or "ipv4" in settings.ldp_families):
        return "it has no IPv4 address", f"`ip address add ADDRESS/LENGTH dev {name}`"
    if not link.up and not is_tap:
        return "it has no carrier", "check its cable, or its other end"
    return None, ""


def _describe(settings: InterfaceSettings, link: Interface) -> str:
    notes = ["it is up"]
    if settings.encapsulation == "udp":
        notes.append("labels go in UDP")
    elif link.typed:
        notes.append("labels go with no Ethernet header")
    if len({own.subnet for own in link.addresses}) > 1:
        owned = ", ".join(format_address(own.address) for own in link.addresses)
        notes.append(f"each neighbour hears from the nearest of {owned}")
    return "; ".join(notes)
