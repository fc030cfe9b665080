"""`lsrd ping`, `lsrd trace` and `lsrd path`."""

import json
import time
from pathlib import Path
from typing import Annotated, Any

import typer

from lsrd.cli.entry import FAILED
from lsrd.cli.options import SOCKET, JsonOption, SocketOption, daemon_at, parse_keys
from lsrd.cli.render import render_detail
from lsrd.client import ask
from lsrd.wire.echo import Code

Target = Annotated[
    str, typer.Argument(metavar="LSP", help="The name of a tunnel, or an IPv4 prefix of LDP's.")
]
Timeout = Annotated[float, typer.Option(min=0.01, max=50, help="Seconds to wait for each reply.")]

_GOES_ON = (Code.LABEL_SWITCHED, Code.SEE_THE_MAPPING, Code.LABEL_SWITCHED_WITH_FEC_CHANGE, None)
_MOST_SILENT = 3
_ANY_ROUTER = "00000200e00000020000000000000000"  # It asks for no check (RFC 8029, 3.4).


def ping(
    target: Target,
    count: Annotated[int, typer.Option("--count", "-c", min=1, help="How many to send.")] = 5,
    interval: Annotated[float, typer.Option(min=0, max=3600, help="Seconds between them.")] = 0.2,
    timeout: Timeout = 2,
    as_json: JsonOption = False,
    socket: SocketOption = SOCKET,
) -> None:
    """Send MPLS echo requests down an LSP. Exits with 1 unless its egress answers one."""
    rows = []
    for number in range(1, count + 1):
        time.sleep(interval * (number > 1))
        rows.append(_probe(socket, number, as_json, target=target, timeout=timeout))
    reached = sum(row["code"] == Code.EGRESS for row in rows)
    _finish(rows, as_json, bool(reached), f"{reached} of {count} reached the egress")


def trace(
    target: Target,
    max_ttl: Annotated[int, typer.Option(min=1, max=255, help="The most hops to try.")] = 30,
    timeout: Timeout = 2,
    as_json: JsonOption = False,
    socket: SocketOption = SOCKET,
) -> None:
    """Ask each router of an LSP in turn. Exits with 1 unless the last is its egress."""
    rows: list[dict[str, Any]] = []
    mapping: str | None = ""
    for ttl in range(1, max_ttl + 1):
        rows.append(
            _probe(socket, ttl, as_json, target=target, timeout=timeout, ttl=ttl, mapping=mapping)
        )
        mapping = rows[-1].pop("mapping") or _ANY_ROUTER
        silent = [row["code"] for row in rows[-_MOST_SILENT:]] == [None] * _MOST_SILENT
        if rows[-1]["code"] not in _GOES_ON or silent:
            break
    reached = rows[-1]["code"] == Code.EGRESS
    _finish(rows, as_json, reached, "reached the egress" if reached else "did not reach the egress")


def path(
    target: Annotated[str, typer.Argument(metavar="TO", help="A router ID, or a tunnel's name.")],
    keys: Annotated[
        list[str] | None,
        typer.Argument(metavar="[KEY=VALUE]...", help="Keys of a [[tunnel]] table: bandwidth=2M."),
    ] = None,
    as_json: JsonOption = False,
    socket: SocketOption = SOCKET,
) -> None:
    """Explain the path that a tunnel would get, or why there is none. Nothing is signalled."""
    with daemon_at(socket):
        rows = list(
            ask(socket, {"command": "path", "target": target, "keys": parse_keys(keys or [])})
        )
    found = bool(rows[0]["hops"])
    text = render_detail("path", rows if found else [{"no path": rows[0]["why"]}])
    _finish(rows, as_json, found, text)


def _probe(socket: Path, number: int, quiet: bool, **request: object) -> dict[str, Any]:
    with daemon_at(socket):
        (row,) = ask(socket, {"command": "probe", "sequence": number, **request})
    words = [
        f"{number:3}",
        row["from"],
        row["result"],
        row["time_s"] and f"{row['time_s'] * 1000:.1f} ms",
    ]
    if row["next_hop"]:
        words.append(f"to {row['next_hop']} with label {','.join(map(str, row['labels']))}")
    if not quiet:
        print("  ".join(filter(None, words)), flush=True)
    return {"number": number} | row


def _finish(rows: list[dict[str, Any]], as_json: bool, success: bool, summary: str) -> None:
    public = [{key: value for key, value in row.items() if key != "mapping"} for row in rows]
    print(json.dumps(public) if as_json else summary)
    if not success:
        raise typer.Exit(FAILED)
