"""Packet 1+1 (ITU-T Y.1720): which of two copies to keep. bpf/pairs.h does the same.

A selector that has kept nothing for a while takes up from whatever number comes, so it recovers
from a failure of both paths, and from a restart at either end.
"""

import math

from lsrd.mpls.fib import LOSSLESS_WINDOW, Selection

NUMBER_SIZE = 4

_BLOCK = 32
_BLOCKS = LOSSLESS_WINDOW // _BLOCK + 1


class InOrder:
    """Keeps a number only within the window that starts at the one expected."""

    def __init__(self, window: int, timeout: float, bits: int = 32) -> None:
        self._window, self._timeout, self._modulus = window, timeout, 1 << bits
        self._kept_at = -math.inf
        self.expected = 0

    def keeps(self, number: int, now: float) -> bool:
        ahead = (number - self.expected) % self._modulus
        if ahead >= self._window and now - self._kept_at <= self._timeout:
            return False
        self.expected, self._kept_at = (number + 1) % self._modulus, now
        return True


class Lossless:
    """Keeps each number the first time that it comes, if it is near the highest so far."""

    def __init__(self, timeout: float) -> None:
        self._timeout = timeout
        self._kept_at = -math.inf
        self._highest = self._shift = 0
        self._blocks: dict[int, tuple[int, int]] = {}  # by slot: a block, and which of it were seen

    def keeps(self, number: int, now: float) -> bool:
        own = (number + self._shift) % 2**32
        near = (own - self._highest + LOSSLESS_WINDOW) % 2**32 < 2 * LOSSLESS_WINDOW
        if not near or self._kept_at == -math.inf or self._seen(own // _BLOCK) >> own % _BLOCK & 1:
            if now - self._kept_at <= self._timeout:
                return False
            # Shifted beyond all that the blocks have seen, so that none needs clearing.
            own = self._highest = (self._highest + 2 * _BLOCKS * _BLOCK) % 2**32
            self._shift = own - number
        block = own // _BLOCK
        self._blocks[block % _BLOCKS] = block, self._seen(block) | 1 << own % _BLOCK
        if (own - self._highest) % 2**32 < LOSSLESS_WINDOW:
            self._highest = own
        self._kept_at = now
        return True

    def _seen(self, block: int) -> int:
        known, seen = self._blocks.get(block % _BLOCKS, (block, 0))
        return seen if known == block else 0


def selector_for(selection: Selection) -> InOrder | Lossless:
    if selection.lossless:
        return Lossless(selection.timeout)
    return InOrder(selection.window, selection.timeout)
