"""Rows with outliers, and rows that come in batches."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from sklearn.covariance import MinCovDet

import fspd_xp
from bench.report import timed
from bench.speed.measure import Bench
from fspd_xp import simulate
from fspd_xp.sklearn import FSPDCovariance


def _inputs(n: int, p: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(1)
    x = simulate.sample("m1", n, p)
    outlying = rng.uniform(10, 50, x.shape) * rng.choice([-1, 1], x.shape)
    return {
        "clean": x,
        "1% outliers": np.where(rng.random(x.shape) < 0.01, outlying, x),
        "Student's t, 3 df": x / np.sqrt(rng.chisquare(3, (n, 1))),
    }


def _error(covariance: np.ndarray) -> float:
    """That of its correlations, relative to the truth."""
    truth = simulate.covariance("m1", len(covariance))
    scale = np.sqrt(np.diag(covariance))
    return np.linalg.norm(covariance / np.outer(scale, scale) - truth) / np.linalg.norm(truth)


def outliers(bench: Bench) -> Iterator[tuple[str, ...]]:
    def ours(x: np.ndarray, robust: bool) -> np.ndarray:
        return np.asarray(fspd_xp.fspd(bench.put(x), "taper", repair="nearest", robust=robust))

    for n, p in [(60, 20)] if bench.quick else [(200, 300), (500, 50)]:
        for name, x in _inputs(n, p).items():
            plain = ours(x, False)
            seconds, robust = timed(lambda x=x: ours(x, True))
            errors = f"error {_error(robust):.3f}; without robust {_error(plain):.3f}"
            times = f"{seconds:.2f} s"
            if n > p:
                peer_seconds, peer = timed(lambda x=x: MinCovDet(random_state=0).fit(x))
                errors += f"; MinCovDet {_error(peer.covariance_):.3f}"
                times += f"; MinCovDet {peer_seconds:.2f} s"
            yield f"robust, {n} × {p}, {name}", errors, times


def batches(bench: Bench) -> Iterator[tuple[str, ...]]:
    count = 10 if bench.quick else 1000
    x = bench.put(simulate.sample("m1", 1000 * count, 200))

    def in_batches() -> np.ndarray:
        model = FSPDCovariance()
        for start in range(0, len(x), 1000):
            model.partial_fit(x[start : start + 1000])
        return model.covariance_

    ours, at_once = bench.medians(in_batches, lambda: FSPDCovariance().fit(x), rounds=3)
    work = f"`partial_fit` of {count:,} batches of 1,000 × 200, against one `fit`"
    yield work, f"{ours:.2f} s and {at_once:.2f} s", f"{ours / at_once:.2f}× the time"
