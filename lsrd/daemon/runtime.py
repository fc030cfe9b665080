"""Setting the interpreter up for a process that is large, and must answer promptly."""

import ctypes
import gc
import resource
import sys
from contextlib import suppress

_M_MMAP_THRESHOLD = -3


def tune_runtime() -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # Left alone, glibc raises this threshold, and then keeps each large dict that was outgrown.
    with suppress(AttributeError):  # Another C library.
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 512 << 10)
    # A collection stops the loop while it visits each object, so spare it the modules.
    gc.freeze()
    gc.set_threshold(10_000, 2, 50)
    # While another thread computes, each system call of the loop's costs it this long.
    sys.setswitchinterval(0.0002)
