"""Spectra of two precision estimators, when the true precision matrix is M1."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

from bench.paper import published
from bench.paper.replicate import replicate
from bench.report import markdown
from fspd_xp import precision as estimators
from fspd_xp import simulate

N = 100


def _spectra(p: int, distribution: str, seed: int) -> list[tuple[float, ...]]:
    # If y has covariance Ω, then Ω⁻¹y has covariance Ω⁻¹.
    y = simulate.sample("m1", N, p, distribution=distribution, seed=seed)
    x = np.linalg.solve(simulate.covariance("m1", p), y.T).T
    results = [fit(x) for fit in (estimators.concord, estimators.symmetric_lasso)]
    return [
        (r.min_eigenvalue, np.linalg.eigvalsh(r.matrix)[0], r.density, r.converged) for r in results
    ]


def precision(args: Namespace) -> str:
    """The smallest eigenvalue before and after the repair."""
    cases = [case for case in published.PRECISION if case[0] == 100 or not args.quick]
    sizes = [(20 if args.quick else p, distribution) for p, distribution in cases]
    rows = []
    for case, runs in zip(cases, replicate(_spectra, sizes, args.reps).values(), strict=True):
        for i, name in enumerate(("CONCORD", "Symmetric lasso")):
            before, after, density, converged = runs[:, i].T
            lowest, count = published.PRECISION[case][i]
            cells = (
                f"{before.mean():.2e} ({before.std(ddof=1) / np.sqrt(len(runs)):.0e}) / "
                f"{lowest:.2e}",
                f"{100 * np.mean(before > 0):.0f} / {count}",
                f"{100 * np.mean(after > 0):.0f}",
                f"{density.mean():.2f}",
                f"{converged.sum():.0f} of {len(runs)}",
            )
            rows.append([*case, name, *cells])
    header = ["p", "Data", "Estimator", "Smallest eigenvalue", "Positive definite, %"]
    return markdown([*header, "After repair, %", "Density", "Converged"], rows)
