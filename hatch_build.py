"""Compiles the eBPF engine into the wheel, and for an editable install beside its source."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_SOURCE = "lsrd/forwarding/bpf/switch.c"
_OBJECT = "lsrd/forwarding/switch.bpf.o"
# libbpf learns the maps' layout from the debugging information.
_FLAGS = ["-O2", "-g", "-Wall", "-mcpu=v3", "-fdebug-compilation-dir=."]
_FLAGS += ["-fno-unwind-tables", "-fno-asynchronous-unwind-tables", "-fno-stack-protector"]


def _clang() -> list[str] | None:
    if clang := shutil.which("clang"):
        targets = subprocess.run([clang, "--print-targets"], capture_output=True, text=True)
        if "bpfel" in targets.stdout:
            return [clang, "-target", "bpfel"]
    return None


class CompileEbpf(BuildHookInterface[Any]):
    def dependencies(self) -> list[str]:
        """Zig carries a clang, but takes 400 MB, so it is fetched only where there is none."""
        return [] if _clang() else ["ziglang>=0.14,<0.18"]

    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        zig = [sys.executable, "-m", "ziglang", "cc", "-target", "bpfel-freestanding"]
        self._scratch = tempfile.TemporaryDirectory()
        output = Path(self._scratch.name, "switch.bpf.o")
        command = [*(_clang() or zig), *_FLAGS, "-c", _SOURCE, "-o", str(output)]
        subprocess.run(command, cwd=self.root, check=True)
        if version == "editable":
            shutil.copyfile(output, Path(self.root, _OBJECT))
        else:
            build_data["force_include"][str(output)] = _OBJECT

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
