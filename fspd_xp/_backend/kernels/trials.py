"""The trial that each CUDA kernel must pass: a tiny input, and the answer from the host.

A trial gets the function that launches its kernel, one that puts an array on the device, and the
dtype. The answer comes from the generic twin, or from dense algebra where the twin is a solver.
Nothing else runs on the device, so a trial has nothing more to compile.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import array_api_compat.numpy
import numpy as np

from fspd_xp._backend.kernels.base import (
    HELD_OUT,
    Bins,
    FoldData,
    FoldTile,
    Kernels,
    Pattern,
    ScaledMatrix,
    ScreeningBounds,
)

_Launch: TypeAlias = Callable[..., Any]
_Put: TypeAlias = Callable[[np.ndarray], Any]

#: Its methods are given NumPy arrays, and return them.
_TWIN: Any = Kernels(array_api_compat.numpy, "cpu")


def _noise(*shape: int, dtype: Any = np.float64) -> np.ndarray:
    return np.random.default_rng(shape).normal(size=shape).astype(dtype)


def _moved(put: _Put, value: Any) -> Any:
    """Put an array on the device, or the arrays in a tuple."""
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_moved(put, part) for part in value)
    return put(value) if isinstance(value, np.ndarray) else value


def _agree(found: np.ndarray, wanted: np.ndarray, dtype: Any) -> bool:
    """Say whether two arrays differ only by the rounding of a few sums."""
    tolerance = 1000 * np.finfo(dtype).eps * np.abs(wanted).max()
    return bool(np.all(np.abs(found - wanted) <= tolerance))


def _bin_sums(launch: _Launch, put: _Put, dtype: np.dtype) -> bool:
    index = np.arange(9000, dtype=np.int32) % 7
    columns = tuple(_noise(2, 9000))
    found = launch(put(index), _moved(put, columns), 8).get()
    return _agree(found, _TWIN.bin_sums(index, columns, 8), dtype)


def _binning(launch: _Launch, put: _Put, dtype: np.dtype, forms_entries: bool) -> bool:
    """Try both modes: an even grid on the diagonal, and adaptive keys with a search beside it."""
    for adaptive in (False, True):
        data = _noise(3, 70, 4, dtype=dtype)  # (folds, variables, rows)
        squares = _noise(3, 70, 8, dtype=dtype) ** 2 + 2
        sums = data.sum(axis=2)
        sizes = np.array([[8.0, 7.0, 4.0, 3.0]] * 3)
        grams = data @ data.mT
        means = sums[:, :, None] * sums[:, None, :]
        train = (grams.sum(axis=0) - grams - means / 8) / 7
        weight = np.sqrt(np.maximum((squares @ squares.mT - 6 * train**2) * 0.3 / 8, 0.01))
        tile = FoldTile(train, (grams - means / 4) / 3, weight if adaptive else None)

        edges = np.sqrt(np.arange(8)) / 9 if adaptive else np.arange(8) / 4
        lookup = np.arange(1, 1 if adaptive else 9, dtype=np.int32)
        layout: Any = (edges, lookup, 4.0)
        bins = Bins(*_moved(put, layout))
        n_moments = 6 if adaptive else 4
        if forms_entries:
            sides = ((data,) * 2, (sums,) * 2, (squares,) * 2 if adaptive else None)
            on_device = _moved(put, sides)
            raw = FoldData(on_device[0], on_device[1], on_device[2], sizes, 0.3, 0.1, not adaptive)
            found = launch(raw, bins, n_moments).get()
        else:
            found = launch(_moved(put, tile), not adaptive, bins, n_moments).get()
        wanted = _TWIN.bin_entries(tile, not adaptive, Bins(*layout), n_moments)

        for table in (found, wanted):
            table[:, HELD_OUT] = table[:, HELD_OUT].sum()  # only its total counts
            table[:2, 0] = 0  # and the weights of zeros not at all
        # In float32, rounding may put a few of the entries in a neighbouring bin.
        tolerance = 1e-9 if dtype == np.float64 else 5e-3
        if not np.all(np.abs(found - wanted) <= tolerance * np.abs(wanted).max(axis=0)):
            return False
    return True


def _survivors(launch: _Launch, put: _Put, dtype: np.dtype) -> bool:
    keys = _noise(70, 70, dtype=dtype)
    return all(
        np.array_equal(
            np.sort(launch(put(keys), 1.0, on_diagonal).get()),
            _TWIN.survivors(keys, 1.0, on_diagonal),
        )
        for on_diagonal in (False, True)
    )


def _sift(launch: _Launch, put: _Put, dtype: np.dtype) -> bool:
    """Try tuning and a fixed threshold, each plain on the diagonal and adaptive beside it."""
    p = 90
    for n_folds, adaptive in ((3, False), (3, True), (0, False), (0, True)):
        squares = (_noise(n_folds, 40, p, dtype=dtype) ** 2, _noise(1, 50, p, dtype=dtype) ** 2)
        arrays: Any = (
            _noise(n_folds or 1, 35, p, dtype=dtype),
            squares if adaptive else None,
            _noise(n_folds, p, dtype=dtype),
            2 + np.abs(_noise(p, dtype=dtype)),
            np.array([0.5] * n_folds + [0.6], dtype),
            0.1,
        )
        bounds = ScreeningBounds(*arrays)
        tile = (slice(3, 21), slice(21, p)) if adaptive else (slice(0, p), slice(0, p))
        rows, cols = (side.get() for side in launch(_moved(put, bounds), *tile, 0.0))
        wanted_rows, wanted_cols = _TWIN.sift(bounds, *tile, 0.0)
        if not np.array_equal(np.sort(rows * p + cols), wanted_rows * p + wanted_cols):
            return False
    return True


def _pair_products(launch: _Launch, put: _Put, dtype: np.dtype) -> bool:
    rows, cols = np.random.default_rng(0).integers(9, size=(2, 100), dtype=np.int32)
    arguments = (_noise(9, 3, 70, dtype=dtype), rows, cols)
    return _agree(launch(*_moved(put, arguments)).get(), _TWIN.pair_products(*arguments), dtype)


def _symmetric(size: int, dtype: Any) -> np.ndarray:
    """Make a matrix with a zero diagonal, whose first rows are full and whose last are short."""
    rng = np.random.default_rng(size)
    is_stored = rng.random((size, size)) < 0.8 ** np.arange(size)[:, None] + 0.03
    upper = np.triu(np.where(is_stored, rng.normal(size=(size, size)), 0.0), 1)
    return np.asarray(upper + upper.T, dtype)


def _compressed(put: _Put, matrix: np.ndarray) -> tuple[Pattern, Any]:
    """Put the CSR pattern and values of a dense matrix on the device."""
    rows, cols = np.nonzero(matrix)
    indptr = np.searchsorted(rows, np.arange(len(matrix) + 1)).astype(np.int32)
    pattern = Pattern(put(indptr), put(cols.astype(np.int32)))
    vars(pattern)["longest_row"] = int(np.diff(indptr).max())  # which spares a wait
    return pattern, put(matrix[rows, cols])


def _both_forms(put: _Put, off_diagonal: np.ndarray) -> list[tuple[Pattern | None, Any]]:
    """Put a trial matrix on the device, as CSR and as a dense array.

    The dense form has entries on its diagonal, which a kernel must pass over.
    """
    dense = off_diagonal + np.eye(len(off_diagonal), dtype=off_diagonal.dtype)
    return [_compressed(put, off_diagonal), (None, put(dense))]


def _masked_rows(launch: _Launch, put: _Put, dtype: np.dtype) -> bool:
    target = _symmetric(80, dtype)
    inverse_weights = np.abs(target)
    factors = _noise(80, 70, dtype=dtype)
    multiplier = factors @ factors.T
    matrix = target + inverse_weights * multiplier
    wanted = (matrix[target != 0], matrix @ factors, np.sum(inverse_weights * multiplier**2, 1))

    pattern, values = _compressed(put, target)
    given = (values, put(inverse_weights[target != 0]), put(factors))
    found = _moved(put, (0 * wanted[0], 0 * factors, np.zeros(80)))
    launch(pattern.indptr, pattern.indices, *given, *found, 0, 80)
    return all(_agree(own.get(), right, dtype) for own, right in zip(found, wanted, strict=True))


def _lanczos_step(launch: _Launch, put: _Put, dtype: np.dtype) -> bool:
    """Try the Lanczos kernel.

    The coefficients are the entries of QᵀAQ, for the orthonormal basis Q of a Krylov space.
    """
    off_diagonal = _symmetric(70, dtype)
    diagonal, scale, start = np.random.default_rng(0).random((3, 70))
    whole = (off_diagonal * scale * scale[:, None] + np.diag(diagonal)) / 3
    krylov = np.column_stack([np.linalg.matrix_power(whole, k) @ start for k in range(4)])
    basis = np.linalg.qr(krylov)[0]
    projected = basis.T @ whole @ basis
    wanted = np.column_stack([np.diag(projected)[:3], np.abs(np.diag(projected, 1))])

    for pattern, values in _both_forms(put, off_diagonal):
        run = launch(ScaledMatrix(pattern, values, put(diagonal), put(scale), 1 / 3), start)
        if not np.allclose(np.concatenate([run(2), run(1)]), wanted, rtol=1e-10, atol=1e-12):
            return False
    return True


def _lobpcg_step(launch: _Launch, put: _Put, dtype: np.dtype) -> bool:
    """Try the LOBPCG kernel on a matrix whose two ends are known.

    Both ends stand far apart from the rest, and so converge in a few steps.
    """
    off_diagonal = _symmetric(70, dtype)
    diagonal = np.r_[-90, 120, np.zeros(68)]
    ends = np.linalg.eigvalsh(off_diagonal + np.diag(diagonal))[[0, -1]] * [1, -1] / 200
    for pattern, values in _both_forms(put, off_diagonal):
        matrix = ScaledMatrix(pattern, values, put(diagonal), None, 1 / 200)
        found = launch(matrix, _noise(70), in_two_launches=pattern is None)(20, 1e-9)
        if not all(end.has_converged for end in found):
            return False
        if not _agree(np.array([end.value for end in found]), ends, dtype):
            return False
    return True


def _small_eigh(launch: _Launch, put: _Put, dtype: np.dtype) -> bool:
    thin = _noise(2, 9, 5)
    stack = np.concatenate([thin @ thin.mT - np.eye(9), [np.eye(9)]])
    wanted = np.linalg.eigvalsh(stack)
    alone = launch(put(stack), False)[0].get()
    values, vectors = (part.get() for part in launch(put(stack), True))
    rebuilt = (vectors * values[:, None]) @ vectors.mT
    pairs = ((alone, wanted), (values, wanted), (rebuilt, stack))
    return all(_agree(found, right, dtype) for found, right in pairs)


#: By the name of the kernel, which is also that of its function in cuda_launch.py.
TRIALS: dict[str, Callable[[_Launch, _Put, np.dtype], bool]] = {
    "bin_sums": _bin_sums,
    "bin_folds": functools.partial(_binning, forms_entries=True),
    "bin_entries": functools.partial(_binning, forms_entries=False),
    "survivors": _survivors,
    "sift": _sift,
    "pair_products": _pair_products,
    "masked_rows": _masked_rows,
    "lanczos_step": _lanczos_step,
    "lobpcg_step": _lobpcg_step,
    "small_eigh": _small_eigh,
}
