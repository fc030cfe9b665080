"""A third party's backend: sim, with a journal, and with mischief that a reload switches on."""

import asyncio
import dataclasses
import json
import sys
import threading
from pathlib import Path

from lsrd.sisap import ModemRestarted, QidLost
from lsrd_sim import SimBackend


class ProbeBackend(SimBackend):
    @classmethod
    def check(cls, options):
        pass

    async def start(self):
        if Path(self.settings.options["journal"]).with_name("unplugged").exists():
            raise OSError("the modem is unplugged")
        await super().start()

    async def stop(self):
        await super().stop()
        await self._lease_checker  # A common slip: this raises CancelledError.

    async def reconfigure(self, settings):
        await super().reconfigure(settings)
        match settings.options.get("mischief"):
            case "lose signalling":
                self.books.close(1)
                await asyncio.to_thread(self.indicate, QidLost(qid=1))
            case "restart":
                for qid in list(self.books.queues):
                    self.books.close(qid)
                self.indicate(ModemRestarted())

    async def queue_open(self, request):
        match self.settings.options.get("mischief"):
            case "raise":
                raise RuntimeError("broken\n2026-01-01 forged line")
            case "exit":
                sys.exit(3)
            case "hang":
                await asyncio.Event().wait()
            case "block":
                threading.Event().wait()
            case "nonsense":
                self.indicate("nonsense")
                return "yes"
        return self._note("open", request, await super().queue_open(request))

    async def queue_modify(self, request):
        return self._note("modify", request, await super().queue_modify(request))

    async def queue_close(self, request):
        return self._note("close", request, await super().queue_close(request))

    def _note(self, primitive, request, confirm):
        entry = {"primitive": primitive, "cause": confirm.cause, **dataclasses.asdict(request)}
        entry["open"] = sorted(self.books.queues)
        with open(self.settings.options["journal"], "a") as journal:
            journal.write(json.dumps(entry) + "\n")
        return confirm
