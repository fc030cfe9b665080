"""Logging to standard error, one line an event."""

import logging
import sys


def printable(text: str) -> str:
    """Spell out what could start a new line or drive a terminal."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


class _Formatter(logging.Formatter):
    default_msec_format = "%s.%03d"

    def format(self, record: logging.LogRecord) -> str:
        source = record.name.removeprefix("lsrd.")
        text = printable(record.getMessage())
        lines = [f"{self.formatTime(record)} {record.levelname.lower():7} {source}: {text}"]
        if record.exc_info:
            trace = self.formatException(record.exc_info)
            lines += [f"    {printable(line)}" for line in trace.split("\n")]
        return "\n".join(lines)


def start_logging() -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    logging.getLogger().addHandler(handler)


def log_stray_error(_: object, report: dict[str, object]) -> None:
    """An event loop's exception handler."""
    if "was destroyed" not in str(report["message"]):
        logging.getLogger("lsrd.daemon").error("%s: %r", report["message"], report.get("exception"))
