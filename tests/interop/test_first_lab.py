"""The commands of docs/first-lab.md, as they stand there."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# The lab's names, files and processes all end with these namespaces.
CONTAINED = ("unshare", "--mount", "--net", "--pid", "--fork", "--kill-child", "--mount-proc")


def until(command, pattern):
    return f"until {command} 2>&1 | grep -q '{pattern}'; do sleep 0.1; done\n"


@pytest.mark.lab
def test_the_first_lab():
    page = (ROOT / "docs/first-lab.md").read_text()
    start, ask, route, stop = re.findall(r"```sh\n(.*?)```", page, re.DOTALL)
    add, *show = route.splitlines(keepends=True)
    script = "set -e\nmount -t tmpfs none /run\nmount -t tmpfs none /var/tmp\n" + start
    script += until("lsrd show neighbors", "operational") + ask + add
    script += until(show[1].strip(), "203.0.113.0") + "".join(show) + stop
    script += 'test -z "$(ip netns)"\n'
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    command = [*CONTAINED, "bash", "-c", script]
    result = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=60)
    assert result.returncode == 0, result.stderr
    (label,) = re.findall(r"^203.0.113.0/24 .*?(\d+) +(?:- +)?no$", result.stdout, re.MULTILINE)
    assert re.search(rf"203.0.113.0/24 +198.19.0.1 +- +{label}", result.stdout)
    assert "OPERATIONAL" in result.stdout
