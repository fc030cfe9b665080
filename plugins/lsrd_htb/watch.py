"""Hears when someone else changes an interface's root qdisc, or what hangs from lsrd's.

The kernel announces each tc change with the netlink port that asked for it. A socket filter drops
our own and those that are made elsewhere, so watching costs the same for any number of queues, and
no flood of other news can crowd out what matters.
"""

import ctypes
import errno
import socket
import struct

from lsrd.sisap import QID_PRIORITY

ROOT = 0xFFFF_FFFF

_RTMGRP_TC, _SO_ATTACH_FILTER = 0x8, 26
_RTM_NEWCHAIN, _RTM_DELCHAIN = 100, 101
_TYPE, _PORT, _INTERFACE, _PARENT = 4, 12, 20, 28  # offsets, in nlmsghdr and the tcmsg after it
_LOAD, _LOAD_HALF, _AND, _IF_EQUAL, _RETURN = 0x20, 0x28, 0x54, 0x15, 0x06


class Watch:
    def __init__(self, interface: int, own_port: int) -> None:
        # Classic BPF loads words in network order, and netlink's are in the host's.
        word = socket.htonl
        program = (
            # A chain comes and goes with its filters, and its news names no port, not even ours.
            (_LOAD_HALF, 0, 0, _TYPE),
            (_IF_EQUAL, 10, 0, socket.htons(_RTM_NEWCHAIN)),
            (_IF_EQUAL, 9, 0, socket.htons(_RTM_DELCHAIN)),
            (_LOAD, 0, 0, _PORT),
            (_IF_EQUAL, 7, 0, word(own_port)),
            (_LOAD, 0, 0, _INTERFACE),
            (_IF_EQUAL, 0, 5, word(interface)),
            (_LOAD, 0, 0, _PARENT),
            (_IF_EQUAL, 2, 0, word(ROOT)),
            (_AND, 0, 0, word(0xFFFF_0000)),
            (_IF_EQUAL, 0, 1, word(QID_PRIORITY)),
            (_RETURN, 0, 0, _PARENT),
            (_RETURN, 0, 0, 0),
        )
        code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *op) for op in program))
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        try:
            pointer = struct.pack("HP", len(program), ctypes.addressof(code))
            self._socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, pointer)
            self._socket.bind((0, _RTMGRP_TC))
        except OSError:
            self._socket.close()
            raise

    def close(self) -> None:
        self._socket.close()

    def heard(self) -> bool:
        """Whether anything has changed since the last call."""
        changed = False
        while True:
            try:
                self._socket.recv(1)
            except BlockingIOError:
                return changed
            except OSError as error:
                if error.errno != errno.ENOBUFS:  # More changes than the socket holds.
                    raise
            changed = True
