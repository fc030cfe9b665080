"""What the configuration means for one neighbour."""

from typing import NamedTuple

from lsrd.core.units import Secret
from lsrd.ldp.filters import Rule
from lsrd.ldp.settings import LdpSettings, NeighborSettings


class Terms(NamedTuple):
    """What a session is opened with. It must be opened anew if they change."""

    password: Secret | None
    keepalive_time: int
    economy_keepalive_time: int
    """Proposed to a peer that knows ES-LSPs."""
    on_demand: bool
    max_hops: int
    """0 without loop detection."""
    reconnect_time: float | None
    """None without graceful restart; 0 if we only help."""


class Policy(NamedTuple):
    """What may change on a live session."""

    families: frozenset[int]
    advertise: tuple[Rule, ...] | None = None
    accept: tuple[Rule, ...] | None = None


def terms_for(
    settings: LdpSettings, own: NeighborSettings | None, on_demand: bool, preserves: bool
) -> Terms:
    """`on_demand` is what its interfaces say. `preserves`: forwarding would outlive us."""
    keepalive = int(own.keepalive_hold if own and own.keepalive_hold else settings.keepalive_hold)
    longer = settings.economy_keepalive_hold or min(3 * keepalive, 65_535)
    restart = settings.graceful_restart
    reconnect = float(restart.reconnect) if restart.mode == "on" and preserves else 0.0
    return Terms(
        own.password if own and own.password else settings.password,
        keepalive,
        keepalive if own and own.keepalive_hold else int(longer),
        own.advertisement == "on-demand" if own and own.advertisement else on_demand,
        settings.max_hops if settings.loop_detection else 0,
        None if restart.mode == "off" else reconnect,
    )


def policy_for(
    settings: LdpSettings, own: NeighborSettings | None, families: frozenset[int]
) -> Policy:
    advertise = own.advertise if own and own.advertise is not None else settings.advertise
    accept = own.accept if own and own.accept is not None else settings.accept
    return Policy(families, advertise, accept)
