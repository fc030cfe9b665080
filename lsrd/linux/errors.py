"""What the host lacks, in words that name the remedy."""

import errno
from collections.abc import Iterator
from contextlib import contextmanager


class HostError(Exception):
    """Something that the daemon needs from this host is missing."""


@contextmanager
def explained(action: str, *, denied: str = "", in_use: str = "") -> Iterator[None]:
    """Turn an OSError into one line: what failed, why, and what to do about it."""
    try:
        yield
    except OSError as error:
        remedies = {errno.EPERM: denied, errno.EACCES: denied, errno.EADDRINUSE: in_use}
        remedy = remedies.get(error.errno or 0)
        text = f"cannot {action}: {error.strerror or error}"
        raise HostError(f"{text}; {remedy}" if remedy else text) from None
