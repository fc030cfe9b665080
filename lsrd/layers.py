"""Scapy layers for the ES-LSP FECs and the external SI-SAP. This module is public API.

>>> from scapy.contrib.ldp import LDP
>>> pdu = LDP(id="198.19.0.1") / LabelMessage(fec=[EsPrefixFec(prefix="203.0.113.0", length=24)])
>>> frame = SiSap(transaction=1) / SiSapQueue(qid=4, rate_bps=2_000_000)
"""

import socket
from typing import Any

from scapy import fields
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import IP, TCP
from scapy.layers.inet6 import IPv6
from scapy.packet import Packet, Raw, bind_layers

from lsrd.wire.ldp.codes import MESSAGE_NAMES, MessageType
from lsrd.wire.mpls import ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_MPLS
from lsrd_remote.channel import DEFAULT_PORT
from lsrd_remote.frames import CAUSES, HEADER, TAG_SIZE, VERSION, Kind

__all__ = [
    "EsHostFec",
    "EsPrefixFec",
    "LabelMessage",
    "PrefixFec",
    "SiSap",
    "SiSapCapacity",
    "SiSapQids",
    "SiSapQueue",
    "SiSapUnitdataInd",
    "SiSapUnitdataReq",
]

_ABSENT = 2**64 - 1
_NOBODY = "00:00:00:00:00:00"


class _Address(fields.Field[str, bytes]):
    """As many octets of an address as the element's length calls for."""

    def __init__(self, name: str) -> None:
        super().__init__(name, "0.0.0.0")

    def addfield(self, pkt: Any, s: bytes, val: str | None) -> bytes:
        return s + socket.inet_pton(_family(pkt), val or "")[: pkt.address_octets()]

    def getfield(self, pkt: Any, s: bytes) -> tuple[bytes, str]:
        size, whole = pkt.address_octets(), 16 if pkt.family == 2 else 4
        return s[size:], socket.inet_ntop(_family(pkt), s[:size].ljust(whole, b"\0"))


def _family(element: Any) -> socket.AddressFamily:
    return socket.AF_INET6 if element.family == 2 else socket.AF_INET


def _element(kind: int, length: int, name: str) -> list[Any]:
    return [
        fields.XByteField("type", kind),
        fields.ShortEnumField("family", 1, {1: "ipv4", 2: "ipv6"}),
        fields.ByteField("length", length),
        _Address(name),
    ]


class _Element(Packet):
    def address_octets(self) -> int:
        return int(self.length + 7) // 8

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return b"", s


class PrefixFec(_Element):
    fields_desc = _element(0x02, 32, "prefix")


class EsPrefixFec(_Element):
    fields_desc = _element(0x16, 32, "prefix")


class EsHostFec(_Element):
    """Its length is in octets: 4, or 16 for IPv6."""

    fields_desc = _element(0x17, 4, "address")

    def address_octets(self) -> int:
        return int(self.length)


def _next_element(_: Packet, __: object, ___: object, rest: bytes) -> type[Packet]:
    return {0x02: PrefixFec, 0x16: EsPrefixFec, 0x17: EsHostFec}.get(rest[0], Raw)


class _Label(fields.Field[int | None, bytes]):
    """A whole Generic Label TLV, which may be absent."""

    _HEADER = b"\x02\0\0\x04"

    def addfield(self, pkt: Any, s: bytes, val: int | None) -> bytes:
        return s if val is None else s + self._HEADER + val.to_bytes(4)

    def getfield(self, pkt: Any, s: bytes) -> tuple[bytes, int | None]:
        return (s[8:], int.from_bytes(s[4:8])) if s.startswith(self._HEADER) else (s, None)


def _fields(*described: Any) -> list[Any]:
    return list(described)


class LabelMessage(Packet):
    """An LDP message that starts with a FEC TLV. Further messages are its payload."""

    fields_desc = _fields(
        fields.XShortEnumField("type", int(MessageType.LABEL_MAPPING), MESSAGE_NAMES),
        fields.ShortField("len", None),
        fields.IntField("id", 0),
        fields.XShortField("fec_type", 0x0100),
        fields.FieldLenField("fec_len", None, length_of="fec"),
        fields.PacketListField(
            "fec", [], next_cls_cb=_next_element, length_from=lambda own: own.fec_len
        ),
        _Label("label", None),
        fields.XStrLenField(
            "tlvs", b"", lambda own: own.len - 8 - own.fec_len - 8 * (own.label is not None)
        ),
    )

    def post_build(self, pkt: bytes, pay: bytes) -> bytes:
        length = len(pkt) - 4 if self.len is None else self.len
        return pkt[:2] + length.to_bytes(2) + pkt[4:] + pay

    def guess_payload_class(self, payload: bytes) -> type[Packet]:
        return LabelMessage if payload[:1] == b"\x04" else Raw


