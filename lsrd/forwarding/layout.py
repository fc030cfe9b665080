"""The keys and values of the eBPF maps, as bpf/tables.h lays them out."""

import struct
import sys
from collections.abc import Sequence

from lsrd.forwarding.model import (
    TO_KERNEL,
    Action,
    FecKey,
)
from lsrd.linux.bpf import Map
from lsrd.mpls.labels import DEEPEST_PUSH
from lsrd.wire.address import (
    Prefix,
    pack_address,
    prefix_address,
    prefix_length,
)

COUNT = struct.Struct("=QQQ")
_ACTION = struct.Struct("=4IHHHHBBBBIIHH")
ENTRY_SIZE = COUNT.size + _ACTION.size
LENGTH_OFFSET = COUNT.size + 25
LABEL_KEY = struct.Struct("=II8s")
PATH_KEY = struct.Struct("=II")
_RULE_KEY = struct.Struct("=I4sBB2x4s")
ADJACENCY = struct.Struct("=II12sHH4s4s")
LINK = struct.Struct("=6sBBBB2x4s4s4s")
FALLBACK = struct.Struct("=HH")
TREATMENT = struct.Struct("=64s8H8s")
PLUMBING = struct.Struct("=II8sII8x")
PAIR = struct.Struct("=4xIIIQ")
PAIR_SIZE = 40 + 2048 * 8
IN_PYTHON, NUMBERING, IN_ORDER, LOSSLESS = range(4)
INDEX = struct.Struct("=I")
_ANY_DSCP, ANY_LABEL = 64, 1 << 20
_RULE_FIXED_BITS, LOW_INDEXES = 64, 1024
NEAR_HOLE, SOURCE_HOLE, LENGTH_HOLE = 0x4C53_0001, 0x4C53_0002, 0x4C53_0003
_NO_LABELS = (0,) * DEEPEST_PUSH
NO_COUNT = bytes(COUNT.size)


def pack_action(action: Action | None, length: int, has_rules: bool = False) -> bytes:
    labels, adjacency, fallback, qid, treatment, group, paths, repair, pair = action or TO_KERNEL
    a, b, c, d = (labels + _NO_LABELS)[:DEEPEST_PUSH]
    depth, acts = len(labels), action is not None
    return _ACTION.pack(
        a,
        b,
        c,
        d,
        qid,
        treatment,
        adjacency,
        fallback,
        depth,
        length,
        acts,
        has_rules,
        group,
        paths,
        repair,
        pair,
    )


def counted(table: Map, key: bytes, length: int) -> bytes:
    """An entry's counters. A trie may answer with a shorter prefix's entry, which is not it."""
    value = table.get(key)
    return value[: COUNT.size] if value and value[LENGTH_OFFSET] == length else NO_COUNT


def ipv4_keys(prefixes: Sequence[Prefix]) -> bytes:
    packed, keys = struct.pack(f"!{len(prefixes)}Q", *prefixes), bytearray(8 * len(prefixes))
    keys[0 if sys.byteorder == "little" else 3 :: 8] = packed[7::8]
    for octet in range(4):
        keys[4 + octet :: 8] = packed[3 + octet :: 8]
    return bytes(keys)


def rule_key(key: FecKey) -> bytes:
    prefix, (source, dscp) = key
    return _RULE_KEY.pack(
        _RULE_FIXED_BITS + prefix_length(source),
        pack_address(prefix_address(prefix)),
        prefix_length(prefix),
        _ANY_DSCP if dscp is None else dscp,
        pack_address(prefix_address(source)),
    )
