"""The frames of the external SI-SAP, version 1. docs/remote.md describes them."""

import struct
from collections.abc import Iterable
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

from lsrd.sisap import (
    BsmId,
    Cause,
    Counters,
    QidCounters,
    QidSpec,
    QueueModifyRequest,
    QueueOpenRequest,
    UnitdataIndication,
    UnitdataRequest,
)

VERSION = 1
HEADER = struct.Struct("!BBHII")  # SISAP_Header(): version, type, cause, transaction, length
LONGEST_BODY = 2 << 20
NONCE_SIZE, TAG_SIZE = 32, 16

QueueRequest = QueueOpenRequest | QueueModifyRequest

_QUEUE = struct.Struct("!I6s2xIQ7Q")
_COUNTERS = struct.Struct("!IIQQ")
_ABSENT = 2**64 - 1
_NO_DELAY = 2**32 - 1
CAUSES = (
    *(Cause.SUCCESS, Cause.NO_CAPACITY, Cause.BAD_QIDSPEC, Cause.UNKNOWN_DESTINATION),
    *(Cause.UNKNOWN_QID, Cause.QID_IN_USE, Cause.BACKEND_ERROR),
)


class Kind(IntEnum):
    HELLO = 0x01
    LOGON = 0x02
    ADDRESSES = 0x03
    KEEPALIVE = 0x04
    QUEUE_OPEN = 0x10
    QUEUE_MODIFY = 0x11
    QUEUE_CLOSE = 0x12
    RESOLVE = 0x13
    COUNTERS = 0x14
    CONFIRM = 0x1F
    CAPACITY = 0x20
    QID_LOST = 0x21
    ADDRESS_CHANGED = 0x22
    UNITDATA_REQ = 0x30
    UNITDATA_IND = 0x31
    COMMAND = 0x40


class ProtocolError(ConnectionError):
    """The peer sent what this version does not allow."""


class Frame(NamedTuple):
    kind: int
    body: bytes = b""
    transaction: int = 0
    cause: Cause = Cause.SUCCESS

    def encode(self) -> bytes:
        cause = CAUSES.index(self.cause)
        return HEADER.pack(VERSION, self.kind, cause, self.transaction, len(self.body)) + self.body

    @classmethod
    def decode(cls, data: bytes) -> "Frame":
        _, kind, cause, transaction, _ = HEADER.unpack_from(data)
        return cls(kind, data[HEADER.size :], transaction, CAUSES[min(cause, len(CAUSES) - 1)])


def body_length(header: bytes, longest: int) -> int:
    version, _, _, _, length = HEADER.unpack(header)
    if version != VERSION:
        raise ProtocolError(
            f"the peer speaks version {version} of the SI-SAP framing, not {VERSION}"
        )
    if length > longest:
        raise ProtocolError(f"a frame of {length} octets is too long")
    return int(length)


# Each decoder raises ValueError or struct.error for a body of the wrong shape.


def encode_queue(request: QueueRequest) -> bytes:
    spec = request.qidspec
    values = (
        *(spec.rate_bps, None if spec.slack_s is None else round(spec.slack_s * 1e6)),
        *(spec.token_rate_bps, spec.bucket_octets, spec.peak_rate_bps),
        *(spec.min_policed_octets, spec.max_packet_octets),
    )
    fixed = _QUEUE.pack(
        *(request.qid, request.destination.to_bytes(6), request.lease_s),
        sum(1 << dscp for dscp in set(request.dscps)),
        *(_ABSENT if value is None else min(value, _ABSENT - 1) for value in values),
    )
    return fixed + request.ip_queue_label.encode()


def decode_queue(frame: Frame) -> QueueRequest:
    qid, destination, lease, mask, *values = _QUEUE.unpack_from(frame.body)
    rate, slack, token, bucket, peak, least, most = (None if v == _ABSENT else v for v in values)
    dscps = tuple(dscp for dscp in range(64) if mask >> dscp & 1)
    return (QueueOpenRequest if frame.kind == Kind.QUEUE_OPEN else QueueModifyRequest)(
        qid=qid & 0xFF_FFFF,
        ip_queue_label=frame.body[_QUEUE.size :][:64].decode(errors="replace"),
        dscp=dscps[0] if dscps else None,
        dscps=dscps,
        qidspec=QidSpec(
            rate_bps=rate or 0,
            slack_s=None if slack is None else slack / 1e6,
            token_rate_bps=token,
            bucket_octets=bucket,
            peak_rate_bps=peak,
            min_policed_octets=least,
            max_packet_octets=most,
        ),
        destination=decode_bsm_id(destination),
        lease_s=lease,
    )


def encode_qids(qids: Iterable[int]) -> bytes:
    return b"".join([qid.to_bytes(4) for qid in qids])


def decode_qids(body: bytes) -> list[int]:
    return [qid for (qid,) in struct.iter_unpack("!I", body)]


def decode_bsm_id(octets: bytes) -> BsmId:
    return BsmId(int.from_bytes(struct.unpack("6s", octets)[0]))


def encode_addresses(addresses: Iterable[IPv4Address | IPv6Address]) -> bytes:
    """Sixteen octets each: IPv4 is mapped into IPv6."""
    return b"".join([a.packed.rjust(6, b"\xff").rjust(16, b"\0") for a in addresses])


def decode_addresses(body: bytes) -> list[IPv4Address | IPv6Address]:
    addresses = (IPv6Address(octets) for (octets,) in struct.iter_unpack("16s", body))
    return [ip_address(address.ipv4_mapped or address) for address in addresses]


def encode_counters(counters: Counters) -> bytes:
    def entry(qid: int, own: QidCounters) -> bytes:
        delay = _NO_DELAY if own.trans_delay_s is None else round(own.trans_delay_s * 1e6)
        return _COUNTERS.pack(qid, delay, own.sent_octets, own.queued_octets)

    return b"".join(map(entry, counters.qids, counters.qids.values()))


def decode_counters(body: bytes) -> Counters:
    return Counters(
        qids={
            qid: QidCounters(
                sent_octets=sent,
                queued_octets=queued,
                trans_delay_s=None if delay == _NO_DELAY else delay / 1e6,
            )
            for qid, delay, sent, queued in _COUNTERS.iter_unpack(body)
        }
    )


# TS 102 856-2, annex A. Each layout is what follows SISAP_Header().

_REQUEST = struct.Struct("!6s6s3s3xH")
_INDICATION = struct.Struct("!6s6s2xH")


def encode_request(unit: UnitdataRequest) -> bytes:
    ends = unit.destination.to_bytes(6), unit.source.to_bytes(6)
    return _REQUEST.pack(*ends, unit.qid.to_bytes(3), unit.sdu_type) + unit.sdu


def decode_request(body: bytes) -> UnitdataRequest:
    destination, source, qid, sdu_type = _REQUEST.unpack_from(body)
    return UnitdataRequest(
        destination=decode_bsm_id(destination),
        source=decode_bsm_id(source),
        qid=int.from_bytes(qid),
        sdu_type=sdu_type,
        sdu=body[_REQUEST.size :],
    )


def encode_indication(unit: UnitdataIndication) -> bytes:
    ends = unit.destination.to_bytes(6), unit.source.to_bytes(6)
    return _INDICATION.pack(*ends, unit.sdu_type) + unit.sdu


def decode_indication(body: bytes) -> UnitdataIndication:
    destination, source, sdu_type = _INDICATION.unpack_from(body)
    return UnitdataIndication(
        destination=decode_bsm_id(destination),
        source=decode_bsm_id(source),
        sdu_type=sdu_type,
        sdu=body[_INDICATION.size :],
    )
