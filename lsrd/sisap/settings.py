"""The `[sisap]` table, and its `[[sisap.class]]` tables."""

from collections import Counter
from typing import Any, Literal

from msgspec import Struct, field

from lsrd.core.units import Duration, Rate, require_range
from lsrd.mpls.diffserv import PSC_NAMES, parse_psc
from lsrd.sisap.primitives import QidSpec
from lsrd.wire.diffserv import BE, EF

_TABLE_1 = "TS 102 856-2, table 1"


class ClassSettings(Struct, frozen=True):
    """A static QID for one behaviour aggregate."""

    name: str
    rate: Rate = Rate(0)
    slack: Duration | None = None
    token_rate: Rate | None = None
    bucket: int | None = None

    @property
    def psc(self) -> int:
        return parse_psc(self.name)

    @property
    def qidspec(self) -> QidSpec:
        return QidSpec(
            rate_bps=int(self.rate),
            slack_s=None if self.slack is None else float(self.slack),
            token_rate_bps=None if self.token_rate is None else int(self.token_rate),
            bucket_octets=self.bucket,
        )

    def __post_init__(self) -> None:
        try:
            psc = self.psc
        except ValueError as error:
            raise ValueError(f"name: {error}") from None
        if psc != BE and not self.rate:
            raise ValueError(f"rate: {PSC_NAMES[psc]} needs one above zero ({_TABLE_1})")
        if psc == EF and self.slack is None:
            raise ValueError(f'slack: ef needs one, such as "20ms" ({_TABLE_1})')
        if self.slack is not None:
            require_range("slack", self.slack, 0.001, 60)
        for key, value in (("token_rate", self.token_rate), ("bucket", self.bucket)):
            if value is not None and psc != EF:
                raise ValueError(f"{key}: only ef has a token bucket ({_TABLE_1})")
        if self.bucket is not None and not 0 < self.bucket < 2**32:
            raise ValueError(f"bucket: must be from 1 to {2**32 - 1} octets")
        if self.token_rate is not None and not 0 < self.token_rate <= self.rate:
            raise ValueError("token_rate: must be above zero, and no higher than rate")


class SisapSettings(Struct, frozen=True):
    backend: str = "sim"
    capacity: Rate = Rate(10_000_000)
    signalling_rate: Rate = Rate(64_000)
    signalling_slack: Duration = Duration(0.1)
    lease: Duration = Duration(120)
    timeout: Duration = Duration(5)
    intserv: Literal["per-lsp", "per-terminal"] = "per-lsp"
    recovery: Duration = Duration(5)
    address_age: Duration = Duration(60)
    measure_period: Duration = Duration(5)
    classes: tuple[ClassSettings, ...] = field(default=(), name="class")
    options: dict[str, Any] = {}

    def __post_init__(self) -> None:
        if not self.signalling_rate:
            raise ValueError("signalling_rate: must be above zero, as an AF queue needs a rate")
        require_range("signalling_slack", self.signalling_slack, 0.001, 60)
        require_range("lease", self.lease, 1, 86_400, whole=True)
        require_range("timeout", self.timeout, 0.1, 300)
        require_range("recovery", self.recovery, 0, 3600)
        require_range("address_age", self.address_age, 1, 86_400)
        require_range("measure_period", self.measure_period, 0.1, 3600)
        for psc, count in Counter(aggregate.psc for aggregate in self.classes).items():
            if count > 1:
                raise ValueError(f'class.name: "{PSC_NAMES[psc]}" is given more than once')
