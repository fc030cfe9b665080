"""`lsrd modem`'s server on a thread of the test's own process."""

import asyncio
import threading
from ipaddress import ip_address

from lsrd.modem.server import Emulator
from lsrd.sisap import BackendSettings, BsmId
from lsrd_remote import RemoteBackend

KEY = b"a key for the tests alone"
NEIGHBOR = ip_address("198.18.1.2")


def remote_settings(folder, host=1, **options):
    (folder / "key").write_bytes(KEY + b"\n")
    return BackendSettings(
        interface="sat0",
        capacity_bps=0,
        options={"modem": str(folder / "modem"), "key_file": str(folder / "key")} | options,
        link_address=BsmId(0x0200_0000_0000 + host),
        addresses=(ip_address(f"198.18.1.{host}"),),
    )


class ModemThread:
    """With a terminal logged on at `NEIGHBOR`."""

    def __init__(self, folder):
        self._ready, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=asyncio.run, args=(self._run(folder),))

    def __enter__(self):
        self._thread.start()
        assert self._ready.wait(20)

    def __exit__(self, *_):
        self._stop.set()
        self._thread.join()

    async def _run(self, folder):
        async with Emulator(KEY, 1_000_000, 0.002, 0).listening(folder / "modem"):
            neighbor = RemoteBackend(remote_settings(folder, 2), lambda _: None)
            await neighbor.start()
            await neighbor.resolve(NEIGHBOR)
            self._ready.set()
            await asyncio.to_thread(self._stop.wait)
            await neighbor.stop()
