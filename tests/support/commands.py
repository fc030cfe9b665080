import os
import subprocess
import sys

LSRD = (sys.executable, "-m", "lsrd")


def lsrd(*arguments, prefix=(), env=None):
    command = [*prefix, *LSRD, *map(str, arguments)]
    environment = {**os.environ, **(env or {})}
    return subprocess.run(command, capture_output=True, text=True, timeout=60, env=environment)


def only_line(text):
    (line,) = text.splitlines()
    return line
