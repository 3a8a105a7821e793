"""Many small data sets in one call."""

from __future__ import annotations

import importlib.util
from collections.abc import Iterator

import numpy as np

import fspd_xp
from bench import data
from bench.speed.measure import Bench


def data_sets(bench: Bench) -> Iterator[tuple[str, ...]]:
    count = 20 if bench.quick else 400
    x = bench.put(fspd_xp.simulate.sample("m1", count * 80, 40).reshape(count, 80, 40))
    ours, loop = bench.medians(
        lambda: fspd_xp.fspd_stack(x), lambda: [fspd_xp.fspd(own) for own in x], rounds=5
    )
    yield (
        f"`fspd_stack`, {count} data sets of 80 × 40, against a loop over `fspd`",
        f"{ours:.2f} s and {loop:.2f} s",
        f"{loop / ours:.1f}× faster",
    )


def pooled(bench: Bench) -> Iterator[tuple[str, ...]]:
    """Fit the first half of each EEG trial, and score the second."""
    if importlib.util.find_spec("pyriemann") is None:
        yield "pooled", "skipped: it needs pyRiemann", ""
        return
    from pyriemann.classification import MDM
    from pyriemann.estimation import Covariances

    trials = np.load(data.path("eeg_trials.npz"))
    x, people = trials["x"].astype(float), trials["subject"]
    x /= x[:, :128].std(axis=(0, 1))
    train = x[:, :128]
    deviations = x[:, 128:] - train.mean(axis=1, keepdims=True)
    test = deviations.mT @ deviations / 128
    fits = {
        '`"pooled"`': lambda: fspd_xp.fspd_stack(train, "pooled").matrix,
        "pyRiemann's OAS": lambda: Covariances("oas").transform(train.mT),
    }
    seconds = bench.medians(*fits.values())
    for (name, fit), own in zip(fits.items(), seconds, strict=True):
        matrices = fit()
        solved = np.linalg.solve(matrices, test)
        loss = np.mean(np.linalg.slogdet(matrices)[1] + np.trace(solved, 0, 1, 2)) / x.shape[2]
        # Each trial is told by the nearest Riemannian mean of the other trials' people.
        held_out = np.eye(len(x), dtype=bool)[:: 25 if bench.quick else 1]
        right = [
            MDM().fit(matrices[~m], people[~m]).score(matrices[m], people[m]) for m in held_out
        ]
        yield (
            f"{name} on 50 EEG trials of 128 × 64",
            f"{own * 1e3:.0f} ms; loss {loss:.3f}; {np.mean(right):.0%} of the people told right",
            f"{own / seconds[1]:.1f}× the time of OAS",
        )
