"""The Diff-Serv contexts of LDP's LSPs (RFC 3270, section 6).

A FEC has one LSP, and so one context. That is the next hop's if it has given us a label, so that
no TC ever needs rewriting; else it is what the configuration says. None stands for an E-LSP with
the preconfigured mapping, which needs no TLV.
"""

from lsrd.ldp.peer import Downstream, Peer
from lsrd.ldp.settings import LdpDiffserv
from lsrd.mpls.diffserv import Treatments, parse_choice
from lsrd.mpls.labels import IMPLICIT_NULL
from lsrd.wire.address import Prefix, make_prefix, prefix_address, prefix_length
from lsrd.wire.diffserv import PRECONFIGURED, Diffserv, DiffservError, Fault
from lsrd.wire.ldp.codes import LdpError, StatusCode
from lsrd.wire.ldp.message import Message
from lsrd.wire.ldp.tlv import DiffservTlv, RequestId


class Contexts:
    def __init__(self, treatments: Treatments) -> None:
        self._treatments = treatments
        self._configured: dict[Prefix, Diffserv] = {}
        self._lengths: list[int] = []

    def configure(self, tables: tuple[LdpDiffserv, ...]) -> None:
        self._configured = {Prefix(p): parse_choice(t.lsp) for t in tables for p in t.prefixes}
        self._lengths = sorted(set(map(prefix_length, self._configured)), reverse=True)

    def choose(self, fec: Prefix, downstream: Downstream | None) -> Diffserv | None:
        """For the label that we give."""
        if downstream and (given := downstream.peer.context(fec)):
            return given
        if downstream and downstream.peer.received[fec] != IMPLICIT_NULL:
            return None
        for length in self._lengths:
            cover = make_prefix(prefix_address(fec), min(length, prefix_length(fec)))
            if found := self._configured.get(cover):
                return None if found == PRECONFIGURED else found
        return None

    def mapped(self, peer: Peer, fec: Prefix, label: int, message: Message) -> Diffserv | None:
        """That of a Label Mapping. Raises DiffservError if the label must be released."""
        tlv, held = message.find(DiffservTlv), peer.received.get(fec)
        if message.find(RequestId):  # An answer has the context of the Request (6.4.2).
            if tlv:
                raise DiffservError(Fault.UNEXPECTED)
            return peer.context(fec)
        if tlv is None:
            return None
        context = tlv.context()
        second_lsp = (
            held not in (None, label) and fec not in peer.stale and peer.context(fec) != context
        )
        if second_lsp or not self._treatments.has_room(context):
            raise DiffservError(Fault.NO_CONTEXT)
        return context

    def requested(self, message: Message) -> Diffserv | None:
        """That of a Label Request. Raises LdpError for one that we cannot serve."""
        tlv = message.find(DiffservTlv)
        try:
            return tlv.context() if tlv else None
        except DiffservError as error:
            raise LdpError(StatusCode.of_fault(error.fault), f"a Label Request: {error}") from None
