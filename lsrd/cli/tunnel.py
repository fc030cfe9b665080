"""`lsrd tunnel`: add, change and remove RSVP-TE tunnels in a running daemon."""

import tomllib
from typing import Annotated

import typer

from lsrd.cli.entry import BAD_INPUT, fail
from lsrd.cli.options import SOCKET, SocketOption, daemon_at
from lsrd.daemon.logs import printable

app = typer.Typer(
    help="Add, change and remove RSVP-TE tunnels.", no_args_is_help=True, rich_markup_mode=None
)

_LISTS = ("path", "backup_path", "prefixes", "sources", "dscp", "inner_labels")

Name = Annotated[str, typer.Argument(metavar="NAME")]
Keys = Annotated[
    list[str],
    typer.Argument(
        metavar="KEY=VALUE...",
        help="Keys of a [[tunnel]] table, such as to=198.19.0.3 bandwidth=2M. A list takes commas."
        " With no value, a key has its default.",
    ),
]


@app.command()
def add(name: Name, keys: Keys, socket: SocketOption = SOCKET) -> None:
    """Add a tunnel. It outlives reloads, but not a restart."""
    with daemon_at(socket) as daemon:
        daemon.add_tunnel(name, **_table(keys))
    print(f'added "{printable(name)}"')


@app.command()
def change(name: Name, keys: Keys, socket: SocketOption = SOCKET) -> None:
    """Change some keys of a tunnel. A reload undoes this for one of the file's."""
    with daemon_at(socket) as daemon:
        daemon.change_tunnel(name, **_table(keys))
    print(f'changed "{printable(name)}"')


@app.command()
def remove(name: Name, socket: SocketOption = SOCKET) -> None:
    """Remove a tunnel. A reload brings back one of the file's."""
    with daemon_at(socket) as daemon:
        daemon.remove_tunnel(name)
    print(f'removed "{printable(name)}"')


def _table(words: list[str]) -> dict[str, object]:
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
