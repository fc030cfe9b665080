"""The `[ldp]` table."""

from ipaddress import IPv4Address, IPv4Network
from typing import Literal

from msgspec import Struct

from lsrd.core.units import Duration, require_range


class LdpSettings(Struct, frozen=True):
    control: Literal["independent", "ordered"] = "independent"
    transport_address: IPv4Address | None = None
    hello_interval: Duration = Duration(5)
    hello_hold: Duration = Duration(15)
    keepalive_hold: Duration = Duration(180)
    economy: tuple[IPv4Network, ...] = ()

    def __post_init__(self) -> None:
        require_range("hello_interval", self.hello_interval, 0.1, 65_534)
        require_range("hello_hold", self.hello_hold, 1, 65_534, whole=True)
        # FRR closes a session that proposes less than three seconds.
        require_range("keepalive_hold", self.keepalive_hold, 3, 65_535, whole=True)
