"""Ordinary situations, drawn at random: "auto" is near the truth in each, or else it warns."""

import numpy as np
import pytest
from scipy.signal import lfilter

import fspd_xp
from tests.support import caught

KINDS_OF_ROWS = {
    "independent": lambda rng, z: z,
    "a trend": lambda rng, z: (
        z + np.linspace(-1, 1, len(z))[:, None] * rng.normal(size=z.shape[1]) / 2
    ),
    "smoothed": lambda rng, z: lfilter(np.ones(5) / 5**0.5, 1, z, axis=0),
    "triplicates": lambda rng, z: 0.95 * z[rng.permutation(len(z)) // 3] + 0.3 * z[::-1],
}
KINDS_OF_VALUES = {
    "normal": lambda rng, z: z,
    "counts": lambda rng, z: rng.poisson(np.exp(1 + z / 2)).astype(float),
    "heavy tails": lambda rng, z: z / np.sqrt(rng.chisquare(6, (len(z), 1)) / 6),
    "censored": lambda rng, z: np.maximum(z, -0.5),
}


def situation(seed):
    """The rows, the call's options, and the covariance of new rows."""
    rng = np.random.default_rng(seed)

    def one_of(*choices):
        return choices[rng.integers(len(choices))]

    n, p = one_of(48, 150, 1500), one_of(10, 40)
    places = 10 * rng.random((p, 2))
    common = rng.normal(0.5, 0.3, p) * one_of(0, 1)
    truth = np.exp(-np.linalg.norm(places[:, None] - places, axis=2)) + np.outer(common, common)
    root = np.linalg.cholesky(truth / np.sqrt(np.outer(np.diag(truth), np.diag(truth))))
    rows, values = one_of(*KINDS_OF_ROWS.values()), one_of(*KINDS_OF_VALUES.values())
    units = rng.lognormal(0, 2, p)
    x = units * values(rng, rows(rng, rng.normal(size=(n, p))) @ root.T)
    new = units * values(rng, rng.normal(size=(8000, p)) @ root.T)

    options = one_of(
        {}, {"positions": places}, {"robust": True}, {"weights": np.linspace(0.2, 1, n)}
    )
    gaps = one_of(
        None, None, rng.random((n, p)) < 0.1, (np.arange(n)[:, None] < n - 20) & (np.arange(p) < 2)
    )
    if gaps is not None:
        x[gaps] = np.nan
        options["missing"] = one_of("fill", "pairwise")
    return x.astype(one_of(np.float64, np.float32)), options, np.cov(new.T)


def steins_loss(matrix, truth):
    spread = np.outer(*[np.diag(truth) ** 0.5] * 2)
    ratio = np.linalg.solve(matrix / spread, truth / spread)
    return (np.trace(ratio) - np.linalg.slogdet(ratio)[1]) / len(truth) - 1


def verdict(seed, put=np.asarray):
    x, options, truth = situation(seed)
    result, said = caught(fspd_xp.fspd, put(x), "auto", **options)
    matrix, variances = np.asarray(result, float), np.nanvar(x.astype(float), axis=0)
    growth = np.diag(matrix) / variances
    is_near = 0.5 < np.median(growth) < 2.5 and growth.min() > 0.2
    is_right = is_near and steins_loss(matrix, truth) < steins_loss(np.diag(variances), truth) + 0.1
    return "warned" if said else "right" if is_right else "off in silence"


@pytest.mark.parametrize("first", [0, pytest.param(50, marks=pytest.mark.slow)])
def test_at_most_one_in_fifty_is_off_in_silence(first):
    verdicts = [verdict(seed) for seed in range(first, first + 50)]
    assert verdicts.count("off in silence") <= 1
    assert verdicts.count("right") >= 47


@pytest.mark.parametrize("seed", range(3))
def test_a_device_comes_to_the_same_verdict(on_cupy, seed):
    assert verdict(seed, on_cupy) == verdict(seed)
