"""Cholesky-type factorisations of SciPy sparse matrices, with their cost known in advance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu, splu

from fspd_xp._backend import Array, SparseArray
from fspd_xp._backend.host import HOST
from fspd_xp._matrix.band_storage import band_storage, reach_of
from fspd_xp._matrix.symmetric import Factor

_SUPERLU_BYTES = 36  # for each entry of the envelope: L, U and the copy of U that gives the pivots
_SUPERLU_SLOWDOWN = 10  # an operation in SuperLU against one in LAPACK


@dataclass(frozen=True)
class Ordering:
    """An order of the variables that keeps the non-zeros near the diagonal.

    Fill stays inside the envelope of the ordered matrix. An even envelope goes to LAPACK's band
    Cholesky. A ragged one goes to SuperLU, whose minimum-degree order in practice fills less still.
    """

    order: np.ndarray | None  # None for the order as given
    width: int
    banded: bool
    bytes: float
    operations: float

    @classmethod
    def of(cls, off: SparseArray) -> Ordering:
        """Plan for the matrix with the off-diagonal part `off`."""
        size = off.shape[0]
        order = None
        reach = reach_of(off)
        # A band that is nearly full cannot be made much narrower.
        if reach.max() * size > 2 * off.nnz:
            candidate = reverse_cuthill_mckee(off, symmetric_mode=True)
            reordered = reach_of(off, np.argsort(candidate))
            if reordered.sum() < reach.sum():
                order = candidate
                reach = reordered
        width = int(reach.max())
        # LAPACK works on the whole band, and SuperLU only within each row's own reach.
        band_work = size * (width + 1.0) ** 2
        ragged_work = _SUPERLU_SLOWDOWN * float(np.sum((reach + 1.0) ** 2))
        if band_work <= ragged_work:
            return cls(order, width, True, 8.0 * size * (width + 1) + 24.0 * off.nnz, band_work)
        return cls(order, width, False, _SUPERLU_BYTES * float(reach.sum() + size), ragged_work)

    def by_minimum_degree(self, off: SparseArray) -> Ordering:
        """Work out what SuperLU's own ordering needs.

        For a tree or a hub, that is far less than any envelope.

        Finding them takes seconds, so it is for a factor that would otherwise be refused.
        """
        from fspd_xp._backend.kernels.fill_in import count_fill

        dominant = abs(off).astype(float)
        dominant = (dominant + scipy.sparse.diags_array(dominant.sum(axis=1) + 1)).tocsc()
        options = {"permc_spec": "MMD_AT_PLUS_A", "options": {"SymmetricMode": True}}
        place = spilu(dominant, 1.0, 1, diag_pivot_thresh=0, **options).perm_c  # keeps no fill
        order = np.argsort(place)
        most = int(HOST.memory.free() / _SUPERLU_BYTES)
        permuted = off[order]
        entries = count_fill(permuted.indptr, place[permuted.indices], most)
        if entries > most:
            return self
        return replace(self, banded=False, bytes=_SUPERLU_BYTES * float(entries))

    def factor(self, off: SparseArray, diagonal: np.ndarray) -> Factor | None:
        """Factor ``off + diag(diagonal)``; None if it is not positive definite."""
        HOST.memory.require(
            self.bytes,
            "Factorising this sparse matrix, whose factor fills in,",
            "A sparser estimate fills less: try Threshold(max_density=...) or Band().",
        )
        return self._band_cholesky(off, diagonal) if self.banded else _superlu(off, diagonal)

    def _band_cholesky(self, off: SparseArray, diagonal: np.ndarray) -> Factor | None:
        position = None if self.order is None else np.argsort(self.order)
        order, back = (slice(None),) * 2 if position is None else (self.order, position)
        band = band_storage(off, self.width, position)
        band[0] = diagonal[order]
        try:
            lower = scipy.linalg.cholesky_banded(band, True, lower=True, check_finite=False)
        except np.linalg.LinAlgError:
            return None

        triangular_solve = scipy.linalg.get_lapack_funcs("tbtrs", (lower,))

        def solve(rhs: Array) -> np.ndarray:
            solution = scipy.linalg.cho_solve_banded((lower, True), rhs[order], check_finite=False)
            return np.asarray(solution[back])

        def whiten(rhs: Array) -> np.ndarray:
            return np.asarray(triangular_solve(lower, rhs[order], uplo="L")[0])

        def colorize(white: Array) -> Array:
            # C = AC⁻ᵀ. No library multiplies a band by many vectors, and A is the sparser anyway.
            solved = triangular_solve(lower, white, uplo="L", trans="T")[0][back]
            solved = np.ascontiguousarray(solved)
            return off @ solved + diagonal[:, None] * solved

        def logdet() -> float:
            return 2 * float(np.log(lower[0], dtype=np.float64).sum())

        return Factor(solve, whiten, colorize, logdet)


def _superlu(off: SparseArray, diagonal: np.ndarray) -> Factor | None:
    """LU without pivoting. By Sylvester's criterion, positive pivots mean positive definite."""
    matrix = (off + scipy.sparse.diags_array(diagonal)).tocsc()
    try:
        lu = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError as error:
        if "singular" not in str(error):
            raise
        return None
    upper = lu.U
    pivots = upper.diagonal()
    if not (np.array_equal(lu.perm_r, lu.perm_c) and np.all(pivots > 0)):
        return None
    # In SuperLU's order the matrix is UᵀD⁻¹U, with the pivots in D. So C = UᵀD^-½, and C⁻¹ = CᵀA⁻¹.
    roots = np.sqrt(pivots)[:, None]
    order = np.argsort(lu.perm_c)
    return Factor(
        solve=lu.solve,
        whiten=lambda rhs: upper @ lu.solve(rhs)[order] / roots,
        colorize=lambda white: (upper.T @ (white / roots))[lu.perm_c],
        logdet=lambda: float(np.log(pivots, dtype=np.float64).sum()),
    )
