"""Loading an eBPF object and using its maps, through libbpf."""

import ctypes
import os
import struct
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple

_POINTER, _TEXT, _INT = ctypes.c_void_p, ctypes.c_char_p, ctypes.c_int
_SIGNATURES = {
    "libbpf_set_print": (_POINTER, _POINTER),
    "libbpf_num_possible_cpus": (_INT,),
    "bpf_object__open_file": (_POINTER, _TEXT, _POINTER),
    "bpf_object__load": (_INT, _POINTER),
    "bpf_object__close": (None, _POINTER),
    "bpf_object__find_map_by_name": (_POINTER, _POINTER, _TEXT),
    "bpf_object__find_program_by_name": (_POINTER, _POINTER, _TEXT),
    "bpf_program__fd": (_INT, _POINTER),
    "bpf_program__type": (_INT, _POINTER),
    "bpf_program__insns": (_POINTER, _POINTER),
    "bpf_program__insn_cnt": (ctypes.c_size_t, _POINTER),
    "bpf_prog_load": (_INT, _INT, _TEXT, _TEXT, _TEXT, ctypes.c_size_t, _POINTER),
    "bpf_obj_get_info_by_fd": (_INT, _INT, _POINTER, _POINTER),
    "bpf_map__fd": (_INT, _POINTER),
    "bpf_map__value_size": (ctypes.c_uint32, _POINTER),
    "bpf_map__set_max_entries": (_INT, _POINTER, ctypes.c_uint32),
    "bpf_map_update_elem": (_INT, _INT, _TEXT, _TEXT, ctypes.c_uint64),
    "bpf_map_update_batch": (_INT, _INT, _TEXT, _TEXT, _POINTER, _POINTER),
    "bpf_map_lookup_elem": (_INT, _INT, _TEXT, _POINTER),
    "bpf_map_delete_elem": (_INT, _INT, _TEXT),
    "bpf_prog_test_run_opts": (_INT, _INT, _POINTER),
}
_INSTRUCTION = struct.Struct("=4sI")  # Its last field is its constant.


class Program(NamedTuple):
    descriptor: int
    id: int


class _TestRun(ctypes.Structure):
    _fields_ = (
        ("sz", ctypes.c_size_t),
        ("data_in", _TEXT),
        ("data_out", _POINTER),
        ("data_size_in", ctypes.c_uint32),
        ("data_size_out", ctypes.c_uint32),
        ("ctx_in", _POINTER),
        ("ctx_out", _POINTER),
        ("ctx_size_in", ctypes.c_uint32),
        ("ctx_size_out", ctypes.c_uint32),
        ("retval", ctypes.c_uint32),
        ("repeat", _INT),
    )


@cache
def _libbpf() -> ctypes.CDLL:
    try:
        library = ctypes.PyDLL("libbpf.so.1")  # Its calls are too short to give up the GIL for.
    except OSError:
        raise OSError("libbpf.so.1 is missing (Debian's package libbpf1 has it)") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    library.libbpf_set_print(None)
    return library


def _check(result: int) -> int:
    if result < 0:
        raise OSError(-result, os.strerror(-result))
    return result


class Map:
    def __init__(self, handle: int, copies: int) -> None:
        self._library = _libbpf()
        self._fd = self._library.bpf_map__fd(handle)
        self._value = ctypes.create_string_buffer(
            copies * self._library.bpf_map__value_size(handle)
        )

    def get(self, key: bytes) -> bytes | None:
        missing = self._library.bpf_map_lookup_elem(self._fd, key, self._value)
        return None if missing else self._value.raw

    def put(self, key: bytes, value: bytes) -> None:
        _check(self._library.bpf_map_update_elem(self._fd, key, value, 0))

    def put_many(self, keys: bytes, values: bytes, count: int) -> None:
        done = ctypes.byref(ctypes.c_uint32(count))
        _check(self._library.bpf_map_update_batch(self._fd, keys, values, done, None))

    def discard(self, key: bytes) -> None:
        self._library.bpf_map_delete_elem(self._fd, key)


class BpfObject:
    def __init__(self, path: Path, sizes: Mapping[str, int]) -> None:
        """`sizes` overrides how many entries the named maps hold. Raises OSError."""
        self._library = library = _libbpf()
        self._handle = library.bpf_object__open_file(bytes(path), None)
        if not self._handle:
            raise OSError(f"libbpf cannot read {path}")
        try:
            for name, entries in sizes.items():
                _check(library.bpf_map__set_max_entries(self._find_map(name), entries))
            _check(library.bpf_object__load(self._handle))
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        """A program that is attached somewhere runs on, with its maps."""
        self._library.bpf_object__close(self._handle)
        self._handle = None

    def map(self, name: str, per_cpu: bool = False) -> Map:
        return Map(self._find_map(name), self._library.libbpf_num_possible_cpus() if per_cpu else 1)

    def program(self, name: str) -> Program:
        return self._identify(self._library.bpf_program__fd(self._find_program(name)))

    def copy_of(self, name: str, constants: Mapping[int, int]) -> Program:
        """Load a program that uses no map again, with some of its constants replaced.

        The caller closes its descriptor.
        """
        library, handle = self._library, self._find_program(name)
        count = library.bpf_program__insn_cnt(handle)
        code = ctypes.string_at(library.bpf_program__insns(handle), count * _INSTRUCTION.size)
        steps = _INSTRUCTION.iter_unpack(code)
        code = b"".join(_INSTRUCTION.pack(step, constants.get(n, n)) for step, n in steps)
        kind = library.bpf_program__type(handle)
        return self._identify(library.bpf_prog_load(kind, name.encode(), b"", code, count, None))

    def try_out(self, name: str, frame: bytes) -> tuple[int, bytes]:
        """Run a program on a frame that goes nowhere. Gives its verdict, and the frame after."""
        after = ctypes.create_string_buffer(len(frame) + 256)
        run = _TestRun(
            ctypes.sizeof(_TestRun), frame, ctypes.addressof(after), len(frame), len(after)
        )
        _check(
            self._library.bpf_prog_test_run_opts(self.program(name).descriptor, ctypes.byref(run))
        )
        return run.retval, after.raw[: run.data_size_out]

    def _find_map(self, name: str) -> int:
        return int(self._library.bpf_object__find_map_by_name(self._handle, name.encode()))

    def _find_program(self, name: str) -> int:
        return int(self._library.bpf_object__find_program_by_name(self._handle, name.encode()))

    def _identify(self, descriptor: int) -> Program:
        info, size = (ctypes.c_uint32 * 2)(), ctypes.c_uint32(8)  # its type and its ID
        _check(self._library.bpf_obj_get_info_by_fd(_check(descriptor), info, ctypes.byref(size)))
        return Program(descriptor, info[1])
