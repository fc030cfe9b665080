"""Picking apart the objects of a message about LSPs (RFC 2205, 3.1 and 3.10)."""

from functools import lru_cache
from typing import TypeVar

from lsrd.rsvp.neighbors import Arrival
from lsrd.rsvp.state import Origin
from lsrd.wire.rsvp import codes
from lsrd.wire.rsvp.base import RsvpObject, UnknownObject
from lsrd.wire.rsvp.codes import ErrorCode, MalformedError, MessageType, Problem, RefusalError
from lsrd.wire.rsvp.delivery import Capability
from lsrd.wire.rsvp.intserv import Adspec, Flowspec, SenderTspec
from lsrd.wire.rsvp.message import KNOWN_CLASSES, Message, missing
from lsrd.wire.rsvp.objects import FilterSpec, Hop, SenderTemplate, TimeValues

T = TypeVar("T", bound=RsvpObject)

_IGNORED_CLASSES = (0, 7)  # NULL and SCOPE
_POLICY_DATA = 14

_origin = lru_cache(4096)(Origin)  # One for all the LSPs that came that way.


def find(arrival: Arrival, cls: type[T]) -> T | None:
    return arrival.first.get(cls.CLASS)  # type: ignore[return-value]


def require(arrival: Arrival, cls: type[T]) -> T:
    if (item := arrival.first.get(cls.CLASS)) is None:
        raise missing(cls)
    return item  # type: ignore[return-value]


def origin(arrival: Arrival) -> Origin:
    return _origin(arrival.neighbor.link.index, require(arrival, Hop))


def period(arrival: Arrival) -> float:
    if not (milliseconds := require(arrival, TimeValues).refresh_ms):
        raise MalformedError("bad_object", "a refresh period of zero")
    return milliseconds / 1000


def reject_unknown(message: Message) -> None:
    for item in message.objects:
        if not isinstance(item, UnknownObject):
            continue
        number, code = item.class_num, item.class_num << 8 | item.c_type
        if item.code == (Flowspec.CLASS, Flowspec.C_TYPE):
            if message.kind == MessageType.RESV:
                raise RefusalError(codes.SERVICE_UNSUPPORTED)
        elif item.code == (Adspec.CLASS, Adspec.C_TYPE):
            continue  # It only advises, and we can start a new one.
        elif number == SenderTspec.CLASS and message.kind == MessageType.PATH_TEAR:
            continue  # RFC 2205, 3.1.5
        elif number in KNOWN_CLASSES and number != Capability.CLASS:
            raise RefusalError(Problem(ErrorCode.UNKNOWN_OBJECT_TYPE, code))
        elif number < 0x80 and number not in (*_IGNORED_CLASSES, _POLICY_DATA):
            raise RefusalError(Problem(ErrorCode.UNKNOWN_OBJECT_CLASS, code))


def passengers(arrival: Arrival) -> tuple[RsvpObject, ...]:
    if UnknownObject.CLASS not in arrival.first:
        return ()
    unknown = [item for item in arrival.message.objects if isinstance(item, UnknownObject)]
    return tuple(i for i in unknown if i.class_num >= 0xC0 or i.class_num == _POLICY_DATA)


def flows_of(message: Message) -> list[Message]:
    """Each filter of a Resv, with the flowspec before it and the label and route after it."""
    flowspec: list[RsvpObject] = []
    flows: list[list[RsvpObject]] = []
    for item in message.objects:
        if isinstance(item, Flowspec):
            flowspec = [item]
        elif isinstance(item, FilterSpec):
            flows.append([*flowspec, item])
        elif flows:
            flows[-1].append(item)
    if not flows:
        raise missing(FilterSpec)
    return [Message(message.kind, tuple(flow)) for flow in flows]


def first_of(message: Message, class_num: int) -> RsvpObject | None:
    return next((item for item in message.objects if item.class_num == class_num), None)


def sender_of(spec: FilterSpec) -> SenderTemplate:
    return SenderTemplate(spec.head, spec.lsp_id)
