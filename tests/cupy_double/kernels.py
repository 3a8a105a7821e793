"""RawKernel: the unchanged CUDA source, built by g++ with harness.hpp and run as a process."""

import functools
import os
import re
import struct
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from tests.cupy_double.arrays import gpu, ndarray, record, unwrap

_FOLDER = tempfile.TemporaryDirectory(prefix="cupy-double-")


class CompileException(Exception):
    pass


class KernelFault(BaseException):
    """A sanitizer's finding or a wrong argument, which no fallback may swallow."""


def _main(source):
    """A program that launches the kernel whose name it is given."""
    names = re.findall(r"__global__ void (\w+)", source)
    cases = "".join(
        f'if (std::string(argv[1]) == "{name}") return launch({name});' for name in names
    )
    return f"int main(int, char** argv) {{ {cases} return 4; }}"


@functools.cache
def _build(source, options, sanitizer):
    program = Path(tempfile.mkdtemp(dir=_FOLDER.name)) / "kernels"
    flags = [f"-fsanitize={sanitizer}", "-g"] if sanitizer else []
    header = Path(__file__).with_name("harness.hpp")
    command = ["g++", "-std=c++20", "-O1", "-pthread", *flags, *options, "-include", header]
    built = subprocess.run(
        [*command, "-x", "c++", "-", "-o", program],
        input=source + _main(source),
        text=True,
        capture_output=True,
    )
    if built.returncode:
        raise CompileException(built.stderr)
    return program


def _encoded(argument):
    """A type code, a size and the bytes. CuPy checks none of these, so the harness does."""
    if isinstance(argument, ndarray):
        values = unwrap(argument)
        if not values.flags.c_contiguous:
            raise KernelFault("A kernel got an array that is not contiguous.")
        code = values.dtype.char.upper()
    else:
        values = np.asarray(argument)
        code = values.dtype.char
    return struct.pack("=cq", code.encode(), values.nbytes) + values.tobytes()


class RawKernel:
    def __init__(self, code, name, options=()):
        record("cupy.RawKernel", ["options"])
        self._code, self._name, self._options = code, name, options

    def __call__(self, grid, block, args, shared_mem=0):
        record("cupy.RawKernel.__call__", ["shared_mem"])
        source = gpu.edit_source(self._code) if gpu.edit_source else self._code
        program = _build(source, self._options, gpu.sanitizer)
        gpu.launches.append(self._name)
        request = struct.pack("=3q", *grid, *block, shared_mem) + b"".join(map(_encoded, args))
        environment = os.environ | {
            "ASAN_OPTIONS": "detect_leaks=0",
            "TSAN_OPTIONS": "halt_on_error=1",
        }
        run = subprocess.run(
            [program, self._name], input=request, capture_output=True, env=environment
        )
        if run.returncode:
            raise KernelFault(run.stderr.decode())
        reply = memoryview(run.stdout)
        for argument in args:
            (size,), reply = struct.unpack_from("=q", reply), reply[8:]
            if size:
                values = unwrap(argument).reshape(-1)
                values[:], reply = np.frombuffer(reply[:size], values.dtype), reply[size:]
