"""Label stack entries (RFC 3032, 2.1), as ints: label, TC, bottom of stack and TTL."""

from collections.abc import Sequence

ETHERTYPE_IPV4 = 0x0800
ETHERTYPE_IPV6 = 0x86DD
ETHERTYPE_MPLS = 0x8847

ENTRY_SIZE = 4
LABEL_SHIFT = 12
TC_SHIFT = 9
TC_MASK = 0x7 << TC_SHIFT
BOTTOM = 1 << 8

# How an engine tells a backend which queue a packet is for.
QID_PRIORITY = 0x4C53_0000
"""A packet's `skb->priority` is this plus its QID, which tc reads as the class 4c53:QID."""
QID_SOURCE = b"\x02QID"
"""On a TAP, which hides the priority, its source address is this and then its QID."""
LAST_QID = 0xFFF0
"""A QID has 24 bits, but a tc class has 16, and a backend needs a few classes of its own."""


def encode_stack(labels: Sequence[int], tc: int, ttl: int, bottom: int = BOTTOM) -> bytes:
    """`tc` and `bottom` are in place, as in an entry."""
    stack = 0
    for label in labels:
        stack = stack << 32 | label << LABEL_SHIFT | tc | ttl
    return (stack | bottom).to_bytes(ENTRY_SIZE * len(labels)) if labels else b""


def split_stack(packet: bytes) -> tuple[bytes, bytes]:
    """The stack, and what it carries. That is empty if the stack has no bottom."""
    for end in range(ENTRY_SIZE, len(packet) + 1, ENTRY_SIZE):
        if packet[end - 2] & 1:
            return packet[:end], packet[end:]
    return packet, b""
