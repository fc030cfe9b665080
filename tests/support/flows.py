"""Steady UDP between a lab's nodes, measured where it arrives."""

import itertools
import socket
import struct
import threading
import time
from collections import Counter

from lsrd.lab.lab import wait_for
from lsrd.linux.sockets import enlarge_receive_buffer

PACKET = 1000  # octets of IP
_LONGEST_RUN = 60
_SO_TIMESTAMP = 29


class _Sender:
    """A thread that sends from one node's socket to another's, until its block ends."""

    def __init__(self, sender, receiver, target):
        self._in, self._out = (
            node.call(lambda: socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            for node in (receiver, sender)
        )
        enlarge_receive_buffer(self._in, 32 << 20)
        self._in.bind((target, 0))
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._send)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._in.close()
        self._out.close()


class Flow(_Sender):
    def __init__(self, sender, receiver, target, rate_bps, dscp=0):
        super().__init__(sender, receiver, target)
        self._in.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._in.setblocking(False)
        self._out.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        self._out.bind((sender.router_id, 0))
        self._out.setblocking(False)
        self._arrivals, self._period = [], 8 * PACKET / rate_bps
        self._thread.start()

    @property
    def arrivals(self):
        """When the kernel received each packet."""
        while True:
            try:
                _, ((_, _, stamp),), _, _ = self._in.recvmsg(1, 64)
            except BlockingIOError:
                return self._arrivals
            seconds, microseconds = struct.unpack("ll", stamp)
            self._arrivals.append(seconds + microseconds / 1e6)

    def wait(self, seconds):
        """Until packets have been arriving for that long."""
        wait_for(
            lambda: self.arrivals and self.arrivals[-1] - self.arrivals[0] > seconds, "traffic"
        )

    def rate(self, seconds):
        """In bits of IP a second, over the last so many."""
        end = self.arrivals[-1]
        return 8 * PACKET * sum(when > end - seconds for when in self.arrivals) / seconds

    def _send(self):
        started, to, period = time.monotonic(), self._in.getsockname(), self._period
        for number in itertools.takewhile(lambda n: n * period < _LONGEST_RUN, itertools.count()):
            if self._stopping.wait(started + number * period - time.monotonic()):
                return
            try:
                self._out.sendto(bytes(PACKET - 28), to)
            except OSError:
                continue


class Numbered(_Sender):
    """200 numbered datagrams a second, for a minute at most."""

    def __init__(self, sender, receiver, target):
        super().__init__(sender, receiver, target)
        self.sent, self.received = 0, Counter()
        self._thread.start()

    def _send(self):
        while not self._stopping.wait(0.005) and self.sent < 12_000:
            self._out.sendto(self.sent.to_bytes(4), self._in.getsockname())
            self.sent += 1

    def flow(self, count=100):
        """Wait for so many more. Returns how many were sent before the wait."""

        def has_come():
            try:
                while True:
                    self.received[int.from_bytes(self._in.recv(4, socket.MSG_DONTWAIT))] += 1
            except BlockingIOError:
                return max(self.received, default=0) >= before + count

        before = self.sent
        wait_for(has_come, "packets")
        return before

    def faults(self):
        """Those lost, and those doubled."""
        end = self.flow()
        return [n for n in range(end) if not self.received[n]], [
            n for n, c in self.received.items() if c > 1
        ]
