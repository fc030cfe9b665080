"""Label values (RFC 3032, 2.1)."""

from msgspec import Struct

from lsrd.core.pool import Pool
from lsrd.wire.address import IPV4_FAMILY

IPV4_EXPLICIT_NULL = 0
ROUTER_ALERT = 1
IPV6_EXPLICIT_NULL = 2
IMPLICIT_NULL = 3
FIRST_LABEL = 16
LAST_LABEL = 2**20 - 1

FIRST_TERMINAL_LABEL = 1_000_000
"""From here up, a label means something from one terminal alone (TS 102 856-2, 6.3)."""

DEEPEST_PUSH = 4


class LabelSettings(Struct, frozen=True):
    """The `[labels]` table."""

    # FRR's zebra gives from 16 up, and segment routing's usual blocks end below 24,000.
    range: tuple[int, ...] = (200_000, FIRST_TERMINAL_LABEL - 1)

    def __post_init__(self) -> None:
        if len(self.range) != 2:
            raise ValueError("range: must be the first label and the last, like [200000, 999999]")
        first, last = self.range
        if first > last:
            raise ValueError(f"range: the first label, {first}, is above the last, {last}")
        if first < FIRST_LABEL:
            raise ValueError(f"range: cannot start at {first}: labels below 16 are reserved")
        if last >= FIRST_TERMINAL_LABEL:
            raise ValueError(
                f"range: cannot end at {last}: labels from {FIRST_TERMINAL_LABEL} up are kept"
                " for each satellite terminal's own space"
            )


def platform_label_space(settings: LabelSettings | None = None) -> Pool:
    return Pool(*(settings or LabelSettings()).range)


def explicit_null(family: int) -> int:
    return IPV4_EXPLICIT_NULL if family == IPV4_FAMILY else IPV6_EXPLICIT_NULL


def is_bindable(label: int, family: int = IPV4_FAMILY) -> bool:
    """Whether a neighbour may bind this label to a FEC of that family."""
    return FIRST_LABEL <= label <= LAST_LABEL or label in (explicit_null(family), IMPLICIT_NULL)
