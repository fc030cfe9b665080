"""One QID: bringing what the modem holds into line with what its owner wants.

A queue knows three things: what is `wanted`, what was `granted` to its owner, and whether the
modem `holds` it. Whatever happens (a request, an answer, a timeout, a lease half spent, a modem
restart) changes one of them, and `step` then makes the one call that closes the gap:

    wanted   modem holds   call
    nothing  no            none: the QID is free again
    nothing  yes or maybe  CLOSE
    a spec   no            OPEN
    a spec   maybe         MODIFY, whose answer settles the doubt
    a spec   yes           MODIFY if the spec differs or the lease is half spent

Only one call is under way at a time, so a burst of changes costs one more call, not one each.
"""

import math
from collections.abc import Callable
from enum import Enum, StrEnum, auto
from functools import partial
from typing import Protocol

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.core.units import format_rate
from lsrd.mpls.fib import Egress
from lsrd.sisap.calls import PRIMITIVE_NAMES, Answer, Request
from lsrd.sisap.primitives import (
    BsmId,
    Cause,
    QidSpec,
    QueueCloseRequest,
    QueueModifyRequest,
    QueueOpenRequest,
)
from lsrd.sisap.resolver import Resolver
from lsrd.sisap.settings import SisapSettings
from lsrd.sisap.specs import serves

_DOUBTFUL = (Cause.TIMEOUT, Cause.BACKEND_ERROR, Cause.QID_IN_USE)


class Kind(StrEnum):
    """A queue's traffic. The value is its IP_queue_label, unless it serves one PSC."""

    SIGNALLING = "signalling"
    IP = "ip"
    LDP = "ldp"
    RSVP = "rsvp"
    CLASS = "class"

    @property
    def static(self) -> bool:
        return self in (Kind.SIGNALLING, Kind.IP, Kind.CLASS)

    @property
    def role(self) -> str:
        return self.value if self in (Kind.SIGNALLING, Kind.IP) else "lsp"


class Holds(Enum):
    NO = auto()
    MAYBE = auto()
    YES = auto()


class Owner(Protocol):
    """Who hears what becomes of a reservation. A queue without one retries for ever, as a
    static one does."""

    def queue_answered(self) -> None:
        """The modem has answered: what it `assures` may have changed."""

    def queue_refused(self, cause: Cause) -> None:
        """What was granted before stays, unless the queue is now `released`. It asks again."""

    def queue_preempted(self) -> None: ...


class Host(Protocol):
    """What a queue needs from its port."""

    name: str
    context: Context
    settings: SisapSettings
    resolver: Resolver
    booked_bps: int

    def call(self, request: Request, done: Callable[[Answer], None]) -> None: ...
    def must_wait(self, queue: "Queue") -> bool: ...
    def charge(self, change_bps: int) -> None: ...
    def confirmed(self, queue: "Queue", cause: Cause) -> None: ...
    def forget(self, queue: "Queue") -> None: ...


