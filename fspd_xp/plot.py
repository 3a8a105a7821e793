"""Pictures of a result. They need Matplotlib, which the ``plot`` extra brings."""

from __future__ import annotations

from collections.abc import Callable
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from fspd_xp import _limits
from fspd_xp._backend import HOST, is_sparse, slices
from fspd_xp._backend.choose import to_host
from fspd_xp._checks import check_count
from fspd_xp._errors import needs_extra
from fspd_xp._inputs.tables import as_table
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import FactorMatrix, Symmetric
from fspd_xp._result import Result
from fspd_xp._result.before_repair import before_and_after, sparse_part
from fspd_xp._result.extremes import extremes_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

with needs_extra("plot", "fspd_xp.plot"):
    from matplotlib.colors import LogNorm

__all__ = ["cv_curve", "sparsity", "spectrum", "summary"]

_BEFORE = "tab:orange"
_AFTER = "tab:blue"


def _pyplot() -> ModuleType:
    from matplotlib import pyplot  # it picks a window system, which a given figure does not need

    return pyplot


def _axes(ax: Axes | None) -> Axes:
    return _pyplot().figure(layout="constrained").add_subplot() if ax is None else ax


def _check_result(result: object) -> None:
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, as fspd returns, not {type(result).__name__}.")


def cv_curve(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the held-out loss of each candidate, and mark the one chosen.

    For ``method="auto"`` it draws the best loss of each family.

    Parameters
    ----------
    result : Result
    ax : matplotlib Axes, optional
        By default, those of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fspd_xp
    >>> result = fspd_xp.fspd(fspd_xp.simulate.sample("m1", n=60, p=100))
    >>> fspd_xp.plot.cv_curve(result).get_xlabel()
    'threshold'
    """
    _check_result(result)
    if result.cv is None and not result.trials:
        raise ValueError("Nothing was tuned, so this result has no cross-validation curve.")
    ax = _axes(ax)
    if result.cv is None:
        alike = [trial for trial in result.trials if trial.folds]  # scored on all variables
        best = {trial.family: trial.loss for trial in reversed(alike)}
        families = sorted(best, key=best.__getitem__, reverse=True)
        ax.plot([best[family] for family in families], families, "o", color=_AFTER)
        ax.set(title="Cross-validation", xlabel="held-out Gaussian loss per variable")
        return ax
    axis = result.method._axis()
    order = np.argsort(result.cv.grid)
    grid = result.cv.grid[order]
    loss = result.cv.loss[order]
    rough = result.cv.estimated[order]
    ax.plot(grid[~rough], loss[~rough], color=_AFTER)
    if rough.any():
        joined = rough | np.r_[False, rough[:-1]]
        ax.plot(grid[joined], loss[joined], color=_AFTER, linestyle="--", label="estimated")
    ax.axvline(axis.chosen, color="grey", linestyle=":", label=f"chosen: {axis.chosen:.4g}")
    ax.set(title="Cross-validation", xlabel=axis.name, ylabel="held-out loss", xscale=axis.scale)
    ax.legend()
    return ax


def _eigenvalues(matrix: Symmetric) -> np.ndarray:
    """Find all the eigenvalues of a matrix, or of a large one only the two ends."""
    if matrix.size <= _limits.PLOT_EIGENVALUES_UP_TO:
        return matrix.backend.to_host(matrix.backend.eigvalsh(matrix.dense()))
    ends = extremes_of(Spectrum(matrix), 1e-8)
    return np.array([ends.smallest, ends.largest])


def spectrum(result: Result, *, ax: Axes | None = None) -> Axes:
    """Draw the eigenvalues before and after the repair, on the scale where `eps` applies.

    Above 3,000 variables it draws only their range. For POET they are the residual part's.
    For `nearest`, which cannot be undone, only the smallest is shown from before.

    Parameters
    ----------
    result : Result
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fspd_xp
    >>> result = fspd_xp.fspd(fspd_xp.simulate.sample("m1", n=60, p=100))
    >>> before, after = fspd_xp.plot.spectrum(result).lines[:2]
    >>> bool(before.get_ydata()[0] < 0 < after.get_ydata()[0])
    True
    """
    _check_result(result)
    with result._backend.scope():
        before, after = before_and_after(result)
        curves = {"after repair" if result.eps else "not repaired": (_eigenvalues(after), _AFTER)}
        if result.min_eigenvalue < (result.eps or -np.inf):
            values = np.array([result.min_eigenvalue]) if before is None else _eigenvalues(before)
            curves = {"before repair": (values, _BEFORE), **curves}
    ax = _axes(ax)
    whole = after.size <= _limits.PLOT_EIGENVALUES_UP_TO
    for place, (name, (values, colour)) in enumerate(curves.items()):
        x = np.arange(1, values.size + 1) if whole else np.full(values.size, place)
        label = f"{name}, from {values[0]:.3g}"
        ax.plot(x, values, color=colour, marker="o", markevery=[0] if whole else 1, label=label)
    ax.axhline(0, color="grey", linewidth=0.8)
    least = result.eps or abs(result.min_eigenvalue) or 1.0
    ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    ax.autoscale_view()
    part = " of the residual part" if result.method and result.method._has_factors else ""
    scale = " (correlation scale)" if result._correlation_scale else ""
    ax.set(title=f"Spectrum{part}", xlabel="rank" if whole else "", ylabel=f"eigenvalue{scale}")
    if not whole:
        ax.set(xticks=[], xlim=(-1, len(curves)), xlabel="from the smallest to the largest")
    ax.legend()
    return ax


def _shares(matrix: Any, bins: int) -> np.ndarray:
    """The share of non-zeros in each cell of a coarse grid."""

    def pooling(size: int) -> Any:
        cell = np.arange(size) * min(bins, size) // size
        return HOST.sparse.csr_array((1 / np.bincount(cell)[cell], (np.arange(size), cell)))

    by_row, by_column = (pooling(size) for size in matrix.shape)
    if is_sparse(matrix):
        return np.asarray((by_row.T @ ((matrix != 0) @ by_column)).toarray())
    chunks = slices(HOST, *matrix.shape)
    return np.asarray(by_row.T @ np.vstack([(matrix[rows] != 0) @ by_column for rows in chunks]))


def sparsity(matrix: Any, *, bins: int = 200, ax: Axes | None = None) -> Axes:
    """Draw where the non-zeros are. Each pixel shows their share in a block of entries.

    Parameters
    ----------
    matrix : Result, array or sparse array
        For POET, the residual part is drawn.
    bins : int
        The most pixels along a side.
    ax : matplotlib Axes, optional

    Returns
    -------
    Axes

    Examples
    --------
    >>> import fspd_xp
    >>> banded = fspd_xp.simulate.covariance("m1", 100_000, sparse=True)
    >>> fspd_xp.plot.sparsity(banded).images[0].get_array().shape
    (200, 200)
    """
    if isinstance(matrix, Result):
        with matrix._backend.scope():
            matrix = sparse_part(matrix)
    values = matrix.residual if isinstance(matrix, FactorMatrix) else matrix
    values = to_host(as_table(values, "matrix").values)
    shares = _shares(values, check_count("bins", bins, 1))
    ax = _axes(ax)
    height, width = values.shape
    least = shares[shares > 0].min(initial=0.1)
    image = ax.imshow(
        np.ma.masked_equal(shares, 0),
        cmap="viridis_r",
        norm=LogNorm(least, 1),
        extent=(-0.5, width - 0.5, height - 0.5, -0.5),
        interpolation="nearest",
    )
    if shares.shape != values.shape:
        ax.figure.colorbar(image, ax=ax, label="share of non-zeros", shrink=0.8)
    ax.locator_params(nbins=4, integer=True)
    ax.set(title="Non-zeros", xlabel="variable")
    return ax


def _correlations(result: Result, *, ax: Axes) -> None:
    """A sample of the correlations, before against after, with the most moved one named."""
    assert result.change is not None and result._steps.correlations is not None
    before, after = result._steps.correlations.T
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    ax.plot(before, after, ".", color=_AFTER, markersize=3, alpha=0.6)
    if largest := result.change.largest:
        label = f"most moved: {largest[0].row}, {largest[0].column}".replace("$", r"\$")
        ax.plot(
            *zip(*(entry[2:] for entry in largest), strict=True), ".", color=_BEFORE, label=label
        )
        ax.legend(loc="upper left")
    title = f"Correlations: {result.change.correlations_kept:.0%} kept"
    ax.set(title=title, xlabel="before repair", ylabel="after repair")


def summary(result: Result, *, figure: Figure | None = None) -> Figure:
    """Draw the cross-validation curve, the spectrum, the non-zeros and the repair's effect.

    The first is drawn if anything was tuned. The last, correlations before against after, is
    drawn if anything was repaired.

    Parameters
    ----------
    result : Result
    figure : matplotlib Figure, optional
        An empty one to draw in.

    Returns
    -------
    Figure

    Examples
    --------
    >>> import fspd_xp
    >>> result = fspd_xp.fspd(fspd_xp.simulate.sample("m1", n=60, p=100))
    >>> [ax.get_title() for ax in fspd_xp.plot.summary(result).axes][:3]
    ['Cross-validation', 'Spectrum', 'Non-zeros']
    """
    _check_result(result)
    panels: list[Callable[..., object]] = [spectrum, sparsity]
    if result.cv or result.trials:
        panels.insert(0, cv_curve)
    if result.change and result.change.distance:
        panels.append(_correlations)
    figure = _pyplot().figure() if figure is None else figure
    figure.set(size_inches=(4.6 * len(panels), 4), layout_engine="constrained")
    for draw, ax in zip(panels, figure.subplots(1, len(panels)), strict=True):
        draw(result, ax=ax)
    return figure
