"""The smallest eigenvalue along each first stage's tuning value: M1, t, n = 100, p = 400."""

from __future__ import annotations

from argparse import Namespace

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

import fspd_xp
from fspd_xp import Band, Taper, Threshold


def figure(args: Namespace) -> str:
    """Draw it, with a star where cross-validation lands."""
    p, points = (60, 5) if args.quick else (400, 60)
    x = fspd_xp.simulate.sample("m1", 100, p, distribution="t")
    picture = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = picture.subplots(1, 2)
    for name in tqdm(("hard", "soft", "scad", "band", "taper"), leave=False, disable=None):
        chosen = fspd_xp.regularize(x, name)
        if name in ("band", "taper"):
            axes = right
            best = chosen.method.width
            values = np.unique(np.linspace(1, p // 4, points, dtype=int))
            methods = [(Band if name == "band" else Taper)(width) for width in values]
        else:
            axes = left
            best = chosen.method.value
            values = np.linspace(0, chosen.cv.grid[-1], points)
            methods = [Threshold(name, value) for value in values]
        (line,) = axes.plot(
            values, [fspd_xp.regularize(x, m).min_eigenvalue for m in methods], label=name
        )
        axes.plot(best, chosen.min_eigenvalue, "*", color=line.get_color(), markersize=13)
    for axes, label in ((left, "threshold"), (right, "width")):
        axes.axhline(0, color="grey", linewidth=0.8)
        axes.set(xlabel=label, ylabel="smallest eigenvalue")
        axes.legend()
    picture.savefig(args.output, dpi=100)
    return f"Wrote {args.output}\n"
