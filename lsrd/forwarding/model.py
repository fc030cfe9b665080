"""What the tables, the Python switch and the eBPF program agree on."""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, StrEnum, auto
from functools import lru_cache
from typing import NamedTuple

from lsrd.mpls.diffserv import Treatment
from lsrd.mpls.fib import Lsps, Numbering, Selection, Selector
from lsrd.wire.address import Address, Prefix

LabelKey = int | tuple[int, bytes, int]
"""A platform-wide label, or a terminal's: the interface, the source address and the label."""

FecKey = tuple[Prefix, Selector]

ANY = Selector()

NO_ADDRESS = bytes(6)
"""Stands for both link addresses, on a link that has none."""

MOST_PATHS = 64


def sender_in_udp(address: Address) -> bytes:
    """Stands for the link address of a neighbour whose labels come in UDP."""
    return (address & 0xFFFF_FFFF).to_bytes(6)


@lru_cache(maxsize=1024)
def shares(weights: tuple[int, ...]) -> tuple[int, ...]:
    """For each share of the flows, the path that takes it. The first few are each path's own."""
    unit = max(math.gcd(*weights), sum(weights) / max(MOST_PATHS - len(weights), 1))
    more = (n for n, weight in enumerate(weights) for _ in range(1, round(weight / unit)))
    return (*range(len(weights)), *more) if len(set(weights)) > 1 else tuple(range(len(weights)))


class Outcome(StrEnum):
    """What became of a packet. bpf/tables.h has the same list, as far as eBPF needs it."""

    PUSH = "push"
    SWAP = "swap"
    POP = "pop"
    FALLBACK = "fallback"
    UNLABELLED = "unlabelled"
    UNKNOWN_LABEL = "unknown_label"
    UNKNOWN_SOURCE = "unknown_source"
    STACKED_FALLBACK = "stacked_fallback"
    NO_LABEL = "no_label"
    UNRESOLVED = "unresolved"
    SEND_FAILED = "send_failed"
    DUPLICATE = "duplicate"
    TTL_EXPIRED = "ttl_expired"
    TOO_BIG = "too_big"
    MALFORMED = "malformed"
    ECHO = "echo"


FORWARDED = (
    Outcome.PUSH,
    Outcome.SWAP,
    Outcome.POP,
    Outcome.FALLBACK,
    Outcome.UNLABELLED,
    Outcome.ECHO,
)


@dataclass(slots=True)
class Count:
    packets: int = 0
    octets: int = 0
    fallback_packets: int = 0

    def __add__(self, other: "Count") -> "Count":
        fallbacks = self.fallback_packets + other.fallback_packets
        return Count(self.packets + other.packets, self.octets + other.octets, fallbacks)


class Framing(Enum):
    """How labelled packets cross a link."""

    ETHERNET = auto()
    """Or whatever else the link has that tells an EtherType."""
    TAGGED = auto()
    """With the QID in the source address, for a backend that carries packets."""
    UDP = auto()
    """RFC 7510."""


class Attachment(NamedTuple):
    """An interface that takes labelled packets."""

    satellite: bool
    framing: Framing = Framing.ETHERNET


@dataclass(slots=True, eq=False)
class Adjacency:
    """A next hop, and how to reach it."""

    number: int
    interface: int
    users: int = 0
    mac: bytes | None = None
    mtu: int = 0
    header: bytes = b""
    """The destination and source addresses of a frame; empty until both are known."""
    bare: bool = False
    """Its link has no Ethernet header."""
    tagged: bool = False
    ends: tuple[Address, Address] | None = None
    """Where labels go in UDP, its source and destination."""

    @property
    def sender(self) -> bytes | None:
        """What tells its labelled packets from others' on the link."""
        return sender_in_udp(self.ends[1]) if self.ends else NO_ADDRESS if self.bare else self.mac


class Action(NamedTuple):
    """An NHLFE in numbers. Zero stands for none."""

    labels: tuple[int, ...]
    adjacency: int
    """Without one, the kernel routes the packet."""
    fallback: int
    qid: int
    treatment: int
    group: int = 0
    """Has the actions of its other equal-cost paths."""
    paths: int = 0
    """Of equal shares. Its own are the first, and those that the group has no action for."""
    repair: int = 0
    """The switch that sends its packets by the first of its group instead."""
    pair: int = 0


TO_KERNEL = Action((), 0, 0, 0, 0)


class Accelerator:
    """Mirrors the tables to something that switches packets before we see them. This is none."""

    def set_label(self, key: LabelKey, action: Action | None) -> None: ...
    def add_pops(self, labels: Collection[int]) -> None: ...
    def add_lsps(self, lsps: Lsps, first: Action) -> None: ...
    def set_path(self, group: int, number: int, action: Action | None) -> None: ...
    def set_terminal(self, interface: int, mac: bytes, known: bool) -> None: ...
    def set_prefix(
        self, prefix: Prefix, action: Action | None, has_rules: bool, new: bool
    ) -> None: ...
    def remove_prefix(self, prefix: Prefix) -> None: ...
    def set_rule(self, key: FecKey, action: Action | None) -> None: ...
    def set_adjacency(self, adjacency: Adjacency) -> None: ...
    def set_fallback(self, number: int, active: bool, detour: int) -> None: ...
    def set_treatment(self, number: int, treatment: Treatment) -> None: ...
    def set_pair(self, number: int, role: Numbering | Selection, in_python: bool) -> None: ...
    def remove_queue(self, qid: int) -> None: ...

    def count_label(self, key: LabelKey) -> Count:
        return Count()

    def count_fec(self, key: FecKey) -> Count:
        return Count()

    def count_queue(self, qid: int) -> Count:
        return Count()

    def outcomes(self) -> Counter[Outcome]:
        return Counter()
