"""The commands that estimate or repair: read, call the library, write."""

from __future__ import annotations

import contextlib
import functools
import json
import math
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

import fspd_xp
from fspd_xp import _limits
from fspd_xp._errors import needs_extra
from fspd_xp._inputs.design import as_positions
from fspd_xp._inputs.tables import Table
from fspd_xp._methods import NAMED, Method
from fspd_xp._result import Result
from fspd_xp._result.stacks import StackResult
from fspd_xp.cli._constant import without_constant_columns
from fspd_xp.cli._files import Outputs
from fspd_xp.cli._files.beside import read_beside, read_row_weights
from fspd_xp.cli._files.layout import flag
from fspd_xp.cli._files.loci import Loci
from fspd_xp.cli._load import load, load_beside, load_positions

#: Settings that are objects or whole arrays.
_NOT_JSON = ("method", "positions", "weights", "fixed")
_TUNING_FLAGS = ("adaptive", "value", "grid", "max_density", "width", "max_width", "shape")


def _given(args: Namespace, *names: str) -> dict[str, Any]:
    values = {name: getattr(args, name) for name in names}
    return {k: value for k, value in values.items() if value is not None and value is not False}


def _method(args: Namespace) -> Method | str:
    """The method that the flags spell. A flag that it has no use for is an error."""
    method = NAMED.get(args.method)
    flags = _given(args, *_TUNING_FLAGS, "n_factors", "residual")
    factors = method is not None and method._has_factors
    name = (args.residual or "adaptive") if hasattr(method, "residual") else args.method
    unused = [*_given(args, *_TUNING_FLAGS)] if name in ("auto", "pooled", "sample") else []
    if not factors:
        unused += _given(args, "n_factors", "residual")
    if not factors and method is not None:  # "auto" may choose loadings
        unused += _given(args, "loadings")
    try:
        if unused:
            raise KeyError(unused[0])
        return args.method if method is None else method._with_flags(flags)
    except KeyError as error:
        raise ValueError(
            f"{flag(error.args[0])} does not apply to the method {name}. Drop it."
        ) from None


def _repair_options(args: Namespace) -> dict[str, Any]:
    names = ("eps", "mu", "keep_diagonal", "blockwise", "backend", "n_jobs")
    return {name: getattr(args, name) for name in names} | {"verify": _or_auto(args.verify)}


def _or_auto(given: bool | None) -> bool | str:
    return "auto" if given is None else given


def _client(address: str | None) -> contextlib.AbstractContextManager[Any]:
    if address is None:
        return contextlib.nullcontext()
    with needs_extra("dask", "--scheduler"):
        from distributed import Client
    return Client(address)


def fit(args: Namespace) -> int:
    """Estimate a sparse, positive-definite covariance matrix from data."""
    method = _method(args)
    sources = [args.file, *_given(args, "positions", "weights").values()]
    outputs = Outputs(sources, args.output, args.loadings, args.plot)
    table = load(args, matrix=bool(args.precomputed), stack=True)
    if table.values.ndim == 3:
        return _fit_stack(args, method, table, outputs)
    if args.method == "pooled":
        raise ValueError("--method pooled needs a stack of data sets, as a 3-D .npy or .npz.")
    positions, loci = load_positions(args, table, method)
    weights = args.weights and load_beside(read_row_weights, args.weights, table)
    if args.drop_constant:
        places = as_positions(positions, table.columns, None)
        table, kept = without_constant_columns(args, table, weights)
        positions = places and places.take(kept)
        loci = loci and Loci(loci.chromosomes[kept], loci.positions[kept])
    outputs.check_labels(table.labels)
    with _client(args.scheduler) as client:
        work = functools.partial(
            fspd_xp.fspd,
            table,
            method,
            repair=args.repair,
            standardize=args.standardize,
            robust=args.robust,
            positions=positions,
            weights=weights,
            cv=args.cv,
            seed=args.seed,
            missing=args.missing,
            sparse=args.sparse or args.loadings is not None,
            precomputed=_or_auto(args.precomputed),
            progress=_or_auto(args.progress),
            client=client,
            **_repair_options(args),
        )
        return _deliver(work, outputs, table, loci, args)


def repair(args: Namespace) -> int:
    """Make a matrix positive definite, and keep its zeros."""
    solver = _given(args, "tol", "max_iter", "gap", "missing")
    files = _given(args, "fixed", "weights")
    if args.progress is not None:
        solver["progress"] = args.progress
    of_nearest = solver | files | _given(args, "scheduler")
    if of_nearest and not args.nearest:
        raise ValueError(f"{flag(next(iter(of_nearest)))} needs --nearest.")
    if args.nearest and (args.mu != "sf" or args.verify is not None):
        raise ValueError("--nearest has no use for --mu and --verify. Drop them.")
    outputs = Outputs([args.file, *files.values()], args.output, None, args.plot)
    options = _repair_options(args) | {"symmetrize": args.symmetrize}
    if args.nearest:
        options = {k: v for k, v in options.items() if k not in ("mu", "blockwise", "verify")}
    function: Any = fspd_xp.nearest if args.nearest else fspd_xp.repair
    table = load(args, matrix=True, stack=True)
    if table.values.ndim == 3:
        return _repair_stack(args, table, outputs)
    outputs.check_labels(table.labels)
    solver |= {name: load_beside(read_beside, path) for name, path in files.items()}
    with _client(args.scheduler) as client:
        if client is not None:
            solver["client"] = client
        work = functools.partial(function, table, **options, **solver)
        return _deliver(work, outputs, table, getattr(table, "loci", None), args)


