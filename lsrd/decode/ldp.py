"""LDP's messages in words."""

import re
import struct
from collections.abc import Iterator

from msgspec.structs import astuple

from lsrd.decode.found import Found, flag_names, octets, snake_case
from lsrd.mpls.diffserv import describe
from lsrd.wire.address import FAMILY_OCTETS, format_address, format_prefix, unpack_address
from lsrd.wire.diffserv import DiffservError
from lsrd.wire.ldp import codes, tlv
from lsrd.wire.ldp.codes import MESSAGE_NAMES, U_BIT, LdpError, describe_status
from lsrd.wire.ldp.fec import EconomyFec, FecElement, OpaqueFec, TypedWildcard, Wildcard
from lsrd.wire.ldp.message import PDU_OVERHEAD, Frame, LdpId, Pdu, take_pdu

# Version 1, a likely length, any LSR ID, a small label space, and a message type that we know.
_PDU_START = re.compile(
    rb"\0\x01[\0-\x10].{5}\0.(?:\0\x01|[\x01-\x04][\0-\x04])[\0-\x10]", re.DOTALL
)
_PDU_START_SIZE = 13
_FAMILIES = {1: "IPv4", 2: "IPv6"}
_NULL_LABELS = {0: "0 (explicit null)", 2: "2 (explicit null)", 3: "3 (implicit null)"}
_OTHER_ELEMENTS = {0x03: "host address", 0x80: "pseudowire", 0x81: "generalized pseudowire"}
_CAPABILITIES = {
    codes.TYPED_WILDCARD_CAPABILITY: "typed wildcard",
    codes.UNRECOGNIZED_NOTIFICATION_CAPABILITY: "unrecognized notification",
}


class LdpReader:
    def __init__(self) -> None:
        self._buffer = bytearray()
        self._lost = False

    def feed(self, data: bytes) -> Iterator[Found]:
        self._buffer += data
        while not self._lost or self._find_start():
            try:
                pdu = take_pdu(self._buffer, 0xFFFF)
            except LdpError as error:
                self._lost = True
                del self._buffer[:1]
                yield Found("ldp", 0, "unknown", damage=f"no PDU starts here: {error}")
                continue
            if pdu is None:
                return
            yield from _messages(pdu)

    def interrupt(self, why: str) -> Iterator[Found]:
        rest, was_lost = bytes(self._buffer), self._lost
        self._buffer.clear()
        self._lost = True
        if rest and not was_lost:
            sender = LdpId(*struct.unpack_from("!IH", rest.ljust(PDU_OVERHEAD), 4))
            yield from _messages(Pdu(sender, rest[PDU_OVERHEAD:]), why)

    def _find_start(self) -> bool:
        found = _PDU_START.search(self._buffer)
        del self._buffer[: found.start() if found else -_PDU_START_SIZE]
        self._lost = found is None
        return not self._lost


def read_ldp_datagram(data: bytes) -> Iterator[Found]:
    reader = LdpReader()
    yield from reader.feed(data)
    yield from reader.interrupt("the datagram ends within a PDU")


def _messages(pdu: Pdu, cut: str | None = None) -> Iterator[Found]:
    offset = 0
    while offset < len(pdu.body) or cut:
        try:
            frame, offset = pdu.frame_at(offset)
        except LdpError as error:
            head = pdu.body[offset : offset + 2]
            kind = int.from_bytes(head) & ~U_BIT if len(head) == 2 else 0
            yield Found("ldp", kind, MESSAGE_NAMES.get(kind, "unknown"), damage=cut or str(error))
            return
        yield _message(pdu.sender, frame)


def _message(sender: LdpId, frame: Frame) -> Found:
    found = Found("ldp", frame.kind, MESSAGE_NAMES.get(frame.kind, "unknown"))
    found.contents += [("from", str(sender)), ("id", str(frame.id))]
    if frame.kind not in MESSAGE_NAMES:
        found.contents.append(("body", octets(frame.body)))
        return found
    try:
        for each in frame.decode().tlvs:
            found.contents.append(_explain(each))
    except (LdpError, DiffservError) as error:
        found.damage = str(error)
    return found


def _explain(item: tlv.Tlv) -> tuple[str, str]:
    name = snake_case(type(item).__name__)
    match item:
        case tlv.Fec(elements):
            return "fec", ", ".join(map(_element, elements))
        case tlv.GenericLabel(label):
            return "label", _NULL_LABELS.get(label, str(label))
        case tlv.AddressList() if item.family in FAMILY_OCTETS:
            return "addresses", " ".join(map(format_address, item.addresses))
        case tlv.PathVector(value):
            return name, " ".join(map(format_address, tlv.AddressList(1, value).addresses))
        case tlv.Status(_, message_id):
            words = [describe_status(item.status_code), "fatal" if item.fatal else "advisory"]
            return name, ", ".join(words + [f"about message {message_id}"] * bool(message_id))
        case tlv.HelloParameters(hold, flags):
            names = {item.TARGETED: "targeted", item.REQUEST: "asks for one", item.GTSM: "GTSM"}
            return name, ", ".join([f"hold {hold} s", *flag_names(flags, names)])
        case tlv.TransportAddress(address):
            return name, format_address(address)
        case tlv.Ipv6TransportAddress(value):
            return "transport_address", format_address(unpack_address(value))
        case tlv.SessionParameters():
            return name, _session(item)
        case tlv.FtSession(_, reconnect, recovery):
            return "graceful_restart", f"reconnect {reconnect} ms, recovery {recovery} ms"
        case tlv.DualStack():
            return name, f"prefers {_FAMILIES.get(item.family, 'neither')}"
        case tlv.DynamicAnnouncement():
            return "capability", "dynamic announcement"
        case tlv.DiffservTlv():
            return "diffserv", describe(item.context())
        case tlv.UnknownTlv():
            return _unregistered(item)
    return name, " ".join(octets(v) if isinstance(v, bytes) else str(v) for v in astuple(item))


def _session(offer: tlv.SessionParameters) -> str:
    words = [
        f"to {LdpId(offer.receiver_lsr_id, offer.receiver_label_space)}",
        f"KeepAlive time {offer.keepalive_time} s",
        "on demand" if offer.flags & offer.ON_DEMAND else "unsolicited",
        f"PDUs up to {offer.max_pdu_length if offer.max_pdu_length > 255 else 4096}",
    ]
    if offer.flags & offer.LOOP_DETECTION:
        words.append(f"loop detection at {offer.path_vector_limit} hops")
    return ", ".join(words)


def _unregistered(item: tlv.UnknownTlv) -> tuple[str, str]:
    if economy := tlv.EconomyCapability.read(item):
        state = f"KeepAlive time {economy.keepalive_time} s" if economy.announced else "withdrawn"
        return "capability", f"ES-LSP, {state}"
    if item.code in _CAPABILITIES:
        return "capability", _CAPABILITIES[item.code] + ", withdrawn" * (item.value[:1] < b"\x80")
    return "unknown_tlv", f"{item.code:#06x} {octets(item.value)}".strip()


def _element(element: FecElement) -> str:
    match element:
        case EconomyFec(prefix):
            return f"{format_prefix(prefix)} (ES-LSP)"
        case Wildcard():
            return "wildcard"
        case TypedWildcard(kind):
            family = _FAMILIES.get(element.family or 0)
            return f"all {family} prefixes" if family else f"all of type {kind:#04x}"
        case OpaqueFec(value):
            return (
                f"{_OTHER_ELEMENTS.get(value[0], f'element {value[0]:#04x}')} {octets(value[1:])}"
            )
    return format_prefix(element)
