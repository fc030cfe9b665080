"""What the commands that talk to a daemon share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from lsrd.cli.entry import FAILED, fail
from lsrd.client import Client, ControlError
from lsrd.core.defaults import DEFAULT_SOCKET

SOCKET = Path(DEFAULT_SOCKET)

SocketOption = Annotated[
    Path,
    typer.Option(
        metavar="PATH", envvar="LSRD_SOCKET", readable=False, help="The daemon's control socket."
    ),
]


@contextmanager
def daemon_at(socket: Path) -> Iterator[Client]:
    try:
        yield Client(socket)
    except ControlError as error:
        fail(error, FAILED)
