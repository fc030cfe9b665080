"""The `[sisap]` table."""

from typing import Any

from msgspec import Struct

from lsrd.core.units import Duration, Rate, require_range


class SisapSettings(Struct, frozen=True):
    backend: str = "sim"
    capacity: Rate = Rate(10_000_000)
    signalling_rate: Rate = Rate(64_000)
    signalling_slack: Duration = Duration(0.1)
    lease: Duration = Duration(120)
    timeout: Duration = Duration(5)
    options: dict[str, Any] = {}

    def __post_init__(self) -> None:
        if not self.signalling_rate:
            raise ValueError("signalling_rate: must be above zero, as an AF queue needs a rate")
        require_range("signalling_slack", self.signalling_slack, 0.001, 60)
        require_range("lease", self.lease, 1, 86_400, whole=True)
        require_range("timeout", self.timeout, 0.1, 300)
