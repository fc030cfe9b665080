"""The Diff-Serv context of an LSP, as RSVP-TE and LDP both carry it (RFC 3270, 5.2 and 6.1).

A PHB is known here by its standard DSCP, and a PSC by that of its first PHB.
"""

import struct
from enum import IntEnum

from msgspec import Struct

BE = 0
EF = 46

_ASSURED = {8 * n + 2 * drop: 8 * n + 2 for n in range(1, 5) for drop in range(1, 4)}
PHBS = frozenset({EF, *range(0, 64, 8), *_ASSURED})

_ENTRY = struct.Struct("!HH")
_DSCP_SHIFT = 10  # in a PHBID (RFC 3140)
_A_SET, _NOT_STANDARD, _RESERVED = 0x2, 0x1, 0x3FC


class Fault(IntEnum):
    """RSVP's error values, and the low octet of LDP's status codes (5.5 and 6.2)."""

    UNEXPECTED = 1
    UNSUPPORTED_PHB = 2
    INVALID_MAPPING = 3
    UNSUPPORTED_PSC = 4
    NO_CONTEXT = 5


class DiffservError(Exception):
    def __init__(self, fault: Fault) -> None:
        super().__init__(fault.name.lower().replace("_", " "))
        self.fault = fault


def psc_of(phb: int) -> int:
    return _ASSURED.get(phb, phb)


def phbs_of(psc: int) -> tuple[int, ...]:
    """By rising drop precedence."""
    return (psc, psc + 2, psc + 4) if psc in _ASSURED else (psc,)


class Diffserv(Struct, frozen=True):
    """An L-LSP if it has a `psc`, else an E-LSP. With no `phbs`, its mapping is preconfigured."""

    psc: int | None = None
    phbs: tuple[tuple[int, int], ...] = ()
    """Each TC that is in use, and its PHB."""

    @property
    def only_psc(self) -> int | None:
        """The PSC of all its packets, if they have one."""
        classes = {psc_of(phb) for _, phb in self.phbs}
        return classes.pop() if len(classes) == 1 else self.psc

    def is_sound(self) -> bool:
        """Whether a neighbour could have signalled it."""
        try:
            return (decode_e_lsp if self.psc is None else decode_l_lsp)(self.encode()) == self
        except (DiffservError, OverflowError, ValueError, struct.error):
            return False

    def encode(self) -> bytes:
        if self.psc is not None:
            return _ENTRY.pack(0, self.psc << _DSCP_SHIFT | _A_SET * (self.psc in _ASSURED))
        entries = [_ENTRY.pack(tc, phb << _DSCP_SHIFT) for tc, phb in self.phbs]
        return len(entries).to_bytes(4) + b"".join(entries)


PRECONFIGURED = Diffserv()


def decode_l_lsp(body: bytes) -> Diffserv:
    """Raises DiffservError."""
    phbid = int.from_bytes(body[2:])
    psc = phbid >> _DSCP_SHIFT
    odd = len(body) != _ENTRY.size or phbid & (_NOT_STANDARD | _RESERVED)
    if odd or psc not in PHBS or psc != psc_of(psc):
        raise DiffservError(Fault.UNSUPPORTED_PSC)
    return Diffserv(psc)


def decode_e_lsp(body: bytes) -> Diffserv:
    """Raises DiffservError."""
    count = int.from_bytes(body[:4]) & 0xF
    if len(body) != 4 + count * _ENTRY.size:
        raise DiffservError(Fault.INVALID_MAPPING)
    phbs: dict[int, int] = {}
    for word, phbid in _ENTRY.iter_unpack(body[4:]):
        standard = not phbid & _NOT_STANDARD
        if word & 7 in phbs or phbid & _A_SET or (standard and phbid & _RESERVED):
            raise DiffservError(Fault.INVALID_MAPPING)
        if not standard or phbid >> _DSCP_SHIFT not in PHBS:
            raise DiffservError(Fault.UNSUPPORTED_PHB)
        phbs[word & 7] = phbid >> _DSCP_SHIFT
    return Diffserv(None, tuple(sorted(phbs.items())))
