"""The `[ldp]` table."""

from ipaddress import IPv4Address, IPv4Network
from typing import Literal

from msgspec import Struct

from lsrd.core.units import Duration, require_range
from lsrd.mpls.diffserv import Choice, parse_choice


class LdpDiffserv(Struct, frozen=True):
    """The Diff-Serv context of the labels that we give for some FECs."""

    prefixes: tuple[IPv4Network, ...]
    lsp: Choice

    def __post_init__(self) -> None:
        try:
            parse_choice(self.lsp)
        except ValueError as error:
            raise ValueError(f"lsp: {error}") from None


class LdpSettings(Struct, frozen=True):
    control: Literal["independent", "ordered"] = "independent"
    transport_address: IPv4Address | None = None
    hello_interval: Duration = Duration(5)
    hello_hold: Duration = Duration(15)
    keepalive_hold: Duration = Duration(180)
    explicit_null: bool = False
    economy: tuple[IPv4Network, ...] = ()
    economy_keepalive_hold: Duration | None = None
    economy_block_max: Duration = Duration(600)
    economy_damping: Duration = Duration(2)
    diffserv: tuple[LdpDiffserv, ...] = ()

    @property
    def keepalive_times(self) -> tuple[int, int]:
        """What we propose to any peer, and to one that knows ES-LSPs."""
        longer = self.economy_keepalive_hold or min(3 * self.keepalive_hold, 65_535)
        return int(self.keepalive_hold), int(longer)

    def __post_init__(self) -> None:
        require_range("hello_interval", self.hello_interval, 0.1, 65_534)
        require_range("hello_hold", self.hello_hold, 1, 65_534, whole=True)
        # FRR closes a session that proposes less than three seconds.
        require_range("keepalive_hold", self.keepalive_hold, 3, 65_535, whole=True)
        if (longer := self.economy_keepalive_hold) is not None:
            require_range("economy_keepalive_hold", longer, self.keepalive_hold, 65_535, whole=True)
        require_range("economy_block_max", self.economy_block_max, 1, 86_400)
        require_range("economy_damping", self.economy_damping, 0, 60)
