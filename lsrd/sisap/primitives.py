"""What crosses the SI-SAP.

TS 102 856-2 names the primitives and their parameters; the fields and causes are lsrd's own. Every
record takes keywords only, so that fields can be added without breaking a backend.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from ipaddress import IPv4Address, IPv6Address
from typing import Self


class BsmId(int):
    """A terminal's 48-bit address. It prints like a MAC address."""

    def __new__(cls, value: int) -> Self:
        if not 0 <= value < 2**48:
            raise ValueError(f"a BSM_ID has 48 bits; {value:#x} does not fit")
        return super().__new__(cls, value)

    def __str__(self) -> str:
        return self.to_bytes(6).hex(":")


BROADCAST = BsmId(2**48 - 1)
"""The destination of a queue that serves every terminal."""


@dataclass(frozen=True, slots=True, kw_only=True)
class QidSpec:
    """The QIDSPEC of TS 102 856-2, table 1. With no field set, best effort."""

    rate_bps: int = 0
    """R: the rate to guarantee."""
    slack_s: float | None = None
    """S: the longest that a packet should wait."""
    token_rate_bps: int | None = None
    bucket_octets: int | None = None
    peak_rate_bps: int | None = None
    min_policed_octets: int | None = None
    max_packet_octets: int | None = None


@dataclass(frozen=True, slots=True, kw_only=True)
class _QueueRequest:
    qid: int
    """24 bits, chosen by lsrd."""
    ip_queue_label: str
    """The kind of traffic: "signalling", "ip", "ldp", "rsvp", or a PSC such as "ef" or "af1"."""
    dscp: int | None = None
    """The first of `dscps`, if there is one."""
    dscps: tuple[int, ...] = ()
    """Plain IP packets with these belong in the queue; in "signalling", only LDP's and RSVP's."""
    qidspec: QidSpec
    destination: BsmId
    lease_s: int
    """The modem closes the queue after this long without a MODIFY. Zero means never."""


@dataclass(frozen=True, slots=True, kw_only=True)
class QueueOpenRequest(_QueueRequest):
    """SI-C-QUEUE_OPEN-req."""


@dataclass(frozen=True, slots=True, kw_only=True)
class QueueModifyRequest(_QueueRequest):
    """SI-C-QUEUE_MODIFY-req: replace every parameter of an open queue, and restart its lease."""


@dataclass(frozen=True, slots=True, kw_only=True)
class QueueCloseRequest:
    """SI-C-QUEUE_CLOSE-req."""

    qid: int


class Cause(StrEnum):
    SUCCESS = "success"
    NO_CAPACITY = "no_capacity"
    BAD_QIDSPEC = "bad_qidspec"
    UNKNOWN_DESTINATION = "unknown_destination"
    UNKNOWN_QID = "unknown_qid"
    QID_IN_USE = "qid_in_use"
    TIMEOUT = "timeout"
    """No answer came: the request may or may not have been carried out."""
    BACKEND_ERROR = "backend_error"
    """Anything else went wrong, with the same doubt."""


@dataclass(frozen=True, slots=True, kw_only=True)
class QueueConfirm:
    """SI-C-QUEUE_OPEN-cfm, _MODIFY-cfm or _CLOSE-cfm. A refusal must have changed nothing."""

    cause: Cause = Cause.SUCCESS

    def __post_init__(self) -> None:
        Cause(self.cause)


def _require_counts(*values: object) -> None:
    for value in values:
        if not isinstance(value, int) or not 0 <= value < 2**64:
            raise ValueError(f"expected a whole number from 0 to 2**64 - 1, not {value!r}")


def _require_text(value: object) -> None:
    if not isinstance(value, str) or not value:
        raise ValueError(f"expected some words, not {value!r}")


def _require_delay(seconds: float | None) -> None:
    if seconds is not None and not 0 <= seconds < math.inf:
        raise ValueError(f"expected a delay in seconds, not {seconds!r}")


@dataclass(frozen=True, slots=True, kw_only=True)
class CapacityChanged:
    """The rate that all of this terminal's queues may reserve together."""

    capacity_bps: int

    def __post_init__(self) -> None:
        _require_counts(self.capacity_bps)


@dataclass(frozen=True, slots=True, kw_only=True)
class QidLost:
    """The modem closed a queue by itself."""

    qid: int

    def __post_init__(self) -> None:
        _require_counts(self.qid)


@dataclass(frozen=True, slots=True, kw_only=True)
class ModemRestarted:
    """The modem holds no queue any more."""


@dataclass(frozen=True, slots=True, kw_only=True)
class ModemUnavailable:
    """The modem holds no queue, and can open none until `ModemAvailable`."""

    reason: str
    """The cause and the remedy, for the log and the interface's state."""

    def __post_init__(self) -> None:
        _require_text(self.reason)


@dataclass(frozen=True, slots=True, kw_only=True)
class ModemAvailable:
    """What `ModemUnavailable` told of is over."""


@dataclass(frozen=True, slots=True, kw_only=True)
class QueuesRestored:
    """The backend found its queues damaged, and has made them as they were confirmed."""

    reason: str
    """What had happened to them, for the log."""

    def __post_init__(self) -> None:
        _require_text(self.reason)


@dataclass(frozen=True, slots=True, kw_only=True)
class AddressChanged:
    """What `resolve` answered for this address may no longer hold."""

    address: IPv4Address | IPv6Address

    def __post_init__(self) -> None:
        if not isinstance(self.address, IPv4Address | IPv6Address):
            raise ValueError(f"expected an IP address, not {self.address!r}")


@dataclass(frozen=True, slots=True, kw_only=True)
class _Unitdata:
    destination: BsmId
    source: BsmId
    sdu_type: int
    """An EtherType."""
    sdu: bytes
    """A whole IP packet, with any labels."""


@dataclass(frozen=True, slots=True, kw_only=True)
class UnitdataRequest(_Unitdata):
    """SI-U-UNITDATA-req (TS 102 856-2, table A.1)."""

    qid: int


@dataclass(frozen=True, slots=True, kw_only=True)
class UnitdataIndication(_Unitdata):
    """SI-U-UNITDATA-ind (table A.2)."""


Indication = (
    CapacityChanged
    | QidLost
    | ModemRestarted
    | ModemUnavailable
    | ModemAvailable
    | QueuesRestored
    | AddressChanged
    | UnitdataIndication
)


@dataclass(frozen=True, slots=True, kw_only=True)
class QidCounters:
    """The elementary QID attributes of TS 102 856-2, clause 7."""

    sent_octets: int = 0
    """QidOctetsCounter."""
    queued_octets: int = 0
    """QidQOctetsLen."""
    trans_delay_s: float | None = None
    """How long a bit takes to reach the far terminal, queuing aside."""

    def __post_init__(self) -> None:
        _require_counts(self.sent_octets, self.queued_octets)
        _require_delay(self.trans_delay_s)


@dataclass(frozen=True, slots=True, kw_only=True)
class Counters:
    qids: Mapping[int, QidCounters] = field(default_factory=dict)
    trans_delay_s: float | None = None
    """For a modem that has one delay for all its queues."""

    def __post_init__(self) -> None:
        _require_delay(self.trans_delay_s)
        if not all(isinstance(value, QidCounters) for value in self.qids.values()):
            raise ValueError("qids must map each QID to its QidCounters")
