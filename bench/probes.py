"""Numbered datagrams at a steady rate, spread over many LSPs, and which of them were lost."""

import socket
import threading
import time
from contextlib import suppress

from lsrd.lab.lab import Node
from lsrd.linux.sockets import enlarge_receive_buffer

PROBE_RATE = 2000
_MOST_PROBES = 300 * PROBE_RATE
_PORT = 9999
_STRIDE = 7919  # A prime, so that neighbours in time are far apart in any table.


class Probes(threading.Thread):
    def __init__(self, source: Node, sink: Node, targets: list[str]) -> None:
        super().__init__(daemon=True)
        self._sender, self._receiver = (
            node.call(lambda: socket.socket(type=socket.SOCK_DGRAM)) for node in (source, sink)
        )
        self._receiver.bind(("", _PORT))
        self._receiver.setblocking(False)
        enlarge_receive_buffer(self._receiver, 64 << 20)
        self._targets = targets
        self.running = True
        self.sent_at: list[float] = []
        self.arrived: set[int] = set()
        self.start()

    def run(self) -> None:
        started = time.monotonic()
        for number in range(_MOST_PROBES):
            time.sleep(max(0, started + number / PROBE_RATE - time.monotonic()))
            self.sent_at.append(time.monotonic())
            target = self._targets[number * _STRIDE % len(self._targets)]
            with suppress(OSError):
                self._sender.sendto(number.to_bytes(4), (target, _PORT))
            with suppress(BlockingIOError):
                while True:
                    self.arrived.add(int.from_bytes(self._receiver.recv(4)))
            if not self.running:
                return

    def lost(self, start: float, end: float) -> list[float]:
        sent = enumerate(self.sent_at)
        return [at for number, at in sent if start <= at < end and number not in self.arrived]
