"""The `[rsvp]` and `[[tunnel]]` tables."""

from ipaddress import IPv4Address, IPv4Network
from typing import Literal

from msgspec import Struct

from lsrd.core.units import Dscp, Duration, Rate, require_range
from lsrd.mpls.diffserv import Choice, parse_choice
from lsrd.mpls.fib import Selector
from lsrd.mpls.labels import DEEPEST_PUSH, IMPLICIT_NULL, is_bindable
from lsrd.wire.address import Prefix, to_prefix
from lsrd.wire.diffserv import Diffserv

_MOST_HOPS = 64
_MOST_FECS = 65_536


class RsvpSettings(Struct, frozen=True):
    refresh: Duration = Duration(30)
    retry: Duration = Duration(2)
    retry_max: Duration = Duration(60)
    guaranteed_slack: Duration = Duration(0.1)

    def __post_init__(self) -> None:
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
    path: tuple[IPv4Address, ...] = ()
    prefixes: tuple[IPv4Network, ...] = ()
    sources: tuple[IPv4Network, ...] = ()
    dscp: tuple[Dscp, ...] = ()
    inner_labels: tuple[int, ...] = ()
    protection: Literal["none", "fast-reroute", "1+1"] = "none"
    backup_path: tuple[IPv4Address, ...] = ()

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
        if len(self.path) > _MOST_HOPS:
            raise ValueError(f"path: has {len(self.path)} hops; the most is {_MOST_HOPS}")
        try:
            _ = self.context
        except ValueError as error:
            raise ValueError(f"diffserv: {error}") from None
        if self.service == "guaranteed" and not self.bandwidth:
            raise ValueError("bandwidth: Guaranteed Service needs one above zero")
        self._check_steering()
        if self.protection != "none":
            raise ValueError(f'protection: this version lacks "{self.protection}"; use "none"')
        if self.backup_path:
            raise ValueError('backup_path: only a tunnel with protection "1+1" has one')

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
