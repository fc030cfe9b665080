"""The process: start, reload and stop."""

import asyncio
import logging
import signal
import time
from contextlib import suppress
from functools import partial
from pathlib import Path
from random import Random
from typing import TYPE_CHECKING

import uvloop

from lsrd.core.context import Context, Effect, Log
from lsrd.daemon.config import Config, ConfigError
from lsrd.daemon.config_file import load_config
from lsrd.daemon.control import ControlServer
from lsrd.daemon.driver import Driver
from lsrd.daemon.forwarding import Forwarding
from lsrd.daemon.http import HttpServer
from lsrd.daemon.logs import Logs, log_stray_error
from lsrd.daemon.metrics import Metrics
from lsrd.daemon.modems import Modems
from lsrd.daemon.network import Network
from lsrd.daemon.ospf import follow_ospf
from lsrd.daemon.probes import Probes
from lsrd.daemon.requests import Requests
from lsrd.daemon.router import Router
from lsrd.daemon.runtime import collect_garbage, tune_runtime
from lsrd.daemon.state import StateFile
from lsrd.daemon.systemd import feed_watchdog, notify
from lsrd.daemon.tunnels import RunTimeTunnels
from lsrd.linux.errors import HostError, explained
from lsrd.linux.kernel import KernelWatcher
from lsrd.mpls.labels import platform_label_space
from lsrd.oam.responder import SendReply
from lsrd.rsvp.effects import SendLabelled
from lsrd.sisap.calls import AbandonCall, Announce, CallBackend, StopBackend
from lsrd.wire.address import IPV6_FAMILY

if TYPE_CHECKING:
    from lsrd.daemon.subagent import Subagent

log = logging.getLogger("lsrd.daemon")

_RETRY_TIME = 2.0  # for a CLOSE that fails as we stop


def run(path: Path) -> None:
    """Run until SIGTERM or SIGINT. Raises ConfigError or HostError if it cannot start."""
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until there is something to reload.
    config = load_config(path)
    tune_runtime()

    async def main() -> None:
        await Daemon(path, config).run()

    loop = uvloop.new_event_loop()
    loop.set_exception_handler(log_stray_error)
    loop.run_until_complete(main())


