"""RSVP's code points, and its two kinds of error."""

from enum import IntEnum
from typing import NamedTuple

from lsrd.wire.diffserv import DiffservError, Fault

PROTOCOL = 46


class MessageType(IntEnum):
    PATH = 1
    RESV = 2
    PATH_ERR = 3
    RESV_ERR = 4
    PATH_TEAR = 5
    RESV_TEAR = 6
    RESV_CONF = 7
    RESV_TEAR_CONF = 10  # Cisco's
    BUNDLE = 12
    ACK = 13
    SREFRESH = 15
    HELLO = 20
    INTEGRITY_CHALLENGE = 25  # RFC 3097 moved these two from 11 and 12.
    INTEGRITY_RESPONSE = 26
    TOPOLOGY = 252  # From the range for private use (RFC 3936).


MESSAGE_NAMES = {int(kind): kind.name.lower() for kind in MessageType}


class ErrorCode(IntEnum):
    """RFC 2205, appendix B, RFC 3209, 4.5, and RFC 3270, 5.5."""

    CONFIRMATION = 0
    ADMISSION_CONTROL_FAILURE = 1
    POLICY_CONTROL_FAILURE = 2
    NO_PATH_INFORMATION = 3
    NO_SENDER_INFORMATION = 4
    CONFLICTING_RESERVATION_STYLE = 5
    UNKNOWN_RESERVATION_STYLE = 6
    CONFLICTING_DESTINATION_PORTS = 7
    CONFLICTING_SENDER_PORTS = 8
    SERVICE_PREEMPTED = 12
    UNKNOWN_OBJECT_CLASS = 13
    UNKNOWN_OBJECT_TYPE = 14
    TRAFFIC_CONTROL_ERROR = 21
    TRAFFIC_CONTROL_SYSTEM_ERROR = 22
    RSVP_SYSTEM_ERROR = 23
    ROUTING_PROBLEM = 24
    NOTIFY = 25
    DIFFSERV_ERROR = 27


class Problem(NamedTuple):
    """An error code and its value."""

    code: int
    value: int = 0

    def __str__(self) -> str:
        try:
            name = ErrorCode(self.code).name.lower().replace("_", " ").replace("rsvp", "RSVP")
        except ValueError:
            name = f"error {self.code}"
        if self.code in (ErrorCode.UNKNOWN_OBJECT_CLASS, ErrorCode.UNKNOWN_OBJECT_TYPE):
            return f"{name}: class {self.value >> 8}, C-Type {self.value & 0xFF}"
        if self in _WORDS:
            return f"{name}: {_WORDS[self]}"
        return f"{name} (value {self.value})" if self.value else name


_WORDS: dict[Problem, str] = {}


def _problem(code: ErrorCode, value: int, words: str) -> Problem:
    _WORDS[Problem(code, value)] = words
    return Problem(code, value)


NO_BANDWIDTH = _problem(ErrorCode.ADMISSION_CONTROL_FAILURE, 2, "requested bandwidth unavailable")
PREEMPTED = _problem(ErrorCode.POLICY_CONTROL_FAILURE, 5, "flow was preempted")
SERVICE_UNSUPPORTED = _problem(ErrorCode.TRAFFIC_CONTROL_ERROR, 2, "service unsupported")
BAD_FLOWSPEC = _problem(ErrorCode.TRAFFIC_CONTROL_ERROR, 3, "bad flowspec value")
BAD_TSPEC = _problem(ErrorCode.TRAFFIC_CONTROL_ERROR, 4, "bad tspec value")
BAD_EXPLICIT_ROUTE = _problem(ErrorCode.ROUTING_PROBLEM, 1, "bad explicit route")
BAD_STRICT_NODE = _problem(ErrorCode.ROUTING_PROBLEM, 2, "bad strict node")
BAD_LOOSE_NODE = _problem(ErrorCode.ROUTING_PROBLEM, 3, "bad loose node")
BAD_INITIAL_SUBOBJECT = _problem(ErrorCode.ROUTING_PROBLEM, 4, "bad initial subobject")
NO_ROUTE = _problem(ErrorCode.ROUTING_PROBLEM, 5, "no route toward the destination")
UNACCEPTABLE_LABEL = _problem(ErrorCode.ROUTING_PROBLEM, 6, "unacceptable label")
ROUTING_LOOP = _problem(ErrorCode.ROUTING_PROBLEM, 7, "routing loop")
NON_RSVP_HOP = _problem(ErrorCode.ROUTING_PROBLEM, 8, "a router without RSVP is in the way")
NO_LABEL = _problem(ErrorCode.ROUTING_PROBLEM, 9, "no label available")
UNSUPPORTED_L3PID = _problem(ErrorCode.ROUTING_PROBLEM, 10, "unsupported L3PID")
RECORD_TOO_LARGE = _problem(ErrorCode.NOTIFY, 1, "the recorded route is too long")
RECORD_NOTIFICATION = _problem(ErrorCode.NOTIFY, 2, "the route recorded upstream is too long")
LOCALLY_REPAIRED = _problem(ErrorCode.NOTIFY, 3, "the tunnel was locally repaired")
BETTER_PATH = _problem(ErrorCode.NOTIFY, 6, "a preferable path exists")  # RFC 4736
# The values of a system error are each implementation's own.
NO_ANSWER = _problem(ErrorCode.RSVP_SYSTEM_ERROR, 0x4C01, "the next hop does not answer")
NEIGHBOR_RESTARTED = _problem(ErrorCode.RSVP_SYSTEM_ERROR, 0x4C02, "the next hop restarted")
TOO_MANY_LSPS = _problem(ErrorCode.RSVP_SYSTEM_ERROR, 0x4C03, "the limit on LSPs is reached")
DIFFSERV = {
    fault: _problem(ErrorCode.DIFFSERV_ERROR, fault, str(DiffservError(fault))) for fault in Fault
}


class MalformedError(Exception):
    """A message to drop and count. The sender is not told (RFC 2205, appendix B)."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason


class RefusalError(Exception):
    """A well-formed request that we answer with a PathErr or a ResvErr."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(str(problem))
        self.problem = problem
