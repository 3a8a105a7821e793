"""`Gaussian`: draw, whiten, score and condition with a covariance matrix of any form."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fspd_xp._backend import HOST, Array, as_float64, cast, itemsize, to_host
from fspd_xp._backend.tensors import is_tensor, to_tensor_like, with_gradient
from fspd_xp._checks import check_count, check_flag
from fspd_xp._errors import Labels, warn
from fspd_xp._inputs.given import as_estimate
from fspd_xp._inputs.labels import positions_of
from fspd_xp._inputs.vectors import Vectors
from fspd_xp._linalg.conditional import Normal, Regression
from fspd_xp._matrix import DenseMatrix, FactorMatrix
from fspd_xp._result import Result
from fspd_xp._result.frames import labelled_frame


class Gaussian:
    """A normal distribution whose covariance is factored once, on first use.

    The covariance keeps its storage, so a sparse one is never made dense. Where its factor would
    fill in, products with it do the work. Answers are on its device, or on that of an argument
    that has one. A frame is aligned by its labels, and gives a frame. With PyTorch, gradients flow
    through the arguments, and the covariance and the mean are constants.

    Parameters
    ----------
    covariance : Result, FactorMatrix, array, sparse array or data frame of shape (p, p)
        It must be positive definite. It is not copied, so do not change it afterwards.
    mean : array or series of shape (p,), optional
        By default the `location` of a `Result`, or else zero.

    Attributes
    ----------
    covariance : array, CSR array or FactorMatrix
    mean : array of shape (p,)
    labels : tuple or None
        The names of the variables.

    Examples
    --------
    >>> import numpy as np, fspd_xp
    >>> x = fspd_xp.simulate.sample("m1", n=60, p=1000)
    >>> gaussian = fspd_xp.Gaussian(fspd_xp.fspd(x, "taper", sparse=True))
    >>> draws = gaussian.sample(5, seed=0)
    >>> np.allclose(gaussian.colorize(gaussian.whiten(draws)), draws)
    True
    """

    def __init__(self, covariance: Any, mean: Any = None) -> None:
        estimate, table = as_estimate(covariance, "covariance")
        given = covariance.matrix if isinstance(covariance, Result) else covariance
        self.labels: Labels | None = table.labels
        self._library = table.library
        #: An empty array in the covariance's library, if that is PyTorch or JAX.
        self._tensor = to_tensor_like(np.zeros(0), given) if is_tensor(given) else None
        self._normal = Normal(estimate)

        if mean is None and isinstance(covariance, Result):
            mean = covariance._location
        with table.backend.scope():
            own = self._vectors(np.zeros(estimate.part.size) if mean is None else mean, "mean")
            if own.others:
                raise ValueError(f"mean must be one row, of shape ({estimate.part.size},).")
            self._mean = table.backend.xp.asarray(as_float64(own.rows[0, :]), copy=True)

    @property
    def covariance(self) -> Any:
        """The covariance matrix, in the storage that it came in."""
        estimate = self._normal.estimate
        with self._normal.backend.scope():
            matrix = estimate.export(sparse=not isinstance(estimate.part, DenseMatrix))
        has_loadings = isinstance(matrix, FactorMatrix)
        return matrix if has_loadings else to_tensor_like(matrix, self._tensor)

    @property
    def mean(self) -> Any:
        """The mean, in the covariance's dtype."""
        backend = self._normal.backend
        with backend.scope():
            mean = backend.xp.astype(self._mean, self._normal.estimate.part.dtype)
            return to_tensor_like(mean, self._tensor)

    def solve(self, b: Any) -> Any:
        """Solve ``covariance @ x = b``.

        Parameters
        ----------
        b : array, series or data frame of shape (p,) or (p, k)

        Returns
        -------
        array
            Of the shape of `b`.

        Examples
        --------
        >>> import fspd_xp
        >>> fspd_xp.Gaussian([[4.0, 0.0], [0.0, 1.0]]).solve([2.0, 3.0])
        array([0.5, 3. ])
        """
        return with_gradient(self._mapped(b, "b", self._solve, in_columns=True), b, self.solve)

    def logdet(self) -> float:
        """Give the log-determinant of the covariance.

        Where a factor would fill in, it is an estimate, and a warning gives its standard error.

        Examples
        --------
        >>> import fspd_xp
        >>> round(fspd_xp.Gaussian([[4.0, 0.0], [0.0, 1.0]]).logdet(), 4)
        1.3863
        """
        with self._normal.backend.scope():
            value, error = self._normal.logdet
        _warn_of_estimate(error)
        return value

    def whiten(self, x: Any) -> Any:
        """Map vectors with this covariance to ones with the identity. No mean is taken off.

        Parameters
        ----------
        x : array, series or data frame of shape (..., p)

        Returns
        -------
        array
            Of the shape of `x`. Which square root of the covariance it uses is not promised.

        Examples
        --------
        >>> import fspd_xp
        >>> fspd_xp.Gaussian([[4.0, 0.0], [0.0, 1.0]]).whiten([2.0, 3.0])
        array([1., 3.])
        """
        white = self._mapped(x, "x", lambda vectors: self._normal.factor.whiten(vectors))
        # With Σ = CCᵀ, the transpose of C⁻¹ is Σ⁻¹C.
        return with_gradient(white, x, lambda g: self._symmetric(self.colorize(g), self._solve))

    def colorize(self, z: Any) -> Any:
        """Undo `whiten`: give white vectors this covariance. No mean is added.

        Parameters
        ----------
        z : array, series or data frame of shape (..., p)

        Returns
        -------
        array
            Of the shape of `z`.

        Examples
        --------
        >>> import fspd_xp
        >>> fspd_xp.Gaussian([[4.0, 0.0], [0.0, 1.0]]).colorize([1.0, 3.0])
        array([2., 3.])
        """
        colored = self._mapped(z, "z", lambda vectors: self._normal.factor.colorize(vectors))
        # With Σ = CCᵀ, the transpose of C is C⁻¹Σ.
        return with_gradient(colored, z, lambda g: self.whiten(self._symmetric(g, self._times)))

    def sample(self, n: int, *, seed: Any = None, given: Any = None) -> Any:
        """Draw `n` rows.

        Parameters
        ----------
        n : int
        seed : int or numpy.random.Generator, optional
            The same seed gives the same draws again, on the same backend.
        given : array or series of shape (p,), optional
            A row with NaN for the variables to draw. The draws are conditional on its other
            values, and repeat them.

        Returns
        -------
        array of shape (n, p)
            A data frame, if the variables have labels and the covariance is on the host.

        Examples
        --------
        >>> import numpy as np, fspd_xp
        >>> gaussian = fspd_xp.Gaussian([[1.0, 0.9], [0.9, 1.0]])
        >>> gaussian.sample(10_000, seed=0, given=[2.0, np.nan]).mean(axis=0).round(1)
        array([2. , 1.8])
        """
        normal = self._normal
        backend = normal.backend
        xp = backend.xp
        dtype = normal.estimate.part.dtype
        n = check_count("n", n)
        rng = np.random.default_rng(seed)
        with backend.scope():
            size = n * normal.size * itemsize(xp, dtype)
            backend.memory.require(size, f"An array of {n:,} draws", "Draw fewer at a time.")
            known = None if given is None else self._one_row(given)
            draws = xp.empty((n, normal.size), dtype=dtype, device=backend.device)
            for some in normal.batches(n):
                white = backend.asarray(rng.standard_normal((some.stop - some.start, normal.size)))
                rows = normal.factor.colorize(white.T).T + self._mean
                if known is not None:
                    # Matheron's rule: add the conditional mean of what a free draw has missed.
                    missed = self._completed(known - rows, xp.zeros_like(self._mean))[0]
                    rows = xp.where(xp.isnan(known), rows + missed, known)
                draws = backend.assign(draws, (some, ...), cast(rows, dtype))
            if self.labels is not None and backend is HOST and self._tensor is None:
                return labelled_frame(np.asarray(draws), self.labels, None, self._library)
            return to_tensor_like(draws, self._tensor)

    def mahalanobis(self, x: Any) -> Any:
        """Give each row's squared Mahalanobis distance from the mean, on the values that it has.

        Parameters
        ----------
        x : array, series or data frame of shape (..., p)
            NaN marks a missing value.

        Returns
        -------
        array of shape (...)

        Examples
        --------
        >>> import numpy as np, fspd_xp
        >>> fspd_xp.Gaussian([[4.0, 0.0], [0.0, 1.0]]).mahalanobis([[2.0, 3.0], [2.0, np.nan]])
        array([10.,  1.])
        """
        distances = self._for_each_row(x, self._distances)
        return with_gradient(distances, x, lambda g: 2 * g[..., None] * self._weights(x))

    def logpdf(self, x: Any) -> Any:
        """Give each row's log-density, on the values that it has.

        Parameters
        ----------
        x : array, series or data frame of shape (..., p)
            NaN marks a missing value.

        Returns
        -------
        array of shape (...)
            Where `logdet` is an estimate, these share half its error, and warn too.

        Examples
        --------
        >>> import fspd_xp
        >>> fspd_xp.Gaussian([[4.0, 0.0], [0.0, 1.0]]).logpdf([[0.0, 0.0]]).round(3)
        array([-2.531])
        """
        errors = [0.0]

        def log_densities(found: Regression) -> Array:
            logdets, error = found.logdets()
            errors.append(error)
            counts = self._normal.backend.asarray(found.counts * math.log(2 * math.pi))
            return -(self._distances(found) + logdets + counts) / 2

        densities = self._for_each_row(x, log_densities)
        _warn_of_estimate(max(errors))
        return with_gradient(densities, x, lambda g: -g[..., None] * self._weights(x))

    def predict(self, x: Any, *, return_std: bool = False) -> Any:
        """Replace each NaN by its mean given the rest of its row: kriging, or imputation.

        Parameters
        ----------
        x : array, series or data frame of shape (..., p)
        return_std : bool
            Also give the conditional standard deviations, which are 0 for the values that were
            given. They take a solve for each missing or each given variable, whichever are fewer.

        Returns
        -------
        array, or a pair of arrays
            Of the shape of `x`.

        Examples
        --------
        >>> import numpy as np, fspd_xp
        >>> fspd_xp.Gaussian([[1.0, 0.6], [0.6, 1.0]]).predict([2.0, np.nan], return_std=True)
        (array([2. , 1.2]), array([0. , 0.8]))
        """
        return_std = check_flag("return_std", return_std)
        with self._normal.backend.scope():
            vectors = self._vectors(x, "x", allow_nan=True)
            found = self._completed(vectors.rows, self._mean, return_std)
            answers = tuple(vectors.like_given(each, self._tensor) for each in found)
        return answers if return_std else answers[0]

    def marginal(self, variables: Any) -> Gaussian:
        """Give the distribution of some of the variables, in the same storage.

        Parameters
        ----------
        variables : sequence of positions or labels, slice, or boolean mask
            Integers are labels if the labels are integers, and otherwise positions.

        Returns
        -------
        Gaussian
            With the variables in the order given.

        Examples
        --------
        >>> import fspd_xp
        >>> fspd_xp.Gaussian([[4.0, 1.0], [1.0, 9.0]]).marginal([1]).covariance
        array([[9.]])
        """
        backend = self._normal.backend
        members = positions_of(variables, self._normal.size, self.labels)
        marginal = object.__new__(type(self))
        vars(marginal).update(vars(self))
        with backend.scope():
            marginal._normal = Normal(self._normal.estimate.among(members))
            marginal._mean = backend.xp.take(self._mean, backend.asarray(members))
        marginal.labels = self.labels and tuple(self.labels[i] for i in members.tolist())
        return marginal

    def __repr__(self) -> str:
        estimate = self._normal.estimate
        form = "dense" if isinstance(estimate.part, DenseMatrix) else "sparse"
        factors = "" if estimate.loadings is None else f"{estimate.loadings.shape[1]} factors + "
        return f"Gaussian: {self._normal.size:,} variables, {factors}{form}"

    def __getstate__(self) -> dict[str, Any]:
        """Leave the factor out, and name only public classes."""
        mean = to_host(self._mean)
        return dict(
            covariance=self.covariance, mean=mean, labels=self.labels, library=self._library
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        Gaussian.__init__(self, state["covariance"], state["mean"])
        self.labels = state["labels"]
        self._library = state["library"]

    def _vectors(
        self, given: Any, name: str, in_columns: bool = False, allow_nan: bool = False
    ) -> Vectors:
        """Check an argument, and bring it to the covariance's device and order."""
        part = self._normal.estimate.part
        xp = part.backend.xp
        found = Vectors.of(
            given, name, part.backend, part.size, part.dtype, self.labels, in_columns
        )
        if allow_nan and xp.any(xp.isinf(found.rows)):
            raise ValueError(f"{name} has infinite values. Set them to NaN, if they are missing.")
        if not allow_nan and not xp.all(xp.isfinite(found.rows)):
            raise ValueError(f"{name} has NaN or infinite values. Fill them in, as predict does.")
        return found

    def _one_row(self, given: Any) -> Array:
        rows = self._vectors(given, "given", allow_nan=True).rows
        if rows.shape[0] != 1:
            raise ValueError(f"given must be one row, and has {rows.shape[0]}. Draw for each.")
        return as_float64(rows)

    def _solve(self, vectors: Array) -> Array:
        return self._normal.factor.solve(vectors)

    def _times(self, vectors: Array) -> Array:
        return self._normal.in_float64 @ vectors

    def _mapped(
        self, given: Any, name: str, linear: Callable[[Array], Array], in_columns: bool = False
    ) -> Any:
        """Apply a map of float64 (p, k) arrays to a user's vectors, a batch at a time."""
        backend = self._normal.backend
        with backend.scope():
            vectors = self._vectors(given, name, in_columns)
            rows = vectors.rows
            mapped = backend.xp.empty_like(rows)
            for some in self._normal.batches(rows.shape[0]):
                new = cast(linear(as_float64(rows[some, :]).T).T, rows.dtype)
                mapped = backend.assign(mapped, (some, ...), new)
            return vectors.like_given(mapped, self._tensor)

    def _symmetric(self, x: Any, linear: Callable[[Array], Array]) -> Any:
        """Apply a symmetric map along the last axis of a tensor, so that it has a gradient."""
        return with_gradient(self._mapped(x, "x", linear), x, lambda g: self._symmetric(g, linear))

    def _distances(self, found: Regression) -> Array:
        return self._normal.backend.xp.sum(found.deviations * found.weights, axis=0)

    def _for_each_row(self, x: Any, number_of: Callable[[Regression], Array]) -> Any:
        with self._normal.backend.scope():
            vectors = self._vectors(x, "x", allow_nan=True)
            (numbers,) = self._normal.for_each_row(vectors.rows, self._mean, [number_of])
            return vectors.one_for_each(cast(numbers, vectors.rows.dtype), self._tensor)

    def _weights(self, x: Any, mean: Array | None = None) -> Any:
        """Give half the gradient of the distances of a tensor's rows: Σₒₒ⁻¹(x − mean)ₒ."""
        with self._normal.backend.scope():
            vectors = self._vectors(x, "x", allow_nan=True)
            mean = self._mean if mean is None else mean
            (weights,) = self._normal.for_each_row(vectors.rows, mean, [lambda r: r.weights.T])
            answer = vectors.like_given(cast(weights, vectors.rows.dtype), self._tensor)
            zero = 0 * mean
        # The map is symmetric. Adding 0 · x marks the same values as missing.
        return with_gradient(answer, x, lambda g: self._weights(g + 0 * x.detach(), zero))

    def _completed(self, rows: Array, mean: Array, with_std: bool = False) -> list[Array]:
        """Fill the NaN of (n, p) rows with conditional means. `with_std` adds their deviations."""
        xp = self._normal.backend.xp

        def means(found: Regression) -> Array:
            return cast(found.means().T + mean, rows.dtype)

        def deviations(found: Regression) -> Array:
            return cast(xp.sqrt(found.variances()).T, rows.dtype)

        found = self._normal.for_each_row(rows, mean, [means, deviations] if with_std else [means])
        is_missing = xp.isnan(rows)
        return [
            xp.where(is_missing, new, old) for new, old in zip(found, (rows, 0.0), strict=False)
        ]


def _warn_of_estimate(error: float) -> None:
    if error:
        warn(
            "A factor of this covariance would fill in, so its log-determinant is an estimate, "
            f"with a standard error of {error:.2g}. Result.logdet is exact, where a factor fits."
        )
