"""`sim`: a modem that exists only in the daemon's memory."""

from lsrd_sim.backend import SimBackend

__all__ = ["SimBackend"]
