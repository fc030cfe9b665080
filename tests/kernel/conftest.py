"""Tests that need a stock kernel. `make test-kernel` runs them in a VM."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

import pytest

from lsrd.lab.lab import Lab

MODULES = (
    *("mpls_router", "mpls_iptunnel", "mpls_gso"),
    *("veth", "8021q", "ip_gre", "wireguard", "vrf", "ifb"),
    *("sch_ingress", "cls_bpf", "cls_u32", "act_mirred", "nft_masq", "nft_chain_nat", "nft_ct"),
)
_open_labs = []


@pytest.fixture(scope="session", autouse=True)
def _modules():
    loading = subprocess.run(["modprobe", "-a", *MODULES], capture_output=True, text=True)
    if loading.returncode:
        pytest.fail(f"`make test-kernel` has a kernel for these tests: {loading.stderr}")
    # Else each namespace would get a gre0, a gretap0 and an erspan0.
    Path("/proc/sys/net/core/fb_tunnels_only_for_init_net").write_text("1")


@pytest.fixture(scope="module", params=["ebpf", "userspace"])
def engine(request):
    return request.param


@pytest.fixture(scope="session")
def new_lab():
    """Opens a lab in which no daemon may meet an internal error."""

    @contextmanager
    def opened():
        with Lab() as lab:
            _open_labs.append(lab)
            try:
                yield lab
            except Exception:
                print(*(f"--- {name}\n{text[-3000:]}" for name, text in _logs(lab)), sep="\n")
                raise
            finally:
                _open_labs.remove(lab)
            errors = [
                text[text.index("Traceback") :] for _, text in _logs(lab) if "Traceback" in text
            ]
        assert not errors

    return opened


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A lab outlives its tests, so each one that fails takes a copy of the logs."""
    report = yield
    if report.failed:
        for lab in _open_labs:
            report.sections += [(name, text[-2000:]) for name, text in _logs(lab) if text]
    return report


def _logs(lab):
    paths = sorted(lab.folder.glob("*/*.log"))
    return [(str(path.relative_to(lab.folder)), path.read_text()) for path in paths]
