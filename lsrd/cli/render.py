"""Tables for people: the columns that matter, one line a row, whatever the terminal's width."""

from collections.abc import Mapping, Sequence

from lsrd.core.text import printable
from lsrd.core.units import format_rate

_COLUMNS = {
    "neighbors": "lsr_id state role transport_address interfaces advertisement uptime_s error",
    "bindings": "prefix peer local_label remote_label in_use",
    "interfaces": "name state addresses ldp rsvp satellite adjacencies capacity_bps reserved_bps"
    " unreserved_bps trans_delay_s backend",
    "es-lsps": "prefix state role cause peer interface blocked_s detour fallback_packets",
    "fib": "table prefix source dscp lsp source_bsm_id in_label action out_label inner_labels"
    " interface next_hop bsm_id qids packets",
    "lsps": "name role state from to bandwidth_bps diffserv in_label out_label qids"
    " protection awaits error",
    "qids": "qid interface role owner destination rate_bps lease_s measured_bps queued_octets"
    " measured_slack_s",
}
_LABEL_NAMES = {0: "exp-null", 2: "exp-null", 3: "imp-null"}


def render_table(table: str, rows: Sequence[Mapping[str, object]]) -> str:
    if not rows:
        return f"no {table}" if table != "fib" else "no forwarding entries"
    keys = _COLUMNS.get(table, "").split() or list(rows[0])
    keys = [key for key in keys if any(row.get(key) not in (None, []) for row in rows)]
    lines = [[_heading(key).upper() for key in keys]]
    lines += [[_cell(key, row.get(key)) for key in keys] for row in rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def render_detail(table: str, rows: Sequence[Mapping[str, object]]) -> str:
    def block(row: Mapping[str, object]) -> str:
        width = max(len(_heading(key)) for key in row)
        more = "\n" + " " * (width + 2)
        return "\n".join(f"{_heading(k):{width}}  {more.join(_lines(k, row[k]))}" for k in row)

    return "\n\n".join(map(block, rows)) or render_table(table, rows)


def _lines(key: str, value: object) -> list[str]:
    if key == "events" and isinstance(value, list) and value:
        return [f"{each['age_s']}s ago: {printable(each['event'])}" for each in value]
    return [_cell(key, value)]


def _heading(key: str) -> str:
    return key.removesuffix("_bps").removesuffix("_s")


def _cell(key: str, value: object) -> str:
    if value is None or value == []:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, dict):
        return ",".join(f"{name}={count}" for name, count in value.items() if count) or "-"
    if isinstance(value, list):
        return printable(",".join(map(str, value)))
    if isinstance(value, int) and key.endswith("_bps"):
        return format_rate(value)
    if isinstance(value, int) and key.endswith("_label"):
        return _LABEL_NAMES.get(value, str(value))
    return f"{value}s" if key.endswith("_s") else printable(str(value))
