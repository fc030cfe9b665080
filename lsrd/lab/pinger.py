"""A steady ping from a lab's node, counted as it goes."""

import select
import socket
import struct
import threading
import time
from contextlib import suppress

from lsrd.lab.lab import Node, wait_for
from lsrd.wire import ipv4

_ECHO = struct.Struct("!BBHI")  # The identifier and sequence fields together hold our number.
_REQUEST, _REPLY = 8, 0
_LONGEST_RUN = 900.0


class Pinger:
    def __init__(self, node: Node, target: str, rate: int = 100) -> None:
        """From the node's router ID, until `stop` or the end of the lab."""
        self._socket = node.call(
            lambda: socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_ICMP)
        )
        node.lab.cleanup.enter_context(self._socket)
        self._socket.bind((node.router_id, 0))
        self._target = target
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, args=(1 / rate,), daemon=True)
        self.sent = 0
        self.answered: set[int] = set()
        self._thread.start()
        node.lab.cleanup.callback(self.stop)

    @property
    def lost(self) -> int:
        """The requests that a later one's reply has overtaken."""
        answered = self.answered.copy()
        return max(answered, default=-1) + 1 - len(answered)

    def wait_for_replies(self, count: int, timeout: float = 20) -> None:
        """To requests that are yet to be sent."""
        first = self.sent
        wait_for(
            lambda: len(self.answered.intersection(range(first, self.sent))) >= count,
            f"{count} replies from {self._target}",
            timeout,
        )

    def stop(self) -> None:
        self._stopping.set()
        self._thread.join()

    def _run(self, period: float) -> None:
        started = time.monotonic()
        while not self._stopping.is_set() and self.sent * period < _LONGEST_RUN:
            wait = started + self.sent * period - time.monotonic()
            with suppress(OSError):  # No route, for the moment: the request counts as lost.
                if wait <= 0:
                    self._send()
                elif select.select([self._socket], [], [], wait)[0]:
                    self._receive()

    def _send(self) -> None:
        number, self.sent = self.sent, self.sent + 1
        total = ipv4.checksum(_ECHO.pack(_REQUEST, 0, 0, number))
        self._socket.sendto(_ECHO.pack(_REQUEST, 0, total, number) + bytes(56), (self._target, 0))

    def _receive(self) -> None:
        packet, (source, _) = self._socket.recvfrom(2048)
        kind, _, _, number = _ECHO.unpack_from(packet, ipv4.header_size(packet))
        if kind == _REPLY and source == self._target:
            self.answered.add(number)
