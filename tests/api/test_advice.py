"""Advice in a warning or an error works when it is followed."""

import ast
import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GroupKFold

import fspd_xp
from fspd_xp import (
    POET,
    Band,
    Taper,
    Threshold,
    baselines,
    fspd,
    nearest,
    nearest_stack,
    precision,
    regularize,
    repair,
    repair_stack,
)
from fspd_xp.applications import backtest
from fspd_xp.simulate import sample
from fspd_xp.sklearn import FSPDCovariance
from tests.support import autocorrelated, caught, noise

X = sample("m1", 60, 12)
S = np.cov(X.T)
INVALID = np.array([[1, 0.9, 0.1], [0.9, 1, 0.9], [0.1, 0.9, 1]])
SPREAD = np.array([1e-6, 1e-3, 1, 1, 10, 1e3] * 2)
COMMON = noise(400, 1, seed=1) + noise(400, 7)
SINGULAR = np.cov(noise(10, 30).T)
FRAME = pd.DataFrame(X).add_prefix("v")
GROUPS = np.arange(60) // 6
ONE_HEAVY = np.r_[1e9, np.ones(59)]
LOPSIDED = S + np.triu(np.full((12, 12), 0.01), 1)


def with_values(x, where, value):
    x = x.copy()
    x[where] = value
    return x


GAP = with_values(X, (3, 4), np.nan)
HOLES = with_values(X, noise(60, 12) > 1, np.nan)
PLANNED = with_values(COMMON, noise(400, 7, seed=2).argsort(axis=1) >= 3, np.nan)
APART = with_values(with_values(X, np.s_[:30, 0], np.nan), np.s_[30:, 1], np.nan)
CONSTANT = with_values(X, np.s_[:, 2], 1.0)
COLLINEAR = np.c_[noise(200, 5), noise(200, 5)[:, :2].sum(axis=1)]
NO_VARIANCE = np.cov((X[:, :4] * [1e9, 1, 0, 1]).T)
WITH_ZEROS = np.stack([np.eye(3), np.zeros((3, 3))])


def messages(call, **options):
    try:
        return caught(call, **options)[1]
    except (ValueError, TypeError, MemoryError, fspd_xp.ConvergenceError) as error:
        return [str(error)]


def provoked(call, finding):
    (message,) = [text for text in messages(call) if finding in text]
    return message


def assert_mended(call, finding, **options):
    assert not [text for text in caught(call, **options)[1] if finding in text], options


# The advice of these is keywords, which are taken from the message itself.
BY_KEYWORDS = {
    "gap": (partial(fspd, GAP), "missing value"),
    "gaps in most rows": (partial(fspd, HOLES), "missing value"),
    "gap under eigen": (partial(fspd, GAP, "eigen"), "missing value"),
    "pairs under eigen": (partial(fspd, GAP, "eigen", missing="pairwise"), "whole rows"),
    "no rows left": (partial(fspd, PLANNED, missing="drop"), "leaves"),
    "few rows left": (partial(fspd, HOLES, Band(1), missing="drop"), "dropped"),
    "weak filling": (partial(fspd, PLANNED, "sample", missing="fill"), "Filling"),
    "many folds": (partial(fspd, X[:7]), "folds need"),
    "many contiguous folds": (partial(fspd, X[:7], cv="contiguous"), "folds need"),
    "time order": (partial(fspd, autocorrelated(X)), "Neighbouring"),
    "collinear": (partial(fspd, COLLINEAR, method="auto"), "collinear"),
    "unlike scales": (partial(fspd, X * SPREAD**0.5, method="taper"), "swamped"),
    "scales beyond squares": (partial(fspd, X * SPREAD**8), "span a ratio"),
    "noisy inverse": (partial(repair, SINGULAR), "mostly noise"),
    "noisy inverses": (partial(repair_stack, [SINGULAR, SINGULAR]), "mostly noise"),
    "noisy nearest inverses": (partial(nearest_stack, [SINGULAR]), "mostly noise"),
    "noisy from data": (partial(fspd, noise(10, 30), method="sample"), "mostly noise"),
    "unit diagonal": (partial(repair, INVALID), "unit diagonal"),
    "unit diagonals": (partial(repair_stack, [INVALID]), "unit diagonal"),
    "valid": (partial(repair, S * np.outer(SPREAD, SPREAD)), "already positive"),
    "valid, nearest": (partial(nearest, S * np.outer(SPREAD, SPREAD)), "already positive"),
    "valid stack": (partial(repair_stack, [S * np.outer(SPREAD, SPREAD)]), "already positive"),
    "tiny floor": (partial(repair, INVALID, eps=1e-20), "cannot be guaranteed"),
    "low target": (partial(repair, INVALID, eps=0.2, mu=0.1), "must be above"),
    "asymmetry": (partial(repair, LOPSIDED), "not symmetric"),
    "triangle": (partial(repair, np.tril(S)), "not symmetric"),
    "wrong triangle": (partial(repair, np.tril(S), symmetrize="upper"), "all zero"),
    "square data": (partial(fspd, LOPSIDED), "nearly symmetric"),
    "weighted matrix": (partial(fspd, S, weights=np.ones(12)), "precomputed matrix"),
    "idle positions": (partial(fspd, X, positions=np.arange(12)), "no effect"),
    "triangle on a map": (
        partial(fspd, X, Taper(2, shape="triangle"), positions=noise(12, 2)),
        "only semidefinite",
    ),
    "no variance": (partial(repair, NO_VARIANCE / 1e18, keep_diagonal=True, eps=0.1), "positive d"),
}


