"""`lsrd tunnel`: add, change and remove RSVP-TE tunnels in a running daemon."""

from typing import Annotated

import typer

from lsrd.cli.options import SOCKET, SocketOption, daemon_at, parse_keys
from lsrd.core.text import printable

app = typer.Typer(
    help="Add, change and remove RSVP-TE tunnels.", no_args_is_help=True, rich_markup_mode=None
)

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
        daemon.add_tunnel(name, **parse_keys(keys))
    print(f'added "{printable(name)}"')


@app.command()
def change(name: Name, keys: Keys, socket: SocketOption = SOCKET) -> None:
    """Change some keys of a tunnel. A reload undoes this for one of the file's."""
    with daemon_at(socket) as daemon:
        daemon.change_tunnel(name, **parse_keys(keys))
    print(f'changed "{printable(name)}"')


@app.command()
def remove(name: Name, socket: SocketOption = SOCKET) -> None:
    """Remove a tunnel. A reload brings back one of the file's."""
    with daemon_at(socket) as daemon:
        daemon.remove_tunnel(name)
    print(f'removed "{printable(name)}"')
