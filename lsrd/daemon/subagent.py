"""Serving the MIBs to snmpd, read-only, as an AgentX subagent (RFC 2741)."""

import asyncio
import itertools
import logging
import time
from contextlib import closing

from lsrd.daemon.mib_rows import RowReader
from lsrd.daemon.router import Router
from lsrd.forwarding.model import Count
from lsrd.snmp.mibs import FTN, IF_ENTRY, LAST_IF_COLUMN, LSR, build_view
from lsrd.snmp.rows import Connection
from lsrd.snmp.view import View
from lsrd.wire import agentx
from lsrd.wire.agentx import Error, Header, Kind

log = logging.getLogger("lsrd.snmp")

Endpoint = str | tuple[str, int]

_PATIENCE = 30  # snmpd's with us, and ours with it
_PERIOD = 2.0  # between attempts to connect, and between looks for new peers
_SHORTEST_AGE, _AGE_FACTOR = 1.0, 20  # A view is kept for so many times as long as it took to make.


class Subagent:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._reader = RowReader(router)
        self._endpoint: Endpoint | None = None
        self._task: asyncio.Task[None] | None = None
        self._view: View | None = None
        self._stale_at = 0.0
        self._packets = itertools.count(1)
        self._answered = asyncio.Event()
        self._trouble: str | None = None

    def move_to(self, endpoint: Endpoint | None) -> None:
        if endpoint != self._endpoint:
            if self._task:
                self._task.cancel()
            self._endpoint, self._view = endpoint, None
            self._task = asyncio.create_task(self._keep_serving(endpoint)) if endpoint else None

    async def _keep_serving(self, endpoint: Endpoint) -> None:
        while True:
            try:
                await self._serve(endpoint)
            except EOFError:
                self._complain("snmpd closed the connection")
            except (OSError, ValueError) as error:
                cause = getattr(error, "strerror", None) or str(error) or "no answer"
                self._complain(f"no session with {endpoint}: {cause}; snmpd needs `master agentx`")
            except Exception:
                log.exception("internal error; lsrd carries on, but please report this")
            await asyncio.sleep(_PERIOD)

    async def _serve(self, endpoint: Endpoint) -> None:
        if isinstance(endpoint, str):
            reader, writer = await asyncio.open_unix_connection(endpoint)
        else:
            reader, writer = await asyncio.open_connection(*endpoint)
        with closing(writer):
            self._send(writer, Header(Kind.OPEN), agentx.open_payload(_PATIENCE, "lsrd"))
            async with asyncio.timeout(_PATIENCE):
                opened, payload = await _read(reader)
            if opened.kind != Kind.RESPONSE or agentx.read_error(opened, payload):
                raise ValueError("it refused the Open")
            log.info("serving the MIBs through %s", endpoint)
            self._trouble = None
            registering = asyncio.create_task(self._register(writer, opened.session))
            try:
                while True:
                    await self._answer(writer, *await _read(reader))
                    await writer.drain()
                    await asyncio.sleep(0)
            finally:
                registering.cancel()

    async def _register(self, writer: asyncio.StreamWriter, session: int) -> None:
        """The MIBs, and then each peer's row of snmpd's own ifTable as it comes and goes."""
        for subtree in (LSR, FTN):
            self._send(
                writer, Header(Kind.REGISTER, session=session), agentx.region_payload(subtree)
            )
        known: set[int] = set()
        while True:
            self._reader.find_peers()
            wanted = set(self._reader.peers.table.values())
            for index in sorted(known ^ wanted):
                row = agentx.region_payload(
                    (*IF_ENTRY, 1, index), len(IF_ENTRY) + 1, LAST_IF_COLUMN
                )
                kind = Kind.UNREGISTER if index in known else Kind.REGISTER
                started = time.monotonic()
                self._answered.clear()
                self._send(writer, Header(kind, session=session), row)
                await self._answered.wait()
                await asyncio.sleep(time.monotonic() - started)  # snmpd is slow at these.
            known = wanted
            if time.monotonic() > self._stale_at:
                self._view = None
            await asyncio.sleep(_PERIOD)

    async def _answer(self, writer: asyncio.StreamWriter, header: Header, payload: bytes) -> None:
        if header.kind == Kind.CLOSE:
            raise EOFError
        if header.kind == Kind.RESPONSE and (code := agentx.read_error(header, payload)):
            self._complain(
                f"snmpd refused a registration with error {code}; is another lsrd on it?"
            )
        if header.kind == Kind.RESPONSE:
            self._answered.set()
        if header.kind in (Kind.RESPONSE, Kind.CLEANUP_SET):
            return
        found, error = [], Error.NOT_WRITABLE if header.kind == Kind.TEST_SET else Error.GENERAL
        if header.kind in (Kind.GET, Kind.GET_NEXT, Kind.GET_BULK):
            search, view = agentx.read_search(header, payload), await self._current_view()
            exact = header.kind == Kind.GET
            found = [view.get(each.start) for each in search.ranges] if exact else view.walk(search)
            error = Error.NONE
        if not writer.is_closing():
            response = header._replace(kind=Kind.RESPONSE)
            writer.write(response.wrap(agentx.response_payload(found, error)))

    async def _current_view(self) -> View:
        started = time.monotonic()
        if self._view and started < self._stale_at:
            return self._view
        self._view = None
        view = self._view = build_view(await self._reader.read(), self._count)
        now = time.monotonic()
        self._stale_at = now + max(_SHORTEST_AGE, _AGE_FACTOR * (now - started))
        return view

    def _count(self, row: Connection) -> Count:
        tables = self._router.installed
        return tables.count_label(row.terminal, row.in_label or 0) if tables else Count()

    def _send(self, writer: asyncio.StreamWriter, header: Header, payload: bytes) -> None:
        if not writer.is_closing():
            writer.write(header._replace(packet=next(self._packets) % 2**32).wrap(payload))

    def _complain(self, text: str) -> None:
        if text != self._trouble:
            log.warning("%s", text)
        self._trouble = text


async def _read(reader: asyncio.StreamReader) -> tuple[Header, bytes]:
    header = Header.decode(await reader.readexactly(agentx.HEADER_SIZE))
    return header, await reader.readexactly(header.length)