def keywords_in(message):
    """Those after the first sentence, as in `name=value`, and in `name="one" or "other"`."""
    advice = re.split(r"(?<=[.?;]) ", message, maxsplit=1)[1]
    pattern = r'(\w+)=("[\w:-]+"(?: or "\w+")*|True|False|\d[\d.e-]*(?<!\.))'
    for name, values in re.findall(pattern, advice):
        for value in values.split(" or "):
            yield name, ast.literal_eval(value)


@pytest.mark.parametrize("name", BY_KEYWORDS)
def test_each_keyword_that_is_advised_helps(name):
    call, finding = BY_KEYWORDS[name]
    ways = list(keywords_in(provoked(call, finding)))
    assert ways
    for keyword, value in ways:
        if keyword == "shape":
            assert_mended(partial(fspd, X, Taper(2, shape=value), **call.keywords), finding)
        else:
            assert_mended(call, finding, **{keyword: value})


# (what provokes it, its advice, the call that follows the advice)
BY_WORDS = [
    (
        partial(fspd, S, Band(1)),
        "repair(regularize(x, method))",
        lambda: repair(regularize(S, Band(1))),
    ),
    (partial(regularize, X, "auto"), "Call fspd", partial(fspd, X[:, :4], "auto")),
    (partial(fspd, X, "auto", mu="inf"), "Drop mu", partial(fspd, X[:, :4], "auto")),
    (partial(fspd, X, repair="nearest", mu=2), "Drop mu", partial(fspd, X, repair="nearest")),
    (partial(fspd, X, keep_diagonal=True, mu=2), "Drop mu", partial(fspd, X, keep_diagonal=True)),
    (partial(fspd, X[:3]), "Threshold(value=...)", partial(fspd, X[:3], Threshold(value=0.5))),
    (partial(regularize, S), "Band(10)", partial(regularize, S, Band(10))),
    (partial(repair, X), "call fspd", partial(fspd, X)),
    (partial(repair_stack, S), "call repair", partial(repair, S)),
    (partial(baselines.ledoit_wolf, S), "call fspd_xp.repair", partial(repair, S)),
    (partial(FSPDCovariance().fit, S), "Pass the data itself", partial(FSPDCovariance().fit, X)),
    (partial(fspd, CONSTANT), "Drop constant", partial(fspd, np.delete(CONSTANT, 2, axis=1))),
    (
        partial(precision.concord, CONSTANT, 0.5),
        "Drop constant",
        partial(precision.concord, np.delete(CONSTANT, 2, axis=1), 0.5),
    ),
    (
        partial(fspd, APART, missing="fill"),
        "Drop the columns with most missing values",
        partial(fspd, APART[:, 1:], missing="fill"),
    ),
    (
        partial(fspd, PLANNED, "eigen", missing="fill"),
        'missing="pairwise" with method="auto"',
        partial(fspd, PLANNED[:80], "auto", missing="pairwise"),
    ),
    (partial(fspd, COLLINEAR, "auto"), "columns 0, 1, 5", partial(fspd, COLLINEAR[:, :5], "auto")),
    (
        partial(repair, NO_VARIANCE),
        "drop those that are not positive",
        partial(repair, NO_VARIANCE[np.ix_([0, 1, 3], [0, 1, 3])], keep_diagonal=True),
    ),
    (
        partial(fspd, X * SPREAD**3),
        "pass standardize=True",
        partial(fspd, X * SPREAD**3, standardize=True),
    ),
    (partial(repair_stack, WITH_ZEROS), "dropping those", partial(repair_stack, WITH_ZEROS[:1])),
    (
        partial(repair_stack, FRAME.rolling(70).cov()),
        "shorter window",
        partial(repair_stack, FRAME.rolling(50).cov()),
    ),
    (
        partial(fspd, X, cv=GroupKFold(3)),
        "cv=list(cv.split(x, y, groups))",
        partial(fspd, X, cv=list(GroupKFold(3).split(X, None, GROUPS))),
    ),
    (partial(fspd, X, cv=np.arange(60)), "more rows in each", partial(fspd, X, cv=GROUPS)),
    (partial(fspd, X, weights=ONE_HEAVY), "Even out", partial(fspd, X, weights=ONE_HEAVY**0.1)),
    (partial(fspd, X, POET(40)), "at most 12", partial(fspd, X, POET(12))),
    (partial(fspd, X, Band(2.5)), "Round it", partial(fspd, X, Band(2))),
    (
        partial(fspd, X, Threshold(max_density=0.01)),
        "Raise max_density",
        partial(fspd, X, Threshold(max_density=0.2)),
    ),
    (partial(fspd, X + 1j), "np.hstack([x.real, x.imag])", partial(fspd, np.hstack([X, X**2]))),
    (partial(fspd, np.float32(1e25) * np.float32(X)), "pass float64", partial(fspd, 1e25 * X)),
    (
        partial(fspd, FRAME, Band(2), positions=pd.Series(range(12), list("abcdefghijkl"))),
        "pass positions without labels",
        partial(fspd, FRAME, Band(2), positions=range(12)),
    ),
    (
        partial(repair(FRAME.cov()).solve, pd.Series(1.0, list("abcdefghijkl"))),
        "to_numpy()",
        partial(repair(FRAME.cov()).solve, np.ones(12)),
    ),
    (
        partial(FSPDCovariance(assume_centered=True, missing="fill").fit, GAP),
        'missing="drop"',
        partial(FSPDCovariance(assume_centered=True, missing="drop").fit, GAP),
    ),
    (
        partial(nearest, INVALID, max_iter=1),
        "Raise max_iter",
        partial(nearest, INVALID, max_iter=999),
    ),
    (
        partial(nearest_stack, [INVALID], max_iter=1),
        "Raise max_iter",
        partial(nearest_stack, [INVALID], max_iter=999),
    ),
    (
        partial(baselines.eigcon, SINGULAR, 0.05, max_iter=1),
        "Raise max_iter",
        partial(baselines.eigcon, SINGULAR, 0.05, max_iter=999),
    ),
    (
        partial(backtest, np.exp(X), "sample", window=40, hold=10),
        "relative changes",
        partial(backtest, np.exp(np.diff(X, axis=0)) - 1, "sample", window=40, hold=10),
    ),
]


