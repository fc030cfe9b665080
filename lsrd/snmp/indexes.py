"""Numbers for things whose own names do not fit an index."""

import hashlib
from collections.abc import Container, Iterable

_FIRST, _END = 1 << 24, 1 << 31  # Above any that the kernel gives an interface in practice.


def hashed_index(name: bytes, taken: Container[int]) -> int:
    """The same for a name in every run, unless an earlier name has the same hash."""
    offset = int.from_bytes(hashlib.sha256(name).digest()[:8])
    while (index := _FIRST + offset % (_END - _FIRST)) in taken:
        offset += 1
    return index


Peer = tuple[str, int]
"""A satellite interface's name, and a BSM_ID."""


class PeerIndexes:
    """The ifIndex of each peer BSM_ID (TS 102 856-2, 6.3). One keeps its own while it is there."""

    def __init__(self) -> None:
        self.table: dict[Peer, int] = {}

    def update(self, peers: Iterable[Peer]) -> None:
        wanted = set(peers)
        self.table = {peer: index for peer, index in self.table.items() if peer in wanted}
        taken = set(self.table.values())
        for name, bsm_id in sorted(wanted - self.table.keys()):
            index = self.table[name, bsm_id] = hashed_index(
                bsm_id.to_bytes(6) + name.encode(), taken
            )
            taken.add(index)
