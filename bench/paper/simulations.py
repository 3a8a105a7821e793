"""The tables that compare estimators on the models M1 and M2, with n = 100."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable

import numpy as np
from tqdm import tqdm

import fspd_xp
from bench.paper import published
from bench.paper.replicate import beside, replicate
from bench.report import markdown, timed
from fspd_xp import baselines, simulate

N = 100
EPS = 0.01
NORMS = ("Matrix l1", "Spectral", "Frobenius")


def estimators(x: np.ndarray) -> dict[str, Callable]:
    """The five estimators from the data, at the soft threshold that cross-validation picks."""
    method = fspd_xp.regularize(x, precomputed=False).method
    return {
        "soft": lambda: fspd_xp.regularize(x, method),
        "FSPD(sf)": lambda: fspd_xp.fspd(x, method, eps=EPS),
        "FSPD(inf)": lambda: fspd_xp.fspd(x, method, eps=EPS, mu="inf"),
        "EigCon": lambda: baselines.eigcon(np.cov(x.T), method.value, eps=EPS),
        "log-det": lambda: baselines.logdet(np.cov(x.T), method.value, tau=EPS),
    }


NAMES = ("soft", "FSPD(sf)", "FSPD(inf)", "EigCon", "log-det")


def _spectrum(model: str, p: int, distribution: str, seed: int) -> tuple[float, ...]:
    x = simulate.sample(model, N, p, distribution=distribution, seed=seed)
    values = np.linalg.eigvalsh(fspd_xp.regularize(x).matrix)
    return values[0], np.mean(values < 0), 100.0 * (values[0] > 0)


def _risks(model: str, p: int, distribution: str, seed: int) -> list[tuple[float, ...]]:
    x = simulate.sample(model, N, p, distribution=distribution, seed=seed)
    rows = []
    for estimator in estimators(x).values():
        seconds, result = timed(estimator)
        error = result.matrix - simulate.covariance(model, p)
        norms = (
            np.linalg.norm(error, 1),
            np.abs(np.linalg.eigvalsh(error)).max(),
            np.linalg.norm(error),
        )
        rows.append((*norms, 100.0 * (np.linalg.eigvalsh(result.matrix)[0] > 0), seconds))
    return rows


def comparison(args: Namespace) -> str:
    """Soft thresholding, EigCon and log-det on M1, t, p = 400."""
    case = ("m1", 60 if args.quick else 400, "t")
    means = dict(zip(NAMES, replicate(_risks, [case], args.reps)[case].mean(axis=0), strict=True))
    rows = [
        [
            name,
            *(
                f"{a:.{d}f} / {b:.{d}f}"
                for a, b, d in zip(means[name], theirs, (2, 2, 2, 0, 2), strict=True)
            ),
        ]
        for name, theirs in published.COMPARISON.items()
    ]
    return markdown(["Estimator", *NORMS, "Positive definite, %", "Seconds, one core"], rows)


def spectra(args: Namespace) -> str:
    """How often, and how far, soft thresholding is indefinite."""
    cases = [case for case in published.SPECTRA if case[1] == 100 or not args.quick]
    rows = []
    for case, runs in replicate(_spectrum, cases, args.reps).items():
        lowest, lowest_error, share, share_error, count = published.SPECTRA[case]
        cells = (
            beside(runs[:, 0], lowest, lowest_error, 3),
            beside(runs[:, 1], share, share_error, 3),
            beside(runs[:, 2], count, np.sqrt(count * (100 - count) / 100), 0),
        )
        rows.append([case[0].upper(), *case[1:], *cells])
    header = ["Model", "p", "Data", "Smallest eigenvalue", "Share negative", "Positive definite, %"]
    return markdown(header, rows)


def risks(args: Namespace) -> str:
    """The five estimators' errors in three norms."""
    cases = [case for case in published.RISKS if case[1] == 100 or not args.quick]
    rows = []
    for case, runs in replicate(_risks, cases, args.reps).items():
        for i, (name, theirs) in enumerate(zip(NAMES, published.RISKS[case], strict=True)):
            cells = [beside(runs[:, i, k], *theirs[2 * k : 2 * k + 2], 2) for k in range(3)]
            rows.append(
                [f"{case[0].upper()}, {case[1]}, {case[2]}" if i == 0 else "", name, *cells]
            )
    return markdown(["Model, p, data", "Estimator", *NORMS], rows)


def timing(args: Namespace) -> str:
    """Seconds at a fixed threshold; the two iterative estimators up to p = 1,200."""
    rows = []
    cases = [case for case in published.TIMING if case[1] == 400 or not args.quick]
    for model, p in tqdm(cases, leave=False, disable=None):
        x = simulate.sample(model, N, p)
        work = list(estimators(x).values())[: 5 if p <= 1200 else 3]
        seconds = [
            np.median([timed(f)[0] for _ in range(1 if i > 2 else 5)]) for i, f in enumerate(work)
        ]
        ours = [f"{s:.2f}" for s in seconds] + ["not run"] * (5 - len(seconds))
        cells = [f"{a} / {b:,.2f}" for a, b in zip(ours, published.TIMING[model, p], strict=True)]
        ratios = ", ".join(f"{s / seconds[1]:.0f}×" for s in seconds[3:])
        tuned = np.median([timed(lambda: fspd_xp.fspd(x, eps=EPS))[0] for _ in range(3)])  # noqa: B023
        rows.append([model.upper(), f"{p:,}", *cells, ratios, f"{tuned:.2f}"])
    header = ["Model", "p", *NAMES, "EigCon and log-det against FSPD(sf)", "FSPD(sf) with tuning"]
    return markdown(header, rows)
