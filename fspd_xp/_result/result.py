"""What the public functions return, and its summary in a few lines."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fspd_xp._backend import Array, Backend, DType, as_float64, backend_of, cast, is_sparse, to_host
from fspd_xp._backend.operands import dispatch_ufunc, from_the_left, operand
from fspd_xp._backend.tensors import from_tensor, to_tensor_like, with_gradient
from fspd_xp._errors import Labels, name_columns, name_of, warn
from fspd_xp._linalg import solve as linear
from fspd_xp._matrix import FactorMatrix, Structured
from fspd_xp._matrix.structured import dense_on_host
from fspd_xp._methods import CrossValidation
from fspd_xp._pickles import Restorable
from fspd_xp._result.change import Change
from fspd_xp._result.frames import labelled_frame


class Trial(NamedTuple):
    """One candidate of ``method="auto"``, with its held-out Gaussian loss per variable.

    Examples
    --------
    >>> import fspd_xp
    >>> fspd_xp.fspd(fspd_xp.simulate.sample("m1", n=40, p=20), "auto").trials[0].folds
    5
    """

    family: str
    method: Any
    loss: float
    folds: int  # only losses of equal `folds` compare; 0 is on a sample of the variables


class Steps(NamedTuple):
    """How a first stage A became ``scale * (factor * A + shift * I) * scale + LLᵀ``."""

    factor: Any = None
    shift: Any = None
    scale: Array | None = None  # standard deviations, if A is on the correlation scale
    loadings: Array | None = None
    correlations: np.ndarray | None = None  # a sample of them, before and after


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Restorable):
    """An estimate, and the account of how it was made.

    Attributes
    ----------
    matrix : array, CSR array or FactorMatrix
        The estimate, on the backend's device; for a tensor or a JAX array, in its library.
    method : Threshold, Band, Taper, POET, EigenShrinkage, Blend or None
        The first stage, with the tuned values filled in. None for a precomputed matrix. For the
        baselines and the precision estimators, an object with a `name` and a tuned `value`.
    cv : (grid, loss) or None
        The cross-validation curve, if anything was tuned.
    eps : float or None
        The floor on the eigenvalues. None if there was no repair step.
    alpha, mu : float
        The repair was ``alpha * A + (1 - alpha) * mu * I``. `mu` is None if nothing needed
        repair, and infinite for a pure shift. Blockwise, they belong to the most shrunk block.
        Both are NaN if the nearest repair moved something, since it has no such form.
    change : Change or None
        What the repair did. None if there was no repair step.
    min_eigenvalue : float
        The smallest eigenvalue before the repair; for POET, that of the residual part.
    verified : str or None
        How the floor was established: "cholesky" is a proof on the finished matrix,
        "construction" says that a blend's diagonal parts reach it, and otherwise this names the
        eigensolver.
    labels : tuple or None
        The names of the variables.
    location : array of shape (p,) or None
        The means about which the data was centred, on the matrix's device. None for a precomputed
        matrix.
    shape, ndim, dtype
        Those of the matrix. With `matvec`, they are enough for SciPy's iterative solvers.
    density : float
        The share of non-zeros; for POET, in the residual part.
    variance_growth : float
        The median factor by which the repair multiplied the variances.
    variance_ratio : float or None
        The median of the result's variances over the sample's, after `robust` and `missing` have
        had their say. None if there was no data.
    rows_dropped, thin_pairs : int
        Rows lost to ``missing="drop"`` or a weight of zero, and pairs with under two shared rows.
    gaps_filled : int
        The values that ``missing="fill"`` made up, also where "auto" chose that.
    wild_cells : ndarray of shape (p,) or None
        How many cells ``robust=True`` changed in each variable.
    settings : dict
        Keywords with which the same function, as in ``fspd(x, **result.settings)``, gives the
        same matrix without any search. They suit new data of the same kind.
    trials : tuple
        With ``method="auto"``, every candidate as (family, method, loss, folds): first those
        scored on all folds, and the best first.
    converged : bool
        False if an iterative estimator stopped at its limit. The floor holds even then.
    iterations : int
        The steps of an iterative estimator, and otherwise 0.

    Examples
    --------
    >>> import numpy as np, fspd_xp
    >>> result = fspd_xp.fspd(fspd_xp.simulate.sample("m1", n=60, p=100))
    >>> np.allclose(result @ result.solve(np.ones(100)), 1)
    True
    """

    matrix: Any
    method: Any = None
    cv: CrossValidation | None = None
    eps: float | None = None
    alpha: float = 1.0
    mu: float | None = None
    min_eigenvalue: float
    verified: str | None = None
    labels: Labels | None = None
    density: float
    variance_growth: float = 1.0
    variance_ratio: float | None = None
    rows_dropped: int = 0
    thin_pairs: int = 0
    trials: tuple[Trial, ...] = ()
    converged: bool = True
    iterations: int = 0
    change: Change | None = None
    gaps_filled: int = 0
    wild_cells: np.ndarray | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    _library: str = field(default="pandas")
    _steps: Steps = field(default_factory=Steps)
    _location: np.ndarray | None = None  # on the host, in float64
    _n_set_aside: int = 0
    _empty: tuple[int, ...] = ()  # the columns with fewer than two values

    @property
    def shape(self) -> tuple[int, int]:
        """The matrix's shape, (p, p)."""
        return (int(self.matrix.shape[0]),) * 2

    @property
    def ndim(self) -> int:
        """The matrix's number of axes, 2."""
        return 2

    @property
    def dtype(self) -> DType:
        """The dtype of the matrix's entries."""
        return self.matrix.dtype

    @property
    def location(self) -> Any:
        """The (p,) means about which the data was centred. None if there was no data."""
        if self._location is None:
            return None
        with self._backend.scope():
            means = self._backend.asarray(self._location.copy(), self._backend_matrix.dtype)
            return to_tensor_like(means, self.matrix)

    @property
    def _correlation_scale(self) -> bool:
        return self._steps.scale is not None

    @property
    def _backend_matrix(self) -> Any:
        """The matrix on a backend, where it was given back as a tensor or a JAX array."""
        return from_tensor(self.matrix)

    @property
    def _backend(self) -> Backend:
        matrix = self._backend_matrix
        return backend_of(matrix.loadings if isinstance(matrix, FactorMatrix) else matrix)

    def __array__(self, dtype: DType = None, copy: bool | None = None) -> np.ndarray:
        host = dense_on_host(self.matrix)
        if copy is False and host is not self.matrix:
            raise ValueError(
                "This result is sparse or on a device, so a dense host array needs a copy."
            )
        return np.array(host, dtype=dtype, copy=copy if host is self.matrix else None)

    def to_frame(self) -> Any:
        """The dense matrix as a labelled data frame: polars if the input was, and otherwise pandas.

        Examples
        --------
        >>> import pandas as pd, fspd_xp
        >>> frame = pd.DataFrame([[2.0, 1.0], [1.0, 2.0]], index=["a", "b"], columns=["a", "b"])
        >>> fspd_xp.repair(frame).to_frame()
             a    b
        a  2.0  1.0
        b  1.0  2.0
        """
        return labelled_frame(np.array(self), self.labels, self.labels, self._library)

    def correlation(self) -> Result:
        """Scale the estimate to a unit diagonal, in the same storage.

        Returns
        -------
        Result
            Its `eps` is the floor that still holds after the scaling. It has no `location` and no
            `settings`, and its other fields still tell how the covariance was made.

        Examples
        --------
        >>> import fspd_xp
        >>> fspd_xp.repair([[4.0, 1.0], [1.0, 1.0]]).correlation().matrix
        array([[1. , 0.5],
               [0.5, 1. ]])
        """
        backend = self._backend
        matrix = self._backend_matrix
        with backend.scope():
            estimate = Structured.of(matrix)
            variances = estimate.host_diagonal
            if (bad := np.flatnonzero(variances <= 0)).size:
                raise ValueError(
                    f"The variance of {name_columns(bad, self.labels)} is not positive, so there "
                    "are no correlations. Drop such columns, or repair the matrix first."
                )
            scale = backend.asarray(variances**-0.5)
            unit = estimate.rescaled(scale, backend.xp.ones_like(scale))
            scaled = unit.export(is_sparse(matrix) or isinstance(matrix, FactorMatrix))
            # The floor held for the matrix in these units.
            units = 1.0 if self._steps.scale is None else to_host(self._steps.scale) ** 2
            loadings = replace(estimate, loadings=self._steps.loadings).scaled_loadings(scale)
        if not isinstance(scaled, FactorMatrix):
            scaled = to_tensor_like(scaled, self.matrix)
        return replace(
            self,
            matrix=scaled,
            eps=self.eps and self.eps * float(np.min(units / variances)),
            settings={},
            _location=None,
            _steps=Steps(loadings=loadings, correlations=self._steps.correlations),
        )

    def matvec(self, vector: Any) -> Any:
        """Multiply by a (p,) or (p, 1) vector, as SciPy's iterative solvers ask.

        Examples
        --------
        >>> import fspd_xp
        >>> from scipy.sparse.linalg import cg
        >>> cg(fspd_xp.repair([[4.0, 0.0], [0.0, 1.0]]), [2.0, 3.0])[0]
        array([0.5, 3. ])
        """
        return self @ vector

    rmatvec = matvec

    def _operand(self, values: Any, name: str) -> Array:
        """A vector or matrix on the result's device. A pandas object is aligned by its labels."""
        if hasattr(values, "to_pandas") and hasattr(values, "loc"):  # cuDF and xarray
            values = values.to_pandas()
        if (
            self.labels is not None
            and hasattr(values, "loc")
            and tuple(values.index) != self.labels
        ):
            if values.index.has_duplicates or set(values.index) != set(self.labels):
                raise ValueError(
                    f"The index of {name} does not match the result's labels. Pass "
                    f"{name}.to_numpy() to go by position."
                )
            warn(
                f"The index of {name} is in another order than the result's labels. It was "
                "aligned, and the answer is a bare array in the order of result.labels. To keep "
                "the labels, work with result.to_frame()."
            )
            values = values.loc[list(self.labels)]
        matrix = self._backend_matrix
        return operand(self._backend, values, matrix.shape[0], matrix.dtype, name)

    __array_priority__ = 1000  # so that a CuPy array leaves ``v @ result`` to this class

    def __matmul__(self, other: Any) -> Any:
        with self._backend.scope():
            values = self._operand(other, "the right operand")
            matrix = self._backend_matrix
            if is_sparse(matrix):
                self._backend.check_operand(values)
            elif not isinstance(matrix, FactorMatrix):
                matrix = cast(matrix, values.dtype)
            product = to_tensor_like(matrix @ values, self.matrix)
        return with_gradient(product, other, self.__matmul__)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return dispatch_ufunc(self, ufunc, method, inputs, options)

    def __rmatmul__(self, other: Any) -> Any:
        return from_the_left(self, other)

    def solve(self, b: Any) -> Any:
        """Solve ``matrix @ x = b``, without densifying a large sparse or POET result.

        Each call factors the matrix. `Gaussian` keeps the factor, for many calls.

        Parameters
        ----------
        b : array of shape (p,) or (p, k)

        Returns
        -------
        array
            Of the shape of `b`, on the result's device.

        Examples
        --------
        >>> import fspd_xp
        >>> fspd_xp.repair([[4.0, 0.0], [0.0, 1.0]]).solve([2.0, 3.0])
        array([0.5, 3. ])
        """
        backend = self._backend
        with backend.scope():
            xp = backend.xp
            rhs = self._operand(b, "b")
            if not xp.all(xp.isfinite(rhs)):
                raise ValueError("b has NaN or infinite values.")
            columns = as_float64(xp.reshape(rhs, (rhs.shape[0], -1)))
            solution = linear.solve(Structured.of(self._backend_matrix), columns)
            solution = to_tensor_like(cast(xp.reshape(solution, rhs.shape), rhs.dtype), self.matrix)
        return with_gradient(solution, b, self.solve)

    def logdet(self) -> float:
        """The logarithm of the determinant, from a Cholesky factorisation.

        Raises
        ------
        MemoryError
            If the factor of a sparse result would fill in beyond the free memory.

        Examples
        --------
        >>> import fspd_xp
        >>> round(fspd_xp.repair([[4.0, 0.0], [0.0, 1.0]]).logdet(), 4)
        1.3863
        """
        with self._backend.scope():
            return linear.logdet(Structured.of(self._backend_matrix))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_steps": tuple(self._steps)}  # a pickle names no private class

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state | {"_steps": Steps(*state.get("_steps", ()))})

    def __repr__(self) -> str:
        return describe(self)


