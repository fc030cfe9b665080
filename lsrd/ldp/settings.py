"""The `[ldp]` table, and those within it."""

from collections import Counter
from ipaddress import IPv4Address
from typing import Literal, NamedTuple

from msgspec import Struct, field

from lsrd.core.units import Duration, Secret, require_range
from lsrd.ldp.filters import Rule
from lsrd.mpls.diffserv import Choice, parse_choice
from lsrd.wire.address import (
    IPV4_FAMILY,
    IPV6_FAMILY,
    Address,
    AnyAddress,
    AnyPrefix,
    family,
    format_address,
    is_global_scope,
)

FAMILIES = {"ipv4": IPV4_FAMILY, "ipv6": IPV6_FAMILY}

Advertisement = Literal["unsolicited", "on-demand"]

_LONGEST_PASSWORD = 80  # Linux's TCP_MD5SIG_MAXKEYLEN


class LdpInterface(NamedTuple):
    """What an `[[interface]]` table says of LDP."""

    families: frozenset[int]
    on_demand: bool
    hello_interval: float | None
    hello_hold: float | None


def check_hello_times(interval: float | None, hold: float | None, prefix: str = "") -> None:
    if interval is not None:
        require_range(f"{prefix}hello_interval", interval, 0.1, 65_534)
    if hold is not None:
        require_range(f"{prefix}hello_hold", hold, 1, 65_534, whole=True)


def _check_session(keepalive_hold: float | None, password: Secret | None) -> None:
    if keepalive_hold is not None:  # FRR closes a session that proposes less than three seconds.
        require_range("keepalive_hold", keepalive_hold, 3, 65_535, whole=True)
    if password is not None and len(password.octets) > _LONGEST_PASSWORD:
        raise ValueError(
            f"password: is longer than the {_LONGEST_PASSWORD} octets that Linux takes"
        )


class LdpDiffserv(Struct, frozen=True):
    """The Diff-Serv context of the labels that we give for some FECs."""

    prefixes: tuple[AnyPrefix, ...]
    lsp: Choice

    def __post_init__(self) -> None:
        try:
            parse_choice(self.lsp)
        except ValueError as error:
            raise ValueError(f"lsp: {error}") from None


class NeighborSettings(Struct, frozen=True):
    """What is None is as for all."""

    lsr_id: IPv4Address
    password: Secret | None = None
    keepalive_hold: Duration | None = None
    gtsm: bool | None = None
    gtsm_hops: int | None = None
    advertisement: Advertisement | None = None
    advertise: tuple[Rule, ...] | None = None
    accept: tuple[Rule, ...] | None = None

    def __post_init__(self) -> None:
        _check_session(self.keepalive_hold, self.password)
        if self.gtsm_hops is not None and not 1 <= self.gtsm_hops <= 254:
            raise ValueError(f"gtsm_hops: must be from 1 to 254, not {self.gtsm_hops}")


class TargetSettings(Struct, frozen=True):
    address: AnyAddress
    hello_interval: Duration | None = None
    hello_hold: Duration | None = None

    def __post_init__(self) -> None:
        check_hello_times(self.hello_interval, self.hello_hold)
        if not is_global_scope(Address(self.address)):
            raise ValueError(f"address: {self.address} is not one that a far router can have")


class RestartSettings(Struct, frozen=True):
    mode: Literal["off", "helper", "on"] = "helper"
    reconnect: Duration = Duration(120)
    recovery: Duration = Duration(120)
    state_file: str | None = None

    def __post_init__(self) -> None:
        require_range("reconnect", self.reconnect, 1, 3600)
        require_range("recovery", self.recovery, 1, 3600)
        if self.state_file is not None and (not self.state_file or "\0" in self.state_file):
            raise ValueError("state_file: must be the path of a file")


class LdpSettings(Struct, frozen=True):
    control: Literal["independent", "ordered"] = "independent"
    transport_address: IPv4Address | None = None
    ipv6_transport_address: AnyAddress | None = None
    prefer: Literal["ipv4", "ipv6"] = "ipv6"
    hello_interval: Duration = Duration(5)
    hello_hold: Duration = Duration(15)
    targeted_hello_interval: Duration = Duration(5)
    targeted_hello_hold: Duration = Duration(45)
    keepalive_hold: Duration = Duration(180)
    password: Secret | None = None
    gtsm: bool = True
    explicit_null: bool = False
    explicit_null_for: tuple[Rule, ...] | None = None
    allocate: tuple[Rule, ...] | None = None
    advertise: tuple[Rule, ...] | None = None
    accept: tuple[Rule, ...] | None = None
    accept_targeted: tuple[Rule, ...] = ()
    request: tuple[AnyPrefix, ...] = ()
    loop_detection: bool = False
    max_hops: int = 32
    economy: tuple[AnyPrefix, ...] = ()
    economy_keepalive_hold: Duration | None = None
    economy_block_max: Duration = Duration(600)
    economy_damping: Duration = Duration(2)
    graceful_restart: RestartSettings = RestartSettings()
    diffserv: tuple[LdpDiffserv, ...] = ()
    neighbors: tuple[NeighborSettings, ...] = field(default=(), name="neighbor")
    targets: tuple[TargetSettings, ...] = field(default=(), name="targeted")

    def __post_init__(self) -> None:
        check_hello_times(self.hello_interval, self.hello_hold)
        check_hello_times(self.targeted_hello_interval, self.targeted_hello_hold, "targeted_")
        _check_session(self.keepalive_hold, self.password)
        if (longer := self.economy_keepalive_hold) is not None:
            require_range("economy_keepalive_hold", longer, self.keepalive_hold, 65_535, whole=True)
        require_range("economy_block_max", self.economy_block_max, 1, 86_400)
        require_range("economy_damping", self.economy_damping, 0, 60)
        if not 1 <= self.max_hops <= 255:
            raise ValueError(f"max_hops: must be from 1 to 255, not {self.max_hops}")
        if (own := self.ipv6_transport_address) is not None and not (
            family(Address(own)) == IPV6_FAMILY and is_global_scope(Address(own))
        ):
            raise ValueError(f"ipv6_transport_address: {own} is not a global IPv6 address")
        names = {
            "neighbor.lsr_id": [str(each.lsr_id) for each in self.neighbors],
            "targeted.address": [format_address(Address(each.address)) for each in self.targets],
        }
        for key, values in names.items():
            for value, count in Counter(values).items():
                if count > 1:
                    raise ValueError(f'{key}: "{value}" is given more than once')

    @property
    def targeted_families(self) -> frozenset[int]:
        """Those in which we send or accept targeted Hellos."""
        accepted = (prefix >> 8 for permit, prefix, _, _ in self.accept_targeted if permit)
        addresses = (*accepted, *(target.address for target in self.targets))
        return frozenset(family(Address(address)) for address in addresses)
