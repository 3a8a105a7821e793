"""The shapes of tapers, and widths as distances between positions."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import fspd_xp
from fspd_xp import POET, Band, Taper, _limits, simulate
from fspd_xp._sample.places import Places
from tests import reference
from tests.support import assert_close, assert_promises

pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")
P, RNG, FOLDS = 70, np.random.default_rng(0), np.arange(30) % 3
X = simulate.sample("m1", 30, P)
PLACES = {
    "none": None,
    "even": 400 + 0.1 * RNG.permutation(P),
    "line": RNG.integers(0, 90, P),  # with ties
    "map": RNG.random((P, 2)) * 30,
    "space": RNG.random((P, 3)) * 12,
}
CASES = [
    (shape, name)
    for shape in ("flat", "trapezoid", "triangle", "gaspari-cohn")
    for name in PLACES
    if shape != "triangle" or np.ndim(PLACES[name]) < 2
]


def method_of(shape, *args, **options):
    return Band(*args, **options) if shape == "flat" else Taper(*args, shape=shape, **options)


def distances(positions):
    points = np.reshape(np.arange(P) if positions is None else positions, (P, -1))
    return cdist(points, points).round(10)


@pytest.mark.parametrize(("shape", "name"), CASES)
def test_the_curve_and_the_estimate(on, small_tiles, shape, name):
    positions, d = PLACES[name], distances(PLACES[name])
    method = method_of(shape, max_width=3 if name == "even" else 14)
    result = fspd_xp.regularize(on(X), method, positions=positions, cv=FOLDS, sparse=on.has_sparse)
    pairs = [[np.cov(X[rows].T) for rows in split] for split in reference.splits_of(FOLDS)]
    wanted = [
        sum(np.sum((s * reference.taper_weights(d, width, shape) - t) ** 2) for s, t in pairs)
        for width in result.cv.grid
    ]
    assert_close(result.cv.loss, np.array(wanted), 1e-10)
    assert result.method.width == pytest.approx(result.cv.grid[np.argmin(result.cv.loss)])
    assert result.cv.grid[-1] == pytest.approx(method.max_width)
    weights = reference.taper_weights(d, method.max_width, shape)
    fixed = method_of(shape, method.max_width)
    found = np.asarray(fspd_xp.regularize(on(X), fixed, positions=positions, sparse=on.has_sparse))
    assert_close(found, np.cov(X.T) * weights, 1e-10)
    assert np.array_equal(found != 0, np.abs(weights) > 1e-14)


@pytest.mark.parametrize(
    ("shape", "name"), [c for c in CASES if c[0] in ("triangle", "gaspari-cohn")]
)
def test_two_shapes_need_no_repair(shape, name):
    x = reference.linked_genotypes(20, P)
    result = fspd_xp.regularize(x, Taper(12, shape=shape), positions=PLACES[name])
    assert np.linalg.eigvalsh(result.matrix)[0] > -1e-12


def test_a_semidefinite_taper_is_repaired_from_its_bound_when_the_eigensolver_stalls(monkeypatch):
    x, method = reference.linked_genotypes(40, 700), Taper(120, shape="gaspari-cohn")
    exact = fspd_xp.fspd(x, method, sparse=True, mu="inf")
    monkeypatch.setattr(_limits, "SEMIDEFINITE_ROUGHLY_ABOVE", 0)
    monkeypatch.setattr("fspd_xp._linalg.spectrum._SPARSE_ITERATIONS", 30)
    rough = fspd_xp.fspd(x, method, sparse=True, mu="inf")
    assert_promises(rough, exact.matrix)
    assert 0 < np.abs(np.asarray(rough) - np.asarray(exact)).max() < 0.06 * exact.eps


def test_as_the_residual_of_poet_with_gaps_and_for_a_ready_matrix(on_sparse, small_tiles):
    taper, options = Taper(9, shape="gaspari-cohn"), {"positions": PLACES["map"], "sparse": True}
    weights, s = reference.taper_weights(distances(PLACES["map"]), 9, "gaspari-cohn"), np.cov(X.T)
    values, vectors = np.linalg.eigh(s)
    common = vectors[:, -2:] * values[-2:] @ vectors[:, -2:].T
    gaps = np.where(RNG.random(X.shape) < 0.1, np.nan, X)
    for x, method, wanted in (
        (X, POET(2, taper), common + (s - common) * weights),
        (gaps, taper, reference.covariance(gaps) * weights),
        (s, taper, s * weights),
    ):
        found = fspd_xp.regularize(on_sparse(x), method, missing="pairwise", **options)
        assert_close(np.asarray(found), wanted)


def test_the_work_follows_the_pairs_within_reach():
    def tiles(p):
        places = Places(p, np.random.default_rng(0).random((p, 2)) * p**0.5)
        return len(places.take(places.compact_order()).region(100, 3.0).strips(128))

    assert tiles(160_000) < 20 * tiles(10_000) < 20 * (10_000 / 128) ** 2 / 8


def test_positions_are_aligned_by_label_everywhere(tmp_path):
    from fspd_xp.cli import main
    from fspd_xp.sklearn import FSPDCovariance

    frame, method = pd.DataFrame(X).add_prefix("s"), Taper(7.5, shape="gaspari-cohn")
    stations = pd.DataFrame(PLACES["map"], frame.columns, ["east", "north"]).iloc[::-1]
    wanted = fspd_xp.fspd(X, method, positions=PLACES["map"]).matrix
    assert_close(FSPDCovariance(method, positions=stations).fit(frame).covariance_, wanted)
    along = [
        fspd_xp.fspd(frame, method, positions=at) for at in (stations.east, PLACES["map"][:, 0])
    ]
    assert_close(along[0].matrix, along[1].matrix)
    frame.to_csv(tmp_path / "x.csv", index=False), stations.to_csv(tmp_path / "at.csv")
    flags = f"--method taper --shape gaspari-cohn --width 7.5 --positions {tmp_path}/at.csv"
    assert main(f"fit {tmp_path}/x.csv {flags} -o {tmp_path}/out.npy".split()) == 0
    assert_close(np.load(tmp_path / "out.npy"), wanted)


@pytest.mark.parametrize(
    ("method", "positions", "message"),
    [
        (Taper(5, shape="triangle"), PLACES["map"], "gaspari-cohn"),
        (POET(1, Taper(shape="triangle")), PLACES["space"], "gaspari-cohn"),
        ("soft", PLACES["line"], "no effect"),
        ("band", PLACES["map"].T, "a row for each of the 70"),
        ("band", np.where(np.arange(P) == 3, np.nan, 1), "column 3"),
        (Band(2.5), None, "pass positions"),
    ],
)
def test_what_is_refused(method, positions, message):
    with pytest.raises(ValueError, match=message):
        fspd_xp.fspd(X, method, positions=positions)


@pytest.mark.parametrize("width", [1, 7, 19])
@pytest.mark.parametrize("name", ["band", "taper"])
def test_a_narrow_band_is_formed_along_its_diagonals(on, small_tiles, name, width):
    x, folds = simulate.sample("m1", 23, 311), np.arange(23) % 3
    method = (fspd_xp.Band if name == "band" else fspd_xp.Taper)(max_width=width)
    found = fspd_xp.regularize(on(x), method, cv=folds)
    _, loss, matrix = reference.first_stage(x, name, reference.splits_of(folds), range(width + 1))
    assert_close(found.cv.loss, loss)
    assert_close(found.matrix, matrix)
