"""`Result.change`, against the same figures from the two dense matrices."""

import json

import numpy as np
import pandas as pd
import pytest

import fspd_xp
from fspd_xp import POET, Band, _limits, plot, simulate
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")
X = simulate.sample("m1", 30, 45) * np.linspace(0.5, 2, 45)


def correlations(a):
    return np.triu(a / np.sqrt(np.outer(np.diag(a), np.diag(a))), 1)


def assert_describes(change, before, after):
    old, new = correlations(before), correlations(after)
    assert change.distance == pytest.approx(np.linalg.norm(after - before), rel=1e-7)
    assert change.correlations_kept == pytest.approx(np.linalg.norm(new) / np.linalg.norm(old))
    moves = [abs(entry.after - entry.before) for entry in change.largest]
    assert moves == pytest.approx(np.sort(np.abs(new - old), axis=None)[::-1][:10])
    for row, column, *values in change.largest:
        assert values == pytest.approx([old[row, column], new[row, column]])


@pytest.mark.parametrize("method", ["hard", Band(5), POET(2, Band(6))], ids=str)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"keep_diagonal": True},
        {"standardize": True},
        {"blockwise": True},
        {"repair": "nearest"},
    ],
    ids=str,
)
@pytest.mark.parametrize("sparse", [False, True])
def test_a_fit(on, method, options, sparse):
    first = fspd_xp.regularize(X, method, standardize="standardize" in options)
    result = fspd_xp.fspd(on(X), method, sparse=sparse and on.has_sparse, **options)
    assert_describes(result.change, first.matrix, np.asarray(result))
    assert (result.change.least_distance is None) == ("repair" not in options)


def test_a_large_result_with_factors_is_measured_exactly_but_for_the_list(monkeypatch):
    monkeypatch.setattr(_limits, "CHANGE_EXACT_UP_TO", 0)
    x, method = reference.returns(40, 200), POET(1, Band(9))
    result = fspd_xp.fspd(x, method, sparse=True)
    assert_describes(result.change, fspd_xp.regularize(x, method).matrix, np.asarray(result))


def test_nothing_to_repair_and_no_repair():
    change = fspd_xp.repair(np.eye(3)).change
    assert (change.distance, change.correlations_kept, change.largest) == (0, 1, ())
    assert fspd_xp.regularize(X).change is None


def test_the_largest_change_is_named_in_the_repr_the_json_and_the_plot(tmp_path, capsys):
    from fspd_xp.cli import main

    names = ["bond", "gold", "oil"]
    frame = pd.DataFrame([[1, 0.6, 0], [0.6, 1, 0.9], [0, 0.9, 1]], names, names)
    result = fspd_xp.nearest(frame, keep_diagonal=True)
    assert "correlation of 'gold' and 'oil', from 0.9 to 0.824" in repr(result)
    frame.to_csv(tmp_path / "a.csv")
    assert main(["repair", str(tmp_path / "a.csv"), "--nearest", "--keep-diagonal", "--json"]) == 0
    change = json.loads(capsys.readouterr().out)["change"]
    assert change["largest"][0] == pytest.approx(result.change.largest[0]._asdict())
    assert change["least_distance"] == pytest.approx(change["distance"], rel=1e-5)
    (ax,) = (ax for ax in plot.summary(result).axes if "orrelations" in ax.get_title())
    drawn = ax.lines[1].get_xydata()
    np.testing.assert_allclose(
        drawn[np.argsort(drawn[:, 0])], [[0.6, 0.549], [0.9, 0.824]], atol=1e-3
    )
