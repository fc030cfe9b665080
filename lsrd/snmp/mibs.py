"""The columns of each table, by their numbers in RFC 3813, RFC 3814 and the IF-MIB."""

from collections.abc import Callable
from typing import Any

from lsrd.core.text import printable
from lsrd.forwarding.model import Count
from lsrd.mpls.labels import DEEPEST_PUSH, FIRST_LABEL, LAST_LABEL
from lsrd.sisap import BsmId
from lsrd.snmp.rows import Branch, Connection, MplsInterface, PeerInterface, Rows, Rule
from lsrd.snmp.view import Column, Table, View, scalars
from lsrd.wire.address import (
    Address,
    Prefix,
    family,
    format_prefix,
    pack_address,
    prefix_address,
    prefix_family,
    prefix_length,
    width,
)
from lsrd.wire.agentx import Oid, Syntax

LSR = (1, 3, 6, 1, 2, 1, 10, 166, 2, 1)
FTN = (1, 3, 6, 1, 2, 1, 10, 166, 8, 1)
IF_ENTRY = (1, 3, 6, 1, 2, 1, 2, 2, 1)
LAST_IF_COLUMN = 8
OWNER_LDP, OWNER_RSVP = 4, 6

_INTEGER, _OCTETS, _OID, _GAUGE = Syntax.INTEGER, Syntax.OCTETS, Syntax.OID, Syntax.GAUGE
_NONE = b"\0"
_ETHERNET_LIKE = 6
_PER_PLATFORM, _PER_INTERFACE = 0x80, 0x40
_BY_SOURCE, _BY_DESTINATION, _BY_DSCP = 0x80, 0x40, 0x04


def _fixed(syntax: Syntax, value: int | bytes | Oid) -> Column[Any]:
    return syntax, lambda _: value


_NO_POINTER = _fixed(_OID, (0, 0))
_ACTIVE = _UP = _fixed(_INTEGER, 1)
_VOLATILE = _fixed(_INTEGER, 2)


def build_view(rows: Rows, count: Callable[[Connection], Count]) -> View:
    nothing_to_create = (_OCTETS, _NONE)
    return View(
        [
            Table(IF_ENTRY, rows.peers, lambda row: (row.if_index,), _PEER),
            Table((*LSR, 1, 1), rows.interfaces, lambda row: (row.if_index,), _INTERFACE),
            Table((*LSR, 4, 1), rows.incoming, _in_index, _IN_SEGMENT),
            Table((*LSR, 5, 1), rows.incoming, _in_index, _performance(count)),
            Table((*LSR, 7, 1), rows.outgoing, lambda row: _sized(_out_key(row)), _OUT_SEGMENT),
            Table((*LSR, 10, 1), rows.branches, _cross_index, _CROSS_CONNECT),
            Table((*LSR, 13, 1), rows.stacked, lambda r: (*_sized(_out_key(r[0])), r[1]), _STACK),
            Table((*FTN, 3, 1), rows.rules, lambda row: (row.number,), _RULE),
            scalars(LSR, dict.fromkeys((3, 6, 9, 12), nothing_to_create)),
            scalars(LSR, {11: (_GAUGE, DEEPEST_PUSH), 15: (_INTEGER, 2)}),
            scalars(FTN, {1: (_GAUGE, 0)}),
        ]
    )


def _sized(octets: bytes) -> Oid:
    return (len(octets), *octets)


def _in_index(row: Connection) -> Oid:
    return _sized(row.key)


def _out_key(row: Branch) -> bytes:
    return row.connection.key + bytes([row.number]) if row.number else _NONE


def _cross_index(row: Branch) -> Oid:
    key, is_head = row.connection.key, row.connection.in_label is None
    return _sized(key) + _sized(_NONE if is_head else key) + _sized(_out_key(row))


def _bounds(prefix: Prefix) -> tuple[bytes, bytes]:
    first = prefix_address(prefix)
    last = Address(first | (1 << width(first) - prefix_length(prefix)) - 1)
    return pack_address(first), pack_address(last)


def _source_bounds(rule: Rule) -> tuple[bytes, bytes]:
    size = len(_bounds(rule.prefix)[0])
    return _bounds(rule.selector.source) if rule.selector.source else (bytes(size), b"\xff" * size)


def _describe(rule: Rule) -> bytes:
    fec = rule.branch.path.fec
    text = f"tunnel {printable(fec)}" if isinstance(fec, str) else f"LDP {format_prefix(fec)}"
    return text.encode()[:255].decode(errors="ignore").encode()


def _mask(rule: Rule) -> bytes:
    source, dscp = rule.selector
    return bytes([_BY_DESTINATION | _BY_SOURCE * bool(source) | _BY_DSCP * (dscp is not None)])


