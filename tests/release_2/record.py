"""What the second release, commit 5797057, offers and writes beyond the first.

The files in written/ come from running this module on that commit, and are never made again. The
tests call the same functions on today's code, and compare.
"""

import dataclasses
import gzip
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import fspd_xp
from fspd_xp import POET, Band, EigenShrinkage, Taper, Threshold, precision
from fspd_xp.sklearn import FSPDCovariance
from tests.release_1 import record as first

FOLDER = Path(__file__).with_name("written")
FORMATS = [*first.FORMATS, "parquet", "pairs", "pairs.gz", "ld", "ld.gz", "vcor"]
#: PLINK's formats take no label with a space or a quote.
LABELS = [f"rs{number}" for number in range(101, 113)]
POSITIONS = np.arange(12) ** 1.3
ROW_WEIGHTS = 0.95 ** np.arange(30)[::-1]


def data():
    return pd.read_csv(FOLDER / "input.csv")


def with_gaps():
    x = data().to_numpy(copy=True)
    x[:9, 0] = x[[3, 11, 20], [4, 7, 7]] = np.nan
    return x


def indefinite():
    return fspd_xp.regularize(data().to_numpy(), Band(2)).matrix


def stack():
    x = data().to_numpy()
    return np.stack([fspd_xp.regularize(x[start:], Band(3)).matrix for start in (0, 8, 16)])


def fixed_results():
    """Calls whose values must not change."""
    x, fit = data().to_numpy(), fspd_xp.fspd
    return {
        "eigen": fit(x, "eigen"),
        "eigen, factors": fit(data(), EigenShrinkage(), sparse=True, standardize=True, seed=2),
        "triangle": fit(x, Taper(shape="triangle")),
        "gaspari-cohn": fit(x, Taper(shape="gaspari-cohn"), positions=POSITIONS),
        "band by positions": fit(x, Band(5.0), positions=POSITIONS, sparse=True),
        "weights": fit(x, weights=ROW_WEIGHTS),
        "weights, adaptive": fit(x, "adaptive", weights=ROW_WEIGHTS),
        "weights, poet": fit(x, POET(1), weights=ROW_WEIGHTS),
        "pairwise": fit(with_gaps(), missing="pairwise"),
        "pairwise, poet": fit(with_gaps(), POET(1, "taper"), missing="pairwise"),
        "fill": fit(with_gaps(), "taper", missing="fill"),
        "drop": fit(with_gaps(), "hard", missing="drop"),
        "own folds": fit(x, "scad", cv=np.arange(30) // 10),
        "concord, rescaled": precision.concord(x, 0.4, rescale=True, tol=1e-12),
    }


def nearest_results():
    """Calls whose values hold to the solver's tolerance."""
    a, near = indefinite(), fspd_xp.nearest
    unknown = np.where(np.abs(np.subtract.outer(range(12), range(12))) == 3, np.nan, a)
    return {
        "nearest": near(a),
        "nearest, diagonal": near(scipy.sparse.csr_array(a), keep_diagonal=True, eps=0.05),
        "nearest, fixed": near(a, fixed=np.eye(12, k=2, dtype=bool)),
        "nearest, weights": near(a, weights=1 / np.diag(a)),
        "nearest, unknown": near(unknown, missing="free"),
        "nearest, in fspd": fspd_xp.fspd(data(), Band(2), repair="nearest"),
    }


def stack_results():
    frames = [pd.DataFrame(matrix, LABELS, LABELS) for matrix in stack()]
    return {
        "repair_stack": fspd_xp.repair_stack(stack()),
        "repair_stack, frames": fspd_xp.repair_stack(frames, keep_diagonal=True),
        "nearest_stack": fspd_xp.nearest_stack(stack(), eps=0.05),
    }


def auto_calls():
    """Inputs on which "auto" chose among many families. Only their `settings` are pinned."""
    rng, x = np.random.default_rng(0), data().to_numpy()
    factors = rng.normal(size=(30, 2)) @ rng.normal(size=(2, 12)) + rng.normal(size=(30, 12))
    return {
        "auto": (x, {}),
        "auto, factors": (factors, {"sparse": True}),
        "auto, noise": (rng.normal(size=(30, 12)), {}),
        "auto, diagonal": (factors, {"keep_diagonal": True}),
        "auto, positions": (x, {"positions": POSITIONS}),
        "auto, weights": (x, {"weights": ROW_WEIGHTS}),
        "auto, gaps": (with_gaps(), {"missing": "pairwise"}),
        "auto, nearest": (x[:, rng.permutation(12)], {"repair": "nearest"}),
    }


def wide_results():
    """The tuned value, α and a product, at sizes that take the paths for many variables."""
    x = np.random.default_rng(5).normal(size=(40, 2103))
    x = x[:, 3:] + x[:, 2:-1] + x[:, :-3]
    found = {}
    for name in ("soft", "adaptive", "poet", "taper"):
        result = fspd_xp.fspd(x, Taper(max_width=20) if name == "taper" else name, sparse=True)
        product = (result @ np.cos(np.arange(2100)))[::50]
        found[name] = [repr(result.method), result.alpha, result.density, product.tolist()]
    return found


def other_objects():
    x = data()
    return {
        "methods": [Taper(4.5, shape="gaspari-cohn"), EigenShrinkage(), Threshold(max_density=0.5)],
        "estimator": FSPDCovariance("eigen", assume_centered=True, store_precision=False).fit(x),
        "weighted estimator": FSPDCovariance("taper", positions=POSITIONS, repair="nearest").fit(
            x, sample_weight=ROW_WEIGHTS
        ),
        "functions": [fspd_xp.repair_stack, fspd_xp.nearest_stack],
    }


def plain(result):
    """A result's public fields, in JSON's types."""
    if isinstance(result, fspd_xp.StackResult):
        names = [field.name for field in dataclasses.fields(result) if field.name[0] != "_"]
        return {name: np.asarray(getattr(result, name)).tolist() for name in names}
    change = result.change
    return first.plain(result) | {
        "change": change and [change.distance, change.correlations_kept],
        "settings": sorted(result.settings),
    }


def write_outputs(folder):
    for suffix in FORMATS:
        first.command("fit", FOLDER / "input.csv", "--method", "band", "-o", folder / f"o.{suffix}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    x = fspd_xp.simulate.sample("m1", 30, 12, seed=2) * np.linspace(1, 2, 12)
    pd.DataFrame(x.round(4), columns=LABELS).to_csv(FOLDER / "input.csv", index=False)
    write_outputs(FOLDER)
    surface = {"signatures": first.signatures(), "flags": first.flags(), "json": first.json_keys()}
    results = fixed_results() | nearest_results() | stack_results()
    results |= {name: fspd_xp.fspd(x, "auto", **more) for name, (x, more) in auto_calls().items()}
    values = {name: plain(result) for name, result in results.items()} | {"wide": wide_results()}
    for name, contents in {
        "surface.json": json.dumps(surface).encode(),
        "values.json": json.dumps(values).encode(),
        "objects.pickle": pickle.dumps(results | other_objects()),
    }.items():
        (FOLDER / f"{name}.gz").write_bytes(gzip.compress(contents, mtime=0))
