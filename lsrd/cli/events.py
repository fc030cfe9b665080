"""`lsrd events` and `lsrd log`."""

import json
from contextlib import suppress
from datetime import datetime
from typing import Annotated, get_args

import typer

from lsrd.cli.entry import BAD_INPUT, fail
from lsrd.cli.options import SOCKET, JsonOption, SocketOption, daemon_at, offering
from lsrd.cli.render import render_table
from lsrd.client import ask
from lsrd.core.text import printable
from lsrd.core.units import suggest
from lsrd.daemon.settings import LOG_SOURCES, OTHER_SOURCES, Level

_LEVELS = get_args(Level)


def events(
    sources: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[SOURCE]...",
            help=f"Only these, such as {', '.join(LOG_SOURCES)}.",
            autocompletion=offering(*LOG_SOURCES, *OTHER_SOURCES),
        ),
    ] = None,
    level: Annotated[
        str,
        typer.Option(
            help="The least: debug, info, warning or error.", autocompletion=offering(*_LEVELS)
        ),
    ] = "info",
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
    socket: SocketOption = SOCKET,
) -> None:
    """Follow what happens in the daemon, until Ctrl-C."""
    with daemon_at(socket) as daemon, suppress(KeyboardInterrupt):
        for row in daemon.events(*map(str.lower, sources or ()), level=_level(level)):
            when = datetime.fromtimestamp(row["time"]).isoformat(" ", "milliseconds")
            line = printable(f"{when} {row['level']:7} {row['source']}: {row['text']}")
            print(json.dumps(row) if as_json else line, flush=True)


def log(
    words: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[[SOURCE] LEVEL]",
            help=f"{', '.join(LOG_SOURCES)}; and {', '.join(_LEVELS)}.",
            autocompletion=offering(*LOG_SOURCES, *_LEVELS),
        ),
    ] = None,
    as_json: JsonOption = False,
    socket: SocketOption = SOCKET,
) -> None:
    """Show the log levels, or set one, or all, until the next reload."""
    sources = [word.lower() for word in words or ()]
    level = _level(sources.pop()) if sources else None
    with daemon_at(socket):
        for source in [*sources] or [""]:
            rows = list(ask(socket, {"command": "log", "source": source or None, "level": level}))
    print(json.dumps(rows) if as_json else render_table("levels", rows))


def _level(word: str) -> str:
    if word.lower() not in _LEVELS:
        fail(ValueError(f'"{word}" is not a level; {suggest(word, _LEVELS)}'), BAD_INPUT)
    return word.lower()
