"""What a protocol's reader makes of one message."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol


@dataclass(slots=True)
class Found:
    protocol: str
    type_code: int
    """0 if the damage hides it."""
    type: str
    contents: list[tuple[str, str]] = field(default_factory=list)
    damage: str | None = None
    carried: tuple[int, bytes] | None = None
    """A packet within it, and that one's EtherType."""


class StreamReader(Protocol):
    def feed(self, data: bytes) -> Iterator[Found]: ...
    def interrupt(self, why: str) -> Iterator[Found]:
        """What comes next, if anything, does not follow on from what came."""


def flag_names(flags: int, names: Mapping[int, str]) -> list[str]:
    rest = flags & ~sum(names)
    return [name for bit, name in names.items() if flags & bit] + [f"flags {rest:#x}"] * bool(rest)


def octets(value: bytes) -> str:
    return value[:32].hex() + (f"... ({len(value)} octets)" if len(value) > 32 else "")


def snake_case(name: str) -> str:
    return "".join(f"_{c.lower()}" if c.isupper() else c for c in name).lstrip("_")
