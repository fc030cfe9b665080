"""The tcx hooks of Linux 6.6 and later.

Their programs run before any tc filter and need no qdisc, so a shaper's scripts neither remove them
nor trip over them. They stay attached when their process ends. libbpf has calls for this only from
1.3, which Debian 12 lacks.
"""

import ctypes
import os
import struct
from functools import cache

_CALL = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "armv7l": 386, "i686": 357, "ppc64le": 361}
_ATTACH, _DETACH, _OPEN, _DESCRIBE, _QUERY = 8, 9, 13, 15, 16
_INGRESS = 46
_BEFORE, _AFTER, _BY_ID = 8, 16, 32
_MOST_PROGRAMS = 64
_LOOPBACK = 1
_NAME = slice(64, 80)


def _bpf(command: int, layout: str, *values: int) -> tuple[int, bytes]:
    """The result, and the arguments as the kernel left them."""
    arguments = ctypes.create_string_buffer(struct.pack(layout, *values), 128)
    result = _libc().syscall(_CALL[os.uname().machine], command, arguments, len(arguments))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result, arguments.raw


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)


def is_available() -> bool:
    if struct.calcsize("P") < 8 and os.uname().machine not in ("armv7l", "i686"):
        return False  # A 32-bit process on a 64-bit kernel has other numbers for its calls.
    try:
        programs(_LOOPBACK, False)
    except (OSError, KeyError):
        return False
    return True


def programs(interface: int, egress: bool) -> list[int]:
    """Their IDs, in the order that they run."""
    ids = (ctypes.c_uint32 * _MOST_PROGRAMS)()
    where = interface, _INGRESS + egress, ctypes.addressof(ids), len(ids)
    _, answer = _bpf(_QUERY, "=II8xQI", *where)
    return list(ids[: struct.unpack_from("=I", answer, 24)[0]])


def attach_first(interface: int, egress: bool, descriptor: int) -> None:
    _bpf(_ATTACH, "=4I", interface, descriptor, _INGRESS + egress, _BEFORE)


def detach(interface: int, egress: bool, program: int) -> None:
    """By its place, as to open another run's program takes CAP_SYS_ADMIN."""
    if program in (ids := programs(interface, egress)):
        place = ids.index(program)
        how = (_AFTER | _BY_ID, ids[place - 1]) if place else (_BEFORE, 0)
        _bpf(_DETACH, "=I4xII4xI", interface, _INGRESS + egress, *how)


def name_of(program: int) -> bytes:
    """Empty without CAP_SYS_ADMIN."""
    try:
        descriptor, _ = _bpf(_OPEN, "=I", program)
    except OSError:
        return b""
    try:
        info = ctypes.create_string_buffer(_NAME.stop)
        _bpf(_DESCRIBE, "=IIQ", descriptor, len(info), ctypes.addressof(info))
        return info.raw[_NAME].rstrip(b"\0")
    finally:
        os.close(descriptor)
