"""Link headers. Each reader gives the EtherType and what follows, or a type of 0."""

from collections.abc import Callable

from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS

Payload = tuple[int, bytes]

_VLAN_TAGS = (0x8100, 0x88A8, 0x9100)
_PPPOE = 0x8864
_PPP_PROTOCOLS = {0x21: ETHERTYPE_IPV4, 0x57: ETHERTYPE_IPV6, 0x0281: ETHERTYPE_MPLS}
_NLPIDS = {0xCC: ETHERTYPE_IPV4, 0x8E: ETHERTYPE_IPV6}
_SNAP = b"\x80\0\0\0"


def bare_ip(data: bytes) -> Payload:
    return {4: ETHERTYPE_IPV4, 6: ETHERTYPE_IPV6}.get(int.from_bytes(data[:1]) >> 4, 0), data


def _typed(at: int, size: int) -> Callable[[bytes], Payload]:
    def read(data: bytes) -> Payload:
        kind, start = int.from_bytes(data[at : at + 2]), size
        while kind in _VLAN_TAGS:
            kind, start = int.from_bytes(data[start + 2 : start + 4]), start + 4
        return _ppp(data[start + 6 :]) if kind == _PPPOE else (kind, data[start:])

    return read


_cisco_hdlc = _typed(2, 4)


def _ppp(data: bytes) -> Payload:
    if data[:2] in (b"\x0f\0", b"\x8f\0"):
        return _cisco_hdlc(data)
    data = data.removeprefix(b"\xff\x03")
    size = 1 if int.from_bytes(data[:1]) & 1 else 2  # The protocol field may be compressed.
    return _PPP_PROTOCOLS.get(int.from_bytes(data[:size]), 0), data[size:]


def _frame_relay(data: bytes) -> Payload:
    """As RFC 2427 has it, or with Cisco's plain EtherType."""
    rest = data[next((n for n, octet in enumerate(data[:4], 1) if octet & 1), 4) :]
    if rest[:1] != b"\x03":
        return int.from_bytes(rest[:2]), rest[2:]
    rest = rest[1:].removeprefix(b"\0")
    if rest.startswith(_SNAP):
        return int.from_bytes(rest[4:6]), rest[6:]
    return _NLPIDS.get(int.from_bytes(rest[:1]), 0), rest[1:]


LINK_TYPES: dict[int, Callable[[bytes], Payload]] = {
    0: lambda data: bare_ip(data[4:]),  # BSD loopback
    1: _typed(12, 14),  # Ethernet
    9: _ppp,
    50: _ppp,
    101: bare_ip,
    104: _cisco_hdlc,
    107: _frame_relay,
    113: _typed(14, 16),  # Linux cooked
    228: bare_ip,
    229: bare_ip,
    276: _typed(0, 20),  # Linux cooked, version 2
}
