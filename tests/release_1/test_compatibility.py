"""Programs written against the first release keep working, and its files keep opening."""

import gzip
import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
from sklearn.base import clone

import fspd_xp
from fspd_xp.cli._files import Layout, read_table
from tests.release_1 import record
from tests.support import assert_close, python

pytestmark = [
    pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning"),
    pytest.mark.xdist_group("release"),
]


def written(name):
    return gzip.decompress((record.FOLDER / f"{name}.gz").read_bytes())


VALUES = json.loads(written("values.json"))


def assert_same_fields(result, old, tolerance):
    new = record.plain(result)
    for field, value in old.items():
        if field in ("matrix", "cv") and value is not None:
            for found, wanted in zip(new[field], value, strict=True):
                assert_close(found, wanted, tolerance)
        elif isinstance(value, float):
            assert new[field] == pytest.approx(value, rel=tolerance, abs=1e-10), field
        elif field != "iterations":  # which follows the rounding
            assert new[field] == value, field


def test_the_named_methods_keep_their_values():
    for name, result in record.fixed_results().items():
        assert_same_fields(result, VALUES[name], 1e-5 if name == "float32" else 1e-8)


def test_the_improvable_calls_keep_their_fields_and_their_promises():
    spread = record.data().std().to_numpy()
    for name, result in record.open_results().items():
        assert set(VALUES[name]) <= set(record.plain(result))
        matrix = result.matrix / (np.outer(spread, spread) if name == "auto" else 1)
        assert np.array_equal(result.matrix, result.matrix.T)
        assert np.linalg.eigvalsh(matrix)[0] >= result.eps * (1 - 1e-6)
    assert np.array_equal(result.matrix == 0, np.array(VALUES["nearest"]["matrix"]) == 0)


def test_old_pickles_of_results_open_whole_and_work():
    old = pickle.loads(written("objects.pickle"))
    for name, fields in VALUES.items():
        for result in (old[name], pickle.loads(pickle.dumps(old[name]))):
            assert_same_fields(result, fields, 0)
            if result.eps:
                assert_close(result @ result.solve(np.ones(12)), np.ones(12), 1e-3)
            assert repr(result).startswith("Result: 12 x 12")
    for name in ("factors", "auto", "nearest", "keep_diagonal"):
        assert len(fspd_xp.plot.summary(old[name]).axes) >= 2


def test_old_pickles_of_values_and_estimators_open_whole_and_work():
    old, new, x = pickle.loads(written("objects.pickle")), record.other_objects(), record.data()
    for name in ("methods", "extremes", "functions"):
        assert old[name] == new[name]
    assert list(map(vars, old["methods"])) == list(map(vars, new["methods"]))
    for name in ("estimator", "sparse estimator"):
        assert old[name].get_params() == new[name].get_params()
        assert_close(old[name].precision_, clone(old[name]).fit(x).precision_)
        assert old[name].score(x) == pytest.approx(new[name].score(x))
    assert_close(old["classifier"].decision_function(x), new["classifier"].decision_function(x))
    assert_close(old["backtest"].weights, new["backtest"].weights)
    assert list(map(type, old["errors"])) == list(map(type, new["errors"]))


def test_an_old_pickle_opens_before_anything_is_imported():
    path = record.FOLDER / "objects.pickle.gz"
    program = f"import gzip, pickle; print(pickle.load(gzip.open({str(path)!r}))['factors'])"
    assert "factors + sparse" in python(program)


def test_new_pickles_name_only_public_paths():
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    everything = record.fixed_results() | record.open_results() | record.other_objects()
    Noting(io.BytesIO(pickle.dumps(everything))).load()
    ours = {path for path in named if path.startswith("fspd_xp")}
    assert len(ours) > 12 and ours <= set(record.signatures())


def opened(path):
    """The matrix in a file, by the reader that the docs name."""
    if path.suffix == ".npz":
        return scipy.sparse.load_npz(path).toarray()
    if ".mtx" in path.suffixes:
        return scipy.io.mmread(path).toarray()
    if path.suffix == ".npy":
        return np.load(path)
    return pd.read_csv(path, index_col=0, sep="\t" if path.suffix == ".tsv" else ",").to_numpy()


@pytest.mark.parametrize("suffix", record.FORMATS)
def test_old_output_files_read_back_whole(suffix):
    table, _ = read_table(record.FOLDER / f"output.{suffix}", Layout(matrix=True))
    assert_close(table.values, VALUES["band"]["matrix"], 1e-14)
    if suffix.startswith(("csv", "tsv", "npz")):
        assert list(table.labels) == record.LABELS


def test_todays_output_files_open_as_the_old_ones_do(tmp_path):
    record.write_outputs(tmp_path)
    for path in tmp_path.iterdir():
        assert_close(np.abs(opened(path)), np.abs(opened(record.FOLDER / path.name)))
    for name in ("output.csv", "loadings.csv"):
        new, old = (pd.read_csv(folder / name, index_col=0) for folder in (tmp_path, record.FOLDER))
        assert new.index.equals(old.index) and new.columns.equals(old.columns)