@pytest.mark.parametrize(("call", "advice", "followed"), BY_WORDS, ids=[c[1] for c in BY_WORDS])
def test_advice_in_words_helps(call, advice, followed):
    provoked(call, advice)
    assert_mended(followed, advice)


@pytest.mark.parametrize(
    ("call", "misfit"),
    [
        (partial(repair_stack, WITH_ZEROS), "keep_diagonal"),
        (partial(repair_stack, [50 * INVALID], eps=20), "keep_diagonal"),
        (partial(repair, np.diag([1.0, 0.0, 1e-4])), "keep_diagonal"),
        (partial(repair, INVALID, eps=1e-20), "standardize"),
        (partial(fspd, HOLES[:20]), '"drop"'),
        (partial(fspd, GAP, "eigen"), '"pairwise"'),
        (partial(nearest, S * np.outer(SPREAD, SPREAD), weights=SPREAD**-2), "far from any valid"),
    ],
)
def test_advice_that_would_fail_is_not_given(call, misfit):
    assert not [text for text in messages(call) if misfit in text]


def test_a_result_that_is_too_large_fits_once_it_is_sparse(free_memory):
    x = sample("m1", 20, 1500)
    free_memory(15e6)
    assert list(keywords_in(provoked(partial(regularize, x, Band(1)), "dense")))[-1] == (
        "sparse",
        True,
    )
    assert regularize(x, Band(1), sparse=True).matrix.nnz == 3 * 1500 - 2
