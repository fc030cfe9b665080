"""LDP's code points, and the error that carries one."""

from enum import IntEnum

from lsrd.wire.address import to_address
from lsrd.wire.diffserv import Fault

ALL_ROUTERS = to_address("224.0.0.2")
ALL_ROUTERS_IPV6 = to_address("ff02::2")
PORT = 646
VERSION = 1
DEFAULT_MAX_PDU = 4096

U_BIT = 0x8000
F_BIT = 0x4000

TYPED_WILDCARD_CAPABILITY = 0x050B
UNRECOGNIZED_NOTIFICATION_CAPABILITY = 0x0603


class MessageType(IntEnum):
    NOTIFICATION = 0x0001
    HELLO = 0x0100
    INITIALIZATION = 0x0200
    KEEPALIVE = 0x0201
    CAPABILITY = 0x0202
    ADDRESS = 0x0300
    ADDRESS_WITHDRAW = 0x0301
    LABEL_MAPPING = 0x0400
    LABEL_REQUEST = 0x0401
    LABEL_WITHDRAW = 0x0402
    LABEL_RELEASE = 0x0403
    LABEL_ABORT = 0x0404


MESSAGE_NAMES = {int(kind): kind.name.lower() for kind in MessageType}


class StatusCode(IntEnum):
    """RFC 5036, 3.9; and RFCs 3270, 5561, 5919 and 7552."""

    SUCCESS = 0x00
    BAD_LDP_IDENTIFIER = 0x01
    BAD_PROTOCOL_VERSION = 0x02
    BAD_PDU_LENGTH = 0x03
    UNKNOWN_MESSAGE_TYPE = 0x04
    BAD_MESSAGE_LENGTH = 0x05
    UNKNOWN_TLV = 0x06
    BAD_TLV_LENGTH = 0x07
    MALFORMED_TLV_VALUE = 0x08
    HOLD_TIMER_EXPIRED = 0x09
    SHUTDOWN = 0x0A
    LOOP_DETECTED = 0x0B
    UNKNOWN_FEC = 0x0C
    NO_ROUTE = 0x0D
    NO_LABEL_RESOURCES = 0x0E
    LABEL_RESOURCES_AVAILABLE = 0x0F
    NO_HELLO = 0x10
    BAD_ADVERTISEMENT_MODE = 0x11
    BAD_MAX_PDU_LENGTH = 0x12
    BAD_LABEL_RANGE = 0x13
    KEEPALIVE_TIMER_EXPIRED = 0x14
    LABEL_REQUEST_ABORTED = 0x15
    MISSING_MESSAGE_PARAMETERS = 0x16
    UNSUPPORTED_ADDRESS_FAMILY = 0x17
    BAD_KEEPALIVE_TIME = 0x18
    INTERNAL_ERROR = 0x19
    UNSUPPORTED_CAPABILITY = 0x2E
    END_OF_LIB = 0x2F
    TRANSPORT_CONNECTION_MISMATCH = 0x32
    DUAL_STACK_NONCOMPLIANCE = 0x33
    UNEXPECTED_DIFFSERV_TLV = 0x0100_0001
    UNSUPPORTED_PHB = 0x0100_0002
    INVALID_TC_MAPPING = 0x0100_0003
    UNSUPPORTED_PSC = 0x0100_0004
    CONTEXT_ALLOCATION_FAILURE = 0x0100_0005

    @classmethod
    def of_fault(cls, fault: Fault) -> "StatusCode":
        return cls(0x0100_0000 | fault)

    @property
    def fatal(self) -> bool:
        """The E bit that this code must be sent with."""
        return self not in _ADVISORY


_ADVISORY = {
    StatusCode.SUCCESS,
    StatusCode.UNKNOWN_MESSAGE_TYPE,
    StatusCode.UNKNOWN_TLV,
    StatusCode.LOOP_DETECTED,
    StatusCode.UNKNOWN_FEC,
    StatusCode.NO_ROUTE,
    StatusCode.NO_LABEL_RESOURCES,
    StatusCode.LABEL_RESOURCES_AVAILABLE,
    StatusCode.LABEL_REQUEST_ABORTED,
    StatusCode.MISSING_MESSAGE_PARAMETERS,
    StatusCode.UNSUPPORTED_ADDRESS_FAMILY,
    StatusCode.UNSUPPORTED_CAPABILITY,
    StatusCode.END_OF_LIB,
    *map(StatusCode.of_fault, Fault),
}


def describe_status(code: int) -> str:
    try:
        return StatusCode(code).name.lower().replace("_", " ")
    except ValueError:
        return f"status {code:#x}"


class LdpError(Exception):
    """A fault in what a peer sent, with the status code that tells the peer so."""

    def __init__(self, status: StatusCode, detail: str, returned: bytes = b"") -> None:
        super().__init__(detail)
        self.status = status
        self.returned = returned
        """The offending TLV, for a Returned TLVs parameter (RFC 5561, 8)."""
