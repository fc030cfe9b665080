"""Warns of what on the host gets in the engine's way, each thing once, whenever it appears."""

import asyncio
import logging

from lsrd.daemon.router import Router
from lsrd.forwarding import concerns
from lsrd.forwarding.concerns import Concern
from lsrd.forwarding.engine import Engine
from lsrd.linux import netfilter
from lsrd.wire.address import format_address

log = logging.getLogger("lsrd.forwarding")


class Survey:
    def __init__(self, router: Router) -> None:
        self._router = router
        self._said: set[Concern] = set()
        self._generation = b""
        self._chains: list[netfilter.Chain] = []
        self._reading: asyncio.Future[list[netfilter.Chain]] | None = None

    def review(self, engine: Engine) -> None:
        self._follow_netfilter()
        router, links = self._router, {}
        found: list[Concern] = []
        for index, link in engine.links.by_index.items():
            own = router.rib.interfaces[index]
            links[own.name] = format_address(own.addresses[0].address) if own.addresses else None
            found += concerns.of_hooks(own.name, link.swaps_in_python, link.needs_routes)
        legacy = netfilter.has_legacy_tables()
        found += concerns.of_netfilter(self._chains, legacy, links, engine.transparent)
        steers = any(tunnel.prefixes for tunnel in router.config.tunnels)
        found += concerns.of_reverse_path(list(links), engine.transparent, steers)
        for concern in found:
            if concern not in self._said:
                log.warning("%s; remedy: %s", concern.detail, concern.remedy)
        self._said = set(found)

    def _follow_netfilter(self) -> None:
        """A large ruleset takes long to read, so a thread does that for a later review."""
        if self._reading and self._reading.done():
            self._chains, self._reading = self._reading.result(), None
        if self._reading is None and (generation := netfilter.generation()) != self._generation:
            self._generation = generation
            self._reading = asyncio.get_running_loop().run_in_executor(None, netfilter.read_chains)
