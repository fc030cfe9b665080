"""What lsrd relies on in a backend, as pytest tests. Subclass `BackendSuite` to run them on yours.

They open and close queues with QIDs from 1 to 40, and reserve all of the capacity for a moment.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, replace
from ipaddress import IPv4Address, IPv6Address
from typing import TypeVar

import pytest

from lsrd.sisap import (
    BROADCAST,
    Backend,
    BackendSettings,
    BsmId,
    CapacityChanged,
    Cause,
    Counters,
    Indication,
    QidLost,
    QidSpec,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
    UnitdataRequest,
)

__all__ = ["BackendSuite", "Rig"]

T = TypeVar("T")


@dataclass(frozen=True, kw_only=True)
class Rig:
    """A backend, and a modem for it that nothing else is using."""

    backend: type[Backend]
    settings: BackendSettings
    neighbor: IPv4Address | IPv6Address
    """The address of a terminal that the modem can reach."""
    patience: float = 10
    """How many seconds an answer may take."""


class _Run:
    """A started backend, driven as lsrd drives it."""

    def __init__(self, rig: Rig, runner: asyncio.Runner) -> None:
        self.rig = rig
        self._runner = runner
        self.heard: list[object] = []
        self.backend = rig.backend(rig.settings, self.heard.append)

    def do(self, call: Callable[[], Awaitable[T]]) -> T:
        async def bounded() -> T:
            async with asyncio.timeout(self.rig.patience):
                return await call()

        return self._runner.run(bounded())

    def start(self) -> None:
        self.do(self.backend.start)
        self.capacity_bps = self.wait_for(CapacityChanged).capacity_bps
        assert self.capacity_bps >= 1000, "the suite needs a modem with some capacity"

    def wait_for(self, kind: type[T], within: float = 0) -> T:
        deadline = time.monotonic() + self.rig.patience + within
        while not (found := [each for each in self.heard if isinstance(each, kind)]):
            assert time.monotonic() < deadline, f"the backend did not indicate {kind.__name__}"
            self.pause(0.02)
        return found[-1]

    def pause(self, seconds: float) -> None:
        self._runner.run(asyncio.sleep(seconds))

    async def transmit(self, unit: UnitdataRequest) -> None:
        self.backend.unitdata(unit)

    def open(self, qid: int, share: float = 0, lease: int = 0) -> Cause:
        """`share` is of the capacity."""
        return self.send(_request(QueueOpenRequest, qid, int(share * self.capacity_bps), lease))

    def modify(self, qid: int, share: float = 0, lease: int = 0) -> Cause:
        return self.send(_request(QueueModifyRequest, qid, int(share * self.capacity_bps), lease))

    def close(self, qid: int) -> Cause:
        return self.send(QueueCloseRequest(qid=qid))

    def send(self, request: QueueOpenRequest | QueueModifyRequest | QueueCloseRequest) -> Cause:
        match request:
            case QueueOpenRequest():
                confirm = self.do(lambda: self.backend.queue_open(request))
            case QueueModifyRequest():
                confirm = self.do(lambda: self.backend.queue_modify(request))
            case QueueCloseRequest():
                confirm = self.do(lambda: self.backend.queue_close(request))
        assert isinstance(confirm, QueueConfirm), f"{confirm!r} is not a QueueConfirm"
        return Cause(confirm.cause)


R = TypeVar("R", QueueOpenRequest, QueueModifyRequest)


def _request(kind: type[R], qid: int, rate_bps: int = 0, lease: int = 0) -> R:
    spec = QidSpec(rate_bps=rate_bps)
    return kind(qid=qid, ip_queue_label="rsvp", qidspec=spec, destination=BROADCAST, lease_s=lease)


class BackendSuite:
    """Name the subclass `Test...`, and give it a fixture `rig` that returns a `Rig`."""

    @pytest.fixture
    def run(self, rig: Rig) -> Iterator[_Run]:
        rig.backend.check(rig.settings.options)
        with asyncio.Runner() as runner:
            run = _Run(rig, runner)
            try:
                run.start()
                yield run
            finally:
                run.do(run.backend.stop)
        strange = [each for each in run.heard if not isinstance(each, Indication)]
        assert not strange, f"these are not indications: {strange}"

    def test_an_unknown_option_is_refused_by_name(self, rig: Rig) -> None:
        with pytest.raises(ValueError, match=r"^no_such_option: "):
            rig.backend.check({**rig.settings.options, "no_such_option": 1})

    def test_a_queue_opens_changes_and_closes(self, run: _Run) -> None:
        causes = [run.open(1, 0.1), run.modify(1, 0.2), run.modify(1, 0.1), run.close(1)]
        assert causes == [Cause.SUCCESS] * 4, causes
        assert run.open(1, 0.1) is Cause.SUCCESS, "a closed QID must be free for reuse"

    def test_a_qid_that_is_open_is_in_use(self, run: _Run) -> None:
        run.open(1)
        assert run.open(1) is Cause.QID_IN_USE, "lsrd learns from this that a lost OPEN worked"

    def test_a_qid_that_is_not_open_is_unknown(self, run: _Run) -> None:
        causes = [run.modify(1), run.close(1)]
        assert causes == [Cause.UNKNOWN_QID] * 2, f"lsrd settles its doubts by this: {causes}"

    def test_no_more_than_the_capacity_is_granted(self, run: _Run) -> None:
        assert run.open(1, 0.6) is Cause.SUCCESS
        assert run.open(2, 0.6) is Cause.NO_CAPACITY, "the modem overbooked"
        assert run.close(2) is Cause.UNKNOWN_QID, "a refused OPEN left a queue"
        assert run.open(3) is Cause.SUCCESS, "best effort needs no capacity"
        run.close(1)
        assert run.open(2, 1) is Cause.SUCCESS, "CLOSE must free what the queue had"

    def test_a_refused_modify_changes_nothing(self, run: _Run) -> None:
        run.open(1, 0.5)
        assert run.modify(1, 1.5) is Cause.NO_CAPACITY
        assert run.open(2, 0.6) is Cause.NO_CAPACITY, "the old reservation was given up"
        assert run.open(2, 0.4) is Cause.SUCCESS, "the refused rate was booked"

    def test_every_kind_of_queue_that_lsrd_opens(self, run: _Run) -> None:
        rate = run.capacity_bps // 10
        destination = run.do(lambda: run.backend.resolve(run.rig.neighbor))
        assert isinstance(destination, int), f"{run.rig.neighbor} resolved to {destination!r}"
        bucket = QidSpec(rate_bps=rate, token_rate_bps=rate, bucket_octets=3000)
        flow = replace(
            bucket, peak_rate_bps=2 * rate, min_policed_octets=20, max_packet_octets=1500
        )
        kinds: list[tuple[str, QidSpec, tuple[int, ...]]] = [
            ("signalling", QidSpec(rate_bps=rate, slack_s=0.1), (10,)),
            ("ip", QidSpec(), ()),
            ("ef", replace(bucket, slack_s=0.05), (46,)),
            ("af4", QidSpec(rate_bps=rate), (34, 36, 38)),
            ("ldp", QidSpec(), ()),
            ("rsvp", flow, ()),
            ("rsvp", replace(flow, slack_s=0.1, peak_rate_bps=None), ()),
        ]
        for qid, (label, spec, dscps) in enumerate(kinds, 1):
            static = label not in ("ldp", "rsvp")
            request = QueueOpenRequest(
                qid=qid,
                ip_queue_label=label,
                dscp=dscps[0] if dscps else None,
                dscps=dscps,
                qidspec=spec,
                destination=BROADCAST if static else BsmId(destination),
                lease_s=0 if static else 120,
            )
            assert run.send(request) is Cause.SUCCESS, f"refused: {request}"
        for qid in range(len(kinds), 0, -1):
            assert run.close(qid) is Cause.SUCCESS, f"QID {qid} did not close"

    def test_calls_for_different_qids_may_overlap(self, run: _Run) -> None:
        requests = [_request(QueueOpenRequest, qid, run.capacity_bps // 20) for qid in range(1, 41)]
        confirms = run.do(lambda: asyncio.gather(*map(run.backend.queue_open, requests)))
        causes = sorted(confirm.cause for confirm in confirms)
        assert causes == [Cause.NO_CAPACITY] * 20 + [Cause.SUCCESS] * 20, causes

    def test_a_call_that_is_cancelled_keeps_its_place(self, run: _Run) -> None:
        async def give_up() -> None:
            call = asyncio.ensure_future(run.backend.queue_open(_request(QueueOpenRequest, 1)))
            await asyncio.sleep(0)
            call.cancel()

        run.do(give_up)
        assert run.close(1) in (Cause.SUCCESS, Cause.UNKNOWN_QID)
        assert run.modify(1) is Cause.UNKNOWN_QID, "the OPEN overtook the CLOSE after it"

    def test_a_lease_runs_out_unless_it_is_renewed_or_zero(self, run: _Run) -> None:
        run.open(1, 0.1, lease=0)
        run.open(2, 0.1, lease=1 + int(run.rig.patience))
        run.modify(2, 0.1, lease=3600)
        run.open(3, 0.1, lease=3600)
        run.modify(3, 0.1, lease=1)
        assert run.wait_for(QidLost, within=1) == QidLost(qid=3)
        causes = [run.close(qid) for qid in (1, 2, 3)]
        assert causes == [Cause.SUCCESS, Cause.SUCCESS, Cause.UNKNOWN_QID], causes

    def test_counters_never_fall(self, run: _Run) -> None:
        run.open(1, 0.1)
        before = run.do(run.backend.counters)
        if run.backend.carries_packets:
            source = run.rig.settings.link_address or BsmId(0)
            unit = UnitdataRequest(
                destination=BROADCAST, source=source, qid=1, sdu_type=0x8847, sdu=bytes(100)
            )
            run.do(lambda: run.transmit(unit))
        run.modify(1, 0.2)
        after = run.do(run.backend.counters)
        assert isinstance(before, Counters) and isinstance(after, Counters)
        assert after.qids.keys() <= {1}, "there are counters of queues that are not open"
        if 1 in before.qids:
            sent = after.qids[1].sent_octets - before.qids[1].sent_octets
            assert sent >= (100 if run.backend.carries_packets else 0), f"it counted {sent} octets"

    def test_unchanged_settings_disturb_no_queue(self, run: _Run) -> None:
        run.open(1, 0.1)
        run.do(lambda: run.backend.reconfigure(run.rig.settings))
        assert run.modify(1, 0.2) is Cause.SUCCESS

    def test_a_new_start_closes_what_an_earlier_one_left(self, run: _Run) -> None:
        run.open(1, 1)
        run.do(run.backend.stop)
        run.heard.clear()
        run.backend = run.rig.backend(run.rig.settings, run.backend.indicate)
        run.start()
        assert run.open(1, 1) is Cause.SUCCESS
