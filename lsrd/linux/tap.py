"""The far side of a TAP interface that the operator has made."""

import asyncio
import errno
import fcntl
import os
import socket
import struct
from collections.abc import Callable
from contextlib import suppress

_TUNSETIFF, _TAP_WITHOUT_HEADER = 0x4004_54CA, 0x1002
_BURST = 64
_RETRY = 1.0


class Tap:
    def __init__(self, name: str, received: Callable[[bytes], None]) -> None:
        """Raises OSError."""
        self._name = name
        self._received = received
        self._loop = asyncio.get_running_loop()
        self._retry: asyncio.TimerHandle | None = None
        self._descriptor = -1
        try:
            self._attach()
        except OSError as error:
            remedy = f"make it with `ip tuntap add {name} mode tap`"
            if error.errno not in (errno.EINVAL, None):
                remedy = "that needs /dev/net/tun, CAP_NET_ADMIN, and nobody else on it"
            raise OSError(f"cannot use {name} as a TAP ({error.strerror}); {remedy}") from None

    def send(self, frame: bytes) -> None:
        """To the kernel, as if it had arrived."""
        with suppress(OSError):
            os.write(self._descriptor, frame)

    def close(self) -> None:
        if self._retry:
            self._retry.cancel()
        if (descriptor := self._descriptor) >= 0:
            self._descriptor = -1
            self._loop.remove_reader(descriptor)
            os.close(descriptor)

    def _attach(self) -> None:
        socket.if_nametoindex(self._name)  # Else we would make one.
        descriptor = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        try:
            request = struct.pack("16sH22x", self._name.encode(), _TAP_WITHOUT_HEADER)
            fcntl.ioctl(descriptor, _TUNSETIFF, request)
        except OSError:
            os.close(descriptor)
            raise
        self._descriptor = descriptor
        self._loop.add_reader(descriptor, self._read)

    def _read(self) -> None:
        for _ in range(_BURST):
            try:
                frame = os.read(self._descriptor, 0xFFFF + 14)
            except BlockingIOError:
                return
            except OSError:  # It was deleted, and may be made again.
                self._reattach()
                return
            self._received(frame)

    def _reattach(self) -> None:
        self.close()
        try:
            self._attach()
        except OSError:
            self._retry = self._loop.call_later(_RETRY, self._reattach)
