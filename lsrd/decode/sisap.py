"""The primitives of the external SI-SAP in words. Their tags are not checked."""

import re
import struct
from collections.abc import Iterator
from dataclasses import asdict

from lsrd.core.units import format_dscp, format_rate
from lsrd.decode.found import Found, octets
from lsrd.sisap import UnitdataIndication, UnitdataRequest
from lsrd_remote import frames
from lsrd_remote.frames import HEADER, LONGEST_BODY, TAG_SIZE, Frame, Kind, ProtocolError

GREETING = Frame(Kind.HELLO, bytes(frames.NONCE_SIZE)).encode()[: HEADER.size]
"""Each end starts with these octets, whatever the port."""

_KINDS = re.escape(bytes(Kind))
_FRAME_START = re.compile(rb"\x01[%s]\0[\0-\x06].{4}\0[\0-\x20].." % _KINDS, re.DOTALL)
_NAMES = {int(kind): kind.name.lower() for kind in Kind}


class SisapReader:
    def __init__(self, requests: dict[int, int]) -> None:
        """Both directions share `requests`, as a CONFIRM does not say what it confirms."""
        self._requests = requests
        self._buffer = bytearray()
        self._lost = False

    def feed(self, data: bytes) -> Iterator[Found]:
        buffer = self._buffer
        buffer += data
        while (not self._lost or self._find_start()) and len(buffer) >= HEADER.size:
            try:
                end = HEADER.size + frames.body_length(bytes(buffer[: HEADER.size]), LONGEST_BODY)
            except ProtocolError as error:
                self._lost = True
                del buffer[:1]
                yield Found("sisap", 0, "unknown", damage=f"no frame starts here: {error}")
                continue
            tagged_end = end + TAG_SIZE * (buffer[1] != Kind.HELLO)
            if len(buffer) < tagged_end:
                return
            frame = Frame.decode(bytes(buffer[:end]))
            del buffer[:tagged_end]
            yield self._explain(frame)

    def interrupt(self, why: str) -> Iterator[Found]:
        kind, cut = int.from_bytes(self._buffer[1:2]), self._buffer and not self._lost
        self._lost = True
        if cut:
            yield Found("sisap", kind, _NAMES.get(kind, "unknown"), damage=why)
        self._buffer.clear()

    def _find_start(self) -> bool:
        found = _FRAME_START.search(self._buffer)
        del self._buffer[: found.start() if found else -HEADER.size]
        self._lost = found is None
        return not self._lost

    def _explain(self, frame: Frame) -> Found:
        found = Found("sisap", frame.kind, _NAMES.get(frame.kind, "unknown"))
        if frame.transaction:
            found.contents.append(("transaction", str(frame.transaction)))
        try:
            if frame.kind == Kind.CONFIRM:
                found.contents += _confirm(frame, self._requests.pop(frame.transaction, 0))
            elif frame.kind in (Kind.UNITDATA_REQ, Kind.UNITDATA_IND):
                is_request = frame.kind == Kind.UNITDATA_REQ
                unit = (frames.decode_request if is_request else frames.decode_indication)(
                    frame.body
                )
                found.contents += _unitdata(unit)
                found.carried = unit.sdu_type, unit.sdu
            else:
                self._requests[frame.transaction] = frame.kind if frame.transaction else 0
                found.contents += _other(frame)
        except (ValueError, struct.error):
            found.damage = f"a body of {len(frame.body)} octets does not fit its type"
        return found


def _unitdata(unit: UnitdataRequest | UnitdataIndication) -> Iterator[tuple[str, str]]:
    yield "destination", str(unit.destination)
    yield "source", str(unit.source)
    if isinstance(unit, UnitdataRequest):
        yield "qid", str(unit.qid)
    yield "sdu", f"type {unit.sdu_type:#06x}, {len(unit.sdu)} octets"


def _other(frame: Frame) -> Iterator[tuple[str, str]]:
    match frame.kind:
        case Kind.QUEUE_OPEN | Kind.QUEUE_MODIFY:
            request = frames.decode_queue(frame)
            yield "qid", str(request.qid)
            yield "ip_queue_label", request.ip_queue_label
            yield "destination", str(request.destination)
            yield "lease", f"{request.lease_s} s" if request.lease_s else "none (hard state)"
            if request.dscps:
                yield "dscps", " ".join(map(format_dscp, request.dscps))
            given = ((k, v) for k, v in asdict(request.qidspec).items() if v is not None)
            yield "qidspec", ", ".join(_parameter(key, value) for key, value in given)
        case Kind.QUEUE_CLOSE | Kind.QID_LOST:
            yield "qids", _qids(frame.body)
        case Kind.LOGON:
            yield "bsm_id", str(frames.decode_bsm_id(frame.body[:6]))
            yield "qids", _qids(frame.body[8:])
        case Kind.ADDRESSES | Kind.RESOLVE | Kind.ADDRESS_CHANGED:
            yield "addresses", " ".join(map(str, frames.decode_addresses(frame.body)))
        case Kind.CAPACITY:
            yield "capacity", format_rate(*struct.unpack("!Q", frame.body))
        case Kind.COMMAND:
            yield "text", frame.body.decode(errors="backslashreplace")
        case _ if frame.body:
            yield "body", octets(frame.body)


def _confirm(frame: Frame, request: int) -> Iterator[tuple[str, str]]:
    yield "cause", str(frame.cause)
    if request:
        yield "answers", _NAMES.get(request, "unknown")
    if not frame.body:
        return
    if frame.cause != "success" or not frame.transaction or request == Kind.COMMAND:
        yield "text", frame.body.decode(errors="backslashreplace")
    elif request == Kind.LOGON:
        yield "qids", _qids(frame.body)
    elif request == Kind.RESOLVE:
        yield "bsm_id", str(frames.decode_bsm_id(frame.body))
    elif request == Kind.COUNTERS:
        for qid, own in frames.decode_counters(frame.body).qids.items():
            yield "counters", f"QID {qid}: {own.sent_octets} sent, {own.queued_octets} queued"
    else:
        yield "body", octets(frame.body)


def _qids(body: bytes) -> str:
    return " ".join(map(str, frames.decode_qids(body))) or "none"


def _parameter(key: str, value: float) -> str:
    name, _, unit = key.rpartition("_")
    amount = format_rate(int(value)) if unit == "bps" else f"{value:g} {unit}"
    return f"{name.replace('_', ' ')} {amount}"
