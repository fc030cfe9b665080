"""Log lines: to standard error at a level for each source, and to whoever follows the events."""

import asyncio
import logging
import sys
from collections import deque
from collections.abc import AsyncGenerator, Callable, Collection
from dataclasses import dataclass, field

from msgspec.structs import asdict, replace

from lsrd.core.text import printable
from lsrd.daemon.settings import LOG_SOURCES, Level, LogSettings

_MOST_UNREAD = 10_000
_HEARTBEAT = 5.0  # Only a write shows that a follower has left.


class _Formatter(logging.Formatter):
    default_msec_format = "%s.%03d"

    def format(self, record: logging.LogRecord) -> str:
        text = printable(record.getMessage())
        lines = [
            f"{self.formatTime(record)} {record.levelname.lower():7} {_source(record)}: {text}"
        ]
        if record.exc_info:
            trace = self.formatException(record.exc_info)
            lines += [f"    {printable(line)}" for line in trace.split("\n")]
        return "\n".join(lines)


def start_logging() -> logging.Handler:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    logging.getLogger().addHandler(handler)
    return handler


def log_stray_error(_: object, report: dict[str, object]) -> None:
    """An event loop's exception handler."""
    if "was destroyed" not in str(report["message"]):
        logging.getLogger("lsrd.daemon").error("%s: %r", report["message"], report.get("exception"))


@dataclass(eq=False)
class _Follower:
    level: int
    sources: Collection[str]
    unread: deque[logging.LogRecord] = field(default_factory=deque)
    missed: int = 0
    news: asyncio.Event = field(default_factory=asyncio.Event)

    def wants(self, source: str) -> bool:
        return not self.sources or source in self.sources


class Logs(logging.Handler):
    """A logger is set to the most that anyone wants of it, and each reader then filters."""

    def __init__(self, on_verbose: Callable[[set[str]], None]) -> None:
        super().__init__()
        self._on_verbose = on_verbose
        self._loop = asyncio.get_running_loop()
        self._followers: tuple[_Follower, ...] = ()
        self._settings = LogSettings()
        start_logging().addFilter(lambda record: record.levelno >= self._level(_source(record)))
        logging.getLogger().addHandler(self)

    @property
    def levels(self) -> dict[str, Level]:
        given, general = asdict(self._settings), self._settings.level
        return {name: given[name] or general for name in LOG_SOURCES} | {"others": general}

    def configure(self, settings: LogSettings) -> None:
        self._settings = settings
        self._review()

    def set_level(self, source: str | None, level: Level) -> None:
        """Of one source, or of all."""
        self.configure(replace(self._settings, **{source: level}) if source else LogSettings(level))

    async def follow(
        self, level: Level, sources: Collection[str]
    ) -> AsyncGenerator[list[dict[str, object]], None]:
        """Batches of events, without end. One that falls behind is told how many it has missed."""
        follower = _Follower(_number(level), sources)
        self._followers += (follower,)
        self._review()
        try:
            yield [_row(_notice(logging.INFO, "following", "following the events"))]
            while True:
                timer = self._loop.call_later(_HEARTBEAT, follower.news.set)
                await follower.news.wait()
                timer.cancel()
                follower.news.clear()
                batch = [follower.unread.popleft() for _ in range(len(follower.unread))]
                if missed := follower.missed:
                    follower.missed = 0
                    batch.append(_notice(logging.WARNING, "missed", f"{missed} events were missed"))
                yield list(map(_row, batch))
        finally:
            self._followers = tuple(each for each in self._followers if each is not follower)
            self._review()

    def emit(self, record: logging.LogRecord) -> None:
        """A backend's thread may call this."""
        for follower in self._followers:
            if record.levelno < follower.level or not follower.wants(_source(record)):
                continue
            if len(follower.unread) >= _MOST_UNREAD:
                follower.missed += 1
                continue
            follower.unread.append(record)
            if len(follower.unread) == 1:
                self._loop.call_soon_threadsafe(follower.news.set)

    def _level(self, source: str) -> int:
        own = getattr(self._settings, source) if source in LOG_SOURCES else None
        return _number(own or self._settings.level)

    def _review(self) -> None:
        def least(source: str) -> int:
            return min(
                [self._level(source), *(f.level for f in self._followers if f.wants(source))]
            )

        logging.getLogger().setLevel(self._level(""))
        logging.getLogger("lsrd").setLevel(
            min([self._level(""), *(f.level for f in self._followers)])
        )
        for source in LOG_SOURCES:
            logging.getLogger(f"lsrd.{source}").setLevel(least(source))
        self._on_verbose({source for source in LOG_SOURCES if least(source) <= logging.DEBUG})


def _number(level: Level) -> int:
    return logging.getLevelNamesMapping()[level.upper()]


def _source(record: logging.LogRecord) -> str:
    return record.name.removeprefix("lsrd.")


def _notice(level: int, event: str, text: str) -> logging.LogRecord:
    record = logging.LogRecord("lsrd.daemon", level, "", 0, text, None, None)
    record.event = event
    return record


def _row(record: logging.LogRecord) -> dict[str, object]:
    return {
        "time": record.created,
        "level": record.levelname.lower(),
        "source": _source(record),
        "event": getattr(record, "event", None),
        "text": record.getMessage(),
    }
