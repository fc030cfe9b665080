"""The outcome of one check."""

from typing import Literal, NamedTuple


class Finding(NamedTuple):
    check: str
    status: Literal["ok", "warning", "failed"]
    """With a warning, lsrd runs but does less."""
    detail: str
    remedy: str | None = None


def judge(check: str, fault: str | None, well: str, remedy: str, fatal: bool = True) -> Finding:
    if fault is None:
        return Finding(check, "ok", well)
    return Finding(check, "failed" if fatal else "warning", fault, remedy)
