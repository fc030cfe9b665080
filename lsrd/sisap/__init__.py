"""The SI-SAP (ETSI TS 102 856-2): LSPs become queues of the modem below.

The names exported here are public: all that a backend needs. The submodules are internal.
"""

from lsrd.core.units import parse_duration, parse_rate
from lsrd.sisap.backend import Backend, BackendSettings
from lsrd.sisap.primitives import (
    BROADCAST,
    AddressChanged,
    BsmId,
    CapacityChanged,
    Cause,
    Counters,
    Indication,
    ModemAvailable,
    ModemRestarted,
    ModemUnavailable,
    QidCounters,
    QidLost,
    QidSpec,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
    QueuesRestored,
    UnitdataIndication,
    UnitdataRequest,
)
from lsrd.wire.mpls import LAST_QID, QID_PRIORITY

__all__ = [
    "BROADCAST",
    "LAST_QID",
    "QID_PRIORITY",
    "AddressChanged",
    "Backend",
    "BackendSettings",
    "BsmId",
    "CapacityChanged",
    "Cause",
    "Counters",
    "Indication",
    "ModemAvailable",
    "ModemRestarted",
    "ModemUnavailable",
    "QidCounters",
    "QidLost",
    "QidSpec",
    "QueueCloseRequest",
    "QueueConfirm",
    "QueueModifyRequest",
    "QueueOpenRequest",
    "QueuesRestored",
    "UnitdataIndication",
    "UnitdataRequest",
    "parse_duration",
    "parse_rate",
]
