"""Work with a fitted covariance, a band plus loadings, beside what SciPy offers."""

from __future__ import annotations

import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.linalg

import fspd_xp
from bench.report import timed
from bench.speed.measure import Bench

WIDTH = 20
FACTORS = 10


def fitted(p: int) -> fspd_xp.FactorMatrix:
    rng = np.random.default_rng(0)
    x = fspd_xp.simulate.sample("m1", 100, p)
    x += rng.normal(size=(100, FACTORS)) @ rng.normal(size=(FACTORS, p))
    return fspd_xp.fspd(x, fspd_xp.POET(FACTORS, fspd_xp.Taper(WIDTH)), sparse=True).matrix


def by_hand(matrix: fspd_xp.FactorMatrix) -> Callable[[np.ndarray], np.ndarray]:
    """Keep SciPy's band Cholesky factor, and solve through Woodbury's identity."""
    band = [np.pad(matrix.residual.diagonal(-k), (0, k)) for k in range(WIDTH + 1)]
    factor = scipy.linalg.cholesky_banded(np.array(band), lower=True), True
    solved = scipy.linalg.cho_solve_banded(factor, matrix.loadings)
    small = scipy.linalg.cho_factor(np.eye(FACTORS) + matrix.loadings.T @ solved)

    def solve(b: np.ndarray) -> np.ndarray:
        first = scipy.linalg.cho_solve_banded(factor, b, check_finite=False)
        return first - solved @ scipy.linalg.cho_solve(small, solved.T @ b, check_finite=False)

    return solve


def dense_factor(matrix: fspd_xp.FactorMatrix) -> np.ndarray:
    return scipy.linalg.cholesky(matrix.toarray().T, True, overwrite_a=True, check_finite=False)


def dense_draws(matrix: fspd_xp.FactorMatrix, rows: np.ndarray) -> np.ndarray:
    white = np.random.default_rng(0).standard_normal(rows.shape).T
    return scipy.linalg.blas.dtrmm(1.0, dense_factor(matrix), white, lower=1, overwrite_b=1).T


def dense_densities(matrix: fspd_xp.FactorMatrix, rows: np.ndarray) -> np.ndarray:
    lower = dense_factor(matrix)
    white = scipy.linalg.solve_triangular(lower, rows.T, lower=True, check_finite=False)
    constant = 2 * np.log(np.diag(lower)).sum() + len(lower) * np.log(2 * np.pi)
    return -(np.einsum("ij,ij->j", white, white) + constant) / 2


def our_draws(matrix: fspd_xp.FactorMatrix, rows: np.ndarray) -> np.ndarray:
    return fspd_xp.Gaussian(matrix).sample(len(rows), seed=0)


def our_densities(matrix: fspd_xp.FactorMatrix, rows: np.ndarray) -> np.ndarray:
    return fspd_xp.Gaussian(matrix).logpdf(rows)


def cost(work: Callable[..., Any], *arguments: Any) -> np.ndarray:
    """Seconds, and the peak megabytes that the work allocates."""
    tracemalloc.start()
    seconds, _ = timed(lambda: work(*arguments))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return np.array([seconds, peak / 1e6])


def gaussian(bench: Bench) -> Iterator[tuple[str, ...]]:
    p, n = bench.size(20_000), bench.size(1000)
    small, large = fitted(p), fitted(10 * p)
    rows = our_draws(small, np.empty(n))
    ours, theirs = fspd_xp.Gaussian(small).solve, by_hand(small)
    np.testing.assert_allclose(ours(rows[0]), theirs(rows[0]), atol=1e-8)
    first, second = bench.medians(lambda: ours(rows[0]), lambda: theirs(rows[0]), rounds=51)
    yield (
        f"a second `solve`, p = {p:,}, against band Cholesky with Woodbury by hand",
        f"{first * 1e3:.2f} ms and {second * 1e3:.2f} ms",
        f"{first / second:.2f}× the time",
    )
    more_rows = our_draws(large, rows)
    for name, work, dense in (
        (f"{n:,} draws", our_draws, dense_draws),
        (f"the log-density of {n:,} rows", our_densities, dense_densities),
    ):
        own, peer, larger = (
            cost(work, small, rows),
            cost(dense, small, rows),
            cost(work, large, more_rows),
        )
        yield (
            f"{name}, factoring included, against a dense Cholesky factor",
            "{:.2f} s and {:.0f} MB; {:.1f} s and {:.0f} MB".format(*own, *peer),
            f"{peer[0] / own[0]:.0f}× faster, in {own[1] / peer[1]:.2f} of the memory",
        )
        yield (
            f"the same at p = {10 * p:,}",
            "{:.1f} s and {:.0f} MB".format(*larger),
            "{:.1f}× the time, {:.1f}× the memory".format(*larger / own),
        )