class SiSap(Packet):
    """One frame. Its tag, and any frames after that, are padding."""

    fields_desc = _fields(
        fields.ByteField("version", VERSION),
        fields.ByteEnumField("type", int(Kind.KEEPALIVE), {int(k): k.name.lower() for k in Kind}),
        fields.ShortEnumField("cause", 0, dict(enumerate(map(str, CAUSES)))),
        fields.IntField("transaction", 0),
        fields.LenField("length", None, fmt="!I"),
    )

    def extract_padding(self, s: bytes) -> tuple[bytes, bytes]:
        return s[: self.length], s[self.length :]

    @classmethod
    def split(cls, stream: bytes) -> list["SiSap"]:
        """The frames of one direction of a connection, without their tags."""
        frames, at = [], 0
        while at + HEADER.size <= len(stream):
            _, kind, _, _, length = HEADER.unpack_from(stream, at)
            frames.append(cls(stream[at : at + HEADER.size + length]))
            at += HEADER.size + length + TAG_SIZE * (kind != Kind.HELLO)
        return frames


class SiSapQueue(Packet):
    """SI-C-QUEUE_OPEN-req or _MODIFY-req. A parameter of all ones is absent."""

    fields_desc = _fields(
        fields.IntField("qid", 0),
        fields.MACField("destination", "ff:ff:ff:ff:ff:ff"),
        fields.ShortField("padding", 0),
        fields.IntField("lease_s", 0),
        fields.XLongField("dscps", 0),
        fields.LongField("rate_bps", 0),
        fields.LongField("slack_us", _ABSENT),
        fields.LongField("token_rate_bps", _ABSENT),
        fields.LongField("bucket_octets", _ABSENT),
        fields.LongField("peak_rate_bps", _ABSENT),
        fields.LongField("min_policed_octets", _ABSENT),
        fields.LongField("max_packet_octets", _ABSENT),
        fields.StrField("ip_queue_label", b"rsvp"),
    )


class SiSapQids(Packet):
    """SI-C-QUEUE_CLOSE-req, or QID_LOST."""

    fields_desc = _fields(fields.FieldListField("qids", [], fields.IntField("qid", 0)))


class SiSapCapacity(Packet):
    fields_desc = _fields(fields.LongField("capacity_bps", 0))


class SiSapUnitdataReq(Packet):
    """TS 102 856-2, table A.1."""

    fields_desc = _fields(
        fields.MACField("destination", _NOBODY),
        fields.MACField("source", _NOBODY),
        fields.ThreeBytesField("qid", 0),
        fields.ThreeBytesField("padding", 0),
        fields.XShortField("sdu_type", ETHERTYPE_IPV4),
    )


class SiSapUnitdataInd(Packet):
    """Table A.2."""

    fields_desc = _fields(
        fields.MACField("destination", _NOBODY),
        fields.MACField("source", _NOBODY),
        fields.ShortField("padding", 0),
        fields.XShortField("sdu_type", ETHERTYPE_IPV4),
    )


def _bind() -> None:
    """Of two bindings for one layer, the later is what a built packet gets."""
    bind_layers(TCP, SiSap, sport=DEFAULT_PORT)
    bind_layers(TCP, SiSap, dport=DEFAULT_PORT)
    for kind, layer in (
        (Kind.QUEUE_MODIFY, SiSapQueue),
        (Kind.QUEUE_OPEN, SiSapQueue),
        (Kind.QID_LOST, SiSapQids),
        (Kind.QUEUE_CLOSE, SiSapQids),
        (Kind.CAPACITY, SiSapCapacity),
        (Kind.UNITDATA_REQ, SiSapUnitdataReq),
        (Kind.UNITDATA_IND, SiSapUnitdataInd),
    ):
        bind_layers(SiSap, layer, type=int(kind))
    for unitdata in (SiSapUnitdataReq, SiSapUnitdataInd):
        for ethertype, sdu in (
            (ETHERTYPE_IPV4, IP),
            (ETHERTYPE_IPV6, IPv6),
            (ETHERTYPE_MPLS, MPLS),
        ):
            bind_layers(unitdata, sdu, sdu_type=ethertype)


_bind()
