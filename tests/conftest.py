import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from lsrd.lab.lab import Lab
from tests.support.network import Network

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=int(os.environ.get("LSRD_EXAMPLES", 100)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    for item in items:
        if any("lab" in name.split("_") for name in item.fixturenames):
            item.add_marker("lab")


@pytest.fixture
def net():
    """Routers in memory and in virtual time."""
    return Network()


def run_lab():
    """Routers in namespaces. No daemon may have met an internal error by the end."""
    if os.geteuid():
        pytest.fail('this test needs root; `-m "not lab"` leaves such tests out')
    with Lab() as lab:
        yield lab
        logs = {path: path.read_text() for path in sorted(lab.folder.glob("*/*.log"))}
        for path, text in logs.items():
            print(f"--- {path.relative_to(lab.folder)}\n{text[-6000:]}")
    assert not [path for path, text in logs.items() if "Traceback" in text]


@pytest.fixture
def lab():
    yield from run_lab()


@pytest.fixture(scope="module")
def shared_lab():
    yield from run_lab()


@pytest.fixture(params=["ebpf", "userspace"])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def captures():
    folder = os.environ.get("LSRD_CAPTURES")
    if not folder:
        pytest.skip("LSRD_CAPTURES does not name a folder of vendor captures")
    return Path(folder)
