"""How much host memory this process may still take."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from pathlib import Path

from fspd_xp._errors import TooLargeError

_CGROUP = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# By controller, for cgroup v2 and v1: the limit, the usage, and the key of reclaimable cache.
_CGROUP_FILES = {
    "": ("memory.max", "memory.current", "inactive_file"),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def _cgroup_room() -> Iterator[int]:
    """Yield the bytes that each cgroup's limit leaves free.

    The groups run from the root down to those that Slurm or systemd made.
    """
    own: dict[str, Path] = {}
    with contextlib.suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            own |= dict.fromkeys(controllers.split(","), Path(path.lstrip("/")))
    for controller, (limit, usage, cache_key) in _CGROUP_FILES.items():
        group = own.get(controller, Path())
        for folder in (_CGROUP / controller / level for level in (group, *group.parents)):
            with contextlib.suppress(OSError, ValueError):  # no such cgroup, or a limit of "max"
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                counters = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield left + int(counters.get(cache_key, 0))


def available() -> int:
    """Free bytes, within the limits of the container and of ``ulimit -v``."""
    import psutil

    room = [int(psutil.virtual_memory().available), *_cgroup_room()]
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        address_space = process.rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            room.append(address_space - process.memory_info().vms)
    return max(0, min(room))


def describe(size: float) -> str:
    """Spell a number of bytes for a message."""
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:,.{int(size < 1e7)}f} MB"


class Memory:
    """The host's memory, and the guard that refuses work which cannot fit."""

    #: Requests below this many bytes are granted without asking the system.
    negligible = 1 << 24
    #: Bytes that work takes for each byte of the arrays that a guard counts.
    overhead = 1.0
    #: Bytes beyond that, for the temporaries of one chunk.
    workspace = 0

    def free(self) -> int:
        """Bytes that can still be allocated."""
        return available()

    def _gross(self, size: float) -> float:
        return size * self.overhead + self.workspace

    def fits(self, size: float) -> bool:
        """Whether arrays of `size` bytes can be allocated, with their working space."""
        return size <= self.negligible or self._gross(size) <= self.free()

    def require(self, size: float, what: str, advice: str) -> None:
        """Refuse work that needs `size` bytes when fewer are free."""
        if not self.fits(size):
            raise TooLargeError(
                f"{what} needs about {describe(self._gross(size))} of memory, and "
                f"{describe(self.free())} is free. {advice}"
            )

    def recover(self) -> bool:
        """Release caches after running out of memory; True if smaller tiles are worth a try."""
        return False
