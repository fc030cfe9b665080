"""`lsrd modem` and its subcommands."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from lsrd.cli.entry import BAD_INPUT, FAILED, fail
from lsrd.cli.options import JsonOption
from lsrd.core.units import parse_duration, parse_rate

T = TypeVar("T")

app = typer.Typer(rich_markup_mode=None)

_DEFAULT_ADDRESS = "127.0.0.1:9647"
_DEFAULT_KEY_FILE = Path("modem.key")
_LONGEST_DELAY = 60.0

Address = Annotated[
    str,
    typer.Option(
        "--address",
        "--listen",
        metavar="ADDRESS",
        envvar="LSRD_MODEM",
        help="Where the modem listens: an address and a port, or a Unix socket's path.",
    ),
]
KeyFile = Annotated[
    Path,
    typer.Option(
        metavar="FILE", envvar="LSRD_MODEM_KEY_FILE", readable=False, help="The shared key."
    ),
]
LateAddress = Annotated[
    str | None, typer.Option("--address", metavar="ADDRESS", help="Where it listens.")
]
LateKeyFile = Annotated[Path | None, typer.Option(metavar="FILE", readable=False, help="Its key.")]
TerminalOption = Annotated[
    str | None, typer.Option(metavar="ID", help="Only this one, by BSM_ID or IP address.")
]


@app.callback(invoke_without_command=True)
def modem(
    context: typer.Context,
    address: Address = _DEFAULT_ADDRESS,
    key_file: KeyFile = _DEFAULT_KEY_FILE,
    capacity: Annotated[str, typer.Option(metavar="RATE", help="Of each terminal.")] = "10Mbit/s",
    delay: Annotated[str, typer.Option(metavar="TIME", help="One way.")] = "300ms",
    loss: Annotated[str, typer.Option(metavar="PERCENT", help="Of packets, at random.")] = "0%",
) -> None:
    """Emulate a satellite network for routers with the `remote` backend.

    It makes the key file if there is none. The subcommands talk to a running one.
    """
    context.obj = address, key_file
    if context.invoked_subcommand:
        for name in ("capacity", "delay", "loss"):
            if (source := context.get_parameter_source(name)) and source.name == "COMMANDLINE":
                fail(
                    ValueError(f"--{name}: is for starting a modem, not for a subcommand"),
                    BAD_INPUT,
                )
        return
    from lsrd.linux.errors import HostError
    from lsrd.modem.server import run
    from lsrd_remote.channel import parse_endpoint

    endpoint = _parse("--address", parse_endpoint, address)
    rate = _parse("--capacity", parse_rate, capacity)
    sky = _parse("--delay", _parse_delay, delay), _parse("--loss", _parse_loss, loss)
    try:
        run(endpoint, key_file, rate, *sky)
    except (HostError, ValueError) as error:
        fail(error, FAILED)


@app.command()
def fade(
    context: typer.Context,
    capacity: Annotated[str, typer.Argument(metavar="RATE", help="0 is an outage.")],
    terminal: TerminalOption = None,
    address: LateAddress = None,
    key_file: LateKeyFile = None,
) -> None:
    """Change the capacity, as rain would."""
    rate = _parse("RATE", parse_rate, capacity)
    _ask(context, address, key_file, command="fade", capacity_bps=rate, terminal=terminal)


@app.command()
def clear(
    context: typer.Context,
    terminal: TerminalOption = None,
    address: LateAddress = None,
    key_file: LateKeyFile = None,
) -> None:
    """End a fade."""
    _ask(context, address, key_file, command="clear", terminal=terminal)


@app.command()
def show(
    context: typer.Context,
    as_json: JsonOption = False,
    address: LateAddress = None,
    key_file: LateKeyFile = None,
) -> None:
    """List the terminals."""
    from lsrd.cli.render import render_table

    rows = _ask(context, address, key_file, command="show")
    print(json.dumps(rows) if as_json else render_table("terminals", rows))


def _ask(
    context: typer.Context, address: str | None, key_file: Path | None, **command: object
) -> list[dict[str, Any]]:
    """The two options may stand before the subcommand, or after it."""
    import asyncio

    from lsrd.modem.commands import ask
    from lsrd_remote.channel import parse_endpoint, read_key

    endpoint = _parse("--address", parse_endpoint, address or context.obj[0])
    key = _parse("--key-file", read_key, str(key_file or context.obj[1]))
    try:
        return asyncio.run(ask(endpoint, key, **command))
    except OSError as error:
        fail(error, FAILED)


def _parse(option: str, parse: Callable[[str], T], text: str) -> T:
    try:
        return parse(text)
    except ValueError as error:
        fail(ValueError(f"{option}: {error}"), BAD_INPUT)


def _parse_delay(text: str) -> float:
    if (delay := parse_duration(text)) > _LONGEST_DELAY:
        raise ValueError(f'"{text}" is over a minute; write it like "300ms"')
    return delay


def _parse_loss(text: str) -> float:
    number = text.strip().removesuffix("%")
    is_number = number.replace(".", "", 1).isdecimal()
    if not (is_number and float(number) <= 100 and ("%" in text or not float(number))):
        raise ValueError(f'"{text}" is not a percentage; write it like "1%"')
    return float(number) / 100
