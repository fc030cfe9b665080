import asyncio
import time
from random import Random

from lsrd.core.agenda import Timer
from lsrd.core.context import Context
from lsrd.daemon.driver import Driver


async def test_a_bug_in_one_event_spoils_no_other():
    context, done = Context(time.monotonic(), Random(0)), asyncio.Event()
    driver = Driver(context, lambda effect: 1 / 0 if effect.text == "bad" else done.set())
    with driver.turn():
        Timer(context, lambda: 1 / 0).start(0)
        Timer(context, context.info, "test", "good").start(0.01)
        context.soon(lambda: 1 / 0)
        context.info("test", "bad")
        raise KeyError
    await asyncio.wait_for(done.wait(), 20)
    assert driver.faults == 4
