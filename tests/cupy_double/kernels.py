"""RawKernel: the unchanged CUDA source, built by g++.

It runs in this process, on fibers.hpp. Under a sanitizer it runs as a process, on threads.hpp.
"""

import ctypes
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


class _Launch(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_long) for name in ("blocks", "threads", "shared_bytes")),
        ("type_codes", ctypes.c_char_p),
        ("addresses", ctypes.POINTER(ctypes.c_void_p)),
    )


def _compiled(source, header, flags):
    target = Path(tempfile.mkdtemp(dir=_FOLDER.name)) / "kernels"
    command = ["g++", "-std=c++20", *flags, "-include", Path(__file__).with_name(header)]
    built = subprocess.run(
        [*command, "-x", "c++", "-", "-o", target], input=source, text=True, capture_output=True
    )
    if built.returncode:
        raise CompileException(built.stderr)
    return target


def _kernel_names(source):
    return re.findall(r"__global__ void (?:__launch_bounds__\(.*?\)\s+)?(\w+)", source)


@functools.cache
def _library(source, options):
    """For each kernel, it has a function run_NAME."""
    for name in _kernel_names(source):
        source += f'extern "C" const char* run_{name}(Launch* how) {{ return run({name}, *how); }}'
    flags = ["-O2", "-shared", "-fPIC", "-fno-gnu-unique", "-fno-strict-aliasing", *options]
    return ctypes.PyDLL(_compiled(source, "fibers.hpp", flags))  # which keeps the GIL


@functools.cache
def _program(source, options, sanitizer):
    """It launches the kernel whose name it is given."""
    cases = "".join(
        f'if (std::string(argv[1]) == "{name}") return launch({name});'
        for name in _kernel_names(source)
    )
    source += f"int main(int, char** argv) {{ {cases} return 4; }}"
    flags = ["-O1", "-pthread", "-g", f"-fsanitize={sanitizer}", *options]
    return _compiled(source, "threads.hpp", flags)


def _typed(argument):
    """The type code of device.hpp, and the values."""
    if not isinstance(argument, ndarray):
        return np.asarray(argument).dtype.char.lower(), np.asarray(argument)
    values = unwrap(argument)
    if not values.flags.c_contiguous:
        raise KernelFault("A kernel got an array that is not contiguous.")
    return values.dtype.char.upper(), values


def _run_here(library, name, shape, codes, arrays):
    addresses = (ctypes.c_void_p * len(arrays))(*(values.ctypes.data for values in arrays))
    run = getattr(library, f"run_{name}")
    run.restype = ctypes.c_char_p
    if fault := run(ctypes.byref(_Launch(*shape, "".join(codes).encode(), addresses))):
        raise KernelFault(f"{name}: {fault.decode()}")


def _run_sanitized(program, name, shape, codes, arrays):
    request = struct.pack("=3q", *shape) + b"".join(
        struct.pack("=cq", code.encode(), values.nbytes) + values.tobytes()
        for code, values in zip(codes, arrays, strict=True)
    )
    settings = os.environ | {"ASAN_OPTIONS": "detect_leaks=0", "TSAN_OPTIONS": "halt_on_error=1"}
    run = subprocess.run([program, name], input=request, capture_output=True, env=settings)
    if run.returncode:
        raise KernelFault(run.stderr.decode())
    reply = memoryview(run.stdout)
    for values in arrays:
        (size,), reply = struct.unpack_from("=q", reply), reply[8:]
        if size:
            values.reshape(-1)[:], reply = np.frombuffer(reply[:size], values.dtype), reply[size:]


class RawKernel:
    def __init__(self, code, name, options=()):
        record("cupy.RawKernel", ["options"])
        self._code, self._name, self._options = code, name, options

    def __call__(self, grid, block, args, shared_mem=0):
        record("cupy.RawKernel.__call__", ["shared_mem"])
        source = gpu.edit_source(self._code) if gpu.edit_source else self._code
        launch = (self._name, (*grid, *block, shared_mem), *zip(*map(_typed, args), strict=True))
        if gpu.sanitizer:
            _run_sanitized(_program(source, self._options, gpu.sanitizer), *launch)
        else:
            _run_here(_library(source, self._options), *launch)
        gpu.launches.append(self._name)
