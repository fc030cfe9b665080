"""`lsrd decode`."""

import json
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lsrd.cli.entry import BAD_INPUT, fail
from lsrd.core.text import printable
from lsrd.wire.address import format_address

if TYPE_CHECKING:
    from lsrd.decode.dissector import Place
    from lsrd.decode.found import Found

_LATEST_TIME = 2**33


def decode(
    file: Annotated[
        Path, typer.Argument(readable=False, help="A pcap or pcapng file, or - for standard input.")
    ],
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object a line.")] = False,
) -> None:
    """Explain the LDP, RSVP, LSP ping and SI-SAP messages in a capture."""
    from lsrd.decode.capture import CaptureError, read_frames
    from lsrd.decode.dissector import dissect

    def warn(text: str) -> None:
        print(printable(f"lsrd: {file}: {text}"), file=sys.stderr)

    count = 0
    try:
        for place, found in dissect(
            read_frames(Path("/dev/stdin") if str(file) == "-" else file, warn), warn
        ):
            print(json.dumps(as_object(place, found)) if as_json else as_text(place, found))
            count += 1
    except CaptureError as error:
        fail(error, BAD_INPUT)
    if not count:
        warn("has no LDP, RSVP, LSP ping or SI-SAP message")


def as_object(place: "Place", found: "Found") -> dict[str, object]:
    return {
        "frame": place.frame,
        "time": place.time,
        "source": format_address(place.source),
        "destination": format_address(place.destination),
        "labels": place.labels,
        "protocol": found.protocol,
        "type_code": found.type_code,
        "type": found.type,
        "contents": [{"name": name, "text": text} for name, text in found.contents],
        "damage": found.damage,
    }


def as_text(place: "Place", found: "Found") -> str:
    words = [str(place.frame)]
    if place.time is not None and place.time < _LATEST_TIME:
        words.append(datetime.fromtimestamp(place.time, UTC).strftime("%H:%M:%S.%f"))
    words.append(f"{format_address(place.source)} > {format_address(place.destination)}")
    if place.labels:
        words.append(f"under {'/'.join(map(str, place.labels))}")
    kind = f"type {found.type_code:#x}" if found.type == "unknown" else found.type
    words.append(f"{found.protocol} {kind}")
    if found.damage:
        words.append(f"DAMAGED: {found.damage}")
    lines = ["  ".join(words), *(f"    {name}: {text}" for name, text in found.contents)]
    return "\n".join(map(printable, lines))
