"""Label values (RFC 3032, 2.1)."""

from lsrd.core.pool import Pool

IPV4_EXPLICIT_NULL = 0
ROUTER_ALERT = 1
IMPLICIT_NULL = 3
FIRST_LABEL = 16
LAST_LABEL = 2**20 - 1

DEEPEST_PUSH = 4


def platform_label_space() -> Pool:
    return Pool(FIRST_LABEL, LAST_LABEL)


def is_bindable(label: int) -> bool:
    """Whether a neighbour may bind this label to an IPv4 FEC."""
    return FIRST_LABEL <= label <= LAST_LABEL or label in (IPV4_EXPLICIT_NULL, IMPLICIT_NULL)
