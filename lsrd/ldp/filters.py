"""Prefix lists."""

import re
from collections.abc import Sequence
from ipaddress import ip_network
from typing import Self

from lsrd.wire.address import (
    Prefix,
    covers,
    parse_prefix,
    prefix_address,
    prefix_length,
)

_RULE = re.compile(r"(?:(permit|deny)\s+)?(\S+)(?:\s+ge\s+([0-9]{1,3}))?(?:\s+le\s+([0-9]{1,3}))?")


class Rule(tuple[bool, Prefix, int, int]):
    """Whether it permits, the prefix that it looks inside, and the shortest and longest length."""

    __slots__ = ()

    @classmethod
    def parse(cls, value: object) -> Self:
        """Raises ValueError with the cause."""
        if (match := _RULE.fullmatch(str(value).strip().lower())) is None:
            raise ValueError(
                f'"{value}" is not a rule; write it like "deny 192.0.2.0/24 ge 25 le 30"'
            )
        prefix, most = parse_prefix(match[2]), ip_network(match[2]).max_prefixlen
        shortest, longest = int(match[3] or prefix_length(prefix)), int(match[4] or most)
        if not prefix_length(prefix) <= shortest <= longest <= most:
            raise ValueError(f'"{value}" needs {prefix_length(prefix)} <= ge <= le <= {most}')
        return cls((match[1] != "deny", prefix, shortest, longest))


def permits(rules: Sequence[Rule] | None, fec: Prefix) -> bool:
    """The first rule that matches decides, and none is a denial. With no list, all is permitted."""
    if rules is None:
        return True
    address, length = prefix_address(fec), prefix_length(fec)
    for permit, prefix, shortest, longest in rules:
        if shortest <= length <= longest and covers(prefix, address):
            return permit
    return False
