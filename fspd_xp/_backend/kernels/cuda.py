"""CuPy's kernels. Each has a trial before its first use, and the generic path covers for it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np

from fspd_xp._backend.array import Array, DType
from fspd_xp._backend.kernels.base import (
    Bins,
    FoldData,
    FoldTile,
    Kernels,
    LanczosRun,
    LobpcgRun,
    MaskedRows,
    ScaledMatrix,
    ScreeningBounds,
)
from fspd_xp._backend.kernels.trials import TRIALS
from fspd_xp._errors import warn


def _launchers() -> ModuleType:
    """Import the module that launches the kernels, which imports CuPy."""
    from fspd_xp._backend.kernels import cuda_launch

    return cuda_launch


@dataclass(frozen=True)
class CudaKernels(Kernels):
    """The inner loops as CUDA kernels, which NVRTC compiles for one device."""

    #: How many times as fast the card is in float32 as in float64.
    float64_slowdown: int = 2
    #: What each kernel's trial found, by name and dtype: None if it passed.
    problems: dict[tuple[str, np.dtype], str | None] = field(default_factory=dict)

    def tried(self, name: str, dtype: DType) -> Callable[..., Any] | None:
        """Give the function that launches a kernel, if it has passed its trial for this dtype."""
        key = (name, np.dtype(dtype))
        launch: Callable[..., Any] = getattr(_launchers(), name)
        if key not in self.problems:
            try:
                agrees = TRIALS[name](launch, self.xp.asarray, key[1])
                problem = None if agrees else "disagrees with the generic path"
            except MemoryError:
                raise
            except Exception as error:  # CuPy's compiler and driver errors share no other base
                problem = f"failed to compile or run ({error!r:.300})"
            self.problems[key] = problem
            if problem:
                warn(f"The CUDA kernel {name} {problem}. The slower generic path is used instead.")
        return None if self.problems[key] else launch

    def _binning(self, name: str, dtype: DType, n_sums: int) -> Callable[..., Any] | None:
        """Offer a binning kernel, if its table of `n_sums` fits in shared memory."""
        return self.tried(name, dtype) if 8 * n_sums <= _launchers().SHARED_BYTES else None

    def bin_sums(self, index: Array, columns: Sequence[Array], count: int) -> Array:
        kernel = self._binning("bin_sums", np.float64, count * len(columns))
        return (kernel or super().bin_sums)(index, columns, count)

    def bin_entries(self, tile: FoldTile, on_diagonal: bool, bins: Bins, n_moments: int) -> Array:
        kernel = self._binning("bin_entries", tile.train.dtype, bins.count * n_moments)
        return (kernel or super().bin_entries)(tile, on_diagonal, bins, n_moments)

    def fused_binning(
        self, n_sums: int, dtype: DType
    ) -> Callable[[FoldData, Bins, int], Array] | None:
        return self._binning("bin_folds", dtype, n_sums)

    def survivors(self, keys: Array, cutoff: float, on_diagonal: bool) -> Array:
        return (self.tried("survivors", keys.dtype) or super().survivors)(keys, cutoff, on_diagonal)

    def screening_pays_up_to(self, n_rows: int) -> float:
        # A listed pair is bound by memory, and the exact pass by the rate in float64. For a card
        # at half its float32 rate, this estimate gives 5% with 100 rows, and 2% with 1,000.
        return self.float64_slowdown / 2 * (0.0167 + 3.33 / n_rows)

    def sift_depth(self, n_parts: int) -> int:
        return 0 if self.tried("sift", np.float32) else n_parts

    def sift(
        self, bounds: ScreeningBounds, rows: slice, cols: slice, share: float
    ) -> tuple[Array, Array]:
        return (self.tried("sift", np.float32) or super().sift)(bounds, rows, cols, share)

    def pair_products(self, stack: Array, rows: Array, cols: Array) -> Array:
        kernel = self.tried("pair_products", stack.dtype)
        return (kernel or super().pair_products)(stack, rows, cols)

    def masked_rows(self, work: float, dtype: DType) -> MaskedRows | None:
        return self.tried("masked_rows", dtype)

    def lanczos(self, dtype: DType) -> Callable[[ScaledMatrix, np.ndarray], LanczosRun] | None:
        return self.tried("lanczos_step", dtype)

    def lobpcg(self) -> Callable[[ScaledMatrix, np.ndarray], LobpcgRun] | None:
        return self.tried("lobpcg_step", np.float64)
