"""The operator's commands to the emulator: a JSON object in a COMMAND frame, and rows in return."""

import json
from typing import Any

from lsrd.modem.satellite import Satellite, Terminal
from lsrd.sisap import Cause
from lsrd_remote.channel import Channel, Endpoint
from lsrd_remote.frames import Frame, Kind

Row = dict[str, Any]


async def ask(endpoint: Endpoint, key: bytes, **command: object) -> list[Row]:
    """Raises OSError with the cause."""
    channel = await Channel.connect(endpoint, key)
    try:
        channel.send(Frame(Kind.COMMAND, json.dumps(command).encode(), 1))
        while (answer := await channel.receive()).kind != Kind.CONFIRM:
            pass
    finally:
        channel.close()
    if answer.cause is not Cause.SUCCESS:
        raise OSError(answer.body.decode(errors="replace") or "that modem takes no commands")
    return list(json.loads(answer.body))


def obey(sky: Satellite, frame: Frame) -> Frame:
    try:
        rows = _carry_out(sky, json.loads(frame.body))
    except (ValueError, RecursionError) as error:
        return Frame(Kind.CONFIRM, str(error).encode(), frame.transaction, Cause.BACKEND_ERROR)
    return Frame(Kind.CONFIRM, json.dumps(rows).encode(), frame.transaction)


def _carry_out(sky: Satellite, command: object) -> list[Row]:
    match command:
        case {"command": "show"}:
            return [_row(terminal) for terminal in sky.terminals.values()]
        case {"command": "fade", "capacity_bps": int(rate), "terminal": name} if 0 <= rate < 2**64:
            sky.fade(rate, _terminal(sky, name))
        case {"command": "clear", "terminal": name}:
            sky.fade(sky.capacity_bps, _terminal(sky, name))
        case _:
            raise ValueError("unknown command")
    return []


def _terminal(sky: Satellite, name: object) -> Terminal | None:
    found = None if name is None else sky.find(str(name))
    if name is not None and found is None:
        raise ValueError(f"no terminal is {json.dumps(name)}; `lsrd modem show` lists them")
    return found


def _row(terminal: Terminal) -> Row:
    queues = terminal.uplink.queues.values()
    return {
        "bsm_id": str(terminal.bsm_id),
        "addresses": list(map(str, terminal.addresses)),
        "connected": terminal.connection is not None,
        "capacity_bps": terminal.books.capacity_bps,
        "reserved_bps": terminal.books.booked_bps,
        "queues": len(queues),
        "sent_octets": sum(queue.sent_octets for queue in queues),
        "dropped_packets": sum(queue.dropped for queue in queues),
    }
