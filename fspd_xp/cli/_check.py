"""Say whether a matrix is positive definite, and by how much."""

from __future__ import annotations

import json
from argparse import Namespace

from fspd_xp._backend import as_float64
from fspd_xp._inputs.matrix import as_symmetric
from fspd_xp._inputs.options import check_n_jobs
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import Structured, Symmetric
from fspd_xp._parallel.runner import Runner
from fspd_xp._repair.floor import rounding_margin
from fspd_xp._result import Extremes
from fspd_xp._result.extremes import extremes_of
from fspd_xp.cli._load import load

_TOLERANCE = 1e-12


def _sign(matrix: Symmetric, ends: Extremes) -> int:
    """The sign of the smallest eigenvalue, or 0 if rounding hides it."""
    margin = rounding_margin(Structured(matrix), matrix.norm, 0.0)
    if ends.smallest - ends.smallest_residual > margin:
        return 1
    return -1 if ends.smallest < -margin else 0


def check(args: Namespace) -> int:
    """Say whether a matrix is positive definite; exit with 1 if it is not."""
    table = load(args, matrix=True).on(args.backend)
    with Runner(table.backend, check_n_jobs(args.n_jobs)).scope():
        matrix = as_symmetric(table, "the input", args.symmetrize)[0]
        xp = matrix.backend.xp
        ends = extremes_of(Spectrum(matrix), _TOLERANCE)
        sign = _sign(matrix, ends)
        rescaled = False
        if sign == 0 and xp.all(matrix.diagonal > 0):
            # Unequal variances can hide it, and scaling them away changes no eigenvalue's sign.
            scale = 1 / xp.sqrt(as_float64(matrix.diagonal))
            unit = matrix.rescaled(scale, xp.ones_like(scale))
            unit_ends = extremes_of(Spectrum(unit), _TOLERANCE)
            if sign := _sign(unit, unit_ends):
                ends = unit_ends
                rescaled = True
        report = {
            "shape": [matrix.size] * 2,
            "positive_definite": sign > 0,
            "min_eigenvalue": ends.smallest,
            "max_eigenvalue": ends.largest,
            "condition_number": ends.largest / ends.smallest if sign > 0 else None,
            "correlation_scale": rescaled,
            "density": matrix.density,
        }
    if args.json:
        print(json.dumps(report))
        return int(sign <= 0)
    verdict = {
        1: "is positive definite",
        0: "is NOT positive definite: it is singular, to within rounding",
        -1: "is NOT positive definite",
    }[sign]
    where = " (correlation scale)" if rescaled else ""
    print(f"The {matrix.size:,} x {matrix.size:,} matrix {verdict}.")
    print(f"  smallest eigenvalue  {ends.smallest:.6g}{where}")
    print(f"  largest eigenvalue   {ends.largest:.6g}{where}")
    if sign > 0:
        print(f"  condition number     {report['condition_number']:.6g}")
    else:
        print("fspd-xp repair mends it, and keeps its zeros.")
    return int(sign <= 0)
