"""CuPy's kernels. Each is tried before its first use, and the generic path covers for it.

A trial compares the kernel with its twin on a tiny input. The twin runs on the host, where it has
nothing to compile.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType

import array_api_compat.numpy
import numpy as np

from fspd_xp._backend.array import Array, DType, itemsize
from fspd_xp._backend.kernels.base import (
    Bins,
    FoldData,
    FoldTile,
    Kernels,
    KernelTrial,
    LanczosKernel,
    PairProducts,
    Sieve,
    Sift,
)
from fspd_xp._errors import warn

KERNELS = (
    "bin_folds",
    "bin_entries",
    "survivors",
    "sift",
    "pair_products",
    "masked_rows",
    "lanczos_step",
    "small_eigh",
)
_TWIN = Kernels(array_api_compat.numpy, "cpu")


def _launchers() -> ModuleType:
    """That module imports CuPy."""
    from fspd_xp._backend.kernels import cuda_launch

    return cuda_launch


def _noise(shape: tuple[int, ...], size: int = 8) -> np.ndarray:
    return np.random.default_rng(0).normal(size=shape).astype(f"f{size}")


@dataclass(frozen=True)
class CudaKernels(Kernels):
    """Compiled by NVRTC for one device."""

    #: What each kernel's trial found, by name and item size: None if it passed.
    problems: dict[tuple[str, int], str | None] = field(default_factory=dict)

    def _trusts(self, kernel: str, dtype: DType, agrees: Callable[[], bool]) -> bool:
        """Try a kernel once."""
        key = (kernel, itemsize(self.xp, dtype))
        if key not in self.problems:
            try:
                problem = None if agrees() else "disagrees with the generic path"
            except MemoryError:
                raise
            except Exception as error:  # CuPy's compiler and driver errors share no other base
                problem = f"failed to compile or run ({error!r:.300})"
            self.problems[key] = problem
            if problem:
                warn(
                    f"The CUDA kernel {kernel} {problem}. The slower generic path is used instead."
                )
        return self.problems[key] is None

    def can_fuse(self, sums: int, dtype: DType, trial: Callable[[], bool]) -> bool:
        return 8 * sums <= _launchers().SHARED_BYTES and self._trusts("bin_folds", dtype, trial)

    def bin_folds(self, tile: FoldData, bins: Bins, table: Array) -> None:
        table += _launchers().bin_folds(tile, bins, table.shape[1])

    def bin_entries(
        self, entries: FoldTile, on_diagonal: bool, bins: Bins, count: int, trial: KernelTrial
    ) -> Array | None:
        kernel = _launchers().bin_entries
        if 8 * bins.count * count > _launchers().SHARED_BYTES:
            return None
        if not self._trusts("bin_entries", entries.train.dtype, lambda: trial(kernel)):
            return None
        return kernel(entries, on_diagonal, bins, count)

    def survivors(self, keys: Array, cutoff: float, on_diagonal: bool) -> Array:
        kernel = _launchers().survivors

        def agrees() -> bool:
            trial = _noise((70, 70), itemsize(self.xp, keys.dtype))
            return all(
                np.array_equal(
                    np.sort(kernel(self.xp.asarray(trial), 1.0, upper).get()),
                    _TWIN.survivors(trial, 1.0, upper),
                )
                for upper in (False, True)
            )

        if self._trusts("survivors", keys.dtype, agrees):
            return kernel(keys, cutoff, on_diagonal)
        return super().survivors(keys, cutoff, on_diagonal)

    def steady_pair_products(self, dtype: DType) -> PairProducts:
        kernel = _launchers().pair_products

        def agrees() -> bool:
            stack = _noise((9, 3, 7), itemsize(self.xp, dtype))
            rows, cols = np.random.default_rng(0).integers(9, size=(2, 300), dtype=np.int32)
            found = kernel(*map(self.xp.asarray, (stack, rows, cols))).get()
            error = found - _TWIN.pair_products(stack, rows, cols)
            return bool(np.abs(error).max() < 100 * np.finfo(stack.dtype).eps)

        return kernel if self._trusts("pair_products", dtype, agrees) else self.pair_products

    def fused_sieve(self, dtype: DType, trial: KernelTrial) -> tuple[Sift, PairProducts]:
        def sift(sieve: Sieve, rows: slice, cols: slice) -> tuple[Array, Array]:
            found: tuple[Array, Array] = _launchers().sift(
                sieve.products(self.xp, rows, cols), sieve
            )
            return found

        trusted = self._trusts("sift", self.xp.float32, lambda: trial(sift))
        return sift if trusted else self.sift, self.steady_pair_products(dtype)

    def masked_rows(
        self, work: float, dtype: DType, trial: KernelTrial
    ) -> Callable[..., None] | None:
        kernel = _launchers().masked_rows
        return kernel if self._trusts("masked_rows", dtype, lambda: trial(kernel)) else None

    def lanczos(self, dtype: DType, trial: KernelTrial) -> LanczosKernel | None:
        kernel = _launchers().LanczosRun
        return kernel if self._trusts("lanczos_step", dtype, lambda: trial(kernel)) else None

    def small_eigh(self) -> Callable[[Array, bool], tuple[Array, Array]] | None:
        """The kernel of eigen.cu, if it has passed its trial."""
        kernel = _launchers().small_eigh

        def agrees() -> bool:
            thin = _noise((2, 9, 5))
            stack = np.concatenate([thin @ thin.mT - np.eye(9), [np.eye(9)]])
            wanted = np.linalg.eigvalsh(stack)
            alone = kernel(self.xp.asarray(stack), False)[0].get()
            values, vectors = (part.get() for part in kernel(self.xp.asarray(stack), True))
            errors = (
                alone - wanted,
                values - wanted,
                (vectors * values[:, None]) @ vectors.mT - stack,
            )
            return all(np.abs(error).max() < 1e-12 for error in errors)

        return kernel if self._trusts("small_eigh", self.xp.float64, agrees) else None
