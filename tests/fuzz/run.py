"""Fuzz each parser with atheris. `make fuzz ARGS='--seconds 600 rsvp'` runs one for longer."""

import argparse
import subprocess
import sys
from pathlib import Path

import atheris

CORPUS = Path(".fuzz")


def fuzz(name, seconds):
    with atheris.instrument_imports(include=["lsrd", "lsrd_remote", "lsrd_sim"]):
        from tests.fuzz.targets import TARGETS

    function, examples = TARGETS[name]
    (folder := CORPUS / name).mkdir(parents=True, exist_ok=True)
    for number, example in enumerate(examples):
        (folder / f"seed-{number}").write_bytes(example)
    flags = [f"-max_total_time={seconds}", "-timeout=10", f"-artifact_prefix={folder}-"]
    atheris.Setup([sys.argv[0], *flags, str(folder)], function)
    atheris.Fuzz()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("targets", nargs="*", help="functions of targets.py; by default, all")
    parser.add_argument("--seconds", type=int, default=60)
    given = parser.parse_args()
    if len(given.targets) == 1:
        fuzz(given.targets[0], given.seconds)
    from tests.fuzz.targets import TARGETS

    failed = False
    for name in given.targets or TARGETS:  # libFuzzer ends the process that it runs in.
        command = [sys.executable, "-m", "tests.fuzz.run", name, f"--seconds={given.seconds}"]
        result = subprocess.run(command, capture_output=True, text=True, errors="replace")
        failed |= bool(result.returncode)
        report = (
            result.stdout[-3000:] + result.stderr[-500:]
            if result.returncode
            else result.stderr.splitlines()[-1]
        )
        print(f"{name}: {report}", flush=True)
    sys.exit(failed)


if __name__ == "__main__":
    main()
