"""Label values (RFC 3032, 2.1)."""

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


def platform_label_space() -> Pool:
    return Pool(FIRST_LABEL, FIRST_TERMINAL_LABEL - 1)


def explicit_null(family: int) -> int:
    return IPV4_EXPLICIT_NULL if family == IPV4_FAMILY else IPV6_EXPLICIT_NULL


def is_bindable(label: int, family: int = IPV4_FAMILY) -> bool:
    """Whether a neighbour may bind this label to a FEC of that family."""
    return FIRST_LABEL <= label <= LAST_LABEL or label in (explicit_null(family), IMPLICIT_NULL)
