"""Reading the TE LSAs (RFC 3630) that FRR's ospfd prints.

ospfd also offers them as JSON, but in FRR 8.4 that form loses a link's attributes when a Router LSA
comes after its TE LSA, and has no broadcast networks.
"""

import re
from collections import defaultdict
from ipaddress import IPv4Address
from typing import NamedTuple

from lsrd.te.database import PRIORITIES, TeLink
from lsrd.te.settings import UNLIMITED
from lsrd.wire.address import Address, to_address

COMMAND = "show ip ospf database opaque-area"

_MAX_AGE = 3600
_LARGEST_SEGMENT = 64  # Each pair of routers on a broadcast network is a link.
_ADDRESS, _RATE = r"([0-9]+(?:\.[0-9]+){3})", r"([0-9.]+(?:e\+[0-9]{1,2})?)"


class _End(NamedTuple):
    """What one router says of one of its links."""

    router: Address
    link_id: Address
    """The router at the other end, or a broadcast network's designated router."""
    broadcast: bool
    local: Address | None
    remote: Address | None
    traits: tuple[int, tuple[int, ...], int, int]


def read_links(answer: bytes) -> list[TeLink]:
    """Those that both ends advertise. Raises ValueError with the cause."""
    head, *lsas = answer.decode(errors="replace").split("  LS age: ")
    if "OSPF Router with ID" not in head:
        raise ValueError(f'ospfd says "{head[:100].strip()}"; it needs `router ospf`')
    lsas = [lsa for lsa in lsas if int(_field(lsa, "^([0-9]{1,5})") or _MAX_AGE) < _MAX_AGE]
    named = (
        (_address(lsa, "Advertising Router: "), _address(lsa, "Router-Address: ")) for lsa in lsas
    )
    ids = {router: own for router, own in named if router and own}
    ends = list(filter(None, map(_read_end, lsas)))
    pairs = {(end.router, end.link_id) for end in ends if not end.broadcast}
    segments = defaultdict(list)
    for end in ends:
        if end.broadcast:
            segments[end.link_id].append(end)
    links = []
    for end in ends:
        if end.broadcast:
            others = [(o.router, o.local) for o in segments[end.link_id][:_LARGEST_SEGMENT]]
        else:
            others = [(end.link_id, end.remote)] * ((end.link_id, end.router) in pairs)
        near = ids.get(end.router, end.router)
        for router, address in others:
            if (far := ids.get(router, router)) != near:
                links.append(TeLink(near, far, end.local or near, address or far, *end.traits))
    return links


def _read_end(lsa: str) -> _End | None:
    router, link_id = _address(lsa, "Advertising Router: "), _address(lsa, "Link-ID: ")
    if not (router and link_id and "(Traffic Engineering LSA)" in lsa):
        return None
    local, remote = (
        _address(lsa, rf"{side} Interface IP Address\(es\): [0-9]+\s+#0: ")
        for side in ("Local", "Remote")
    )
    # zebra leaves the unreserved rates at a default of its own unless they are configured too.
    most = _rate(lsa, "Maximum Reservable Bandwidth: ")
    rates = tuple(min(most, _rate(lsa, rf"\[{n}\]: ")) for n in range(PRIORITIES))
    metric = max(1, int(_field(lsa, "Traffic Engineering Metric: ([0-9]{1,10})") or 1))
    delay_us = int(_field(lsa, "Average Link Delay: ([0-9]{1,10})") or 0)
    affinity = int(_field(lsa, "Resource class/color: 0x([0-9a-f]{1,8})") or "0", 16)
    broadcast = "Link-Type: Multiaccess" in lsa
    return _End(router, link_id, broadcast, local, remote, (metric, rates, delay_us, affinity))


def _field(lsa: str, pattern: str) -> str | None:
    return found[1] if (found := re.search(pattern, lsa)) else None


def _address(lsa: str, label: str) -> Address | None:
    return to_address(IPv4Address(text)) if (text := _field(lsa, label + _ADDRESS)) else None


def _rate(lsa: str, label: str) -> int:
    return (
        round(min(8 * float(text), UNLIMITED))
        if (text := _field(lsa, label + _RATE))
        else UNLIMITED
    )
