"""What a configuration holds. Each core defines the table that is its own."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable
from ipaddress import IPv4Address
from typing import Any, Literal

from msgspec import Struct, field

from lsrd.core.limits import Limits
from lsrd.core.units import Duration, Rate, format_rate, require_range
from lsrd.daemon.settings import ControlSettings, LogSettings, MetricsSettings, SnmpSettings
from lsrd.forwarding.settings import ForwardingSettings
from lsrd.ldp.settings import FAMILIES, Advertisement, LdpInterface, LdpSettings, check_hello_times
from lsrd.mpls.diffserv import DiffservSettings
from lsrd.mpls.fib import MOST_PAIRS
from lsrd.mpls.labels import LabelSettings
from lsrd.rsvp.settings import (
    RsvpInterface,
    RsvpSettings,
    TunnelSettings,
    check_hello_interval,
)
from lsrd.rsvp.speaker import MOST_TUNNELS
from lsrd.sisap.settings import SisapSettings
from lsrd.te.settings import TeSettings, check_mask
from lsrd.wire.address import IPV6_FAMILY, format_prefix, is_unicast, to_address


class ConfigError(Exception):
    """One line that gives the file, the key and the cause."""


class InterfaceSettings(Struct, frozen=True):
    name: str
    ldp: bool = False
    rsvp: bool = False
    satellite: bool = False
    ldp_families: tuple[Literal["ipv4", "ipv6"], ...] = ("ipv4",)
    advertisement: Advertisement | None = None
    hello_interval: Duration | None = None
    hello_hold: Duration | None = None
    rsvp_hello_interval: Duration | None = None
    bandwidth: Rate | None = None
    delay: Duration | None = None
    affinity: int = 0
    border: bool = False
    topology_peers: tuple[IPv4Address, ...] = ()
    encapsulation: Literal["mpls", "udp"] = "mpls"
    capacity: Rate | None = None
    options: dict[str, Any] = {}

    @property
    def for_ldp(self) -> LdpInterface:
        families = frozenset(FAMILIES[name] for name in self.ldp_families)
        on_demand = self.advertisement == "on-demand" if self.advertisement else self.satellite
        return LdpInterface(families, on_demand, self.hello_interval, self.hello_hold)

    @property
    def for_rsvp(self) -> RsvpInterface:
        own = (self.bandwidth, self.delay, self.affinity, self.rsvp_hello_interval, self.border)
        return RsvpInterface(*own, tuple(map(to_address, self.topology_peers)))

    def __post_init__(self) -> None:
        check_hello_times(self.hello_interval, self.hello_hold)
        check_hello_interval("rsvp_hello_interval", self.rsvp_hello_interval)
        check_mask("affinity", self.affinity)
        if (self.border or self.topology_peers) and not self.rsvp:
            raise ValueError("rsvp: must be true on a border, or with topology_peers")
        for peer in self.topology_peers:
            _require_unicast("topology_peers", peer)
        require_range("delay", self.delay or 0, 0, 10)
        if self.bandwidth is not None and self.satellite:
            raise ValueError("bandwidth: a satellite interface has its modem's capacity instead")
        if not self.ldp_families:
            raise ValueError('ldp_families: needs "ipv4", "ipv6" or both')
        if "ipv6" in self.ldp_families and self.encapsulation == "udp":
            raise ValueError('ldp_families: MPLS in UDP runs over "ipv4" alone')
        if not re.fullmatch(r"[^\s/:\0]+", self.name) or len(self.name.encode()) > 15:
            raise ValueError(f'name: "{self.name}" cannot be the name of a Linux interface')
        given = {"options": bool(self.options), "capacity": self.capacity is not None}
        for key, is_given in given.items():
            if is_given and not self.satellite:
                raise ValueError(f"{key}: is only for an interface with satellite = true")


class Config(Struct, frozen=True):
    router_id: IPv4Address
    control: ControlSettings = ControlSettings()
    metrics: MetricsSettings = MetricsSettings()
    snmp: SnmpSettings = SnmpSettings()
    log: LogSettings = LogSettings()
    limits: Limits = Limits()
    forwarding: ForwardingSettings = ForwardingSettings()
    labels: LabelSettings = LabelSettings()
    sisap: SisapSettings = SisapSettings()
    diffserv: DiffservSettings = DiffservSettings()
    ldp: LdpSettings = LdpSettings()
    rsvp: RsvpSettings = RsvpSettings()
    te: TeSettings = TeSettings()
    interfaces: tuple[InterfaceSettings, ...] = field(default=(), name="interface")
    tunnels: tuple[TunnelSettings, ...] = field(default=(), name="tunnel")

    def __post_init__(self) -> None:
        _require_unicast("router_id", self.router_id)
        if self.ldp.transport_address:
            _require_unicast("ldp.transport_address", self.ldp.transport_address)
        if IPV6_FAMILY in self.ldp_families and self.ldp.ipv6_transport_address is None:
            raise ValueError("ldp.ipv6_transport_address: is required for LDP over IPv6")
        if not self.interfaces:
            raise ValueError("interface: there must be at least one [[interface]] table")
        _require_unique("interface.name", (interface.name for interface in self.interfaces))
        capacities = {f"interface[{n}].capacity": i.capacity for n, i in enumerate(self.interfaces)}
        for key, capacity in ({"sisap.capacity": self.sisap.capacity} | capacities).items():
            if capacity and capacity < self.sisap.signalling_rate:  # Zero is an outage.
                rate = format_rate(self.sisap.signalling_rate)
                raise ValueError(f"{key}: has no room for the signalling_rate of {rate}")
        names = [each.name for each in self.interfaces if each.rsvp]
        for number, rsvp_key in enumerate(self.rsvp.keys):
            for name in set(rsvp_key.interfaces or ()).difference(names):
                raise ValueError(f'rsvp.key[{number}].interfaces: "{name}" has no rsvp = true')
        if self.tunnels:
            self._check_tunnels()

    @property
    def ldp_families(self) -> frozenset[int]:
        """Those that LDP runs in."""
        on_links = (each.for_ldp.families for each in self.interfaces if each.ldp)
        return self.ldp.targeted_families.union(*on_links)

    def _check_tunnels(self) -> None:
        if not any(interface.rsvp for interface in self.interfaces):
            raise ValueError("tunnel: needs an [[interface]] with rsvp = true")
        if len(self.tunnels) > MOST_TUNNELS:
            raise ValueError(f"tunnel: there can be at most {MOST_TUNNELS}")
        _require_unique("tunnel.name", (tunnel.name for tunnel in self.tunnels))
        for (prefix, _), count in Counter(f for t in self.tunnels for f in t.fecs).items():
            if count > 1:
                raise ValueError(
                    f'tunnel.prefixes: "{format_prefix(prefix)}" is given more than once,'
                    " with no sources or dscp to tell its packets apart"
                )
        if sum(tunnel.protection == "1+1" for tunnel in self.tunnels) > MOST_PAIRS:
            raise ValueError(f'tunnel.protection: at most {MOST_PAIRS} tunnels can have "1+1"')
        names = [each.name for each in self.interfaces if each.rsvp]
        for number, tunnel in enumerate(self.tunnels):
            if tunnel.protects not in (None, *names):
                raise ValueError(
                    f'tunnel[{number}].protects: "{tunnel.protects}" has no rsvp = true'
                )
            if not self.te.has_source or tunnel.algorithm == "routes":
                needs = "needs a TE database, from the [te] table"
                if tunnel.protection == "1+1" and not tunnel.backup_path:
                    raise ValueError(f'tunnel[{number}].backup_path: "1+1" without one {needs}')
                if tunnel.max_delay is not None:
                    raise ValueError(f"tunnel[{number}].max_delay: {needs}")
            _require_unicast(f"tunnel[{number}].to", tunnel.to)
            for hop, _ in (*tunnel.path, *tunnel.backup_path):
                _require_unicast(f"tunnel[{number}].path", IPv4Address(hop))
            if tunnel.to == self.router_id:
                raise ValueError(f"tunnel[{number}].to: is this router's own router_id")

    def needs_restart(self, new: "Config") -> str | None:
        """The first changed key that a running daemon cannot take, if any."""
        fixed = {
            "router_id": (self.router_id, new.router_id),
            "control.socket": (self.control.socket, new.control.socket),
            "forwarding.engine": (self.forwarding.engine, new.forwarding.engine),
            "forwarding.entries": (self.forwarding.entries, new.forwarding.entries),
            "labels.range": (self.labels.range, new.labels.range),
            "ldp.graceful_restart.state_file": (
                self.ldp.graceful_restart.state_file,
                new.ldp.graceful_restart.state_file,
            ),
            "sisap.backend": (self.sisap.backend, new.sisap.backend),
        }
        return next((key for key, (old, changed) in fixed.items() if old != changed), None)


def _require_unicast(key: str, address: IPv4Address) -> None:
    if not is_unicast(to_address(address)):
        raise ValueError(f"{key}: {address} is not an address that another router can reach")


def _require_unique(key: str, values: Iterable[Hashable]) -> None:
    for value, count in Counter(values).items():
        if count > 1:
            raise ValueError(f'{key}: "{value}" is given more than once')
