"""RSVP's messages in words."""

import math
from collections.abc import Iterator

from msgspec.structs import astuple

from lsrd.core.units import format_rate
from lsrd.decode.found import Found, flag_names, octets, snake_case
from lsrd.mpls.diffserv import describe
from lsrd.wire.address import format_address
from lsrd.wire.diffserv import DiffservError
from lsrd.wire.rsvp import delivery, intserv, objects, route
from lsrd.wire.rsvp.base import RsvpObject, UnknownObject, decode_objects
from lsrd.wire.rsvp.codes import MESSAGE_NAMES, MalformedError
from lsrd.wire.rsvp.message import HEADER_SIZE, Message, is_bundle, unbundle
from lsrd.wire.rsvp.private import find_pair_request, find_topology

_STYLES = {objects.STYLE_FF: "fixed filter", objects.STYLE_SE: "shared explicit", 0x11: "wildcard"}
_DESIRES = {
    objects.LOCAL_PROTECTION_DESIRED: "local protection",
    objects.LABEL_RECORDING_DESIRED: "label recording",
    objects.SE_STYLE_DESIRED: "SE style",
    0x08: "bandwidth protection",
    objects.NODE_PROTECTION_DESIRED: "node protection",
}
_HOP_FLAGS = {
    route.PROTECTION_AVAILABLE: "protected",
    route.PROTECTION_IN_USE: "repaired",
    route.NODE_PROTECTED: "node protection",
    route.NODE_ID: "router ID",
}
_CAPABILITIES = {
    delivery.REFRESH_INDEPENDENT: "refresh-interval independent",
    delivery.FLOW_CONTROL: "flow control",
}
_OTHER_CLASSES = {
    1: "session",
    10: "filter_spec",
    11: "sender_template",
    14: "policy_data",
    63: "detour",
    131: "restart_cap",
    205: "fast_reroute",
}


def read_rsvp(data: bytes) -> Iterator[Found]:
    kind = int.from_bytes(data[1:2])
    found = Found("rsvp", kind, MESSAGE_NAMES.get(kind, "unknown"))
    inner: list[bytes] = []
    try:
        if is_bundle(data):
            inner.extend(unbundle(data))
        else:
            Message.decode(data)
    except MalformedError as error:
        found.damage = str(error)
    if not is_bundle(data):
        _read_objects(data[: len(data) // 4 * 4], found)
    yield found
    for each in inner:
        yield from read_rsvp(each)


def _read_objects(data: bytes, found: Found) -> None:
    """One at a time, so that a damaged message shows all that can be read."""
    offset = HEADER_SIZE
    while (size := int.from_bytes(data[offset : offset + 2])) and not size % 4:
        try:
            found.contents += map(_explain, decode_objects(data[offset : offset + size], 0))
        except (MalformedError, DiffservError) as error:
            found.damage = found.damage or str(error)
        offset += size


def _explain(item: RsvpObject) -> tuple[str, str]:
    name = snake_case(type(item).__name__)
    match item:
        case objects.Session(tail, tunnel_id, extended):
            return name, f"to {format_address(tail)}, tunnel {tunnel_id}, extended {extended:#010x}"
        case objects.Hop(address, handle):
            return name, f"{format_address(address)}, handle {handle}"
        case objects.TimeValues(refresh_ms):
            return name, f"refresh {refresh_ms / 1000:g} s"
        case objects.ErrorSpec(node):
            return name, f"{item.problem}, at {format_address(node)}"
        case objects.Style():
            return name, _STYLES.get(item.options, f"{item.word:#x}")
        case objects.FilterSpec(head, lsp_id) | objects.SenderTemplate(head, lsp_id):
            return name, f"from {format_address(head)}, LSP {lsp_id}"
        case objects.ResvConfirm(receiver):
            return name, format_address(receiver)
        case objects.LabelRequest(l3pid):
            return name, f"L3PID {l3pid:#06x}"
        case objects.DiffservObject():
            return "diffserv", describe(item.context())
        case objects.SessionAttribute():
            return "session_attribute", _attribute(item)
        case route.ExplicitRoute(hops) | route.RecordRoute(hops):
            return name, ", ".join(map(_hop, hops))
        case intserv.SenderTspec(bucket, null):
            return name, "null service" if null else _bucket(bucket)
        case intserv.Flowspec(bucket, (rate, slack)):
            return name, f"guaranteed, R {_rate(rate)}, S {slack} us, {_bucket(bucket)}"
        case intserv.Flowspec(bucket, _, null):
            return name, "null service" if null else f"controlled load, {_bucket(bucket)}"
        case intserv.Adspec(count, bandwidth, latency, mtu):
            return name, f"{count} hops, {_rate(bandwidth)}, latency {latency} us, MTU {mtu}"
        case delivery.MessageId() | delivery.Ack() | delivery.Nack():
            desired = isinstance(item, delivery.MessageId) and item.ack_desired
            epoch, number = divmod(item.id, 1 << 32)
            return name, f"{number} of epoch {epoch}" + ", to be acknowledged" * desired
        case delivery.MessageIdList(epoch, identifiers):
            return name, f"{' '.join(map(str, identifiers))} of epoch {epoch}"
        case delivery.Hello(source, destination):
            return name, f"instance {source:#010x}, to {destination:#010x}"
        case delivery.Integrity(_, key_id, sequence):
            return name, f"key {key_id}, sequence {sequence}"
        case delivery.Capability(flags):
            return name, ", ".join(flag_names(flags, _CAPABILITIES))
        case UnknownObject():
            return _unregistered(item)
    return name, " ".join(map(str, astuple(item)))


def _unregistered(item: UnknownObject) -> tuple[str, str]:
    if pair := find_pair_request([item]):
        selector = "lossless" if pair.lossless else f"in order, window {pair.window}"
        return "packet_1+1", f"pair {pair.id}, {selector}, lag {pair.lag_ms} ms"
    if (summary := find_topology([item])) is not None:
        return "topology", f"{len(summary)} octets"
    name = _OTHER_CLASSES.get(item.class_num, "unknown_object")
    return name, f"class {item.class_num}, C-Type {item.c_type}: {octets(item.body)}"


def _attribute(item: objects.SessionAttribute) -> str:
    name = item.name.rstrip(b"\0").decode(errors="backslashreplace")
    words = [f'"{name}"', f"setup {item.setup_priority}", f"hold {item.hold_priority}"]
    if isinstance(item, objects.AffinityAttribute):
        words += [f"exclude any {item.exclude_any:#x}", f"include any {item.include_any:#x}"]
        words += [f"include all {item.include_all:#x}"]
    return ", ".join(words + flag_names(item.flags, _DESIRES))


def _hop(hop: route.Subobject) -> str:
    if isinstance(hop, route.RecordedLabel):
        return f"label {hop.label}"
    if isinstance(hop, route.OpaqueHop):
        return f"subobject {octets(hop.octets)}"
    text = "loose " * hop.loose + format_address(hop.address) + f"/{hop.length}" * (hop.length < 32)
    return f"{text} ({', '.join(flag_names(hop.flags, _HOP_FLAGS))})" if hop.flags else text


def _bucket(bucket: intserv.TokenBucket) -> str:
    sizes = f"m {bucket.min_policed_unit}, M {bucket.max_packet_size}"
    return f"r {_rate(bucket.rate)}, b {bucket.size:g}, p {_rate(bucket.peak)}, {sizes}"


def _rate(octets_a_second: float) -> str:
    if 0 <= octets_a_second < math.inf:
        return format_rate(round(8 * octets_a_second))
    return "unlimited" if octets_a_second > 0 else str(octets_a_second)
