"""Reading `[sisap.options]`, for the backends that come with lsrd."""

from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

from lsrd.sisap import parse_duration

T = TypeVar("T")


def require_known(options: Mapping[str, object], backend: str, known: Collection[str]) -> None:
    for key in options:
        if key not in known:
            raise ValueError(f"{key}: unknown key; {backend} takes {', '.join(known)}")


def read(options: Mapping[str, object], key: str, parse: Callable[[object], T], default: str) -> T:
    """Raises ValueError("key: cause")."""
    try:
        return parse(options.get(key, default))
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None


def trans_delay(options: Mapping[str, object]) -> float:
    """What the operator says of the link, for a backend that has no modem to ask."""
    return read(options, "trans_delay", parse_duration, "0s")
