"""What the commands share."""

import sys
from typing import Annotated, NoReturn

import typer

from lsrd.daemon.logs import printable

FAILED = 1
BAD_INPUT = 2

JsonOption = Annotated[bool, typer.Option("--json", help="One JSON array of objects.")]


def fail(error: Exception, status: int) -> NoReturn:
    print(f"lsrd: {printable(str(error))}", file=sys.stderr)
    raise typer.Exit(status)
