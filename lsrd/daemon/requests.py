"""What can be asked on the control socket, and the answers."""

import asyncio
import itertools
from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import aclosing
from typing import Annotated, Literal, TypeVar

import msgspec
from msgspec import Meta, Struct

from lsrd.core.agenda import SLICE
from lsrd.core.units import suggest
from lsrd.daemon.config import ConfigError
from lsrd.daemon.control import RequestError
from lsrd.daemon.driver import Driver
from lsrd.daemon.logs import Logs
from lsrd.daemon.probes import Probes
from lsrd.daemon.router import Router
from lsrd.daemon.settings import LOG_SOURCES, OTHER_SOURCES, Level
from lsrd.daemon.tables import TABLES
from lsrd.daemon.tables.columns import Row
from lsrd.daemon.tables.te import explain_path
from lsrd.daemon.tunnels import RunTimeTunnels, read_tunnel
from lsrd.linux.errors import HostError
from lsrd.wire.address import parse_address

T = TypeVar("T")


class _Request(Struct, tag_field="command", tag=str.lower):
    pass


class Show(_Request):
    table: str


class Reload(_Request):
    pass


class Clear(_Request):
    lsr_id: str | None = None
    soft: bool = False


class Tunnel(_Request):
    action: Literal["add", "change", "remove"]
    tunnel: dict[str, object]


class Path(_Request):
    target: str
    keys: dict[str, object] = {}


class Probe(_Request):
    target: str
    sequence: Annotated[int, Meta(ge=0, lt=2**32)] = 1
    ttl: Annotated[int, Meta(ge=1, le=255)] = 255
    mapping: Annotated[str, Meta(pattern="^([0-9a-f]{2})*$", max_length=1024)] | None = None
    timeout: Annotated[float, Meta(gt=0, le=50)] = 2


class Events(_Request):
    level: Level = "info"
    sources: frozenset[str] = frozenset()


class Log(_Request):
    source: str | None = None
    level: Level | None = None


_Any = Show | Reload | Clear | Tunnel | Path | Probe | Events | Log


class Requests:
    def __init__(
        self,
        router: Router,
        driver: Driver,
        probes: Probes,
        logs: Logs,
        reload: Callable[[], Awaitable[None]],
        reloading: asyncio.Lock,
    ) -> None:
        self._router = router
        self._driver = driver
        self._probes = probes
        self._logs = logs
        self._reload = reload
        self._reloading = reloading

    async def answer(self, request: dict[str, object]) -> AsyncGenerator[list[Row], None]:
        """Batches of rows. Raises RequestError."""
        try:
            match msgspec.convert(request, _Any):
                case Show(name):
                    if name not in TABLES:
                        raise RequestError(f'unknown table "{name}"; {suggest(name, TABLES)}')
                    rows = TABLES[name](self._router)
                    while batch := self._in_turn(lambda: list(itertools.islice(rows, SLICE))):
                        yield batch
                        await asyncio.sleep(0)
                case Reload():
                    await self._reload()
                case Clear() as asked:
                    self._in_turn(lambda: self._clear(asked))
                case Tunnel() as edit:
                    async with self._reloading:
                        self._in_turn(lambda: self._edit_tunnel(edit))
                case Path() as query:
                    yield self._in_turn(lambda: self._path(query))
                case Probe(target, sequence, ttl, mapping, timeout):
                    expected = None if mapping is None else bytes.fromhex(mapping)
                    yield [await self._probes.probe(target, sequence, ttl, expected, timeout)]
                case Events(level, sources):
                    for source in sources:
                        _require_source(source, (*LOG_SOURCES, *OTHER_SOURCES))
                    async with aclosing(self._logs.follow(level, sources)) as batches:
                        async for batch in batches:
                            yield batch
                case Log(chosen, wanted):
                    if chosen is not None:
                        _require_source(chosen, LOG_SOURCES)
                    if wanted:
                        self._logs.set_level(chosen, wanted)
                    yield [
                        {"source": name, "level": own} for name, own in self._logs.levels.items()
                    ]
        except msgspec.ValidationError as error:
            raise RequestError(f"cannot understand the request: {error}") from None
        except (ConfigError, HostError, ValueError) as error:
            raise RequestError(str(error)) from None

    def _in_turn(self, action: Callable[[], T]) -> T:
        outcome: list[T] = []
        refusal = "internal error; see the daemon's log"
        with self._driver.turn():
            try:
                outcome.append(action())
            except (RequestError, ConfigError) as error:
                refusal = str(error)
        if not outcome:
            raise RequestError(refusal)
        return outcome[0]

    def _edit_tunnel(self, edit: Tunnel) -> None:
        if not self._router.running:
            raise RequestError("lsrd is stopping")
        tunnels = RunTimeTunnels(self._router)
        if edit.action == "remove":
            tunnels.remove(edit.tunnel.get("name"))
        else:
            (tunnels.add if edit.action == "add" else tunnels.change)(edit.tunnel)

    def _path(self, query: Path) -> list[Row]:
        if tunnel := self._router.rsvp.tunnels.get(query.target):
            settings = RunTimeTunnels(self._router).changed(query.keys | {"name": query.target})
            return explain_path(self._router, settings, tunnel.legs[0].session)
        settings = read_tunnel({"name": "path", "to": query.target} | query.keys)
        return explain_path(self._router, settings, None)

    def _clear(self, asked: Clear) -> None:
        try:
            lsr_id = None if asked.lsr_id is None else parse_address(asked.lsr_id)
        except ValueError as error:
            raise RequestError(str(error)) from None
        if lsr_id is not None and lsr_id not in self._router.ldp.neighbors:
            hint = "`lsrd show neighbors` lists them"
            raise RequestError(f"{asked.lsr_id} is not an LDP neighbour; {hint}")
        self._router.ldp.clear(lsr_id, asked.soft)


def _require_source(source: str, known: tuple[str, ...]) -> None:
    if source not in known:
        raise RequestError(f'unknown source "{source}"; {suggest(source, known)}')
