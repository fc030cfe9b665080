"""The daemon's own tables of the configuration: how it is controlled and watched."""

from ipaddress import ip_address
from typing import Literal

from msgspec import Struct

from lsrd.core.defaults import DEFAULT_SOCKET

_LONGEST_SOCKET_PATH = 107


def _fits_socket(path: str) -> bool:
    return 0 < len(path.encode()) <= _LONGEST_SOCKET_PATH and "\0" not in path


def _host_and_port(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    host = "127.0.0.1" if host.lower() == "localhost" else host.strip("[]")
    if not 0 < int(port) <= 0xFFFF:
        raise ValueError(port)
    return str(ip_address(host)), int(port)


class ControlSettings(Struct, frozen=True):
    socket: str = DEFAULT_SOCKET

    def __post_init__(self) -> None:
        if not _fits_socket(self.socket):
            raise ValueError(f"socket: must be a path of at most {_LONGEST_SOCKET_PATH} octets")


class MetricsSettings(Struct, frozen=True):
    listen: str = "127.0.0.1:9646"
    most_items: int = 500

    @property
    def endpoint(self) -> tuple[str, int] | None:
        return None if self.listen.lower() == "off" else _host_and_port(self.listen)

    def __post_init__(self) -> None:
        if self.most_items < 0:
            raise ValueError("most_items: cannot be negative")
        try:
            _ = self.endpoint
        except ValueError:
            example = 'write an address and a port, like "127.0.0.1:9646", or "off"'
            raise ValueError(f'listen: cannot use "{self.listen}"; {example}') from None


class SnmpSettings(Struct, frozen=True):
    agentx: str | None = None

    @property
    def endpoint(self) -> str | tuple[str, int] | None:
        if self.agentx is None or self.agentx.lower() == "off":
            return None
        if self.agentx.lower().startswith("tcp:"):
            return _host_and_port(self.agentx[4:])
        return self.agentx.removeprefix("unix:")

    def __post_init__(self) -> None:
        try:
            if isinstance(path := self.endpoint, str) and not ("/" in path and _fits_socket(path)):
                raise ValueError(path)
        except ValueError:
            example = 'write a path, like "/var/agentx/master", or "tcp:127.0.0.1:705"'
            raise ValueError(f'agentx: cannot use "{self.agentx}"; {example}') from None


Level = Literal["debug", "info", "warning", "error"]


class LogSettings(Struct, frozen=True):
    level: Level = "info"
    ldp: Level | None = None
    rsvp: Level | None = None
    sisap: Level | None = None
    te: Level | None = None
    forwarding: Level | None = None


LOG_SOURCES = LogSettings.__struct_fields__[1:]


OTHER_SOURCES = ("daemon", "interface", "netlink", "echo", "snmp", "control", "http", "remote")
"""These go by `log.level` alone."""
