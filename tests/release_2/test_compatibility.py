"""Programs written against the second release keep working, and its files keep opening."""

import gzip
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone

import fspd_xp
from fspd_xp.cli._files import Layout, read_table
from tests.release_1.test_compatibility import opened
from tests.release_2 import record
from tests.support import assert_close

pytestmark = [
    pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning"),
    pytest.mark.xdist_group("release"),
]


def written(name):
    return gzip.decompress((record.FOLDER / f"{name}.gz").read_bytes())


VALUES = json.loads(written("values.json"))
WIDE = VALUES.pop("wide")


@pytest.fixture(scope="module")
def old():
    return pickle.loads(written("objects.pickle"))


def assert_same_fields(result, old, tolerance):
    new = record.plain(result)
    for field, value in old.items():
        if field == "settings":
            assert set(value) <= set(new[field])
        elif field in ("matrix", "cv") and value is not None:
            for found, wanted in zip(new[field], value, strict=True):
                assert_close(found, wanted, tolerance)
        elif field != "trials" and np.asarray(value).dtype == float:
            assert new[field] == pytest.approx(value, tolerance, 1e-10, nan_ok=True), field
        elif field != "iterations":  # which follows the rounding
            assert new[field] == value, field


@pytest.mark.parametrize(
    ("calls", "tolerance"),
    [(record.fixed_results, 1e-8), (record.nearest_results, 1e-5), (record.stack_results, 1e-5)],
)
def test_the_calls_keep_their_values(calls, tolerance):
    for name, result in calls().items():
        assert_same_fields(result, VALUES[name], tolerance)


def test_many_variables_keep_their_values():
    for name, (method, alpha, density, product) in record.wide_results().items():
        assert [method, density] == WIDE[name][::2]
        assert alpha == pytest.approx(WIDE[name][1], rel=1e-8)
        assert_close(product, WIDE[name][3])


def test_old_pickles_of_results_open_whole_and_work(old):
    for name, fields in VALUES.items():
        for result in (old[name], pickle.loads(pickle.dumps(old[name]))):
            assert_same_fields(result, fields, 0)
            assert "12 x 12" in repr(result)
            if isinstance(result, fspd_xp.Result):
                assert_close(result @ result.solve(np.ones(12)), np.ones(12))
    for name in ("eigen, factors", "auto, factors", "nearest, fixed"):
        assert len(fspd_xp.plot.summary(old[name]).axes) >= 2


def test_the_settings_of_old_results_give_their_matrices(old):
    inputs = {name: x for name, (x, _) in record.auto_calls().items()}
    inputs |= {name: record.data() for name in ("eigen, factors", "gaspari-cohn", "weights")}
    for name, x in inputs.items():
        assert_close(np.asarray(fspd_xp.fspd(x, **old[name].settings)), np.asarray(old[name]), 1e-6)


def test_old_pickles_of_values_and_estimators_open_whole_and_work(old):
    new, x = record.other_objects(), record.data()
    for name in ("methods", "functions"):
        assert old[name] == new[name]
    for name in ("estimator", "weighted estimator"):
        assert repr(clone(old[name])) == repr(new[name])
        assert_close(old[name].get_precision(), new[name].get_precision(), 1e-5)
        assert old[name].score(x) == pytest.approx(new[name].score(x), rel=1e-5)


@pytest.mark.parametrize("suffix", record.FORMATS)
def test_old_output_files_read_back_whole(suffix):
    wanted = fspd_xp.fspd(record.data(), "band").matrix
    if suffix.startswith(("ld", "vcor")):
        spread = np.sqrt(np.diag(wanted))
        wanted = wanted / np.outer(spread, spread)
    table, _ = read_table(record.FOLDER / f"o.{suffix}", Layout(matrix=True))
    assert_close(table.values, wanted, 1e-12)
    if not suffix.startswith(("npy", "mtx")):
        assert list(table.labels) == record.LABELS


def test_todays_output_files_open_as_the_old_ones_do(tmp_path):
    record.write_outputs(tmp_path)
    for path in tmp_path.iterdir():
        both = (path, record.FOLDER / path.name)
        if path.suffix == ".parquet":
            pd.testing.assert_frame_equal(*map(pd.read_parquet, both))
        elif path.suffixes[0] in (".pairs", ".ld", ".vcor"):
            pd.testing.assert_frame_equal(*map(pd.read_table, both))
        else:
            assert_close(*map(opened, both))
