"""What the commands that talk to a daemon share."""

import tomllib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from lsrd.cli.entry import BAD_INPUT, FAILED, fail
from lsrd.client import Client, ControlError
from lsrd.core.defaults import DEFAULT_SOCKET

SOCKET = Path(DEFAULT_SOCKET)

_LISTS = ("path", "backup_path", "prefixes", "sources", "dscp", "inner_labels")

JsonOption = Annotated[bool, typer.Option("--json", help="One JSON array of objects.")]
SocketOption = Annotated[
    Path,
    typer.Option(
        metavar="PATH", envvar="LSRD_SOCKET", readable=False, help="The daemon's control socket."
    ),
]


def offering(*words: str) -> Callable[[str], list[str]]:
    """For shell completion."""

    def complete(incomplete: str) -> list[str]:
        return [word for word in words if word.startswith(incomplete)]

    return complete


@contextmanager
def daemon_at(socket: Path) -> Iterator[Client]:
    try:
        yield Client(socket)
    except ControlError as error:
        fail(error, FAILED)


def parse_keys(words: list[str]) -> dict[str, object]:
    table: dict[str, object] = {}
    for word in words:
        given, equals, text = word.partition("=")
        key = given.strip().replace("-", "_")
        if not equals or key in table or key == "name":
            why = "is given twice" if equals else 'is not a key and a value, like "bandwidth=2M"'
            fail(ValueError(f'"{given}" {why}'), BAD_INPUT)
        if key in _LISTS and text and not text.startswith("["):
            table[key] = [_value(item) for item in text.split(",")]
        else:
            table[key] = _value(text) if text else None
    return table


def _value(text: str) -> object:
    """As in TOML, but text needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (tomllib.TOMLDecodeError, RecursionError):
        return text.strip()
