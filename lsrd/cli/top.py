"""`lsrd top`."""

import sys
import time
from collections import Counter
from contextlib import suppress
from typing import Annotated, Any

import typer

from lsrd.cli.options import SOCKET, SocketOption, daemon_at
from lsrd.cli.render import render_table
from lsrd.client import Client, ControlError
from lsrd.core.units import format_rate

Row = dict[str, Any]

_BAR = 20
_LINES_WITHOUT_A_TERMINAL = 60
_REST_FACTOR = 4  # A large hub is left alone for so many times as long as it took to read.


def top(
    interval: Annotated[
        float, typer.Option(min=0.1, max=3600, help="Seconds between screens.")
    ] = 1,
    once: Annotated[bool, typer.Option("--once", help="Print one screen, and end.")] = False,
    socket: SocketOption = SOCKET,
) -> None:
    """Watch capacity, the busiest QIDs and the LSPs, until Ctrl-C."""
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    with daemon_at(socket) as daemon:
        if once or not sys.stdout.isatty():
            print(_screen(daemon, _LINES_WITHOUT_A_TERMINAL))
            return
        daemon.show("interfaces")  # With no daemon, say so before the screen is cleared.
    console = Console()
    with (
        suppress(KeyboardInterrupt),
        Live(console=console, screen=True, auto_refresh=False) as live,
    ):
        while True:
            started = time.monotonic()
            try:
                text = Text(_screen(daemon, console.height), no_wrap=True, overflow="crop")
            except ControlError as error:  # It may be restarting.
                text = Text(str(error))
            text.highlight_regex(r"(?m)^[A-Z_ ]{12,}$", "reverse")
            live.update(text, refresh=True)
            time.sleep(max(interval, _REST_FACTOR * (time.monotonic() - started)))


def _screen(daemon: Client, height: int) -> str:
    interfaces, qids, lsps = map(daemon.show, ("interfaces", "qids", "lsps"))
    sending: Counter[str] = Counter()
    for row in qids:
        sending[row["interface"]] += row["measured_bps"] or 0
    states = Counter(row["state"] for row in lsps)
    counts = ", ".join(f"{states[state]} {state}" for state in ("up", "pending", "down"))
    sessions = [row["state"] == "operational" for row in daemon.show("neighbors")]
    ldp = f"LDP: {sum(sessions)} of {len(sessions)} up"
    qids.sort(key=lambda row: (-(row["measured_bps"] or 0), -row["rate_bps"]))
    lsps.sort(key=lambda row: (row["state"] == "up", -(row["requested_bps"] or 0)))
    room = max(height - len(interfaces) - 8, 2)
    for_qids = min(len(qids), max(room // 2, room - len(lsps)))
    parts = [
        f"{time.strftime('%H:%M:%S')}  {ldp}  QIDs: {len(qids)}  LSPs: {counts}",
        render_table("links", [_link(row, sending[row["name"]]) for row in interfaces]),
        render_table("queues", [_pick(row, _QID_KEYS) for row in qids[:for_qids]]),
        render_table("LSPs", [_pick(row, _LSP_KEYS) for row in lsps[: room - for_qids]]),
    ]
    return "\n\n".join(parts)


_QID_KEYS = "qid interface owner rate_bps measured_bps queued_octets measured_slack_s"
_LSP_KEYS = "name role state to requested_bps qids protection error"


def _pick(row: Row, keys: str) -> Row:
    return {key: row[key] for key in keys.split()}


def _link(row: Row, sending_bps: int) -> Row:
    capacity, reserved = row["capacity_bps"], row["reserved_bps"] or 0
    filled = min(round(_BAR * reserved / capacity), _BAR) if capacity else 0
    bar = f"[{'#' * filled:.<{_BAR}}] {format_rate(reserved)}"
    return {
        "interface": row["name"],
        "state": row["state"],
        "capacity_bps": capacity,
        "reserved": None if capacity is None else bar,
        "sending_bps": sending_bps if row["satellite"] else None,
    }
