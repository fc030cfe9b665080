"""The commands. Each imports what it runs, so that the daemon carries nothing else."""

import json
from pathlib import Path
from typing import Annotated

import typer

from lsrd.cli import decode, doctor, events, modem, oam, top, tunnel
from lsrd.cli.entry import BAD_INPUT, FAILED, fail, run_daemon
from lsrd.cli.options import SOCKET, JsonOption, SocketOption, daemon_at, offering
from lsrd.client import ControlError
from lsrd.core.text import printable
from lsrd.daemon.config import ConfigError

app = typer.Typer(
    help="An MPLS router for satellite terminals and hubs.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.add_typer(modem.app, name="modem")
app.add_typer(tunnel.app, name="tunnel")

TABLE_NAMES = (
    *("neighbors", "discovery", "bindings", "es-lsps", "lsps", "rsvp-neighbors", "te-links"),
    *("qids", "fib", "forwarding", "interfaces", "routes"),
)

ConfigOption = Annotated[
    Path,
    typer.Option("--config", "-c", metavar="FILE", readable=False, help="The configuration file."),
]


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"lsrd {version('lsrd')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(config: ConfigOption) -> None:
    """Run the router in the foreground, logging to standard error."""
    run_daemon(config)


@app.command()
def check(config: ConfigOption) -> None:
    """Check a configuration file. Exits with 2, and says why, if it is bad."""
    from lsrd.daemon.config_file import load_config

    try:
        load_config(config)
    except ConfigError as error:
        fail(error, BAD_INPUT)
    print(f"{printable(str(config))}: ok")


@app.command()
def reload(socket: SocketOption = SOCKET) -> None:
    """Apply the changes in the daemon's file. A bad file changes nothing."""
    with daemon_at(socket) as daemon:
        daemon.reload()
    print("reloaded")


@app.command()
def clear(
    words: Annotated[
        list[str] | None,
        typer.Argument(metavar="[neighbors] [LSR_ID]", help="Without an LSR ID, all of them."),
    ] = None,
    soft: Annotated[
        bool, typer.Option("--soft", help="Keep the session, and ask for every label again.")
    ] = False,
    socket: SocketOption = SOCKET,
) -> None:
    """Reset LDP sessions."""
    lsr_ids: list[str | None] = [
        word for word in words or () if word not in ("neighbor", "neighbors")
    ]
    with daemon_at(socket) as daemon:
        for lsr_id in lsr_ids or [None]:
            daemon.clear(lsr_id, soft=soft)
    print("cleared")


@app.command()
def show(
    table: Annotated[
        str,
        typer.Argument(
            metavar="TABLE",
            help=", ".join(TABLE_NAMES) + ".",
            autocompletion=offering(*TABLE_NAMES),
        ),
    ],
    name: Annotated[
        str | None, typer.Argument(help="Show in detail the rows that start with this.")
    ] = None,
    as_json: JsonOption = False,
    detail: Annotated[bool, typer.Option("--detail", help="Every key, one a line.")] = False,
    socket: SocketOption = SOCKET,
) -> None:
    """Show one of the daemon's tables."""
    from lsrd.cli.render import render_detail, render_table

    with daemon_at(socket) as daemon:
        rows = daemon.show(table)
    if name is not None:
        rows = [row for row in rows if str(next(iter(row.values()))) == name]
        if not rows:
            fail(LookupError(f'{table} has no "{name}"'), FAILED)
        detail = True
    print(json.dumps(rows) if as_json else (render_detail if detail else render_table)(table, rows))


for _command in (
    events.events,
    events.log,
    top.top,
    oam.path,
    oam.ping,
    oam.trace,
    decode.decode,
    doctor.doctor,
):
    app.command()(_command)


@app.command()
def schema() -> None:
    """Print the JSON Schema of the configuration file."""
    from lsrd.daemon.schema import config_schema

    print(json.dumps(config_schema(), indent=1))


@app.command()
def demo(
    stay: Annotated[bool, typer.Option("--stay", help="Keep the lab up until Ctrl-C.")] = False,
    frr: Annotated[bool, typer.Option(help="Use FRR as one router, if it can run.")] = True,
) -> None:
    """Build a small satellite network in namespaces, and watch it work."""
    from lsrd.cli.demo import run_demo
    from lsrd.lab.lab import LabError

    try:
        run_demo(stay, frr)
    except (LabError, ControlError) as error:
        fail(error, FAILED)
