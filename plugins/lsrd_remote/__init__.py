"""`remote`: the SI-SAP as an external interface (TS 102 856-2, 5.1)."""

from lsrd_remote.backend import RemoteBackend

__all__ = ["RemoteBackend"]
