"""The calls that `doctor` makes on each backend: one for each feature."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import fspd_xp
from fspd_xp import _limits
from fspd_xp._methods import NAMED
from fspd_xp._result import Result

#: The size for features whose time grows faster than p².
_SMALL = 60
_MEDIUM = 1000


def _last_of(function: Callable[..., Any], stack: np.ndarray, backend: str) -> Result:
    """The last matrix of a repaired stack."""
    done = function(stack, backend=backend)
    return Result(
        matrix=done.matrix[-1],
        eps=done.eps[-1],
        min_eigenvalue=done.min_eigenvalue[-1],
        density=1.0,
    )


def _through_gaussian(x: np.ndarray, backend: str) -> Result:
    """Fill in and whiten some rows. Their Gram matrix is the same whichever root is used."""
    method = fspd_xp.POET(2, fspd_xp.Band(2))
    result = fspd_xp.fspd(x, method, sparse=True, precomputed=False, backend=backend)
    gaussian = fspd_xp.Gaussian(result)
    rows = gaussian.predict(np.where(np.tri(len(x), x.shape[1], -3), np.nan, x)[:8])
    white = gaussian.whiten(gaussian.colorize(gaussian.whiten(rows)))
    return Result(matrix=white @ white.T, min_eigenvalue=0.0, density=1.0)


def cases(p: int) -> Iterator[tuple[str, Callable[..., Result]]]:
    """Yield each check's name, and a function that runs it and takes the keyword `backend`."""
    x = fspd_xp.simulate.sample("m1", 100, p)
    x[:, ::2] *= -1  # so that half of the covariances are negative
    incomplete = np.where(np.random.default_rng(0).random(x.shape) < 0.05, np.nan, x)
    fit = functools.partial(fspd_xp.fspd, precomputed=False, progress=False)
    for name in NAMED:
        yield name, functools.partial(fit, x, name)
    yield "soft, sparse", functools.partial(fit, x, sparse=True)
    yield "soft, float32", functools.partial(fit, x.astype(np.float32))
    yield "soft, robust", functools.partial(fit, x, robust=True)
    yield "soft, weighted", functools.partial(fit, x, weights=np.linspace(1, 2, 100))
    tall = fspd_xp.simulate.sample("m1", _limits.STREAM_FROM // _SMALL + 1, _SMALL)
    yield "soft, tall", functools.partial(fit, tall)
    yield "soft, with missing values", functools.partial(fit, incomplete, missing="pairwise")
    yield (
        "missing values filled",
        functools.partial(fit, np.where(np.tri(100, p, -70), np.nan, x), missing="fill"),
    )
    smooth = fspd_xp.Taper(max_width=9, shape="gaspari-cohn")
    places = np.random.default_rng(0).random((p, 2))
    yield (
        "taper on a map",
        functools.partial(fit, x, smooth, positions=places * p**0.5, sparse=True),
    )
    yield (
        "auto, with missing values",
        functools.partial(fit, incomplete[:, : _SMALL // 3], "auto", missing="pairwise"),
    )
    yield "auto", functools.partial(fit, x[:, :_SMALL], "auto")
    first = fspd_xp.regularize(x[:, :_SMALL], fspd_xp.Band(4), sparse=True, precomputed=False)
    yield "repair, sparse", functools.partial(fspd_xp.repair, first.matrix, blockwise=True)
    yield "nearest", functools.partial(fspd_xp.nearest, first.matrix)
    marks = np.eye(first.matrix.shape[0], k=1) > 0
    yield "nearest, fixed entries", functools.partial(fspd_xp.nearest, first.matrix, fixed=marks)
    windows = np.stack([np.cov(x[k : k + 5, :8].T) for k in range(50)])
    for function in (fspd_xp.repair_stack, fspd_xp.nearest_stack):
        yield function.__name__, functools.partial(_last_of, function, windows)
    sets = np.reshape(x[:, :8], (4, 25, 8))
    for name in ("soft", "pooled"):
        fit_stack = functools.partial(fspd_xp.fspd_stack, method=name)
        yield f"fspd_stack, {name}", functools.partial(_last_of, fit_stack, sets)
    yield "Gaussian", functools.partial(_through_gaussian, x[:, :_MEDIUM])
    long = fspd_xp.regularize(x[:, :_MEDIUM], fspd_xp.Band(4), sparse=True, precomputed=False)
    if p > _limits.NEAREST_DENSE_UP_TO:
        yield "nearest, to a gap", functools.partial(fspd_xp.nearest, long.matrix, progress=False)