def _refuse_for_stack(args: Namespace, outputs: Outputs, *names: str) -> None:
    if unused := _given(args, *names, "verify", "plot", "scheduler", "correlation"):
        raise ValueError(f"{flag(next(iter(unused)))} does not apply to a stack. Drop it.")
    outputs.check_stack()


def _fit_stack(args: Namespace, method: Method | str, table: Table, outputs: Outputs) -> int:
    _refuse_for_stack(args, outputs, "sparse", "loadings", "precomputed", "drop_constant")
    first = replace(table, values=table.values[0])  # to which the files beside the input refer
    options = _given(args, "repair", "eps", "mu", "keep_diagonal", "blockwise", "standardize")
    options |= _given(args, "robust", "seed", "missing", "backend", "n_jobs")
    work = functools.partial(
        fspd_xp.fspd_stack,
        table.values,
        method,
        cv=args.given_cv,
        positions=args.positions and load_positions(args, first, method)[0],
        weights=args.weights and load_beside(read_row_weights, args.weights, first),
        progress=_or_auto(args.progress),
        **options,
    )
    return _deliver_stack(work, outputs, table, args.json)


def _repair_stack(args: Namespace, table: Table, outputs: Outputs) -> int:
    _refuse_for_stack(args, outputs, "blockwise", "symmetrize", "tol", "fixed", "weights")
    if args.missing == "free":
        raise ValueError("--missing does not apply to a stack. Drop it.")
    options = _given(args, "eps", "keep_diagonal", "backend", "n_jobs")
    options |= _given(args, "gap", "max_iter") if args.nearest else {"mu": args.mu}
    function: Any = fspd_xp.nearest_stack if args.nearest else fspd_xp.repair_stack
    return _deliver_stack(lambda: function(table.values, **options), outputs, table, args.json)


def _deliver_stack(
    work: Callable[[], StackResult], outputs: Outputs, source: Table, as_json: bool
) -> int:
    start = time.perf_counter()
    result = replace(work(), labels=source.labels)
    return _announce(result, time.perf_counter() - start, outputs.write_stack(result), as_json)


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """A result and its seconds, once its device is done."""
    start = time.perf_counter()
    result = work()
    result._backend.synchronize()
    return result, time.perf_counter() - start


def _deliver(
    work: Callable[[], Result], outputs: Outputs, source: Table, loci: Loci | None, args: Namespace
) -> int:
    result, seconds = timed(work)
    result = result.correlation() if args.correlation else result
    return _announce(result, seconds, outputs.write(result, source, loci), args.json)


def _announce(
    result: Result | StackResult, seconds: float, written: list[Path], as_json: bool
) -> int:
    if as_json:
        print(json.dumps(_plain(_report(result) | {"seconds": seconds})))
        return 0
    print(f"{result}\n  {'time':<21} {seconds:.2f} s")
    print(f"Wrote {', '.join(map(str, written))}" if written else "Nothing written: pass -o OUT.")
    return 0


def _report(result: Result | StackResult) -> dict[str, Any]:
    public = {f.name: getattr(result, f.name) for f in fields(result) if f.name[0] != "_"}
    report = {"shape": public.pop("matrix").shape, **public}
    if isinstance(result, StackResult):
        methods = [] if result.method is None else result.method.tolist()
        return report | {"method": [each and each._as_dict() for each in methods] or None}
    if math.isnan(result.alpha):  # the nearest matrix has none, and JSON has no NaN
        report |= {"alpha": 1.0, "mu": None}
    return report | {
        "method": result.method and result.method._as_dict(),
        "change": result.change
        and vars(result.change) | {"largest": [entry._asdict() for entry in result.change.largest]},
        "settings": {k: v for k, v in result.settings.items() if k not in _NOT_JSON},
        "cv": result.cv and result.cv._asdict() | {"estimated": result.cv.estimated},
        "trials": [t._asdict() | {"method": t.method._as_dict()} for t in result.trials],
    }


def _plain(value: Any) -> Any:
    """A value in JSON's types. It has no infinity, so that becomes the string "inf"."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def demo(args: Namespace) -> int:
    """Show an indefinite first stage and its repair, on simulated data."""
    x = fspd_xp.simulate.sample("m1", 100, args.p)
    options = {
        "backend": args.backend,
        "n_jobs": args.n_jobs,
        "sparse": args.p > _limits.DEMO_DENSE_UP_TO,
    }
    print(f"Simulated 100 rows of {args.p:,} variables, with a banded covariance.\n")
    first = fspd_xp.regularize(x, **options)
    verdict = "is not" if first.min_eigenvalue <= 0 else "happens to be"
    print(f"Thresholding alone {verdict} positive definite:\n{first}\n")
    result, seconds = timed(lambda: fspd_xp.fspd(x, **options))
    print(f"The repair lifts the eigenvalues, and keeps every zero:\n{result}\n")
    smallest = fspd_xp.extreme_eigenvalues(result).smallest
    print(f"Smallest eigenvalue, measured on the result: {smallest:.4g}")
    print(f"Tuning, thresholding and repair took {seconds:.2f} s on {result._backend.name}.")
    return 0
