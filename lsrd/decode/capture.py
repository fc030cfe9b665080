"""The frames of a pcap or pcapng file."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from scapy.error import Scapy_Exception
from scapy.utils import RawPcapNgReader, RawPcapReader

_LARGEST_FRAME = 1 << 18  # With offloads, a frame can exceed scapy's default of 64 KiB.


class CaptureError(Exception):
    pass


class Frame(NamedTuple):
    number: int
    time: float | None
    link_type: int
    data: bytes


class _Complaints(logging.Handler):
    """scapy logs what is wrong with a file, and then acts as if it had ended."""

    def __init__(self, warn: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._warn = warn

    def emit(self, record: logging.LogRecord) -> None:
        self._warn(record.getMessage())


def read_frames(path: Path, warn: Callable[[str], None]) -> Iterator[Frame]:
    """Raises CaptureError if it is no capture at all. Damage further on goes to `warn`."""
    log = logging.getLogger("scapy.runtime")
    before = log.handlers, log.propagate
    log.handlers, log.propagate = [_Complaints(warn)], False
    try:
        with _open(path) as reader:
            yield from _frames(reader, warn)
    finally:
        log.handlers, log.propagate = before


def _open(path: Path) -> Any:
    try:
        return RawPcapReader(str(path))
    except OSError as error:
        raise CaptureError(f"{path}: cannot be read: {error.strerror or error}") from None
    except (Scapy_Exception, EOFError, MemoryError):
        raise CaptureError(f"{path}: is not a pcap or pcapng file") from None


def _frames(reader: Any, warn: Callable[[str], None]) -> Iterator[Frame]:
    number = 0
    while True:
        try:
            data, about = reader._read_packet(_LARGEST_FRAME)
        except EOFError:
            return
        except Exception as error:  # scapy has no one kind for a damaged file.
            warn(f"the file is damaged after frame {number}: {error!r}")
            return
        number += 1
        if isinstance(reader, RawPcapNgReader):
            ticks = None if about.tshigh is None else about.tshigh << 32 | about.tslow
            yield Frame(number, ticks and ticks / about.tsresol, about.linktype, data)
        else:
            time = about.sec + about.usec / (1e9 if reader.nano else 1e6)
            yield Frame(number, time, reader.linktype & 0xFFFF, data)
            if len(data) < min(about.caplen, _LARGEST_FRAME):
                warn(f"the file ends within frame {number}")
