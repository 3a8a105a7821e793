"""Shrink each covariance of a stack toward those of the others (after Friedman 1989).

For a data set with the sample covariance S, let M be the mean of the other sets' covariances, each
scaled to unit trace. The target is T = (1 − γ)M + γ diag(M), and the estimate is

    (1 − w)S + w c T,  with  c = tr(T⁻¹S) / p.

One γ and one w serve the whole stack. γ lets the targets foretell the sets' own rows best, and
matters where the stack has few rows or little in common. Held-out rows choose w. Both go by the
Gaussian loss, for which one eigendecomposition scores every candidate.

Data sets come in batches, as centred (sets, n, p) arrays in float64.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fspd_xp._backend import Array, Backend, eye
from fspd_xp._errors import NotDefiniteError
from fspd_xp._sample.splits import Splits

#: The candidates for γ and for w. Neither may be 0, which could leave the estimate singular.
SMOOTHINGS = np.geomspace(1e-6, 1, 25)
WEIGHTS = np.concatenate([np.geomspace(1e-3, 0.04, 10), np.arange(5, 101, 2.5) / 100])


def covariances(backend: Backend, z: Array) -> Array:
    """Form each set's sample covariance."""
    return backend.xp.matrix_transpose(z) @ z / (z.shape[1] - 1)


def shares(backend: Backend, z: Array) -> Array:
    """Give each set's term in the pool: its covariance at unit trace, times its rows less one."""
    own = covariances(backend, z)
    return own * ((z.shape[1] - 1) / backend.xp.linalg.trace(own))[:, None, None]


@dataclass(frozen=True)
class Pool:
    """The (p, p) total of all sets' `shares`, and γ."""

    backend: Backend
    total: Array
    smoothing: float = 0.0

    def targets(self, z: Array) -> Array:
        """Form T for each set, up to a factor that c takes care of."""
        others = self.total - shares(self.backend, z)
        identity = eye(self.backend, z.shape[2])
        return others * (1 - self.smoothing * (1 - identity))

    def smoothing_losses(self, z: Array) -> np.ndarray:
        """Add up, for each γ, the losses of the sets' rows under their cT alone."""
        backend = self.backend
        xp = backend.xp
        targets = self.targets(z)
        roots = xp.sqrt(xp.linalg.diagonal(targets))[:, None, :]
        values, axes = backend.eigh(targets / roots / xp.matrix_transpose(roots))
        along = (z / roots) @ axes
        values, squares = backend.to_host(xp.stack([values, xp.sum(along * along, axis=1)]))
        gamma = SMOOTHINGS[:, None, None]
        smoothed = (1 - gamma) * np.maximum(values, 0) + gamma  # (candidates, sets, p)
        sizes = np.mean(squares / smoothed, axis=2)  # c, up to a factor
        return np.asarray(
            z.shape[1] * np.sum(np.log(smoothed).mean(axis=2) + np.log(sizes), axis=1)
        )

    def _whitened(self, z: Array) -> Array:
        """Map each set's rows so that its T becomes the identity."""
        xp = self.backend.xp
        if (found := self.backend.whiten(self.targets(z), xp.matrix_transpose(z))) is None:
            raise NotDefiniteError("The data sets differ too much in scale. Pass standardize=True.")
        return xp.matrix_transpose(found[1])

    def weight_losses(self, z: Array, splits: Splits) -> tuple[np.ndarray, np.ndarray]:
        """Add up, for each w, the losses of the held-out rows. Also give each set's c."""
        backend = self.backend
        xp = backend.xp
        _, n, p = z.shape
        white = self._whitened(z)
        sizes = backend.to_host(xp.sum(white * white, axis=(1, 2))) / (p * (n - 1))
        w = WEIGHTS[:, None, None]
        losses = np.zeros(WEIGHTS.size)
        for train_rows, test_rows in zip(splits.train, splits.test, strict=True):
            train, test = (
                xp.take(white, backend.asarray(r), axis=1) for r in (train_rows, test_rows)
            )
            # About the training mean, a test row also shows how far the data drifts.
            means = xp.sum(train, axis=1, keepdims=True) / train_rows.size
            values, axes = backend.eigh(covariances(backend, train - means))
            along = (test - means) @ axes
            values, squares = backend.to_host(xp.stack([values, xp.sum(along * along, axis=1)]))
            # A set may be constant on its training rows, which must not swamp the others.
            own_sizes = np.maximum(values.mean(axis=1), 1e-3 * sizes)[:, None]
            variances = (1 - w) * np.maximum(values, 0) + w * own_sizes
            losses += np.sum(test_rows.size * np.log(variances) + squares / variances, axis=(1, 2))
        return losses, sizes

    def estimates(self, z: Array, weight: float, sizes: np.ndarray) -> Array:
        """Form the (sets, p, p) estimates, given w and each set's c."""
        backend = self.backend
        shrunk = backend.asarray(weight * sizes)[:, None, None] * self.targets(z)
        shrunk += (1 - weight) * covariances(backend, z)
        return (shrunk + backend.xp.matrix_transpose(shrunk)) / 2
