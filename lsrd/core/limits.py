"""How much a router takes from its neighbours."""

from collections import Counter
from collections.abc import Hashable

from msgspec import Struct
from msgspec.structs import asdict


class Limits(Struct, frozen=True):
    neighbors: int = 10_000
    pending_connections: int = 1024
    fecs_per_peer: int = 500_000
    lsps: int = 200_000
    lsps_per_neighbor: int = 100_000
    message_rate: int = 20_000

    def __post_init__(self) -> None:
        for key, value in asdict(self).items():
            if value < 1:
                raise ValueError(f"{key}: must be at least 1, not {value}")


class RateMeter:
    """Counts what each sender has sent in the current second."""

    def __init__(self) -> None:
        self._counts: Counter[Hashable] = Counter()
        self._until = 0.0

    def count(self, sender: Hashable, now: float, amount: int = 1) -> int:
        if now >= self._until:
            self._counts, self._until = Counter(), now + 1
        self._counts[sender] += amount
        return self._counts[sender]


class Allowance:
    """So many a second, and as many at once after a rest."""

    def __init__(self, per_second: int) -> None:
        self._cost = 1 / per_second
        self._paid_until = 0.0

    def take(self, now: float) -> bool:
        if self._paid_until > now + 1:
            return False
        self._paid_until = max(self._paid_until, now) + self._cost
        return True
