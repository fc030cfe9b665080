"""LSP ping's messages in words."""

from lsrd.decode.found import Found, octets
from lsrd.wire import echo
from lsrd.wire.address import format_address, format_prefix

_KINDS = {echo.REQUEST: "request", echo.REPLY: "reply"}
_NAMES = {
    echo.PAD: "pad",
    echo.VENDOR: "vendor",
    echo.ERRORED: "errored_tlvs",
    echo.REPLY_TOS: "reply_tos",
}


def read_echo(data: bytes) -> Found:
    kind = int.from_bytes(data[4:5])
    found = Found("lsp-ping", kind, _KINDS.get(kind, "unknown"))
    try:
        message = echo.Echo.decode(data)
        found.contents.append(("sequence", f"{message.sequence} of handle {message.handle}"))
        if kind == echo.REPLY:
            result = f"{echo.describe_code(message.code)}, at depth {message.subcode}"
            found.contents.append(("result", result))
        found.contents += map(_explain, echo.read_tlvs(message.body))
    except ValueError as error:
        found.damage = str(error)
    return found


def _explain(tlv: echo.Tlv) -> tuple[str, str]:
    if tlv.kind == echo.FEC_STACK:
        return "fec", ", ".join(_fec(each) for each in echo.read_tlvs(tlv.value))
    if tlv.kind in (echo.MAPPING, echo.OLD_MAPPING) and (mapping := echo.Mapping.read(tlv)):
        labels = " ".join(map(str, mapping.labels)) or "none"
        return (
            "downstream",
            f"{format_address(mapping.address)}, labels {labels}, MTU {mapping.mtu}",
        )
    if tlv.kind in _NAMES:
        return _NAMES[tlv.kind], octets(tlv.value)
    return "unknown_tlv", f"{tlv.kind} {octets(tlv.value)}"


def _fec(element: echo.Tlv) -> str:
    match fec := echo.read_fec(echo.Tlv(echo.FEC_STACK, element.encode())):
        case echo.RsvpFec(tail, tunnel_id, _, head, lsp_id):
            ends = f"{format_address(head)} to {format_address(tail)}"
            return f"RSVP from {ends}, tunnel {tunnel_id}, LSP {lsp_id}"
        case echo.Tlv(kind, value):
            return f"type {kind} {octets(value)}"
        case None:
            return "nil"
        case _:
            return f"LDP {format_prefix(fec)}"
