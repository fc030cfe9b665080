import asyncio
import time
from dataclasses import replace
from ipaddress import ip_address

import pytest

from lsrd.sisap import (
    BROADCAST,
    BackendSettings,
    CapacityChanged,
    Cause,
    QidLost,
    QidSpec,
    QueueCloseRequest,
    QueueModifyRequest,
    QueueOpenRequest,
)
from lsrd_sim import SimBackend

SETTINGS = BackendSettings(interface="sat0", capacity_bps=100, options={"delay": 0})


def request(kind, qid, rate, lease=0):
    spec = QidSpec(rate_bps=rate)
    return kind(qid=qid, ip_queue_label="rsvp", qidspec=spec, destination=BROADCAST, lease_s=lease)


@pytest.fixture
async def sim():
    heard = asyncio.Queue()
    backend = SimBackend(SETTINGS, heard.put_nowait)
    backend.heard = heard
    await backend.start()
    assert heard.get_nowait() == CapacityChanged(capacity_bps=100)
    yield backend
    await backend.stop()


async def opening(sim, *args):
    return (await sim.queue_open(request(QueueOpenRequest, *args))).cause


async def modifying(sim, *args):
    return (await sim.queue_modify(request(QueueModifyRequest, *args))).cause


async def test_admission(sim):
    assert await opening(sim, 1, 60) is Cause.SUCCESS
    assert await opening(sim, 1, 1) is Cause.QID_IN_USE
    assert await opening(sim, 2, 41) is Cause.NO_CAPACITY
    assert await modifying(sim, 2, 1) is Cause.UNKNOWN_QID
    assert await modifying(sim, 1, 101) is Cause.NO_CAPACITY
    assert await opening(sim, 2, 40) is Cause.SUCCESS
    await sim.queue_close(QueueCloseRequest(qid=1))
    assert await modifying(sim, 2, 100) is Cause.SUCCESS
    assert set(sim.books.queues) == {2}


async def test_after_a_fade_queues_can_shrink_but_not_grow(sim):
    await opening(sim, 1, 80)
    await sim.reconfigure(replace(SETTINGS, capacity_bps=50))
    assert sim.heard.get_nowait() == CapacityChanged(capacity_bps=50)
    assert await modifying(sim, 1, 70) is Cause.SUCCESS
    assert await modifying(sim, 1, 71) is Cause.NO_CAPACITY


async def test_a_lease_runs_out_and_hard_state_does_not(sim):
    await opening(sim, 1, 10, 0)
    await opening(sim, 2, 10, 1)
    assert await asyncio.wait_for(sim.heard.get(), 20) == QidLost(qid=2)
    assert (set(sim.books.queues), sim.books.booked_bps) == ({1}, 10)


async def test_allocation_takes_its_delay(sim):
    await sim.reconfigure(replace(SETTINGS, options={"delay": "100ms"}))
    started = time.monotonic()
    await opening(sim, 1, 10)
    assert time.monotonic() - started >= 0.099


async def test_resolution(sim):
    assert str(await sim.resolve(ip_address("198.18.2.2"))) == "02:00:c6:12:02:02"
