"""The `[rsvp]` and `[[tunnel]]` tables."""

from collections import Counter
from datetime import UTC, date, datetime, time
from ipaddress import IPv4Address, IPv4Network
from typing import Literal, NamedTuple, Self

from msgspec import Struct, field

from lsrd.core.units import Dscp, Duration, Rate, Secret, require_range
from lsrd.mpls.diffserv import Choice, parse_choice
from lsrd.mpls.fib import Selector
from lsrd.mpls.labels import DEEPEST_PUSH, IMPLICIT_NULL, is_bindable
from lsrd.te.settings import check_mask
from lsrd.wire.address import Address, Prefix, to_address, to_prefix
from lsrd.wire.diffserv import Diffserv

_MOST_HOPS = 64
_MOST_FECS = 65_536


class RsvpInterface(NamedTuple):
    """What an `[[interface]]` table says of RSVP."""

    bandwidth: int | None = None
    delay: float | None = None
    affinity: int = 0
    hello_interval: float | None = None
    border: bool = False
    topology_peers: tuple[Address, ...] = ()


def check_hello_interval(key: str, interval: float | None) -> None:
    if interval:
        require_range(key, interval, 0.01, 600)


class Moment(float):
    """Seconds since 1970."""

    @classmethod
    def parse(cls, value: object) -> Self:
        """From a TOML date or time, or the same in quotes. With no zone it is UTC."""
        try:
            when = value if isinstance(value, date) else datetime.fromisoformat(str(value))
        except ValueError:
            raise ValueError(f'"{value}" is not a time, such as 2027-01-31T12:00:00Z') from None
        if not isinstance(when, datetime):
            when = datetime.combine(when, time())
        return cls(when.replace(tzinfo=when.tzinfo or UTC).timestamp())


class PathHop(tuple[Address, bool]):
    """An address, and whether it is loose."""

    __slots__ = ()

    @classmethod
    def parse(cls, value: object) -> Self:
        *words, address = str(value).lower().split() or [""]
        try:
            if words in ([], ["strict"], ["loose"]):
                return cls((to_address(IPv4Address(address)), words == ["loose"]))
        except ValueError:
            pass
        raise ValueError(f'"{value}" is not a hop, such as "198.18.1.2" or "loose 198.19.0.2"')


class KeySettings(Struct, frozen=True):
    id: int
    secret: Secret
    algorithm: Literal["hmac-md5", "hmac-sha1", "hmac-sha256"] = "hmac-md5"
    interfaces: tuple[str, ...] | None = None
    start: Moment | None = None
    end: Moment | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.id < 1 << 48:
            raise ValueError(f"id: must be a number of at most 48 bits, not {self.id}")
        if self.start is not None and self.end is not None and self.end <= self.start:
            raise ValueError("end: must be after start")


class RsvpSettings(Struct, frozen=True):
    refresh: Duration = Duration(30)
    long_refresh: Duration = Duration(1200)
    refresh_reduction: bool = True
    hello_interval: Duration | None = None
    pace: int = 5000
    retry: Duration = Duration(2)
    retry_max: Duration = Duration(60)
    guaranteed_slack: Duration = Duration(0.1)
    keys: tuple[KeySettings, ...] = field(default=(), name="key")

    @property
    def usual_hello_interval(self) -> float:
        """A dead neighbour is noticed no later than its refreshes would have been missed."""
        return min(9.0, self.refresh) if self.hello_interval is None else self.hello_interval

    def __post_init__(self) -> None:
        require_range("long_refresh", self.long_refresh, 0.1, 86_400)
        check_hello_interval("hello_interval", self.hello_interval)
        if not 10 <= self.pace <= 1_000_000:
            raise ValueError(f"pace: must be from 10 to 1000000 a second, not {self.pace}")
        for key_id, count in Counter(key.id for key in self.keys).items():
            if count > 1:
                raise ValueError(f"key.id: {key_id} is given more than once")
        require_range("refresh", self.refresh, 0.1, 3600)
        require_range("retry", self.retry, 0.1, 3600)
        require_range("retry_max", self.retry_max, self.retry, 3600)
        require_range("guaranteed_slack", self.guaranteed_slack, 0, 60)


