"""The SI-SAP (ETSI TS 102 856-2): LSPs become queues of the modem below.

The names exported here are lsrd's public Python API: all that a backend needs. The submodules are
internal.
"""

from lsrd.core.units import parse_duration, parse_rate
from lsrd.sisap.backend import Backend, BackendSettings
from lsrd.sisap.primitives import (
    BROADCAST,
    BsmId,
    CapacityChanged,
    Cause,
    Counters,
    Indication,
    ModemRestarted,
    QidCounters,
    QidLost,
    QidSpec,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
)

__all__ = [
    "BROADCAST",
    "Backend",
    "BackendSettings",
    "BsmId",
    "CapacityChanged",
    "Cause",
    "Counters",
    "Indication",
    "ModemRestarted",
    "QidCounters",
    "QidLost",
    "QidSpec",
    "QueueCloseRequest",
    "QueueConfirm",
    "QueueModifyRequest",
    "QueueOpenRequest",
    "parse_duration",
    "parse_rate",
]