def _performance(count: Callable[[Connection], Count]) -> dict[int, Column[Connection]]:
    return {
        1: (Syntax.COUNTER, lambda row: count(row).octets),
        2: (Syntax.COUNTER, lambda row: count(row).packets),
        5: (Syntax.COUNTER64, lambda row: count(row).octets),
    }


_PEER: dict[int, Column[PeerInterface]] = {
    1: (_INTEGER, lambda row: row.if_index),
    2: (_OCTETS, lambda row: f"{row.name} {BsmId(row.bsm_id)}".encode()),
    3: _fixed(_INTEGER, _ETHERNET_LIKE),
    4: (_INTEGER, lambda row: row.mtu),
    5: (_GAUGE, lambda row: row.speed_bps),
    6: (_OCTETS, lambda row: row.bsm_id.to_bytes(6)),
    7: _UP,
    8: (_INTEGER, lambda row: 1 if row.up else 2),
}
_INTERFACE: dict[int, Column[MplsInterface]] = {
    2: (_GAUGE, lambda row: row.first_label),
    3: (_GAUGE, lambda row: row.last_label),
    4: _fixed(_GAUGE, FIRST_LABEL),
    5: _fixed(_GAUGE, LAST_LABEL),
    6: (_GAUGE, lambda row: row.total_bps // 1000),
    7: (_GAUGE, lambda row: row.available_bps // 1000),
    8: (_OCTETS, lambda row: bytes([_PER_PLATFORM | _PER_INTERFACE * row.own_labels])),
}
_IN_SEGMENT: dict[int, Column[Connection]] = {
    2: (_INTEGER, lambda row: row.in_interface),
    3: (_GAUGE, lambda row: row.in_label or 0),
    4: _NO_POINTER,
    5: _fixed(_INTEGER, 1),
    6: (_INTEGER, lambda r: 0 if isinstance(r.nhlfe.fec, str) else prefix_family(r.nhlfe.fec)),
    7: (_OCTETS, lambda row: row.key),
    8: (_INTEGER, lambda row: row.owner),
    9: _NO_POINTER,
    10: _ACTIVE,
    11: _VOLATILE,
}
_OUT_SEGMENT: dict[int, Column[Branch]] = {
    2: (_INTEGER, lambda row: row.interface),
    3: (_INTEGER, lambda row: 1 if row.path.labels else 2),
    4: (_GAUGE, lambda row: next(iter(row.path.labels), 0)),
    5: _NO_POINTER,
    6: (_INTEGER, lambda row: family(to) if (to := row.path.egress.hop.gateway) else 0),
    7: (_OCTETS, lambda row: pack_address(to) if (to := row.path.egress.hop.gateway) else b""),
    8: (_OCTETS, lambda row: row.connection.key),
    9: (_INTEGER, lambda row: row.connection.owner),
    10: _NO_POINTER,
    11: _ACTIVE,
    12: _VOLATILE,
}
_CROSS_CONNECT: dict[int, Column[Branch]] = {
    4: (_OCTETS, lambda row: row.connection.lsp_id),
    5: (_OCTETS, lambda row: _out_key(row) if row.path.labels[1:] else _NONE),
    6: (_INTEGER, lambda row: row.connection.owner),
    7: _ACTIVE,
    8: _VOLATILE,
    9: _UP,
    10: (_INTEGER, lambda row: 2 if row.path.falls_back else 1),
}
_STACK: dict[int, Column[tuple[Branch, int]]] = {
    3: (_GAUGE, lambda row: row[0].path.labels[row[1]]),
    4: _NO_POINTER,
    5: _ACTIVE,
    6: _VOLATILE,
}
_RULE: dict[int, Column[Rule]] = {
    2: _ACTIVE,
    3: (_OCTETS, _describe),
    4: (_OCTETS, _mask),
    5: (_INTEGER, lambda row: prefix_family(row.prefix)),
    6: (_OCTETS, lambda row: _source_bounds(row)[0]),
    7: (_OCTETS, lambda row: _source_bounds(row)[1]),
    8: (_OCTETS, lambda row: _bounds(row.prefix)[0]),
    9: (_OCTETS, lambda row: _bounds(row.prefix)[1]),
    10: _fixed(_GAUGE, 0),
    11: _fixed(_GAUGE, 65535),
    12: _fixed(_GAUGE, 0),
    13: _fixed(_GAUGE, 65535),
    14: _fixed(_INTEGER, 255),
    15: (_INTEGER, lambda row: row.selector.dscp or 0),
    16: _fixed(_INTEGER, 1),  # redirectLsp
    17: (_OID, lambda row: (*LSR, 10, 1, 4, *_cross_index(row.branch))),
    18: _VOLATILE,
}
