"""Slow and obvious versions of the statistics, which share no code with the package."""

import numpy as np
import scipy.sparse

from bench.data import linked_genotypes


def covariance(x):
    """Of each pair, over the rows that have both. It is 0 where those are fewer than two."""
    x = np.asarray(x, float)
    if not np.isnan(x).any():
        return np.atleast_2d(np.cov(x.T))
    s = np.zeros((x.shape[1], x.shape[1]))
    for j, column in enumerate(x.T):
        both = ~np.isnan(x) & ~np.isnan(column)[:, None]
        counts = np.maximum(both.sum(axis=0), 1)
        own, other = np.where(both, column[:, None], 0), np.where(both, x, 0)
        own, other = (both * (each - each.sum(axis=0) / counts) for each in (own, other))
        s[j] = (own * other).sum(axis=0) / np.maximum(counts - 1, 1)
    return s


def apply_rule(rule, s, cut):
    soft = np.sign(s) * np.maximum(np.abs(s) - cut, 0)
    middle = (2.7 * s - np.sign(s) * 3.7 * cut) / 1.7
    out = {
        "hard": np.where(np.abs(s) >= cut * (1 - 1e-12), s, 0),  # the grid's end is a tie
        "soft": np.where(np.abs(s) > cut * (1 + 1e-12), soft, 0),
        "scad": np.select(
            [np.abs(s) <= cut * (1 + 1e-12), np.abs(s) <= 2 * cut, np.abs(s) <= 3.7 * cut],
            [0, soft, middle],
            s,
        ),
    }[rule]
    np.fill_diagonal(out, np.diag(s))
    return out


def adaptive_weights(x, n):
    z, s = x - x.mean(axis=0), covariance(x)
    theta = np.mean((z[:, :, None] * z[:, None, :] - s) ** 2, axis=0)
    return np.sqrt(theta * np.log(x.shape[1]) / n)


def band(s, width, taper):
    distance = np.abs(np.subtract.outer(*[np.arange(len(s))] * 2))
    if taper and width:
        return s * np.clip(2 - 2 * distance / width, 0, 1)
    return s * (distance <= width)


def first_stage(x, name, splits, grid=None):
    """The grid, its losses and the best estimate. `name` is such as "scad" or "adaptive_hard"."""
    (n, p), rule = x.shape, name.removeprefix("adaptive_")

    def estimator(rows):
        s = covariance(rows)
        if name in ("band", "taper"):
            return lambda width: band(s, width, name == "taper")
        weights = adaptive_weights(rows, n) if rule != name else 1
        return lambda value: apply_rule(rule, s, value * weights)

    if grid is None:
        top = 4 if rule != name else np.abs(np.triu(covariance(x), 1)).max()
        grid = np.arange(p) if name in ("band", "taper") else np.arange(101) / 100 * top
    loss = np.zeros(len(grid))
    for train, test in splits:
        estimate, held_out = estimator(x[train]), covariance(x[test])
        loss += [np.sum((estimate(value) - held_out) ** 2) for value in grid]
    return grid, loss, estimator(x)(grid[np.argmin(loss)])


def splits_of(folds):
    return [(folds != fold, folds == fold) for fold in np.unique(folds)]


def repair(a, eps, mu="sf"):
    values = np.linalg.eigvalsh(a)
    if values[0] >= eps:
        return a
    if mu == "inf":
        return a + (eps - values[0]) * np.eye(len(a))
    t = values - values[0]
    named = {"spectral": (values[0] + values[-1]) / 2, "frobenius": values[0] + t @ t / t.sum()}
    mu = (named | {"sf": max(named.values())}).get(mu, mu)
    alpha = (mu - eps) / (mu - values[0])
    return alpha * a + (1 - alpha) * mu * np.eye(len(a))


def indefinite(p, seed=0, density=0.3):
    """A sparse symmetric matrix with a positive diagonal and negative eigenvalues."""
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(-1, 1, (p, p)) * (rng.random((p, p)) < density), 1)
    return upper + upper.T + np.diag(rng.uniform(0.8, 1.6, p))


def linked_band(p, width):
    """Correlations that reach far, cut off at `width`, which makes them very indefinite."""
    r = np.corrcoef(linked_genotypes(200, p).T)
    return scipy.sparse.csr_array(band(np.triu(r, 1) + np.triu(r, 1).T + np.eye(p), width, False))


def returns(n, p, seed=0):
    """Daily returns with one common factor."""
    rng = np.random.default_rng(seed)
    return 0.01 * (rng.normal(size=(n, 1)) * rng.uniform(0.5, 1.2, p) + rng.normal(size=(n, p)))


def taper_weights(distance, width, shape):
    """Each shape as its authors wrote it."""
    if not width:
        return np.eye(len(distance))
    u = distance / width
    z = np.maximum(2 * u, 1e-9)
    inner = -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    outer = z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)
    return {
        "flat": 1.0 * (u <= 1 + 1e-12),
        "trapezoid": np.clip(2 - 2 * u, 0, 1),
        "triangle": np.clip(1 - u, 0, 1),
        "gaspari-cohn": np.where(z <= 1, inner, np.where(z < 2, outer, 0)),
    }[shape]


def gaussian_losses(covariance, rows):
    """Each row's log det Σ + xᵀΣ⁻¹x, on the values that it has."""
    losses = []
    for row, seen in zip(rows, ~np.isnan(rows), strict=True):
        block = covariance[np.ix_(seen, seen)]
        losses.append(np.linalg.slogdet(block)[1] + row[seen] @ np.linalg.solve(block, row[seen]))
    return np.array(losses)
