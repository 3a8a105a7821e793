"""Let glibc reuse freed memory while a worker runs one of our tasks.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_, so that they give memory back at once. That
also makes every array above 128 kB come fresh from the system, whose page faults then take as long
as our arithmetic.
"""

from __future__ import annotations

import contextlib
import ctypes
import os
import platform
import threading
from collections.abc import Iterator

#: The options of `mallopt`.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3
#: glibc's first size for mapping an array by itself, and the one that it would rise to if let be.
_FIRST_SIZE = 1 << 17
_LAST_SIZE = 1 << 25

_lock = threading.Lock()
_tasks = 0


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """The last task to end restores the worker's settings, and gives the memory back."""
    global _tasks
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_dasks = trim.isdigit() and "MALLOC_MMAP_THRESHOLD_" not in os.environ
    if not is_dasks or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    with _lock:
        _tasks += 1
        libc.mallopt(_MMAP_THRESHOLD, _LAST_SIZE)
        libc.mallopt(_TRIM_THRESHOLD, 2 * _LAST_SIZE)
    try:
        yield
    finally:
        with _lock:
            _tasks -= 1
            if not _tasks:
                libc.mallopt(_MMAP_THRESHOLD, _FIRST_SIZE)
                libc.mallopt(_TRIM_THRESHOLD, int(trim))
                libc.malloc_trim(0)
