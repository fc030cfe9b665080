"""The policy rules that make the kernel consult our tables wherever it consults the main one.

Each rule that looks up the main table gets a copy just before it, for each table of ours. So a
tunnel's prefix counts as a route of the main table would, whatever other rules the host has.
"""

import socket
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from lsrd.forwarding.hairpin import NEAR
from lsrd.forwarding.model import ANY
from lsrd.forwarding.tables import rank
from lsrd.linux.netlink import NLM_F_CREATE, Requests, attribute, read_attributes, read_u32
from lsrd.linux.rtnetlink import RT_TABLE_MAIN
from lsrd.mpls.fib import Selector
from lsrd.wire.address import pack_address, prefix_address, prefix_length

TABLE = int.from_bytes(b"lsrd")
"""For all packets. Those of selectors follow it."""
PROTOCOL = 76

_RTM_NEWRULE, _RTM_DELRULE, _RTM_GETRULE = 32, 33, 34
_HEAD = struct.Struct("=BBBBB2xBI")
_TO_TABLE, _GO_TO, _INVERTED = 1, 2, 2
_SOURCE, _INTERFACE, _TARGET, _PRIORITY, _TABLE, _PROTOCOL, _DSCP = 2, 3, 4, 6, 15, 21, 25
_OURS = bytes([PROTOCOL])
_LAST_PRIORITY = 0xFFFF_FFFF


class Rule(NamedTuple):
    family: int
    destination_length: int = 0
    source_length: int = 0
    tos: int = 0
    table: int = 0
    action: int = _TO_TABLE
    flags: int = 0
    attributes: Mapping[int, bytes] = {}

    @property
    def priority(self) -> int:
        return read_u32(self.attributes.get(_PRIORITY))

    @property
    def is_ours(self) -> bool:
        return self.attributes.get(_PROTOCOL) == _OURS

    @property
    def looks_up_main(self) -> bool:
        return self.action == _TO_TABLE and self.table == RT_TABLE_MAIN and not self.is_ours

    @property
    def can_be_narrowed(self) -> bool:
        selects = self.source_length or self.tos or _DSCP in self.attributes
        return not (selects or self.flags & _INVERTED)

    def having(self, values: Mapping[int, bytes | int | str]) -> "Rule":
        given = {kind: read_attributes(attribute(kind, v), 0)[kind] for kind, v in values.items()}
        return self._replace(attributes={**self.attributes, **given})

    def copied(self) -> "Rule":
        """As ours, and just before itself."""
        return self.having({_PRIORITY: max(self.priority - 1, 0), _PROTOCOL: _OURS})

    def encode(self) -> bytes:
        head = _HEAD.pack(*self[:6], self.flags & _INVERTED)
        return head + b"".join(map(attribute, self.attributes, self.attributes.values()))


def read_rules(requests: Requests, family: int) -> list[Rule]:
    bodies = requests.dump_selected(_RTM_GETRULE, Rule(family, action=0).encode())
    rules = (Rule._make((*_HEAD.unpack_from(b), read_attributes(b, _HEAD.size))) for b in bodies)
    return [rule for rule in rules if rule.family == family]


def remove_rules(requests: Requests) -> None:
    for family in (socket.AF_INET, socket.AF_INET6):
        with suppress(OSError):  # The kernel may have no such family, or no rules for it.
            _delete(requests, read_rules(requests, family))


def knows_dscp(requests: Requests) -> bool:
    """Linux 6.12 does. Earlier ones take such a rule, and leave that part out."""
    trial = Rule(socket.AF_INET).having({_PRIORITY: _LAST_PRIORITY, _TABLE: TABLE - 1})
    trial = trial.having({_PROTOCOL: _OURS, _DSCP: b"\x2e"})
    with suppress(OSError):
        requests.ask(_RTM_NEWRULE, trial.encode(), NLM_F_CREATE)
        rules = read_rules(requests, socket.AF_INET)
        taken = [rule for rule in rules if rule.is_ours and rule.priority == _LAST_PRIORITY]
        _delete(requests, taken)
        return any(_DSCP in rule.attributes for rule in taken)
    return False


class Rules:
    """Those of one address family."""

    def __init__(self, requests: Requests, family: int) -> None:
        self._requests = requests
        self._family = family
        self._tables: Mapping[Selector, int] = {}
        self._left: list[Rule] = []  # all the host's, as they were after our last change

    @property
    def can_be_narrowed(self) -> bool:
        self._left = self._left or read_rules(self._requests, self._family)
        return all(rule.can_be_narrowed for rule in self._left if rule.looks_up_main)

    def set_tables(self, tables: Mapping[Selector, int]) -> None:
        if tables != self._tables:
            self._tables = tables
            self.renew()

    def mend(self) -> bool:
        """Follow what others have done. Returns whether they had removed one of ours."""
        if not self._tables:
            self._left = []
            return False
        found, left = read_rules(self._requests, self._family), self._left
        if found != left:
            self.renew()
        return sum(rule.is_ours for rule in found) < sum(rule.is_ours for rule in left)

    def renew(self) -> None:
        """A rule goes after those of its priority, so the new ones are in order once the old go."""
        self._left, found = [], read_rules(self._requests, self._family)
        for rule in self._wanted([each for each in found if not each.is_ours and self._tables]):
            self._requests.ask(_RTM_NEWRULE, rule.encode(), NLM_F_CREATE)
        _delete(self._requests, found)
        self._left = read_rules(self._requests, self._family)

    def _wanted(self, theirs: list[Rule]) -> Iterator[Rule]:
        """Ours have the priority before, so those that they must not overtake are copied too."""
        mains = {rule.priority for rule in theirs if rule.looks_up_main}
        for _, equals in groupby(theirs, attrgetter("priority")):
            overtaken: list[Rule] = []
            for rule in equals:
                ours = self._before(rule) if rule.looks_up_main else []
                if (
                    rule.action == _GO_TO
                    and (target := read_u32(rule.attributes[_TARGET])) in mains
                ):
                    ours = [rule.copied().having({_TARGET: target - 1})]
                if ours:
                    yield from (*overtaken, *ours)
                    overtaken = []
                overtaken.append(rule.copied())

    def _before(self, main: Rule) -> list[Rule]:
        # What the engine has handed back must not come to it again.
        past = Rule(self._family, action=_GO_TO).having({_PRIORITY: main.priority}).copied()
        rules = [past.having({_INTERFACE: NEAR.name, _TARGET: main.priority})] * bool(main.priority)
        for selector in sorted(self._tables, key=rank):
            rule = main._replace(table=0).copied().having({_TABLE: self._tables[selector]})
            if length := prefix_length(selector.source):
                source = pack_address(prefix_address(selector.source))
                rule = rule._replace(source_length=length).having({_SOURCE: source})
            if selector.dscp is not None:
                rule = rule.having({_DSCP: bytes([selector.dscp])})
            if selector == ANY or main.can_be_narrowed:
                rules.append(rule)
        return rules


def _delete(requests: Requests, rules: list[Rule]) -> None:
    """Ours among them. The kernel deletes the first that fits, so they must be in its order."""
    for rule in rules:
        if rule.is_ours:
            with suppress(FileNotFoundError):
                requests.ask(_RTM_DELRULE, rule.encode())
