"""Answering echo requests (RFC 8029, 4.4 and 4.5)."""

from lsrd.core.context import Context, Effect
from lsrd.core.limits import Allowance
from lsrd.ldp.speaker import LdpSpeaker
from lsrd.mpls.fib import Nhlfe, Selection
from lsrd.mpls.labels import FIRST_LABEL
from lsrd.mpls.rib import Rib
from lsrd.oam.targets import mapping_of
from lsrd.rsvp.speaker import RsvpSpeaker
from lsrd.wire import echo
from lsrd.wire.address import Address, Prefix, format_address, is_unicast
from lsrd.wire.echo import Code, Echo, Mapping, RsvpFec, Tlv
from lsrd.wire.rsvp.objects import SenderTemplate, Session

_REPLIES_A_SECOND = 200
_UNDERSTOOD = (
    echo.FEC_STACK,
    echo.OLD_MAPPING,
    echo.PAD,
    echo.VENDOR,
    echo.REPLY_TOS,
    echo.MAPPING,
)
_OPTIONAL = 0x8000
_COPY_PAD = b"\x02"
_ANY_ROUTER = 0xE000_0002


class SendReply(Effect, frozen=True):
    to: Address
    port: int
    data: bytes
    router_alert: bool
    tos: int


class Responder:
    def __init__(self, context: Context, rib: Rib, ldp: LdpSpeaker, rsvp: RsvpSpeaker) -> None:
        self._context = context
        self._rib = rib
        self._ldp = ldp
        self._rsvp = rsvp
        self._replies = Allowance(_REPLIES_A_SECOND)

    def receive(
        self, interface: int, label: int | None, nhlfe: Nhlfe | None, packet: bytes, depth: int = 1
    ) -> None:
        """`label` is None if it came without one, or with an explicit null."""
        context = self._context
        if len(packet) < 28 or not echo.is_request(packet):
            return
        source, port, payload = echo.unwrap(packet)
        try:
            request = Echo.decode(payload)
        except ValueError as error:
            context.drop("echo", "malformed", f"from {format_address(source)}: {error}")
            return
        context.messages["echo", "in", "request"] += 1
        wanted = request.reply_mode in (echo.BY_UDP, echo.BY_UDP_WITH_ALERT)
        if request.kind != echo.REQUEST or not (wanted and port and is_unicast(source)):
            return
        if not self._replies.take(context.now):
            context.drop("echo", "rate", f"more than {_REPLIES_A_SECOND} requests a second")
            return
        try:
            tlvs = echo.read_tlvs(request.body)
            code, more = self._judge(tlvs, interface, label, nhlfe, depth)
        except ValueError:
            tlvs, code, more = [], Code.MALFORMED_REQUEST, []
        more += [tlv for tlv in tlvs if tlv.kind == echo.PAD and tlv.value[:1] == _COPY_PAD]
        reply = request._replace(
            flags=0,
            kind=echo.REPLY,
            code=code,
            subcode=min(depth, 255) * (code > Code.TLV_NOT_UNDERSTOOD),
            received=echo.timestamp(context.time_of_day),
            body=b"".join(map(Tlv.encode, more)),
        )
        tos = next((tlv.value[0] for tlv in tlvs if tlv.kind == echo.REPLY_TOS and tlv.value), 0)
        alert = request.reply_mode == echo.BY_UDP_WITH_ALERT
        context.emit(SendReply(source, port, reply.encode(), alert, tos))
        context.messages["echo", "out", "reply"] += 1

    def _judge(
        self, tlvs: list[Tlv], interface: int, label: int | None, nhlfe: Nhlfe | None, depth: int
    ) -> tuple[Code, list[Tlv]]:
        """Raises ValueError."""
        if (stack := next((tlv for tlv in tlvs if tlv.kind == echo.FEC_STACK), None)) is None:
            raise ValueError("no FEC")
        fec = echo.read_fec(stack)
        unknown = [tlv for tlv in tlvs if tlv.kind < _OPTIONAL and tlv.kind not in _UNDERSTOOD]
        if unknown or isinstance(fec, Tlv):
            errored = b"".join(map(Tlv.encode, unknown or [stack]))
            return Code.TLV_NOT_UNDERSTOOD, [Tlv(echo.ERRORED, errored)]
        if label is not None and nhlfe is None:
            return Code.NO_ENTRY_FOR_THE_LABEL, []
        if depth > 1:  # The label is a bypass's, of which the request knows nothing.
            return Code.LABEL_SWITCHED, []
        asked = next((tlv for tlv in tlvs if tlv.kind in (echo.MAPPING, echo.OLD_MAPPING)), None)
        if (
            asked
            and (expected := Mapping.read(asked))
            and not self._agrees(expected, interface, label)
        ):
            return Code.DOWNSTREAM_MAPPING_MISMATCH, []
        if fec is not None and (fault := self._check(fec, label)):
            return fault, []
        if nhlfe is None or isinstance(nhlfe.protection, Selection):
            return Code.EGRESS, []
        if nhlfe.out_label is None or nhlfe.falls_back:
            ends = (
                fec is not None
                and not isinstance(fec, RsvpFec)
                and self._ldp.distribution.ends_here(fec)
            )
            return Code.EGRESS if ends else Code.NO_LABEL_ONWARD, []
        paths = nhlfe.current.paths if asked else ()
        return Code.LABEL_SWITCHED, [
            mapping_of(p, self._rib).tlv(asked.kind) for p in paths if asked
        ]

    def _agrees(self, expected: Mapping, interface: int, label: int | None) -> bool:
        """Whether the router before us sends where it says that it does."""
        if expected.address == _ANY_ROUTER:
            return True
        link = self._rib.interfaces.get(interface)
        own = {each.address for each in link.addresses} if link else set()
        if expected.numbered and expected.address not in (*own, echo.LOOPBACK):
            return False
        real = [each for each in expected.labels if each >= FIRST_LABEL]
        return not expected.labels or real[:1] == ([] if label is None else [label])

    def _check(self, fec: Prefix | RsvpFec, label: int | None) -> Code | None:
        """4.4.1."""
        if isinstance(fec, RsvpFec):
            lsp = self._rsvp.lsps.table.get((Session(*fec[:3]), SenderTemplate(*fec[3:])))
            own = lsp.in_label if lsp else None
        else:
            own = self._ldp.distribution.advertiser.local.get(fec)
        if own is None:
            return Code.NO_MAPPING_FOR_THE_FEC
        return (
            None if label == (own if own >= FIRST_LABEL else None) else Code.LABEL_IS_NOT_THE_FECS
        )
