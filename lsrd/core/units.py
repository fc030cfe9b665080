"""Rates, durations and DSCPs as people write them."""

import difflib
import re
from collections.abc import Iterable
from decimal import Decimal

_QUANTITY = re.compile(r"\s*([0-9]{1,15}(?:\.[0-9]{1,15})?)\s*([A-Za-z/]*)\s*")
_MULTIPLES = {"": 1, "k": 10**3, "M": 10**6, "G": 10**9}
_RATE_UNITS = {
    prefix.lower() + suffix: multiple
    for prefix, multiple in _MULTIPLES.items()
    for suffix in ("", "bit", "bit/s", "bits/s", "bps", "b/s")
    if prefix + suffix
}
_DURATION_UNITS = {"": 1000, "ms": 1, "s": 1000, "sec": 1000, "min": 60_000, "h": 3_600_000}
_DSCP_NAMES = {
    "be": 0,
    "ef": 46,
    **{f"cs{n}": 8 * n for n in range(8)},
    **{f"af{n}{drop}": 8 * n + 2 * drop for n in range(1, 5) for drop in range(1, 4)},
}
_HIGHEST_RATE = 10**13
_LONGEST_DURATION = 86_400


class Rate(int):
    """Bits a second."""


class Duration(float):
    """Seconds."""


class Dscp(int):
    """A Differentiated Services code point."""


class Secret:
    """A key, which no message or log line can show by mistake."""

    __slots__ = ("octets",)

    def __init__(self, value: object) -> None:
        if not isinstance(value, str) or not value:
            raise ValueError("must be text in quotes, and not empty")
        self.octets = value.encode()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Secret) and self.octets == other.octets

    def __hash__(self) -> int:
        return hash(self.octets)

    def __repr__(self) -> str:
        return "<secret>"


def suggest(word: str, valid: Iterable[str], fallback: str | None = None) -> str:
    """The end of an error message: the nearest valid spelling, or else all of them."""
    spellings = {choice.lower(): choice for choice in valid}
    for nearest in difflib.get_close_matches(word.lower(), spellings, n=1):
        return f'did you mean "{spellings[nearest]}"?'
    return fallback or "choose from " + ", ".join(spellings.values())


def _split(value: object, kind: str, example: str) -> tuple[Decimal, str]:
    match = _QUANTITY.fullmatch(str(value))
    if match is None:
        raise ValueError(f'"{value}" is not a {kind}; write it like "{example}"')
    return Decimal(match[1]), match[2]


def parse_rate(value: object) -> int:
    """Bits a second from "10Mbit/s", "10 Mbps" or "10M". Raises ValueError with the cause."""
    number, unit = _split(value, "rate", "2Mbit/s")
    if not unit and number:
        raise ValueError(f'{value} needs a unit, as in "{number}kbit/s" or "{number}Mbit/s"')
    if re.fullmatch(r"[kKmMgG]?B(ps|PS|/s|/S)?", unit):
        raise ValueError(f'"{value}" may mean bytes; give bits, as in "2Mbit/s"')
    if unit and unit.lower() not in _RATE_UNITS:
        hint = suggest(unit, [f"{prefix}bit/s" for prefix in _MULTIPLES])
        raise ValueError(f'unknown unit "{unit}" in "{value}"; {hint}')
    rate = number * _RATE_UNITS.get(unit.lower(), 1)
    if rate != int(rate) or rate > _HIGHEST_RATE:
        raise ValueError(f'"{value}" must be a whole number of bit/s, at most 10000Gbit/s')
    return int(rate)


def parse_duration(value: object) -> float:
    """Seconds from "500ms", "30s", "2min", "1h" or a number. Raises ValueError with the cause."""
    number, unit = _split(value, "duration", "30s")
    if unit.lower() not in _DURATION_UNITS:
        hint = suggest(unit, ["ms", "s", "min", "h"]) if unit != "m" else 'write "ms" or "min"'
        raise ValueError(f'unknown unit "{unit}" in "{value}"; {hint}')
    seconds = float(number * _DURATION_UNITS[unit.lower()] / 1000)
    if seconds > _LONGEST_DURATION:
        raise ValueError(f'"{value}" is longer than a day')
    return seconds


def parse_dscp(value: object) -> int:
    """From a number, or a name such as "EF" or "af41". Raises ValueError with the cause."""
    word = str(value).strip().lower()
    if re.fullmatch("[0-9]{1,2}", word) and int(word) < 64:
        return int(word)
    if word not in _DSCP_NAMES:
        hint = suggest(word, _DSCP_NAMES, 'write 0 to 63, or a name such as "ef" or "af41"')
        raise ValueError(f'"{value}" is not a DSCP; {hint}')
    return _DSCP_NAMES[word]


def format_rate(bits_per_second: int) -> str:
    for prefix, multiple in reversed(_MULTIPLES.items()):
        if bits_per_second >= multiple:
            return f"{bits_per_second / multiple:g}{prefix}bit/s"
    return "0bit/s"


def format_dscp(dscp: int) -> str:
    return next((name for name, value in _DSCP_NAMES.items() if value == dscp), str(dscp))


def require_range(key: str, seconds: float, low: float, high: float, whole: bool = False) -> None:
    """Check a duration in a settings record. The message starts with its key."""
    if not low <= seconds <= high or (whole and seconds != int(seconds)):
        kind = "whole seconds " if whole else ""
        raise ValueError(f"{key}: must be {kind}from {low:g}s to {high:g}s, not {seconds:g}s")
