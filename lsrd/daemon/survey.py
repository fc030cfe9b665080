"""Warns of what on the host gets in the engine's way, each thing once, whenever it appears."""

import asyncio
import logging
from collections.abc import Sequence
from typing import NamedTuple

from lsrd.daemon.router import Router
from lsrd.forwarding import concerns
from lsrd.forwarding.concerns import Concern
from lsrd.forwarding.engine import Engine
from lsrd.linux import netfilter
from lsrd.wire.address import format_address

log = logging.getLogger("lsrd.forwarding")

_RETRY = 60.0  # Each question makes a kernel without nftables look for its module.


class _Ruleset(NamedTuple):
    generation: bytes = b""
    chains: Sequence[netfilter.Chain] = ()
    legacy: bool = False


class Survey:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._said: set[Concern] = set()
        self._ruleset = _Ruleset()
        self._reading: asyncio.Future[_Ruleset] | None = None
        self._next_reading = 0.0

    def review(self, engine: Engine) -> None:
        self._follow_netfilter()
        router, links = self._router, {}
        found: list[Concern] = []
        for index, link in engine.links.by_index.items():
            own = router.rib.interfaces[index]
            links[own.name] = format_address(own.addresses[0].address) if own.addresses else None
            found += concerns.of_hooks(own.name, link.swaps_in_python, link.needs_routes)
        _, chains, legacy = self._ruleset
        found += concerns.of_netfilter(chains, legacy, links, engine.transparent)
        steers = any(tunnel.prefixes for tunnel in router.config.tunnels)
        found += concerns.of_reverse_path(list(links), engine.transparent, steers)
        for concern in found:
            if concern not in self._said:
                log.warning("%s; remedy: %s", concern.detail, concern.remedy)
        self._said = set(found)

    def _follow_netfilter(self) -> None:
        """It can keep a reader waiting, so a thread reads it, for a later review."""
        now = self._router.context.now
        if self._reading and self._reading.done():
            self._ruleset, self._reading = self._reading.result(), None
            self._next_reading = now + (0 if self._ruleset.generation else _RETRY)
        if self._reading is None and now >= self._next_reading:
            self._reading = asyncio.get_running_loop().run_in_executor(None, _read, self._ruleset)


def _read(known: _Ruleset) -> _Ruleset:
    generation = netfilter.generation()
    chains = known.chains if generation == known.generation else netfilter.read_chains() or ()
    return _Ruleset(generation, chains, netfilter.has_legacy_tables())
