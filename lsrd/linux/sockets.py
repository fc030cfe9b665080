"""Reading datagram sockets on the loop, and options that Python has no call for."""

import asyncio
import ctypes
import socket
import struct
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from lsrd.wire.address import IPV4_FAMILY, IPV6_FAMILY

SOCKET_FAMILIES = {IPV4_FAMILY: socket.AF_INET, IPV6_FAMILY: socket.AF_INET6}

_BURST = 64  # datagrams read from one socket before the others get a turn
_BURST_SECONDS = 0.01
_SO_ATTACH_FILTER = 26
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33


class Reader:
    """Owns a socket. uvloop has no transport for raw sockets or for ancillary data."""

    def __init__(
        self,
        sock: socket.socket,
        read: Callable[[socket.socket], None],
        failed: Callable[[OSError], None] = lambda error: None,
    ) -> None:
        """`read` takes one datagram from the socket, and lets any OSError through."""
        self.socket = sock
        self._read = read
        self._failed = failed
        self._loop = asyncio.get_running_loop()
        self._watch()

    def close(self) -> None:
        self._loop.remove_reader(self.socket.fileno())
        self.socket.close()

    def _watch(self) -> None:
        if self.socket.fileno() >= 0:
            self._loop.remove_reader(self.socket.fileno())
            self._loop.add_reader(self.socket.fileno(), self._drain)

    def _drain(self) -> None:
        deadline = time.monotonic() + _BURST_SECONDS
        for _ in range(_BURST):
            try:
                self._read(self.socket)
                if time.monotonic() > deadline:
                    return
            except BlockingIOError:
                return
            except OSError as error:
                if self.socket.fileno() >= 0:
                    # uvloop stops watching a socket at its first error, such as a link going down.
                    self._loop.call_soon(self._watch)
                    self._failed(error)
                return


def enlarge_receive_buffer(sock: socket.socket, octets: int) -> None:
    _enlarge(sock, socket.SO_RCVBUF, _SO_RCVBUFFORCE, octets)


def enlarge_send_buffer(sock: socket.socket, octets: int) -> None:
    _enlarge(sock, socket.SO_SNDBUF, _SO_SNDBUFFORCE, octets)


def _enlarge(sock: socket.socket, option: int, by_force: int, octets: int) -> None:
    """Past the system's limit, if we have the privilege."""
    sock.setsockopt(socket.SOL_SOCKET, option, octets)
    with suppress(PermissionError):
        sock.setsockopt(socket.SOL_SOCKET, by_force, octets)


def attach_filter(sock: socket.socket, program: Sequence[tuple[int, int, int, int]]) -> None:
    """A classic BPF program: code, jump if true, jump if false and operand."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    where = struct.pack("HP", len(program), ctypes.addressof(code))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, where)


def ip_setting(version: int, interface: str, name: str) -> int | None:
    try:
        return int(Path(f"/proc/sys/net/ipv{version}/conf", interface, name).read_text())
    except OSError:
        return None


def filters_strictly(interface: str) -> bool:
    """The greater of an interface's rp_filter and that of "all" counts."""
    return max(ip_setting(4, name, "rp_filter") or 0 for name in ("all", interface)) == 1


def takes_mpls(interface: str) -> bool:
    """Whether the kernel's own MPLS switches the labelled packets that arrive on it."""
    try:
        return bool(int(Path("/proc/sys/net/mpls/conf", interface, "input").read_text()))
    except OSError:
        return False