class TunnelSettings(Struct, frozen=True):
    name: str
    to: IPv4Address
    bandwidth: Rate = Rate(0)
    setup_priority: int = 7
    hold_priority: int | None = None
    style: Literal["se", "ff"] = "se"
    service: Literal["controlled-load", "guaranteed"] = "controlled-load"
    diffserv: Choice | None = None
    path: tuple[PathHop, ...] = ()
    exclude_any: int = 0
    include_any: int = 0
    include_all: int = 0
    record: Literal["none", "route", "labels"] = "route"
    prefixes: tuple[IPv4Network, ...] = ()
    sources: tuple[IPv4Network, ...] = ()
    dscp: tuple[Dscp, ...] = ()
    inner_labels: tuple[int, ...] = ()
    protection: Literal["none", "fast-reroute", "1+1"] = "none"
    backup_path: tuple[PathHop, ...] = ()
    selector: Literal["lossless", "in-order"] = "lossless"
    window: int | None = None
    lag: Duration = Duration(0.5)
    protects: str | None = None
    algorithm: Literal["widest-shortest", "shortest", "routes"] | None = None
    max_delay: Duration | None = None

    @property
    def priorities(self) -> tuple[int, int]:
        """Setup and holding. Unless told otherwise, a tunnel holds as firmly as it takes."""
        hold = self.setup_priority if self.hold_priority is None else self.hold_priority
        return self.setup_priority, hold

    @property
    def context(self) -> Diffserv | None:
        return None if self.diffserv is None else parse_choice(self.diffserv)

    @property
    def fecs(self) -> list[tuple[Prefix, Selector]]:
        """The traffic that is steered into it."""
        sources = [to_prefix(source) for source in self.sources] or [Selector().source]
        selectors = [Selector(source, dscp) for source in sources for dscp in self.dscp or [None]]
        return [(to_prefix(prefix), selector) for prefix in self.prefixes for selector in selectors]

    def __post_init__(self) -> None:
        if not (0 < len(self.name.encode()) <= 255 and self.name.isprintable()):
            raise ValueError("name: must be printable text of 1 to 255 octets")
        setup, hold = self.priorities
        for key, priority in (("setup_priority", setup), ("hold_priority", hold)):
            if not 0 <= priority <= 7:
                raise ValueError(f"{key}: must be from 0 (strongest) to 7, not {priority}")
        if hold > setup:
            raise ValueError(
                f"hold_priority: {hold} is weaker than setup_priority {setup}, so two such tunnels"
                f" could preempt each other for ever; use {setup} or less"
            )
        for key in ("exclude_any", "include_any", "include_all"):
            check_mask(key, getattr(self, key))
        for key, hops in (("path", self.path), ("backup_path", self.backup_path)):
            if len(hops) > _MOST_HOPS:
                raise ValueError(f"{key}: has {len(hops)} hops; the most is {_MOST_HOPS}")
        try:
            _ = self.context
        except ValueError as error:
            raise ValueError(f"diffserv: {error}") from None
        if self.service == "guaranteed" and not self.bandwidth:
            raise ValueError("bandwidth: Guaranteed Service needs one above zero")
        self._check_steering()
        self._check_protection()

    def _check_protection(self) -> None:
        paired = self.protection == "1+1"
        for key, given in (("backup_path", self.backup_path), ("window", self.window is not None)):
            if given and not paired:
                raise ValueError(f'{key}: only a tunnel with protection "1+1" has one')
        if paired and self.backup_path and self.backup_path == self.path:
            raise ValueError("backup_path: is the same as path")
        if self.window is not None and not 1 <= self.window <= 1 << 30:
            raise ValueError(f"window: must be from 1 to {1 << 30} packets, not {self.window}")
        require_range("lag", self.lag, 0.001, 10)
        if paired and self.inner_labels:
            raise ValueError('inner_labels: with "1+1", a sequence number follows the label')
        if self.protection == "fast-reroute" and len(self.inner_labels) > DEEPEST_PUSH - 2:
            raise ValueError("inner_labels: must leave room for a bypass's label")
        if self.protection == "fast-reroute" and (self.style == "ff" or self.record == "none"):
            raise ValueError('protection: "fast-reroute" needs style "se", and a recorded route')
        if self.protects is not None and (self.protection != "none" or self.inner_labels):
            raise ValueError("protects: a bypass has no protection or inner labels of its own")

    def _check_steering(self) -> None:
        if (self.sources or self.dscp) and not self.prefixes:
            raise ValueError('prefixes: is needed with sources or dscp; "0.0.0.0/0" matches all')
        if len(self.prefixes) * max(len(self.sources), 1) * max(len(self.dscp), 1) > _MOST_FECS:
            raise ValueError(
                f"prefixes: with sources and dscp, more than {_MOST_FECS} combinations"
            )
        if len(self.inner_labels) >= DEEPEST_PUSH:
            raise ValueError(f"inner_labels: there can be at most {DEEPEST_PUSH - 1}")
        for label in self.inner_labels:
            if not is_bindable(label) or label == IMPLICIT_NULL:
                raise ValueError(f"inner_labels: {label} is neither 0 nor from 16 to 1048575")
