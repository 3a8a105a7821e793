"""Programs written against a release keep working, and the files that it wrote keep opening."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import fspd_xp
from fspd_xp.cli._files import Layout, read_table
from tests.releases import surface
from tests.releases.pin import PINS, is_result, plain
from tests.support import assert_close, python

pytestmark = [
    pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning"),
    pytest.mark.xdist_group("release"),
]
each_release = pytest.mark.parametrize("pin", PINS, ids=repr)


def each(table, having=""):
    """Run a test for each entry of a table of each pin.toml, or for those that have a key."""
    entries = [(pin, *item) for pin in PINS for item in getattr(pin, table).items()]
    chosen = [(pin, name) for pin, name, entry in entries if not having or having in entry]
    return pytest.mark.parametrize(("pin", "name"), chosen, ids=str)


def assert_same(new, old, tolerance):
    """Floats agree to the tolerance, and all else exactly."""
    if isinstance(old, float):
        assert new == pytest.approx(old, tolerance, 1e-10, nan_ok=True)
    elif isinstance(old, dict):
        assert new.keys() == old.keys()
        for key in old:
            assert_same(new[key], old[key], tolerance)
    elif isinstance(old, list) and any(isinstance(item, str) for item in old):
        for pair in zip(new, old, strict=True):
            assert_same(*pair, tolerance)
    elif isinstance(old, list | np.ndarray) and np.asarray(old).dtype.kind == "f" and len(old):
        scale = np.max(np.abs(old), where=np.isfinite(old), initial=0)
        np.testing.assert_allclose(new, old, rtol=0, atol=tolerance * scale)
    else:
        assert np.array_equal(new, old) if isinstance(old, np.ndarray) else new == old


def assert_same_fields(result, old, tolerance):
    new = plain(result)
    for field, value in old.items():
        if field == "settings":
            assert set(value) <= set(new[field])
        elif field == "cv" and value is not None:
            for sides in zip(new[field], value, strict=True):
                assert_same(*sides, tolerance)
        elif field == "trials":
            assert new[field] == value
        elif field == "matrix" and isinstance(result.matrix, fspd_xp.FactorMatrix):
            # Its entries are not stored: they are products, which each CPU rounds in its own way.
            assert_same(new[field], value, max(tolerance, 1e-14))
        elif field == "min_eigenvalue" and isinstance(value, list):
            # Those of singular matrices are all rounding, so the matrices give the scale.
            scale = np.nanmax(np.abs(old["matrix"]))
            np.testing.assert_allclose(new[field], value, rtol=0, atol=tolerance * scale)
        elif field != "iterations":  # which follows the rounding
            assert_same(new[field], value, tolerance)


@each_release
def test_signatures_have_only_gained_optional_parameters(pin):
    today = surface.signatures()
    for name, old in pin.surface["signatures"].items():
        new = today[name]
        if old is not None:
            positional = [p for p in old if p[1] != "KEYWORD_ONLY"]
            assert new[: len(positional)] == positional, name
            assert all(p in new for p in old), name
            assert all(p[2] is not None for p in new if p not in old), name


@each_release
def test_flags_have_only_gained_choices(pin):
    today = surface.flags()
    for name, (default, choices, count) in pin.surface["flags"].items():
        assert today[name][::2] == [default, count], name
        assert set(choices) <= set(today[name][1]) or not today[name][1], name


@each_release
def test_json_reports_have_only_gained_keys(pin):
    today = surface.json_keys()
    # The list of changes is empty if "auto" chooses an estimate that needs no repair.
    today["fit auto"] += [key for key in today["repair"] if key.startswith("change.largest.")]
    lost = {name: set(old) - set(today[name]) for name, old in pin.surface["json"].items()}
    assert lost == {name: set() for name in today}


@each("calls")
def test_a_call_keeps_its_value(pin, name):
    entry = pin.calls[name]
    tolerance = entry.get("tolerance", 1e-8)
    old, new = pin.objects()[name], pin.today(entry["call"])
    for probe in entry.get("probes", [] if is_result(old) else ["it"]):
        assert_same(pin.today(probe, it=new), pin.today(probe, it=old), tolerance)
    if entry.get("improvable"):
        assert set(pin.values[name]) <= set(plain(new))
        matrix, scale = np.asarray(new), new._steps.scale
        assert np.array_equal(matrix, matrix.T)
        working = matrix if scale is None else matrix / np.outer(scale, scale)
        assert np.linalg.eigvalsh(working)[0] >= new.eps * (1 - 1e-6)
    elif is_result(old):
        assert_same_fields(new, pin.values[name], tolerance)


@each("summaries")
def test_large_results_keep_their_values(pin, name):
    assert_same(pin.today(pin.summaries[name]), pin.values[name], 1e-8)


@each_release
def test_old_results_open_whole_and_work(pin):
    results = {name: old for name, old in pin.objects().items() if is_result(old)}
    assert set(results) == set(pin.values) - set(pin.summaries)
    for name, old in results.items():
        ones = np.ones(old.matrix.shape[-1])
        for result in (old, pickle.loads(pickle.dumps(old))):
            assert_same_fields(result, pin.values[name], 0)
            assert f"{ones.size} x {ones.size}" in repr(result)
            if isinstance(result, fspd_xp.Result) and result.eps:
                tolerance = 1e-3 if result.matrix.dtype == np.float32 else 1e-8
                assert_close(result @ result.solve(ones), ones, tolerance)


@each_release
def test_old_results_can_be_drawn(pin):
    kinds = ("auto", "factors", "nearest", "keep_diagonal", "eigen, factors", "blend, factors")
    for old in filter(None, map(pin.objects().get, kinds)):
        assert len(fspd_xp.plot.summary(old).axes) >= 2


@each("calls", having="replay")
def test_old_settings_give_their_matrix(pin, name):
    old = pin.objects()[name]
    again = fspd_xp.fspd(pin.today(pin.calls[name]["replay"]), **old.settings)
    assert_close(np.asarray(again), np.asarray(old), 1e-6)


@each_release
def test_old_pickles_open_before_anything_is_imported(pin):
    path = pin.folder / "objects.pickle.gz"
    program = f"import gzip, pickle; print(pickle.load(gzip.open({str(path)!r}))['auto'])"
    assert python(program).startswith("Result: 12 x 12")


def test_new_pickles_name_only_public_paths():
    named = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    everything = [pin.today(entry["call"]) for pin in PINS for entry in pin.calls.values()]
    Noting(io.BytesIO(pickle.dumps(everything))).load()
    ours = {path for path in named if path.startswith("fspd_xp")}
    assert len(ours) > 12 and ours <= set(surface.signatures())


@each("files", having="reads_as")
def test_an_old_file_reads_back_whole(pin, name):
    entry = pin.files[name]
    wanted = pin.today(entry["reads_as"])
    table, _ = read_table(pin.folder / name, Layout(matrix=True, stack=wanted.ndim == 3))
    assert_close(table.values, wanted, entry.get("tolerance", 1e-12))
    if "labels" in entry:
        assert list(table.labels) == pin.today(entry["labels"])


def opened(path):
    """The contents of a file, by a reader that is not ours."""
    kind = path.suffixes[0]
    if kind == ".npz":
        with np.load(path) as arrays:
            if "matrices" in arrays:
                return {"numbers": arrays["matrices"], "labels": arrays["labels"].tolist()}
        return {"numbers": scipy.sparse.load_npz(path).toarray()}
    if kind == ".mtx":
        return {"numbers": scipy.io.mmread(path).toarray()}
    if kind == ".npy":
        return {"numbers": np.load(path)}
    if kind == ".grm":
        is_binary = path.suffix == ".bin"
        return {"numbers": np.fromfile(path, "<f4")} if is_binary else {"ids": path.read_text()}
    if kind == ".parquet":
        frame = pd.read_parquet(path).reset_index()
    else:
        frame = pd.read_csv(path, sep="," if kind == ".csv" else "\t")
    return {
        "numbers": frame.select_dtypes("number").to_numpy(float),
        "header": frame.columns.tolist(),
        "texts": frame.select_dtypes(exclude="number").to_numpy().tolist(),
    }


@each_release
def test_todays_files_open_as_the_old_ones_do(pin, tmp_path):
    pin.write_files(tmp_path)
    for name, entry in pin.files.items():
        new, old = opened(tmp_path / name), opened(pin.folder / name)
        if entry.get("any_sign"):
            new["numbers"], old["numbers"] = np.abs(new["numbers"]), np.abs(old["numbers"])
        assert_same(new, old, 1e-8)
