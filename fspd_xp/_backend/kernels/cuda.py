"""CuPy's kernels. Each is tried before its first use, and the generic path covers for it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fspd_xp._backend.array import Array, itemsize
from fspd_xp._backend.kernels.base import (
    Bins,
    FoldData,
    FoldTile,
    Kernels,
    KernelTrial,
    PairProducts,
)
from fspd_xp._errors import warn

KERNELS = ("bin_folds", "bin_entries", "survivors", "sift", "pair_products", "masked_rows")


@dataclass(frozen=True)
class CudaKernels(Kernels):
    """Compiled by NVRTC for one device."""

    #: What each kernel's trial found, by name and item size: None if it passed.
    problems: dict[tuple[str, int], str | None] = field(default_factory=dict)

    def _trusts(self, kernel: str, dtype: Any, agrees: Callable[[], bool]) -> bool:
        """Try a kernel once, on a tiny input, against the generic path."""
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

    def can_fuse(self, sums: int, dtype: Any, trial: Callable[[], bool]) -> bool:
        from fspd_xp._backend.kernels.cuda_launch import SHARED_BYTES

        return 8 * sums <= SHARED_BYTES and self._trusts("bin_folds", dtype, trial)

    def bin_folds(self, tile: FoldData, bins: Bins, table: Array) -> None:
        from fspd_xp._backend.kernels import cuda_launch

        table += cuda_launch.bin_folds(tile, bins, table.shape[1])

    def bin_entries(
        self, entries: FoldTile, on_diagonal: bool, bins: Bins, count: int, trial: KernelTrial
    ) -> Array | None:
        from fspd_xp._backend.kernels.cuda_launch import SHARED_BYTES, bin_entries

        if 8 * bins.count * count > SHARED_BYTES or not self._trusts(
            "bin_entries", entries.train.dtype, lambda: trial(bin_entries)
        ):
            return None
        return bin_entries(entries, on_diagonal, bins, count)

    def survivors(self, keys: Array, cutoff: float, on_diagonal: bool) -> Array:
        from fspd_xp._backend.kernels import cuda_launch

        generic = super().survivors

        def agrees() -> bool:
            trial = self.xp.asarray(
                np.random.default_rng(0).normal(size=(70, 70)), dtype=keys.dtype
            )
            return all(
                np.array_equal(
                    np.sort(cuda_launch.survivors(trial, 1.0, upper).get()),
                    self.xp.asarray(generic(trial, 1.0, upper)).get(),
                )
                for upper in (False, True)
            )

        trusted = self._trusts("survivors", keys.dtype, agrees)
        return (cuda_launch.survivors if trusted else generic)(keys, cutoff, on_diagonal)

    def fused_sieve(
        self, dtype: Any, trial: KernelTrial
    ) -> tuple[Callable[..., Any], PairProducts]:
        from fspd_xp._backend.kernels.cuda_launch import pair_products, sift

        def products_agree() -> bool:
            rng = np.random.default_rng(0)
            stack = self.xp.asarray(rng.normal(size=(9, 3, 7)), dtype=dtype)
            rows, cols = (self.xp.asarray(side) for side in rng.integers(9, size=(2, 300)))
            error = pair_products(stack, rows, cols) - self.pair_products(stack, rows, cols)
            return bool(self.xp.max(self.xp.abs(error)) < 100 * float(self.xp.finfo(dtype).eps))

        return (
            sift if self._trusts("sift", self.xp.float32, lambda: trial(sift)) else self.sift,
            pair_products
            if self._trusts("pair_products", dtype, products_agree)
            else self.pair_products,
        )

    def masked_rows(self, work: float, dtype: Any, trial: KernelTrial) -> Callable[..., Any] | None:
        from fspd_xp._backend.kernels.cuda_launch import masked_rows

        return (
            masked_rows if self._trusts("masked_rows", dtype, lambda: trial(masked_rows)) else None
        )