class Queue:
    __slots__ = (
        "_asked", "_busy", "_expires", "_failures", "_gathered_at", "_overtaken", "_port",
        "_refused", "_renew_at", "_renewing", "_timer", "charged_bps", "dscps", "egress", "granted",
        "holds", "kind", "label", "lease_s", "name", "owner", "qid", "released", "wanted",
    )  # fmt: skip

    def __init__(self, port: Host, qid: int, kind: Kind, name: str, egress: Egress) -> None:
        self._port = port
        self.qid = qid
        self.kind = kind
        self.name = name
        self.egress = egress
        egress.qid = qid
        self.owner: Owner | None = None
        self.label = kind.value
        self.dscps: tuple[int, ...] = ()
        self.charged_bps = 0
        """The most that the modem can be holding for it."""
        self.wanted: QidSpec | None = None
        self.granted: QidSpec | None = None
        self.released = False
        self.holds = Holds.NO
        self.lease_s = 0
        self._busy = False
        self._asked: QidSpec | None = None
        self._overtaken = False  # The modem's state changed while a call was under way.
        self._renew_at = self._expires = math.inf
        self._refused: QidSpec | None = None
        self._renewing = False
        self._gathered_at: float | None = None
        self._failures = 0
        self._timer: Timer | None = None  # Only while it runs, so that no cycle outlives us.

    def assures(self, spec: QidSpec) -> bool:
        """Whether the modem holds that much, and no call under way asks for less."""
        if self.granted is None or self.holds is Holds.NO:
            return False
        return serves(self.granted, spec) and serves(self._asked or self.granted, spec)

    def want(self, spec: QidSpec, within: float = 0) -> None:
        """With `within`, the call waits that long for further changes."""
        if spec != self.wanted and not self.released:
            self.wanted = spec
            if self._gathered_at is None and within:
                self._gathered_at = self._port.context.now + within
            self.step()

    def readdress(self) -> None:
        """Its terminal has a new BSM_ID."""
        if self.holds is not Holds.NO or self._busy:
            self.unsettle(Holds.MAYBE)

    def release(self) -> None:
        """Close the queue for good. Its owner hears no more."""
        self.owner = None
        if not self.released:
            self._give_up()

    def preempt(self) -> None:
        self._tell(lambda owner: owner.queue_preempted())
        self._give_up()

    def unsettle(self, holds: Holds) -> None:
        """The modem has lost this queue, or may have changed it behind our back."""
        self._overtaken = self._busy
        self._set_holds(holds)
        self.step()

    def refuse(self, cause: Cause) -> None:
        """Fail what is wanted without asking the modem."""
        self._failed(self.wanted, cause)

    def step(self) -> None:
        if self._busy:
            return
        if self._timer:
            self._timer.cancel()
            self._timer = None
        port = self._port
        if self.wanted is None:
            if self.holds is Holds.NO:
                port.forget(self)
            elif not port.must_wait(self):
                self._busy = True
                port.call(QueueCloseRequest(qid=self.qid), self._closed)
        elif self._settled():
            self._gathered_at = None
            if self.lease_s:
                self._step_at(self._renew_at)
        elif self._gathered_at is not None and port.context.now < self._gathered_at:
            self._step_at(self._gathered_at)
        elif not port.must_wait(self):
            self._gathered_at = None
            # A change that the modem keeps refusing must not cost the lease.
            self._renewing = self._refused == self.wanted and port.context.now >= self._renew_at
            self._ask(self.granted if self._renewing and self.granted else self.wanted)

    def _settled(self) -> bool:
        same = self.wanted == self.granted and self.lease_s == self._wanted_lease()
        return same and self.holds is Holds.YES and self._port.context.now < self._renew_at

    def _wanted_lease(self) -> int:
        return 0 if self.kind.static else int(self._port.settings.lease)

    def _ask(self, spec: QidSpec) -> None:
        port, egress = self._port, self.egress
        self._busy = True
        if egress.hop.gateway is not None:
            if egress.hop.gateway not in port.resolver.cache:
                port.resolver.resolve(egress.hop.gateway, self._resolved)
                return
            egress.bsm_id = port.resolver.cache[egress.hop.gateway]
        assert egress.bsm_id is not None
        request = (QueueOpenRequest if self.holds is Holds.NO else QueueModifyRequest)(
            qid=self.qid,
            ip_queue_label=self.label,
            dscp=self.dscps[0] if self.dscps else None,
            dscps=self.dscps,
            qidspec=spec,
            destination=egress.bsm_id if isinstance(egress.bsm_id, BsmId) else BsmId(egress.bsm_id),
            lease_s=self._wanted_lease(),
        )
        self._asked, before = spec, self.charged_bps
        self._set_charged(max(before, spec.rate_bps))
        port.call(request, partial(self._confirmed, request, port.context.now, before))

    def _resolved(self, answer: Answer) -> None:
        self._busy = self._overtaken = False
        if isinstance(answer, Cause):
            self._port.context.warn_rarely(
                "sisap", "resolve", f"{self._port.name}: no BSM_ID for {self.name}: {answer}"
            )
            self.refuse(answer)
        else:
            self.step()

    def _confirmed(
        self,
        request: QueueOpenRequest | QueueModifyRequest,
        sent: float,
        charged_before: int,
        cause: Answer,
    ) -> None:
        assert isinstance(cause, Cause)
        overtaken, self._busy, self._overtaken = self._overtaken, False, False
        self._asked = None
        self._log(request, cause)
        self._tell(lambda owner: owner.queue_answered())
        if overtaken:
            # The answer may be from before the loss or from after it.
            self._set_holds(Holds.MAYBE)
            self._set_charged(max(self.charged_bps, request.qidspec.rate_bps))
            self.step()
        elif cause is Cause.SUCCESS:
            self._succeeded(request.qidspec, request.lease_s, sent)
        elif cause is Cause.UNKNOWN_QID and isinstance(request, QueueModifyRequest):
            self.unsettle(Holds.NO)
        else:
            if cause in _DOUBTFUL:
                self._set_holds(Holds.MAYBE)
            else:
                self._set_charged(charged_before)
            if cause is Cause.UNKNOWN_DESTINATION and self.egress.hop.gateway is not None:
                self._port.resolver.doubt(self.egress.hop.gateway)
            self._failed(request.qidspec, cause)
        self._port.confirmed(self, cause)

    def _succeeded(self, spec: QidSpec, lease_s: int, sent: float) -> None:
        self._set_holds(Holds.YES)
        self._set_charged(spec.rate_bps)
        self._failures = 0
        self.lease_s = lease_s
        # The modem started the lease at some time after we asked, so count from the asking.
        lease = lease_s or math.inf
        self._expires = sent + lease
        self._renew_at = sent + lease / 2
        if not self.released:
            self._set_granted(spec)
        self.step()

    def _failed(self, spec: QidSpec | None, cause: Cause) -> None:
        if self.released or (spec != self.wanted and not self._renewing):
            self.step()
            return
        self._refused = self.wanted
        self._tell(lambda owner: owner.queue_refused(cause))
        if self._is_gone(spec) and self.owner and not self.kind.static:
            self._give_up()
        else:  # The owner will want less, or the modem think better of it.
            self._try_later()

    def _closed(self, cause: Answer) -> None:
        assert isinstance(cause, Cause)
        self._busy = False
        self._log(QueueCloseRequest(qid=self.qid), cause)
        if cause in (Cause.SUCCESS, Cause.UNKNOWN_QID) and not self._overtaken:
            self._set_holds(Holds.NO)
            self.step()
        else:
            self._try_later()
        self._overtaken = False

    def _step_at(self, when: float) -> None:
        self._timer = self._timer or Timer(self._port.context, Queue.step, self)
        self._timer.start_at(when)

    def _try_later(self) -> None:
        self._step_at(self._port.context.now + min(0.5 * 2**self._failures, 10))
        self._failures = min(self._failures + 1, 8)

    def _give_up(self) -> None:
        self.wanted, self.released = None, True
        self._set_granted(None)
        self.step()

    def _is_gone(self, refused: QidSpec | None) -> bool:
        """Its lease has run out, or what it had cannot be opened again."""
        if self.granted is None or refused is None:
            return False
        if self._port.context.now >= self._expires:
            return True
        return self.holds is Holds.NO and refused.rate_bps <= self.granted.rate_bps

    def _set_holds(self, holds: Holds) -> None:
        self.holds = holds
        if holds is not Holds.MAYBE:
            self.egress.open = holds is Holds.YES
        if holds is Holds.NO:
            self._set_charged(0)

    def _set_charged(self, rate_bps: int) -> None:
        self._port.charge(rate_bps - self.charged_bps)
        self.charged_bps = rate_bps

    def _set_granted(self, spec: QidSpec | None) -> None:
        self._port.booked_bps -= self.granted.rate_bps if self.granted else 0
        self._port.booked_bps += spec.rate_bps if spec else 0
        self.granted = spec

    def _tell(self, news: Callable[[Owner], None]) -> None:
        self._port.context.soon(lambda: news(self.owner) if self.owner else None)

    def _log(self, request: Request, cause: Cause) -> None:
        context = self._port.context
        text = f"{self._port.name}: {PRIMITIVE_NAMES[type(request)]} QID {self.qid} ({self.name})"
        renewal = False
        if isinstance(request, QueueOpenRequest | QueueModifyRequest):
            text += f" at {format_rate(request.qidspec.rate_bps)}"
            renewal = self.holds is Holds.YES and request.qidspec == self.granted
        if cause is not Cause.SUCCESS:
            context.warn_rarely("sisap", f"{self.kind} {cause}", f"{text}: {cause}")
        elif not renewal:
            context.info("sisap", text, f"qid_{PRIMITIVE_NAMES[type(request)]}")
