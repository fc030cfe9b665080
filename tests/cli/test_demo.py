"""The demo: in the checkout, installed elsewhere, without root, and interrupted."""

import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import pytest

from lsrd.lab.lab import wait_for
from tests.support.commands import LSRD, lsrd

pytestmark = pytest.mark.lab

ROOT = Path(__file__).parents[2]
STORY = ["signalling", "operational", "swap", "2Mbit/s", "6Mbit/s", "admission control"]
STORY += [
    "Rain fades",
    "flow was preempted",
    "is back",
    "ping !{5}",
    "is cut",
    "!{5}\n",
    "blocked +upstream +carrier",
    "!{5}\n",
    "swap",
    "lsrd_qid",
]


def assert_whole_story(result):
    assert result.returncode == 0, result.stderr
    assert re.search(".*".join(STORY), result.stdout, re.DOTALL)


@pytest.fixture
def scratch():
    """A folder that any user can reach, unlike pytest's own."""
    with tempfile.TemporaryDirectory(prefix="demo-") as folder:
        os.chmod(folder, 0o777)
        yield Path(folder)


def install(python, folder, what):
    subprocess.run([python, "-m", "venv", folder / "venv"], check=True, umask=0o022)
    subprocess.run([folder / "venv/bin/pip", "install", "-q", what], check=True, umask=0o022)
    return folder / "venv/bin/lsrd"


def test_from_a_wheel_and_without_root(scratch):
    build = [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", scratch, ROOT]
    subprocess.run(build, check=True)
    # The system's Python, as the one that runs the tests may be out of another user's reach.
    command = install("/usr/bin/python3", scratch, next(scratch.glob("*.whl")))
    nobody = [shutil.which("setpriv"), "--reuid=65534", "--regid=65534", "--clear-groups"]
    env = {"PATH": "/usr/bin:/bin"}
    result = subprocess.run(
        [*nobody, command, "demo"], cwd=scratch, env=env, capture_output=True, text=True, timeout=90
    )
    assert_whole_story(result)
    assert "FRR needs root" in result.stdout and "the userspace engine" in result.stdout


def test_from_a_git_url_and_with_frr(scratch):
    subprocess.run(
        ["git", "clone", "-q", "-c", "safe.directory=*", ROOT, scratch / "git"], check=True
    )
    command = install(sys.executable, scratch, f"git+file://{scratch}/git")
    result = subprocess.run(
        [command, "demo"], cwd=scratch, capture_output=True, text=True, timeout=90
    )
    assert_whole_story(result)
    assert "east runs FRR" in result.stdout and "the ebpf engine" in result.stdout


def namespaces_in_use():
    found = set()
    for link in Path("/proc").glob("[0-9]*/ns/net"):
        with suppress(OSError):
            found.add(os.readlink(link))
    return found


@pytest.mark.parametrize(
    ("cue", "ending", "status"),
    [
        ("Four routers", signal.SIGINT, 130),
        ("curl", signal.SIGINT, 0),
        ("curl", signal.SIGKILL, -signal.SIGKILL),
    ],
)
def test_it_stays_for_exploring_and_leaves_nothing(scratch, cue, ending, status):
    env = {**os.environ, "TMPDIR": str(scratch)}
    with subprocess.Popen(
        [*LSRD, "demo", "--stay"], env=env, stdout=subprocess.PIPE, text=True
    ) as demo:
        try:
            assert any(cue in line for line in demo.stdout)
            children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
            made = {os.readlink(f"/proc/{pid}/ns/net") for pid in children[:4]}
            if cue == "curl":
                (socket,) = scratch.glob("*/terminal/lsrd.sock")
                assert "signalling" in lsrd("show", "qids", "--socket", socket).stdout
        finally:
            demo.send_signal(ending)
        demo.communicate(timeout=60)
    assert (len(made), demo.returncode) == (4, status)
    wait_for(lambda: not made & namespaces_in_use(), "the namespaces to go")
    assert ending == signal.SIGKILL or not list(scratch.iterdir())
