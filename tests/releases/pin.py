"""A release's folder: its pin.toml says what is promised, and the other files are what it wrote.

The tables of pin.toml hold Python expressions, which may use the names in `_LIBRARY`:

[names]      Inputs. Each may use those above it, and `folder`.
[calls]      Results and other objects, which are pickled. An entry is a call, or a table of:
               call        The expression.
               tolerance   Relative, for today's values against the release's. By default 1e-8.
               improvable  True if later releases may give another value.
               replay      The input on which the old result's `settings` give its matrix.
               probes      Expressions in `it`, which agree for the old object and a new one.
[summaries]  Numbers and texts, for results that are too large to keep.
[files]      For each output file: the `command` that writes it, with {} for its name; and
             optionally the matrix that it `reads_as`, to a `tolerance`, with its `labels`.
             With `any_sign`, only the sizes of its numbers are promised.

To pin a release, check out its commit, add a folder with a pin.toml and its inputs, and run
`python -m tests.releases.pin FOLDER`. What that writes is never made again.
"""

import contextlib
import copy
import dataclasses
import functools
import gzip
import json
import pickle
import shutil
import sys
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse
from sklearn.base import clone

import fspd_xp
from fspd_xp.sklearn import FSPDCovariance
from tests.releases import surface

_LIBRARY = {
    **{name: getattr(fspd_xp, name) for name in fspd_xp.__all__},
    **{name: getattr(fspd_xp, name) for name in ("applications", "baselines", "precision")},
    "FSPDCovariance": FSPDCovariance,
    "clone": clone,
    "copy": copy.deepcopy,
    "csr_array": scipy.sparse.csr_array,
    "np": np,
    "pd": pd,
}


def is_result(value):
    return isinstance(value, fspd_xp.Result | fspd_xp.StackResult)


def plain(result):
    """A result's public fields, in JSON's types."""
    names = [field.name for field in dataclasses.fields(result) if field.name[0] != "_"]
    if isinstance(result, fspd_xp.StackResult):
        return {name: np.asarray(getattr(result, name)).tolist() for name in names}
    fields = {name: getattr(result, name) for name in names}
    fields = {name: v.tolist() if isinstance(v, np.ndarray) else v for name, v in fields.items()}
    change = result.change
    return fields | {
        "matrix": np.asarray(result).tolist(),
        "form": [type(result.matrix).__name__, str(result.matrix.dtype)],
        "method": repr(result.method),
        "cv": result.cv and [side.tolist() for side in result.cv],
        "labels": result.labels and list(result.labels),
        "trials": [[t.family, repr(t.method), t.loss, t.folds] for t in result.trials],
        "change": change and [change.distance, change.correlations_kept],
        "settings": sorted(result.settings),
    }


class Pin:
    def __init__(self, folder):
        self.folder = Path(folder).resolve()
        self._tables = tomllib.loads((self.folder / "pin.toml").read_text("utf-8"))
        self.summaries = self._tables.get("summaries", {})
        self.files = self._tables["files"]
        self.calls = {
            name: {"call": entry} if isinstance(entry, str) else entry
            for name, entry in self._tables["calls"].items()
        }

    def __repr__(self):
        return self.folder.name

    @functools.cached_property
    def _names(self):
        names = _LIBRARY | {"folder": self.folder}
        for name, expression in self._tables["names"].items():
            names[name] = eval(expression, names)
        return names

    def today(self, expression, **more):
        """The value of an expression, with the present code."""
        return eval(expression, self._names | more)

    def written(self, name):
        return gzip.decompress((self.folder / f"{name}.gz").read_bytes())

    @functools.cached_property
    def values(self):
        return json.loads(self.written("values.json"))

    @functools.cached_property
    def surface(self):
        return json.loads(self.written("surface.json"))

    def objects(self):
        return pickle.loads(self.written("objects.pickle"))

    def write_files(self, target):
        """Run the commands in another folder, on copies of the inputs."""
        for source in self.folder.glob("input*") if target != self.folder else ():
            shutil.copy(source, target)
        commands = {entry["command"].format(name) for name, entry in self.files.items()}
        with contextlib.chdir(target):
            for command in sorted(commands):
                surface.command(*command.split())

    def record(self):
        self.write_files(self.folder)
        objects = {name: self.today(entry["call"]) for name, entry in self.calls.items()}
        values = {name: plain(value) for name, value in objects.items() if is_result(value)}
        values |= {name: self.today(expression) for name, expression in self.summaries.items()}
        offered = {
            "signatures": surface.signatures(),
            "flags": surface.flags(),
            "json": surface.json_keys(),
        }
        for name, contents in {
            "surface.json": json.dumps(offered).encode(),
            "values.json": json.dumps(values).encode(),
            "objects.pickle": pickle.dumps(objects),
        }.items():
            with (self.folder / f"{name}.gz").open("xb") as file:
                file.write(gzip.compress(contents, mtime=0))


PINS = [Pin(path.parent) for path in sorted(Path(__file__).parent.glob("*/pin.toml"))]

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    Pin(sys.argv[1]).record()
