"""Steady UDP between a lab's nodes, measured where it arrives."""

import itertools
import socket
import struct
import threading
import time

from lsrd.lab.lab import wait_for
from lsrd.linux.sockets import enlarge_receive_buffer

PACKET = 1000  # octets of IP
_LONGEST_RUN = 60
_SO_TIMESTAMP = 29


class Flow:
    def __init__(self, sender, receiver, target, rate_bps, dscp=0):
        self._in, self._out = (
            node.call(lambda: socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
            for node in (receiver, sender)
        )
        enlarge_receive_buffer(self._in, 32 << 20)
        self._in.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
        self._in.bind((target, 0))
        self._in.setblocking(False)
        self._out.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        self._out.bind((sender.router_id, 0))
        self._out.setblocking(False)
        self._arrivals = []
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._send, args=(8 * PACKET / rate_bps,))
        self._thread.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        self._in.close()
        self._out.close()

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

    def _send(self, period):
        started, to = time.monotonic(), self._in.getsockname()
        for number in itertools.takewhile(lambda n: n * period < _LONGEST_RUN, itertools.count()):
            if self._stopping.wait(started + number * period - time.monotonic()):
                return
            try:
                self._out.sendto(bytes(PACKET - 28), to)
            except OSError:
                continue
