"""The routes that lead a FEC's packets to the engine, and the rule that makes the kernel use them.

They have a table of their own, looked up just before the main one. So they never displace the IGP's
routes, and are never read back as such. A `throw` route hands a longer prefix back to the main
table, where a FEC would otherwise cover it.
"""

import errno
import socket
import struct
from contextlib import suppress
from functools import lru_cache
from itertools import islice

from lsrd.forwarding.hairpin import NEAR
from lsrd.forwarding.tables import Diversion
from lsrd.linux import rtnetlink as nl
from lsrd.linux.netlink import (
    NEW,
    NLM_F_CREATE,
    NLM_F_DUMP,
    NLM_F_REPLACE,
    Requests,
    attribute,
    encode,
    read_attributes,
    read_u32,
)
from lsrd.wire.address import (
    Prefix,
    make_prefix,
    pack_address,
    prefix_address,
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
_OUR_RULE = (
    _RULE.pack(socket.AF_INET, _FR_ACT_TO_TBL, _FIB_RULE_INVERT)
    + attribute(_FRA_IIFNAME, NEAR.name)
    + attribute(_FRA_PRIORITY, RULE_PRIORITY)
    + attribute(_FRA_TABLE, TABLE)
    + attribute(_FRA_PROTOCOL, bytes([PROTOCOL]))
)


class Steering:
    def __init__(self, requests: Requests, near: int) -> None:
        self._requests = requests
        self._installed: dict[Prefix, bytes] = {}
        self._pending: list[bytes] = []
        self._attributes = lru_cache(maxsize=4096)(lambda diversion: _divert(near, diversion))
        requests.ask(_RTM_NEWRULE, _OUR_RULE, NEW)

    def set(self, prefix: Prefix, diversion: Diversion | None) -> None:
        """Divert the prefix, or with None throw it."""
        attributes = self._attributes(diversion) if diversion else b""
        if self._installed.get(prefix) != attributes:
            self._installed[prefix] = attributes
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
        for kind, body in [(_RTM_NEWRULE, _OUR_RULE), *samples]:
            with suppress(OSError):  # It exists.
                self._requests.ask(kind, body, NEW)
                missing = True
        if missing:
            self._installed = dict.fromkeys(self._installed, _IN_DOUBT)
        return missing

    def _describe(self, prefix: Prefix) -> bytes:
        attributes = self._installed[prefix]
        return _route(prefix, nl.RTN_UNICAST if attributes else _RTN_THROW) + attributes


def remove_rule(requests: Requests) -> None:
    with suppress(OSError):
        requests.ask(_RTM_DELRULE, _OUR_RULE)


def remove_routes(requests: Requests) -> None:
    deletions = []
    for body in requests.ask(nl.RTM_GETROUTE, nl.dump_body(nl.RTM_GETROUTE), NLM_F_DUMP):
        if body[4] == _RT_TABLE_COMPAT and body[5] == PROTOCOL:
            attributes = read_attributes(body, nl.ROUTE.size)
            if read_u32(attributes.get(_RTA_TABLE)) == TABLE:
                destination = unpack_address(attributes.get(nl.RTA_DST, bytes(4)))
                deletions.append(_deletion(make_prefix(destination, body[1])))
    requests.tell(deletions)


def _route(prefix: Prefix, kind: int) -> bytes:
    head = nl.ROUTE.pack(socket.AF_INET, prefix_length(prefix), 0, 0, 0, PROTOCOL, 0, kind, 0)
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
