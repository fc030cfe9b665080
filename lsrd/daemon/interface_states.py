"""Whether the protocols can run on a configured interface, and if not, why."""

from lsrd.daemon.config import Config, InterfaceSettings
from lsrd.mpls.interfaces import LOOPBACK_INDEX, Interface, Link
from lsrd.wire.address import Address

RUNNING = "up"


def obstacle(
    config: Config, settings: InterfaceSettings, interface: Interface, fault: str | None
) -> str | None:
    """What keeps labels off it, though IP may cross it. Waiting does not cure these."""
    if interface.vrf is not None:
        return f"in VRF {interface.vrf}, and lsrd runs only in the default VRF"
    if not (settings.ldp or settings.rsvp):
        return None
    needs_framing = config.forwarding.engine != "none" and interface.index != LOOPBACK_INDEX
    if needs_framing and not interface.carries_labels and settings.encapsulation != "udp":
        return 'carries only IP, and no labels: set encapsulation = "udp" at both ends'
    return None if fault is None else f"failed: {fault}"


def state_of(
    settings: InterfaceSettings,
    interface: Interface | None,
    barred: str | None,
    hindrance: str | None,
) -> str:
    """`barred` is its `obstacle`, and `hindrance` what its modem lacks, if it has one."""
    if interface is None:
        return "missing"
    if not interface.up and interface.vrf is None:
        return "down"
    if barred:
        return barred
    by_ipv6 = settings.ldp and "ipv6" in settings.ldp_families
    by_ipv4 = settings.rsvp or "ipv4" in settings.ldp_families
    if by_ipv6 and not interface.link_local and not (interface.addresses and by_ipv4):
        return "no IPv6 link-local address"
    if not by_ipv6 and not interface.addresses:
        return "no IPv4 address"
    return hindrance if settings.satellite and hindrance else RUNNING


def link_of(settings: InterfaceSettings, interface: Interface) -> Link:
    return Link(
        interface.index,
        interface.name,
        interface.addresses[0].address if interface.addresses else Address(0),
        interface.mtu,
        settings.satellite,
        interface.link_local,
        interface.addresses,
        settings.encapsulation == "udp",
    )