#: A line's heading and its text.
_Line = tuple[str, str]


def describe(result: Result) -> str:
    """The text of ``repr(result)``."""
    matrix = result._backend_matrix
    p = matrix.shape[0]
    form = "sparse" if is_sparse(matrix) else "dense"
    if isinstance(matrix, FactorMatrix):
        form = "factors + sparse"
    head = f"Result: {p:,} x {p:,}, {form}, {str(matrix.dtype).rpartition('.')[2]}"
    lines = [*_estimate(result), *_repair(result), *_data(result), *_trials(result)]
    return "\n".join([head, *(f"  {key:<21} {text}" for key, text in lines)])


def _estimate(result: Result) -> Iterator[_Line]:
    part = " (residual part)" if result.method and result.method._has_factors else ""
    scale = " (correlation scale)" if result._correlation_scale else ""
    if result.method is not None:
        tried = len(result.trials) or (len(result.cv.grid) if result.cv else 0)
        yield "method", f"{result.method}" + (f", of {tried} cross-validated" if tried else "")
        loadings = result._steps.loadings
        if words := result.method._in_words(0 if loadings is None else loadings.shape[1]):
            yield "made of", words
    yield "density", f"{100 * result.density:.3g}%{part}"
    before = f"{result.min_eigenvalue:.4g}{part}"
    if result.eps is None:
        yield "smallest eigenvalue", f"{before}{scale}, not repaired"
    else:
        verb = "already above" if result.min_eigenvalue >= result.eps else "raised to"
        yield "smallest eigenvalue", f"{before}, {verb} eps = {result.eps:.4g}{scale}"
        yield "floor established by", str(result.verified)


