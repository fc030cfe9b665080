"""Keeping the TE database equal to that of an FRR's ospfd, by asking on its vty socket."""

import asyncio
import logging
from contextlib import closing
from pathlib import Path

from lsrd.daemon.driver import Driver
from lsrd.daemon.router import Router
from lsrd.te import ospf

log = logging.getLogger("lsrd.te")

_END = b"\0\0\0"  # and then a status
_LONGEST_ANSWER = 32 << 20
_PATIENCE = 10.0
_IDLE_PERIOD = 0.5


async def follow_ospf(router: Router, driver: Driver) -> None:
    """While ospfd does not answer, what it last said stands."""
    trouble = ""
    while True:
        if (folder := router.config.te.frr) is None:
            await asyncio.sleep(_IDLE_PERIOD)
            continue
        path = Path(folder) / "ospfd.vty"
        try:
            links = await asyncio.to_thread(ospf.read_links, await _ask(path))
            if router.config.te.frr == folder:
                with driver.turn():
                    router.rsvp.te.database.replace("frr", links)
            trouble = ""
        except (OSError, EOFError, ValueError, asyncio.LimitOverrunError) as error:
            cause = error.strerror if isinstance(error, OSError) else str(error)
            if trouble != (trouble := cause or "it does not answer"):
                log.warning("cannot read the TE database from %s: %s", path, trouble)
        await asyncio.sleep(router.config.te.poll)


async def _ask(path: Path) -> bytes:
    async with asyncio.timeout(_PATIENCE):
        reader, writer = await asyncio.open_unix_connection(str(path), limit=_LONGEST_ANSWER)
        with closing(writer):
            writer.write(ospf.COMMAND.encode() + b"\0")
            return (await reader.readuntil(_END)).removesuffix(_END)
