"""The routes that lead a FEC's packets to the engine, and the rule that makes the kernel use them.

They have a table of their own, looked up just before the main one. So they never displace the IGP's
routes, and are never read back as such. A `throw` route hands a longer prefix back to the main
table, where a FEC would otherwise cover it.
"""

import errno
import struct
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import islice

from lsrd.forwarding.hairpin import NEAR
from lsrd.forwarding.tables import Diversion
from lsrd.linux import rtnetlink as nl
from lsrd.linux.netlink import (
    NEW,
    NLM_F_CREATE,
    NLM_F_REPLACE,
    Requests,
    attribute,
    encode,
    read_attributes,
    read_u32,
)
from lsrd.linux.sockets import SOCKET_FAMILIES
from lsrd.wire.address import (
    FAMILY_OCTETS,
    IPV4_FAMILY,
    Prefix,
    make_prefix,
    pack_address,
    prefix_address,
    prefix_family,
    prefix_length,
    unpack_address,
)

TABLE = int.from_bytes(b"lsrd")
PROTOCOL = 76
RULE_PRIORITY = 32765

_RTM_NEWRULE, _RTM_DELRULE = 32, 33
_RULE = struct.Struct("=B6xBI")  # family, action, flags
_FR_ACT_TO_TBL, _FIB_RULE_INVERT = 1, 2
_FRA_IIFNAME, _FRA_PRIORITY, _FRA_TABLE, _FRA_PROTOCOL = 3, 6, 15, 21
_RTA_TABLE, _RTAX_MTU = 15, 2
_RTN_THROW = 9
_RT_TABLE_COMPAT = 252

_IN_DOUBT = attribute(0, 0)  # It names no interface, so the kernel would refuse it.
_IN_OUR_TABLE = attribute(_RTA_TABLE, TABLE)
_OUR_RULES = {
    family: _RULE.pack(number, _FR_ACT_TO_TBL, _FIB_RULE_INVERT)
    + attribute(_FRA_IIFNAME, NEAR.name)
    + attribute(_FRA_PRIORITY, RULE_PRIORITY)
    + attribute(_FRA_TABLE, TABLE)
    + attribute(_FRA_PROTOCOL, bytes([PROTOCOL]))
    for family, number in SOCKET_FAMILIES.items()
}


class Steering:
    def __init__(self, requests: Requests, near: int, inherit: bool) -> None:
        self._requests = requests
        self._installed: dict[Prefix, bytes] = {}
        self._pending: list[bytes] = []
        self._attributes = lru_cache(maxsize=4096)(lambda diversion: _divert(near, diversion))
        self._families: list[int] = []
        self._add_rule(IPV4_FAMILY)
        self._inherited = set(_our_prefixes(requests)) if inherit else set()

    def drop_inherited(self) -> None:
        """Remove the routes that an earlier run left, and that we have not set anew."""
        self._requests.tell([_deletion(p) for p in self._inherited if p not in self._installed])
        self._inherited = set()

    def set(self, prefix: Prefix, diversion: Diversion | None) -> None:
        """Divert the prefix, or with None throw it."""
        attributes = self._attributes(diversion) if diversion else b""
        if self._installed.get(prefix) != attributes:
            self._installed[prefix] = attributes
            if prefix_family(prefix) not in self._families:
                with suppress(OSError):  # Its routes will be refused too, and that reported.
                    self._add_rule(prefix_family(prefix))
            body = self._describe(prefix)
            self._pending.append(encode(nl.RTM_NEWROUTE, NLM_F_CREATE | NLM_F_REPLACE, body))

    def remove(self, prefix: Prefix) -> None:
        if self._installed.pop(prefix, None) is not None:
            self._pending.append(_deletion(prefix))

    def commit(self) -> list[OSError]:
        pending, self._pending = self._pending, []
        return [error for error in self._requests.tell(pending) if error.errno != errno.ESRCH]

    def mend(self) -> bool:
        """Whether the rule or the routes had been removed, as network managers do to others'.

        If so, every route must be set again. One route stands for all in the check.
        """
        samples = [(nl.RTM_NEWROUTE, self._describe(p)) for p in islice(self._installed, 1)]
        missing = False
        for kind, body in [*((_RTM_NEWRULE, _OUR_RULES[f]) for f in self._families), *samples]:
            with suppress(OSError):  # It exists.
                self._requests.ask(kind, body, NEW)
                missing = True
        if missing:
            self._installed = dict.fromkeys(self._installed, _IN_DOUBT)
        return missing

    def _add_rule(self, family: int) -> None:
        self._families.append(family)
        with suppress(FileExistsError):
            self._requests.ask(_RTM_NEWRULE, _OUR_RULES[family], NEW)

    def _describe(self, prefix: Prefix) -> bytes:
        attributes = self._installed[prefix]
        return _route(prefix, nl.RTN_UNICAST if attributes else _RTN_THROW) + attributes


def remove_rules(requests: Requests) -> None:
    for rule in _OUR_RULES.values():
        with suppress(OSError):
            requests.ask(_RTM_DELRULE, rule)


def remove_routes(requests: Requests) -> None:
    requests.tell([_deletion(prefix) for prefix in _our_prefixes(requests)])


def _our_prefixes(requests: Requests) -> Iterator[Prefix]:
    for family, number in SOCKET_FAMILIES.items():
        ours = nl.ROUTE.pack(number, 0, 0, 0, 0, 0, 0, 0, 0) + _IN_OUR_TABLE
        for body in requests.dump_selected(nl.RTM_GETROUTE, ours):
            if (body[0], body[4], body[5]) == (number, _RT_TABLE_COMPAT, PROTOCOL):
                attributes = read_attributes(body, nl.ROUTE.size)
                if read_u32(attributes.get(_RTA_TABLE)) == TABLE:
                    octets = attributes.get(nl.RTA_DST, bytes(FAMILY_OCTETS[family]))
                    yield make_prefix(unpack_address(octets), body[1])


def _route(prefix: Prefix, kind: int) -> bytes:
    head = nl.ROUTE.pack(
        SOCKET_FAMILIES[prefix_family(prefix)], prefix_length(prefix), 0, 0, 0, PROTOCOL, 0, kind, 0
    )
    destination = attribute(nl.RTA_DST, pack_address(prefix_address(prefix)))
    return head + destination + _IN_OUR_TABLE


def _deletion(prefix: Prefix) -> bytes:
    return encode(nl.RTM_DELROUTE, 0, _route(prefix, 0))


def _divert(near: int, diversion: Diversion) -> bytes:
    given = read_attributes(diversion.tuning, 0)
    mtu = min(read_u32(given.pop(_RTAX_MTU, None)) or diversion.mtu, diversion.mtu)
    tuning = attribute(_RTAX_MTU, mtu) + b"".join(map(attribute, given, given.values()))
    source = attribute(nl.RTA_PREFSRC, pack_address(diversion.source)) if diversion.source else b""
    return attribute(nl.RTA_OIF, near) + attribute(nl.RTA_METRICS, tuning) + source