def _repair(result: Result) -> Iterator[_Line]:
    if result.mu is not None and not math.isnan(result.mu):
        growth = f"typical variance x {result.variance_growth:.3g}"
        yield "shrinkage", f"alpha = {result.alpha:.4g}, mu = {result.mu:.4g}; {growth}"
    if (change := result.change) and change.distance:
        least = change.least_distance
        bound = "" if least is None else f" (none is nearer than {least:.4g})"
        kept = f"{change.correlations_kept:.1%} of the correlations kept"
        yield "moved by", f"{change.distance:.4g}{bound}; {kept}"
        for row, column, before, after in change.largest[:1]:
            pair = f"correlation of {row!r} and {column!r}"
            yield "largest change", f"{pair}, from {before:.3g} to {after:.3g}"
    if result.iterations:
        yield "iterations", f"{result.iterations}{'' if result.converged else ', NOT converged'}"


def _data(result: Result) -> Iterator[_Line]:
    settings = result.settings
    # After the paper's repair alone, the line on the shrinkage has said as much.
    if result.variance_ratio and not math.isclose(
        result.variance_ratio, result.variance_growth, rel_tol=0.005
    ):
        yield "variances", f"typically {result.variance_ratio:.3g} times the sample's"
    if result._n_set_aside:
        yield "set aside", f"{result._n_set_aside:,} constant or empty column(s)"
    if result.rows_dropped and "weights" in settings:
        also = " or a missing value" if settings.get("missing") == "drop" else ""
        yield "weights", f"{result.rows_dropped:,} rows dropped, for a weight of zero{also}"
    elif result.rows_dropped:
        yield "missing values", f"{result.rows_dropped:,} rows dropped"
    if result.gaps_filled:
        yield "missing values", f'{result.gaps_filled:,} filled in, by missing="fill"'
    if result.thin_pairs:
        yield "missing values", f"{result.thin_pairs:,} pairs with too little overlap"
    if result.wild_cells is not None:
        yield "outliers", _outliers(result.wild_cells, result.labels)
    if isinstance(settings.get("cv"), str):
        yield "folds", "contiguous, for rows in time order"


def _outliers(counts: np.ndarray, labels: Labels | None) -> str:
    if not counts.any():
        return "none"
    most = [i for i in np.argsort(-counts, kind="stable")[:3].tolist() if counts[i]]
    listed = ", ".join(f"{name_of(i, labels)} ({counts[i]:,})" for i in most)
    return f"{counts.sum():,} changed; most in column {listed}"


def _trials(result: Result) -> Iterator[_Line]:
    """The best candidate of each family that "auto" tried."""
    for rank, family in enumerate(dict.fromkeys(trial.family for trial in result.trials)):
        best = next(trial for trial in result.trials if trial.family == family)
        basis = ""
        if not best.folds:
            basis = " (on a sample of the variables)"
        elif best.folds < result.trials[0].folds:
            basis = " (on fewer folds)"
        yield "" if rank else "held-out loss", f"{best.loss:8.4f}  {family}{basis}"
