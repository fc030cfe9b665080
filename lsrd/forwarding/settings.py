"""The `[forwarding]` table."""

from typing import Literal

from msgspec import Struct


class ForwardingSettings(Struct, frozen=True):
    engine: Literal["auto", "ebpf", "userspace", "none"] = "auto"
    entries: int = 1 << 18

    def __post_init__(self) -> None:
        if not 16 <= self.entries <= 1 << 22:
            raise ValueError(f"entries: must be from 16 to {1 << 22}, not {self.entries}")
