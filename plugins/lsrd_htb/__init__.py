"""`htb`: each QID is a Linux HTB class on the satellite interface."""

from lsrd_htb.backend import HtbBackend

__all__ = ["HtbBackend"]
