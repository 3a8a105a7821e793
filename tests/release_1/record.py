"""What the first release, commit f511aa9, offers and writes.

The files in written/ come from running this script on that commit, and are never made again. The
tests call the same functions on today's code, and compare.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse

import fspd_xp
from fspd_xp import POET, Band, Taper, Threshold, applications, baselines, precision
from fspd_xp.cli import main
from fspd_xp.cli._parser import make_parser
from fspd_xp.sklearn import FSPDCovariance

FOLDER = Path(__file__).with_name("written")
MODULES = [
    "",
    ".simulate",
    ".applications",
    ".baselines",
    ".plot",
    ".precision",
    ".sklearn",
    ".cli",
]
LABELS = ["plain", "two words", "a,b", 'q"uote', "=sum", "größe", *"ghijkl"]
FORMATS = ["csv", "tsv", "csv.gz", "npy", "npz", "mtx", "mtx.gz"]


def _parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def signatures():
    """The parameters of each public function, class and method; None for other attributes."""
    found = {}
    for suffix in MODULES:
        module = importlib.import_module(f"fspd_xp{suffix}")
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            plain = inspect.ismodule(value) or (
                inspect.isclass(value) and issubclass(value, Exception)
            )
            found[path] = None if plain else _parameters(value)
            for member, item in vars(value).items() if inspect.isclass(value) else ():
                if not member.startswith(("_", "set_")):
                    found[f"{path}.{member}"] = (
                        _parameters(item) if inspect.isfunction(item) else None
                    )
    return found


def flags():
    """For each command and flag: its default, its choices and its number of values."""
    (commands,) = (action.choices for action in make_parser()._actions if action.choices)
    return {
        f"{name} {flag}": [repr(action.default), list(action.choices or ()), action.nargs]
        for name, command in commands.items()
        for action in command._actions
        for flag in action.option_strings or [action.dest]
    }


def _paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in _paths(item, prefix)}
    items = value.items() if isinstance(value, dict) else ()
    return {
        path for key, item in items for path in (prefix + key, *_paths(item, f"{prefix}{key}."))
    }


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        main([str(argument) for argument in arguments])
    return printed.getvalue()


def json_keys():
    data, matrix = FOLDER / "input.csv", FOLDER / "output.npy"
    calls = {
        "fit": ("fit", data),
        "fit poet": ("fit", data, "--method", "poet"),
        "fit taper": ("fit", data, "--method", "taper"),
        "repair": ("repair", matrix),
        "nearest": ("repair", matrix, "--nearest"),
        "check": ("check", matrix),
    }
    keys = {name: _paths(json.loads(command(*call, "--json"))) for name, call in calls.items()}
    auto = _paths(json.loads(command("fit", data, "--method", "auto", "--json")))
    keys["fit auto"] = {path for path in auto if "method." not in path}  # its choice may change
    return {name: sorted(paths) for name, paths in keys.items()}


def data():
    return pd.read_csv(FOLDER / "input.csv")


def fixed_results():
    """Calls whose values must not change."""
    x, fit = data().to_numpy(), fspd_xp.fspd
    a = fspd_xp.regularize(x, Threshold("hard", 0.5)).matrix
    names = ("soft", "hard", "scad", "adaptive", "band", "taper", "poet", "sample")
    results = {name: fit(x, name) for name in names}
    results |= {f"{name}, unrepaired": fspd_xp.regularize(x, name) for name in names}
    results |= {
        option: fit(x, Threshold("hard", 0.5), **{option: True})
        for option in ("keep_diagonal", "blockwise", "standardize", "sparse")
    }
    results |= {f"mu {mu}": fspd_xp.repair(a, mu=mu) for mu in ("spectral", "frobenius", "inf", 3)}
    return results | {
        "float32": fit(x.astype(np.float32), Band(2)),
        "labelled": fit(data(), seed=3, cv=4, eps=0.2),
        "factors": fit(x, POET(2, Taper(4)), sparse=True, standardize=True),
        "repair, sparse": fspd_xp.repair(scipy.sparse.csr_array(a), blockwise=True),
        "eigcon": baselines.eigcon(np.cov(x.T), 0.1, eps=0.2, tol=1e-12),
        "logdet": baselines.logdet(np.cov(x.T), 0.1, tol=1e-12),
        "ledoit_wolf": baselines.ledoit_wolf(x),
        "condreg": baselines.condreg(x),
        "concord": precision.concord(x, 0.4, tol=1e-12),
        "symmetric_lasso": precision.symmetric_lasso(x, 0.4, tol=1e-12),
    }


def open_results():
    """Calls that later releases may improve: their fields and their promises hold."""
    x = data().to_numpy()
    gaps = np.where(np.eye(*x.shape), np.nan, x)
    return {
        "auto": fspd_xp.fspd(x, "auto"),
        "pairwise": fspd_xp.fspd(gaps, missing="pairwise"),
        "drop": fspd_xp.fspd(gaps, missing="drop"),
        "nearest": fspd_xp.nearest(fspd_xp.regularize(x, Band(2))),
    }


def other_objects():
    x, y = data(), np.arange(30) % 2
    return {
        "methods": [
            Threshold("scad", grid=[0.1, 0.2]),
            Band(3),
            Taper(max_width=5),
            POET(1, "band"),
        ],
        "extremes": fspd_xp.extreme_eigenvalues(np.diag([1.0, 2.0])),
        "estimator": FSPDCovariance(POET(1), eps=0.1).fit(x),
        "sparse estimator": FSPDCovariance("band", sparse=True).fit(x),
        "classifier": applications.MinimaxClassifier(baselines.ledoit_wolf).fit(x, y),
        "backtest": applications.backtest(x.to_numpy() / 100, "sample", window=20, hold=5),
        "functions": [fspd_xp.fspd, fspd_xp.repair, fspd_xp.nearest, fspd_xp.regularize],
        "errors": [fspd_xp.ConvergenceError("text"), fspd_xp.FSPDWarning("text")],
    }


def plain(result):
    """A result's public fields, in JSON's types."""
    fields = {
        f.name: getattr(result, f.name) for f in dataclasses.fields(result) if f.name[0] != "_"
    }
    return fields | {
        "matrix": np.asarray(result).tolist(),
        "form": [type(result.matrix).__name__, str(result.matrix.dtype)],
        "method": repr(result.method),
        "cv": result.cv and [side.tolist() for side in result.cv],
        "labels": result.labels and list(result.labels),
        "trials": [[t.family, repr(t.method), t.loss, t.folds] for t in result.trials],
    }


def write_outputs(folder):
    source = FOLDER / "input.csv"
    for suffix in FORMATS:
        command("fit", source, "--method", "band", "-o", folder / f"output.{suffix}")
    poet = ("--method", "poet", "--n-factors", "2", "--loadings", folder / "loadings.csv")
    command("fit", source, *poet, "-o", folder / "residual.npz")


if __name__ == "__main__":
    import gzip

    warnings.simplefilter("ignore")
    x = fspd_xp.simulate.sample("m1", 30, 12, seed=1) * np.linspace(1, 2, 12)
    pd.DataFrame(x.round(4), columns=LABELS).to_csv(FOLDER / "input.csv", index=False)
    write_outputs(FOLDER)
    surface = {"signatures": signatures(), "flags": flags(), "json": json_keys()}
    results = fixed_results() | open_results()
    values = {name: plain(result) for name, result in results.items()}
    for name, contents in {
        "surface.json": json.dumps(surface).encode(),
        "values.json": json.dumps(values).encode(),
        "objects.pickle": pickle.dumps(results | other_objects()),
    }.items():
        (FOLDER / f"{name}.gz").write_bytes(gzip.compress(contents, mtime=0))