class Daemon:
    def __init__(self, path: Path, config: Config) -> None:
        context = Context(time.monotonic(), Random())
        self._path = path
        self._logs = Logs(partial(setattr, context, "verbose"))
        self._router = Router(context, config, platform_label_space(config.labels))
        self._driver = Driver(context, self._perform)
        self._kernel = KernelWatcher(
            self._router.rib, self._driver.turn, self._router.label_listener
        )
        self._network = Network(self._router, self._driver)
        self._modems = Modems(self._router, self._driver)
        self._forwarding = Forwarding(self._router, self._driver)
        self._state = StateFile(self._router, self._driver)
        self._metrics = Metrics(self._router, self._driver, self._kernel)
        self._http = HttpServer(self._metrics.render, self._router.unready, self._refused)
        self._tunnels = RunTimeTunnels(self._router)
        self._reloading = asyncio.Lock()
        self._probes = Probes(self._router, self._driver)
        requests = Requests(
            self._router, self._driver, self._probes, self._logs, self._reload, self._reloading
        )
        self._control = ControlServer(config.control.socket, requests.answer, self._refused)
        self._snmp: Subagent | None = None
        self._hangup = asyncio.Event()
        self._stop = asyncio.Event()

    async def run(self) -> None:
        loop, config = asyncio.get_running_loop(), self._router.config
        loop.add_signal_handler(signal.SIGHUP, self._hangup.set)
        loop.add_signal_handler(signal.SIGTERM, self._stop.set)
        loop.add_signal_handler(signal.SIGINT, self._stop.set)
        try:
            self._control.bind()
            await self._acquire(config)
            self._logs.configure(config.log)
            saved = self._state.load()
            inherited = self._forwarding.start(inherit=saved is not None)
            self._kernel.set_ipv6(IPV6_FAMILY in config.ldp_families)
            with explained("read the kernel's routes"):
                await self._kernel.resync()
            self._state.resume(saved, inherited)
            self._apply(config)
            await self._control.serve()
            log.info("running as %s", config.router_id)
            notify("READY=1")
            chores = [self._kernel.follow(), self._driver.measure_lag()]
            chores += [self._reload_on_hangup(), self._state.keep_saving(), collect_garbage()]
            chores += [follow_ospf(self._router, self._driver), feed_watchdog()]
            async with asyncio.TaskGroup() as group:
                tasks = [group.create_task(chore) for chore in chores]
                await self._stop.wait()
                for task in tasks:
                    task.cancel()
            await self._shut_down()
        finally:
            self._forwarding.stop()
            self._control.close()
            self._http.close()
            self._serve_snmp(None)

    async def _acquire(self, config: Config) -> None:
        """All that can fail comes before any change, and is undone if it does."""
        try:
            await self._network.acquire(config)
            await self._http.move_to(config.metrics.endpoint)
        except HostError:
            self._network.trim(self._router.config)
            raise

    def _apply(self, config: Config) -> None:
        self._logs.configure(config.log)
        self._serve_snmp(config.snmp.endpoint)
        self._network.trim(config)
        self._kernel.set_ipv6(IPV6_FAMILY in config.ldp_families)
        with self._driver.turn():
            self._router.configure(config)
        self._network.warn_of_host(config)

    def _serve_snmp(self, endpoint: str | tuple[str, int] | None) -> None:
        if endpoint and self._snmp is None:
            from lsrd.daemon.subagent import Subagent  # Most routers never need it.

            self._snmp = Subagent(self._router)
        if self._snmp:
            self._snmp.move_to(endpoint)

    async def _reload(self) -> None:
        async with self._reloading:
            try:
                file = await asyncio.to_thread(load_config, self._path)
                config = self._tunnels.merged(file)
                if key := self._router.config.needs_restart(config):
                    raise ConfigError(f"{self._path}: {key}: changing it needs a restart")
                if self._stop.is_set():
                    raise HostError("lsrd is stopping")
                await self._acquire(config)
            except (ConfigError, HostError) as error:
                self._metrics.reloads["failure",] += 1
                log.error("not reloaded: %s", error, extra={"event": "reload_failed"})
                raise
            self._tunnels.reloaded(file)
            self._apply(config)
            self._metrics.reloads["success",] += 1
            log.info("reloaded %s", self._path, extra={"event": "reloaded"})

    async def _reload_on_hangup(self) -> None:
        while await self._hangup.wait():
            self._hangup.clear()
            with suppress(ConfigError, HostError):  # Already logged.
                await self._reload()

    async def _shut_down(self) -> None:
        log.info("stopping", extra={"event": "stopping"})
        notify("STOPPING=1")
        async with self._reloading:
            with self._driver.turn():
                self._router.shut_down()
            self._forwarding.stop()
            await self._state.remove()
        # Time for a call that is under way, the close after it, and the signalling QID's close.
        started, qids = time.monotonic(), self._router.qids
        while qids.ports or not (self._modems.idle and self._network.idle):
            hopeless = qids.ports and all("close" in qids.calls.failing(n) for n in qids.ports)
            patience = _RETRY_TIME if hopeless else 3 * self._router.config.sisap.timeout
            if time.monotonic() > started + patience:
                log.warning("gave up waiting for the modem; some QIDs may still be open")
                await self._modems.stop_all(_RETRY_TIME)
                return
            await asyncio.sleep(0.01)

    def _refused(self, protocol: str, reason: str, detail: str) -> None:
        with self._driver.turn():
            self._router.context.drop(protocol, reason, detail)

    def _perform(self, effect: Effect) -> None:
        match effect:
            case Log():
                logger = logging.getLogger(f"lsrd.{effect.source}")
                logger.log(effect.level, "%s", effect.text, extra={"event": effect.event})
            case CallBackend():
                self._modems.call(effect)
            case AbandonCall():
                self._modems.abandon(effect.call)
            case Announce():
                self._modems.announce(effect)
            case StopBackend():
                self._modems.stop(effect.interface)
            case SendLabelled():
                self._forwarding.inject(effect)
            case SendReply():
                self._probes.reply(effect)
            case _:
                self._network.perform(effect)
