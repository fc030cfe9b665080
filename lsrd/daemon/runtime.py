"""Setting the interpreter up for a process that is large, and must answer promptly."""

import asyncio
import ctypes
import gc
import resource
import sys
import time
from contextlib import suppress

_M_MMAP_THRESHOLD = -3
_SMALL_GROWTH = 100_000  # blocks beyond those at the start: up to 70 ms, if all are garbage
_HUGE_GROWTH = 4_000_000  # blocks since the last collection: some 300 MiB
_LARGE_HEAP_PERIOD = 3600.0


def tune_runtime() -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # Left alone, glibc raises this threshold, and then keeps each large dict that was outgrown.
    with suppress(AttributeError):  # Another C library.
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 512 << 10)
    # A collection stops the loop while it visits each object, so spare it the modules.
    gc.freeze()
    gc.set_threshold(10_000, 2, 1 << 30)  # Full collections are `collect_garbage`'s.
    # While another thread computes, each system call of the loop's costs it this long.
    sys.setswitchinterval(0.0002)


async def collect_garbage() -> None:
    """Collect cycles once the heap has grown by a quarter; a large heap, seldom.

    What a router has for each LSP or FEC is freed without this. Old sessions and tunnels are not.
    """
    least, last = sys.getallocatedblocks(), time.monotonic()
    small = least + _SMALL_GROWTH
    while True:
        await asyncio.sleep(5)
        blocks = sys.getallocatedblocks()
        least = min(least, blocks)
        rested = time.monotonic() > last + _LARGE_HEAP_PERIOD
        if blocks > 1.25 * least and (blocks < small or rested or blocks > least + _HUGE_GROWTH):
            gc.collect()
            least, last = sys.getallocatedblocks(), time.monotonic()
