"""The public suite, on each backend that ships, and on one that deserves to fail."""

import subprocess
import sys

import pytest

from lsrd.conformance import BackendSuite, Rig
from lsrd.sisap import BackendSettings
from lsrd_htb import HtbBackend
from lsrd_remote import RemoteBackend
from lsrd_sim import SimBackend
from tests.support.emulator import NEIGHBOR, ModemThread, remote_settings

SETTINGS = BackendSettings(interface="sat0", capacity_bps=1_000_000)


class TestSim(BackendSuite):
    @pytest.fixture
    def rig(self):
        return Rig(backend=SimBackend, settings=SETTINGS, neighbor=NEIGHBOR)


@pytest.fixture(scope="module")
def near(shared_lab):
    near, far = shared_lab.node("near"), shared_lab.node("far")
    shared_lab.link(near, "sat0", far, "sat0")
    return near


class TestHtb(BackendSuite):
    @pytest.fixture
    def rig(self, near):
        with near.entered():
            yield Rig(backend=HtbBackend, settings=SETTINGS, neighbor=NEIGHBOR)
        assert "htb" not in near.run("tc", "qdisc", "show")


class TestRemote(BackendSuite):
    @pytest.fixture
    def rig(self, tmp_path):
        with ModemThread(tmp_path):
            yield Rig(backend=RemoteBackend, settings=remote_settings(tmp_path), neighbor=NEIGHBOR)


CARELESS = """
import ipaddress, pytest
from lsrd.conformance import BackendSuite, Rig
from lsrd.sisap import BackendSettings, QueueCloseRequest
from lsrd_sim import SimBackend

class Careless(SimBackend):
    async def queue_modify(self, request):
        confirm = await super().queue_modify(request)
        if confirm.cause == "no_capacity":
            await self.queue_close(QueueCloseRequest(qid=request.qid))
        return confirm

class TestCareless(BackendSuite):
    @pytest.fixture
    def rig(self):
        settings = BackendSettings(interface="sat0", capacity_bps=10**6)
        return Rig(backend=Careless, settings=settings, neighbor=ipaddress.ip_address("192.0.2.1"))
"""


def test_a_backend_that_drops_a_queue_on_a_refusal_fails(tmp_path):
    (tmp_path / "test_it.py").write_text(CARELESS)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:asyncio", "-k", "not lease"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert "the old reservation was given up" in result.stdout and "1 failed" in result.stdout
