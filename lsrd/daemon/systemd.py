"""Telling a service manager how we are (sd_notify(3)). Without one, this does nothing."""

import asyncio
import os
import socket
from contextlib import suppress


def notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
        with suppress(OSError), socket.socket(socket.AF_UNIX, kind) as sock:
            sock.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


async def feed_watchdog() -> None:
    """From the event loop, so that one that hangs is noticed."""
    period, own = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    while period.isdecimal() and int(period) and os.environ.get("WATCHDOG_PID", own) == own:
        notify("WATCHDOG=1")
        await asyncio.sleep(int(period) / 3e6)
