"""An outline of the host's nftables rules, which include those of iptables-nft."""

import socket
from collections import defaultdict
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from lsrd.linux.netlink import NLM_F_DUMP, Requests, attribute, read_attributes

INPUT, FORWARD, POSTROUTING = 1, 2, 4

_NETLINK_NETFILTER = 12
_GET_CHAIN, _GET_RULE, _GET_GENERATION = (10 << 8 | kind for kind in (4, 7, 16))
_ANY_FAMILY = bytes(4)
_FAMILIES = {1: "inet", socket.AF_INET: "ip", socket.AF_INET6: "ip6"}
_TABLE, _RULE_CHAIN, _CHAIN_NAME, _HOOK, _POLICY, _TYPE, _EXPRESSIONS = 1, 2, 3, 4, 5, 7, 4
_GET_SET, _GET_ELEMENTS, _SET_NAME, _KEY_SIZE = 10 << 8 | 10, 10 << 8 | 13, 2, 5
_DROPS = attribute(2, attribute(1, 0)), b"reject\0", b"REJECT\0"  # The first is a verdict.
_COMMENT = 7
_NAME_SIZE = (16).to_bytes(4)

_Table = tuple[int, bytes]


class Chain(NamedTuple):
    """One that a hook calls."""

    family: str
    table: str
    name: str
    hook: int
    translates: bool
    drops: bool
    """By its policy, or perhaps by a rule."""
    mentions: bytes
    """Its rules, and the chains and sets that they may lead to, to look for names in."""

    def __str__(self) -> str:
        return f"{self.family} {self.table} {self.name}"

    def names(self, interface: str) -> bool:
        return interface.encode() in self.mentions


def generation() -> bytes:
    """It changes with the rules. Empty if the kernel has no nftables, or will not tell us."""
    with suppress(OSError), closing(Requests(_NETLINK_NETFILTER)) as requests:
        return read_attributes(requests.ask(_GET_GENERATION, _ANY_FAMILY)[0], 4)[1]
    return b""


def read_chains() -> list[Chain] | None:
    """None without CAP_NET_ADMIN."""
    try:
        with closing(Requests(_NETLINK_NETFILTER)) as requests:
            return _read_chains(requests)
    except OSError as error:
        return None if isinstance(error, PermissionError) else []


def has_legacy_tables() -> bool:
    """Those of iptables-legacy, whose rules we do not read."""
    names = b""
    for version in ("ip", "ip6"):
        with suppress(OSError):
            names += Path(f"/proc/thread-self/net/{version}_tables_names").read_bytes()
    return b"nat" in names or b"filter" in names


def _read_chains(requests: Requests) -> list[Chain]:
    def dump(kind: int) -> list[tuple[_Table, dict[int, bytes]]]:
        bodies = (b for b in requests.ask(kind, _ANY_FAMILY, NLM_F_DUMP) if b[0] in _FAMILIES)
        read = [(body[0], read_attributes(body, 4)) for body in bodies]
        return [((family, each[_TABLE]), each) for family, each in read]

    hooked = {(table, c[_CHAIN_NAME]): c for table, c in dump(_GET_CHAIN) if _HOOK in c}
    own: defaultdict[tuple[_Table, bytes], list[bytes]] = defaultdict(list)
    shared: defaultdict[_Table, list[bytes]] = defaultdict(list)  # what any of them may lead to
    for table, rule in dump(_GET_RULE):
        key = table, rule[_RULE_CHAIN]
        text = rule.get(_EXPRESSIONS, b"") + rule.get(_COMMENT, b"")
        (own[key] if key in hooked else shared[table]).append(text)
    for table, each in dump(_GET_SET):
        if each.get(_KEY_SIZE) == _NAME_SIZE:
            which = attribute(_TABLE, table[1]) + attribute(_SET_NAME, each[_SET_NAME])
            shared[table] += requests.ask(
                _GET_ELEMENTS, bytes([table[0], 0, 0, 0]) + which, NLM_F_DUMP
            )
    chains = []
    for (table, name), chain in hooked.items():
        mentions = b"".join(own[table, name] and own[table, name] + shared[table])
        drops = chain.get(_POLICY) == bytes(4) or any(each in mentions for each in _DROPS)
        hook, translates = (
            int.from_bytes(read_attributes(chain[_HOOK], 0)[1]),
            chain.get(_TYPE) == b"nat\0",
        )
        names = _FAMILIES[table[0]], _text(table[1]), _text(name)
        chains.append(Chain(*names, hook, translates, drops, mentions))
    return chains


def _text(name: bytes) -> str:
    return name.rstrip(b"\0").decode(errors="replace")
