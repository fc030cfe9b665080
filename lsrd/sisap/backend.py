"""The interface that a modem's driver implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from typing import ClassVar

from lsrd.sisap.primitives import (
    BsmId,
    Counters,
    Indication,
    QueueCloseRequest,
    QueueConfirm,
    QueueModifyRequest,
    QueueOpenRequest,
    UnitdataRequest,
)


@dataclass(frozen=True, slots=True, kw_only=True)
class BackendSettings:
    interface: str
    capacity_bps: int
    """`sisap.capacity`, for a backend that has no modem to ask."""
    options: Mapping[str, object] = field(default_factory=dict)
    """The `[sisap.options]` table, under the interface's own `options`."""
    link_address: BsmId | None = None
    """The interface's MAC address."""
    addresses: tuple[IPv4Address | IPv6Address, ...] = ()
    """Its IP addresses."""


class Backend(ABC):
    """One satellite interface's modem. Register it in the entry point group `lsrd.sisap`.

    Methods run on an event loop that is this interface's alone. Calls for different QIDs overlap.
    Calls for one QID do not, unless the earlier one timed out and was cancelled; the modem should
    still act on them in the order they were made. An exception fails that call alone.
    """

    carries_packets: ClassVar[bool] = False
    """If set, the interface is a TAP: its packets go to `unitdata`, and come by `indicate`.

    If not, they leave by the interface, and an LSP's have the priority `QID_PRIORITY` + QID.
    """

    def __init__(self, settings: BackendSettings, indicate: Callable[[Indication], None]) -> None:
        self.settings = settings
        self.indicate = indicate
        """Tell lsrd what the modem did by itself. Safe to call from any thread."""

    @classmethod
    def check(cls, options: Mapping[str, object]) -> None:
        """Raise ValueError("key: cause") for a bad `[sisap.options]`. Touch no hardware."""
        for key in options:
            raise ValueError(f"{key}: this backend takes no options")

    async def start(self) -> None:  # noqa: B027
        """Reach the modem and close what an earlier run left. On failure a new instance tries."""

    async def reconfigure(self, settings: BackendSettings) -> None:
        """Take changed settings after a reload, or when the interface has new addresses."""
        self.settings = settings

    async def stop(self) -> None:  # noqa: B027
        """Let go of the modem. Also called after a `start` that failed."""

    @abstractmethod
    async def queue_open(self, request: QueueOpenRequest) -> QueueConfirm: ...

    @abstractmethod
    async def queue_modify(self, request: QueueModifyRequest) -> QueueConfirm: ...

    @abstractmethod
    async def queue_close(self, request: QueueCloseRequest) -> QueueConfirm: ...

    @abstractmethod
    async def resolve(self, address: IPv4Address | IPv6Address) -> BsmId | None:
        """The terminal that has this next-hop address, or None."""

    async def counters(self) -> Counters:
        """For a QID that is left out, lsrd counts what its engine sent toward it."""
        return Counters()

    def unitdata(self, request: UnitdataRequest) -> None:
        """Send a packet, or drop it: this must not wait."""
        raise NotImplementedError("a backend that carries packets needs `unitdata`")
