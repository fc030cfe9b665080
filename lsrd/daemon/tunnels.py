"""Tunnels that are added, changed and removed at run time.

One that was added outlives a reload, unless the file now has its name. One of the file's is as the
file has it after every reload. A restart forgets all of this.
"""

import re

from msgspec.structs import fields, replace

from lsrd.core.units import suggest
from lsrd.daemon.config import Config, ConfigError
from lsrd.daemon.config_file import read_table
from lsrd.daemon.router import Router
from lsrd.rsvp.settings import TunnelSettings

Table = dict[str, object]


class RunTimeTunnels:
    def __init__(self, router: Router) -> None:
        self._router = router

    def merged(self, config: Config) -> Config:
        """A newly read file, with the tunnels that were added. Raises ConfigError."""
        added = self._router.added_tunnels - {tunnel.name for tunnel in config.tunnels}
        if not added:
            return config
        kept = [tunnel for tunnel in self._router.config.tunnels if tunnel.name in added]
        try:
            return _with(config, (*config.tunnels, *kept))
        except ConfigError as error:
            raise ConfigError(f"with the tunnels that were added at run time: {error}") from None

    def reloaded(self, file: Config) -> None:
        self._router.added_tunnels -= {tunnel.name for tunnel in file.tunnels}

    def add(self, table: Table) -> None:
        """Raises ConfigError, as the next two do."""
        tunnel = read_tunnel(table)
        if tunnel.name in self._router.rsvp.tunnels:
            raise ConfigError(f'there is a tunnel "{tunnel.name}" already')
        self._apply((*self._router.config.tunnels, tunnel))
        self._router.added_tunnels.add(tunnel.name)

    def change(self, table: Table) -> None:
        new = self.changed(table)
        self._apply(tuple(new if t.name == new.name else t for t in self._router.config.tunnels))

    def changed(self, table: Table) -> TunnelSettings:
        """A key whose value is None goes back to its default."""
        old = self._find(table.get("name"))
        given = {key: value for key, value in table.items() if value is not None}
        values = {key: _read_key(key, given) for key in table}
        try:
            return replace(old, **values)
        except ValueError as error:
            raise ConfigError(str(error)) from None

    def remove(self, name: object) -> None:
        old = self._find(name)
        self._apply(tuple(t for t in self._router.config.tunnels if t is not old))
        self._router.added_tunnels.discard(old.name)

    def _find(self, name: object) -> TunnelSettings:
        for tunnel in self._router.config.tunnels:
            if tunnel.name == name:
                return tunnel
        raise ConfigError(f'there is no tunnel "{name}"; `lsrd show lsps` lists them')

    def _apply(self, tunnels: tuple[TunnelSettings, ...]) -> None:
        self._router.config = _with(self._router.config, tunnels)
        self._router.rsvp.set_tunnels(tunnels)


def _with(config: Config, tunnels: tuple[TunnelSettings, ...]) -> Config:
    try:
        return replace(config, tunnels=tunnels)
    except ValueError as error:
        raise ConfigError(re.sub(r"^tunnel(\[[0-9]+\])?\.", "", str(error))) from None


def read_tunnel(table: Table) -> TunnelSettings:
    try:
        return read_table({k: v for k, v in table.items() if v is not None}, TunnelSettings)
    except ValueError as error:
        raise ConfigError(str(error)) from None


def _read_key(key: str, given: Table) -> object:
    known = {field.name: field for field in fields(TunnelSettings)}
    if key not in known:
        raise ConfigError(f"{key}: unknown key; {suggest(key, known)}")
    if key not in given and known[key].required:
        raise ConfigError(f"{key}: is required")
    if key not in given:
        return known[key].default
    try:
        return read_table(given[key], known[key].type, key)
    except ValueError as error:
        cause = str(error)
        raise ConfigError(cause if cause.startswith(key) else f"{key}: {cause}") from None
