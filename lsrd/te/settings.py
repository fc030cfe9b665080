"""The `[te]` table, and the file of links that it may name."""

from ipaddress import IPv4Address
from typing import Literal

from msgspec import Struct, field

from lsrd.core.units import Duration, Rate, require_range
from lsrd.te.database import TeLink
from lsrd.wire.address import is_unicast, to_address

Algorithm = Literal["widest-shortest", "shortest"]

UNLIMITED = 10**15


def check_mask(key: str, mask: int) -> None:
    if not 0 <= mask <= 0xFFFF_FFFF:
        raise ValueError(f"{key}: must be a mask of 32 bits, such as 0x5")


class LinkSettings(Struct, frozen=True):
    source: IPv4Address = field(name="from")
    to: IPv4Address
    local: IPv4Address | None = None
    remote: IPv4Address | None = None
    bandwidth: Rate | None = None
    metric: int = 1
    delay: Duration = Duration(0)
    affinity: int = 0
    one_way: bool = False

    def __post_init__(self) -> None:
        check_mask("affinity", self.affinity)
        if not 1 <= self.metric <= 0xFFFF_FFFF:
            raise ValueError(f"metric: must be from 1 to 4294967295, not {self.metric}")
        if self.source == self.to:
            raise ValueError(f"to: {self.to} is where the link starts")
        given = {"from": self.source, "to": self.to, "local": self.local, "remote": self.remote}
        for key, address in given.items():
            if address and not is_unicast(to_address(address)):
                raise ValueError(f"{key}: {address} is not an address that a router can have")

    @property
    def links(self) -> list[TeLink]:
        near, far = to_address(self.source), to_address(self.to)
        local, remote = to_address(self.local or self.source), to_address(self.remote or self.to)
        rates = (UNLIMITED if self.bandwidth is None else int(self.bandwidth),) * 8
        traits = (self.metric, rates, round(self.delay * 1e6), self.affinity)
        both = [
            TeLink(near, far, local, remote, *traits),
            TeLink(far, near, remote, local, *traits),
        ]
        return both[:1] if self.one_way else both


class Topology(Struct, frozen=True):
    links: tuple[LinkSettings, ...] = field(default=(), name="link")


class TeSettings(Struct, frozen=True):
    file: str | None = None
    frr: str | None = None
    algorithm: Algorithm = "widest-shortest"
    poll: Duration = Duration(5)
    reoptimise: Duration = Duration(300)
    bypasses: bool = True
    share_interval: Duration = Duration(10)
    links: tuple[LinkSettings, ...] = field(default=(), name="link")

    @property
    def has_source(self) -> bool:
        return bool(self.file or self.frr or self.links)

    def __post_init__(self) -> None:
        require_range("poll", self.poll, 0.1, 3600)
        require_range("share_interval", self.share_interval, 0.1, 3600)
        if self.reoptimise:
            require_range("reoptimise", self.reoptimise, 1, 86_400)
        for key, path in (("file", self.file), ("frr", self.frr)):
            if path is not None and (not path or "\0" in path):
                raise ValueError(f"{key}: must be a path")
