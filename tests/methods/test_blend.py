"""`Blend`, against a sum of dense matrices."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from scipy.cluster.hierarchy import leaves_list, linkage
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist, squareform

import fspd_xp
from fspd_xp import Blend, _limits, simulate
from fspd_xp._backend import backend_of
from fspd_xp._methods.blend import layout
from fspd_xp._methods.blend.likelihood import Likelihood, Precision
from fspd_xp._methods.blend.parts import Part
from fspd_xp._sample.places import Places
from tests import reference
from tests.support import assert_close, assert_promises, noise

WEIGHTS = {
    "identity": 0.05,
    "diagonal after 2": 0.1,
    "components 1": 0.9,
    "components 3-4": 0.4,
    "components 9+": 0.1,
    "taper 4": 0.2,
    "taper 16 after 2": 0.3,
    "taper 4 after 8": 0.25,
}
X = reference.linked_genotypes(40, 70) + simulate.sample("m2", 40, 70)


def gaspari_cohn(distances, width):
    z = 2 * distances / width
    near = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * np.maximum(z, 1))
    return np.select([z <= 1, z < 2], [near, far])


def dense_part(name, correlations, places=None):
    p = len(correlations)
    values, vectors = (part[..., ::-1] for part in np.linalg.eigh(correlations))
    numbers = [float(number) for number in re.findall(r"[\d.]+", name)]

    def eigenpairs(first, last=p):
        return vectors[:, first:last] * values[first:last] @ vectors[:, first:last].T

    if name == "identity":
        return np.eye(p)
    if name.startswith("components"):
        return eigenpairs(int(numbers[0]) - 1, p if "+" in name else int(numbers[-1]))
    residual = eigenpairs(int(numbers[-1]) if "after" in name else 0)
    if name.startswith("diagonal"):
        return np.diag(np.diag(residual))
    places = np.arange(p) if places is None else places
    if name.startswith("learned"):
        distances = squareform(1 - np.abs(correlations), checks=False)
        places = np.argsort(leaves_list(linkage(distances, "average")))
    places = places.reshape(p, -1)
    return residual * gaspari_cohn(cdist(places, places), numbers[0])


def dense_blend(weights, covariance, places=None):
    scale = np.outer(*[np.sqrt(np.diag(covariance))] * 2)
    return scale * sum(
        w * dense_part(name, covariance / scale, places) for name, w in weights.items()
    )


def loss(covariance, test):
    return reference.gaussian_losses(covariance, test).mean() / len(covariance)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize("n", [40, 200])
def test_given_weights(on, small_tiles, learned, n):
    x = simulate.sample("m2", n, 70) * np.logspace(-2, 2, 70)
    weights = {
        name.replace("taper", "learned taper") if learned else name: w
        for name, w in WEIGHTS.items()
    }
    result = fspd_xp.regularize(on(x), Blend(weights), sparse=on.has_sparse)
    assert_close(result, dense_blend(weights, np.cov(x.T)))


@pytest.mark.parametrize("dimensions", [1, 2])
def test_with_positions_row_weights_and_the_samples_variances(on, dimensions):
    rng = np.random.default_rng(0)
    places, rows = 40 * rng.random((70, dimensions)), rng.random(40) + 0.2
    options = {"positions": places, "weights": rows, "keep_diagonal": True, "eps": 1e-3}
    covariance = np.cov(X.T, aweights=rows)
    wanted = dense_blend(WEIGHTS, covariance, places)
    scale = np.sqrt(np.diag(covariance) / np.diag(wanted))
    assert_close(fspd_xp.fspd(on(X), Blend(WEIGHTS), **options), wanted * np.outer(scale, scale))


@pytest.mark.parametrize("side", [70, 18, 15])
@pytest.mark.parametrize("even", [True, False])
def test_the_loss_and_its_derivatives(on, monkeypatch, side, even):
    monkeypatch.setattr(layout, "blocks_for", lambda *_: (-(-70 // side), side))
    monkeypatch.setattr(_limits, "REDUCE_BAND_TO", 20)
    z = (X - X[:32].mean(axis=0)) / X[:32].std(axis=0, ddof=1)
    correlations, test = np.corrcoef(z[:32].T), z[32:]
    values, vectors = np.linalg.eigh(correlations)
    scores = on((vectors * np.sqrt(np.abs(values)))[:, ::-1][:, :31])
    places = np.arange(70.0) + (0 if even else np.random.default_rng(0).random(70) / 2)
    shares = np.arange(1, 9) / 36
    backend = backend_of(scores)
    with backend.scope():
        parts = [Part.named(name) for name in WEIGHTS]
        laid = layout.Layout(backend, scores, Places(70, places[:, None]), parts)
        precision = Precision.of(laid, np.array(list(WEIGHTS.values())))
        found = Likelihood(precision, laid.in_blocks(on(test.T)), shares)
        gradient, information = found.gradient(), found.information(np.arange(len(parts)))

    matrices = np.array([dense_part(name, correlations, places) for name in WEIGHTS])

    def losses(weights):
        return reference.gaussian_losses(np.tensordot(weights, matrices, 1), test)

    weights = np.array(list(WEIGHTS.values()))
    assert_close(found.losses, losses(weights))
    steps = 1e-6 * np.eye(len(weights))
    slopes = [(losses(weights + step) - losses(weights - step)) @ shares / 2e-6 for step in steps]
    assert_close(gradient, np.array(slopes), 1e-6)
    inverse = np.linalg.inv(np.tensordot(weights, matrices, 1))
    images = matrices @ inverse @ test.T
    assert_close(information, np.einsum("kir,ij,ljr,r->kl", images, inverse, images, shares))


def test_no_other_weights_of_its_parts_do_clearly_better():
    x = reference.returns(80, 40) * 100 + simulate.sample("m1", 80, 40)
    train, test = np.arange(50), np.arange(50, 80)
    fitted = fspd_xp.fspd(x, "blend", cv=[(train, test)]).method.weights
    z = (x - x[train].mean(axis=0)) / x[train].std(axis=0, ddof=1)
    matrices = np.array([dense_part(name, np.corrcoef(x[train].T)) for name in fitted])

    def held_out(weights):
        return loss(np.tensordot(weights, matrices, 1), z[test])

    ours = np.array(list(fitted.values()))
    best = scipy.optimize.minimize(held_out, ours + 0.1, bounds=[(1e-4, None)] * len(ours))
    assert held_out(ours) < best.fun + 0.005


def test_a_lost_order_is_learned():
    x = simulate.sample("m2", 400, 120)[:, np.random.default_rng(0).permutation(120)]
    result = fspd_xp.fspd(x[:80], "blend")
    assert "in a learned order" in repr(result)
    assert loss(result.matrix, x[80:]) < loss(fspd_xp.fspd(x[:80], "eigen").matrix, x[80:]) - 0.03


@pytest.mark.slow
@pytest.mark.parametrize("missing", ["fill", "pairwise"])
def test_gaps_between_linked_variants_are_filled_from_their_neighbours(on, missing):
    x = reference.linked_genotypes(400, 60) + np.random.default_rng(1).normal(size=(400, 60)) / 10
    gaps = np.where(np.random.default_rng(0).random((100, 60)) < 0.05, np.nan, x[:100])
    test = x[100:] - x[:100].mean(axis=0)
    result = fspd_xp.fspd(on(gaps), "blend", missing=missing, eps=1e-3, cv=2)
    complete = fspd_xp.fspd(x[:100], "blend", eps=1e-3, cv=2)
    by_means = fspd_xp.fspd(np.where(np.isnan(gaps), x.mean(axis=0), gaps), "blend", eps=1e-3, cv=2)
    ours, best, plain = (loss(np.asarray(each), test) for each in (result, complete, by_means))
    assert ours - best < (plain - best) / 2
    assert_close(fspd_xp.fspd(gaps, **result.settings), result, 1e-7)


@pytest.mark.parametrize("gaps", [False, True])
def test_tall_data_gives_the_same_from_its_sums(on, monkeypatch, gaps):
    x = simulate.sample("m2", 1500, 20) + 1e3
    if gaps:
        x[np.random.default_rng(0).random(x.shape) < 0.05] = np.nan
    options = {"missing": "pairwise", "weights": np.linspace(1, 2, 1500)}
    held = fspd_xp.fspd(x, "blend", **options)
    monkeypatch.setattr(_limits, "STREAM_FROM", 0)
    assert_close(fspd_xp.fspd(on(x), "blend", **options), held, 1e-7)
    assert np.abs(held.matrix - simulate.covariance("m2", 20)).max() < 0.15


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_promises_and_the_settings(on_sparse, dtype):
    x = on_sparse((X * 1e3).astype(dtype))
    result = fspd_xp.fspd(x, "blend", sparse=True)
    assert result.matrix.dtype == dtype
    assert np.linalg.eigvalsh(np.asarray(result, float))[0] >= result.eps * (1 - 1e-5)
    assert np.array_equal(fspd_xp.fspd(x, **result.settings), result)
    assert pickle.loads(pickle.dumps(result.method)) == result.method
    assert len({result.method, Blend(result.method.weights), Blend()}) == 2


def test_without_components_it_is_a_plain_band():
    method = Blend({"identity": 0.001, "taper 4": 1, "components 1": 0})
    result = fspd_xp.fspd(X, method, sparse=True)
    assert scipy.sparse.triu(result.matrix, 4).nnz == 0
    assert_promises(result, fspd_xp.regularize(X, method).matrix)


@pytest.mark.parametrize(
    ("weights", "error", "words"),
    [
        ([0.5, 0.5], TypeError, "must map"),
        ({}, ValueError, "No part has"),
        ({"identity": -1}, ValueError, "weight of 'identity'"),
        ({"band 3": 1}, ValueError, "no part 'band 3'"),
        ({"components 4-3": 1}, ValueError, "no part"),
        ({"taper 0": 1}, ValueError, "no part"),
        ({"taper 4": 1, "learned taper 4": 1}, ValueError, "Keep one kind"),
    ],
)
def test_bad_weights(weights, error, words):
    with pytest.raises(error, match=words):
        Blend(weights)


def test_an_infinite_width_is_refused():
    with pytest.raises(ValueError, match="no part"):
        Blend({"taper 1e+400": 1})


def test_a_learned_order_is_kept_for_new_rows_and_goes_by_label():
    x = simulate.sample("m2", 160, 60)[:, np.random.default_rng(0).permutation(60)]
    frame = pd.DataFrame(x).add_prefix("v")
    first = fspd_xp.fspd(frame[:80], "blend", sparse=True)
    method = pickle.loads(pickle.dumps(first.settings["method"]))
    assert sorted(method.order) == sorted(frame.columns)

    # In that order, it is the same blend with its tapers in the given order.
    given = Blend({name.replace("learned ", ""): w for name, w in method.weights.items()})
    wanted = fspd_xp.fspd(frame[80:][list(method.order)], given).to_frame()
    found = fspd_xp.fspd(frame[80:].iloc[:, ::-1], method).to_frame()
    assert_close(found.loc[wanted.index, wanted.columns].to_numpy(), wanted.to_numpy())


@pytest.mark.parametrize(
    "order", [range(5), ["a"] * 70, range(1, 71)], ids=["short", "twice", "other"]
)
def test_an_order_that_does_not_fit_is_learned_anew(order):
    weights = {"identity": 0.2, "learned taper 8": 0.8}
    assert_close(fspd_xp.fspd(X, Blend(weights, order=order)), fspd_xp.fspd(X, Blend(weights)), 0)


@pytest.mark.filterwarnings("ignore:x is constant")
def test_a_kept_order_outlasts_a_column_that_is_constant_for_a_while():
    method = fspd_xp.fspd(X, Blend({"identity": 0.2, "learned taper 8": 0.8})).method
    x = X.copy()
    x[:, 9] = 0
    kept = fspd_xp.fspd(x, method).method.order
    assert kept == (*(column for column in method.order if column != 9), 9)


def test_a_flattened_grid_gets_a_taper_as_wide_as_its_rows():
    x = gaussian_filter(noise(150, 480).reshape(150, 6, 80), (0, 1.5, 1.5)).reshape(150, -1)
    x = x / x.std(axis=0) + 0.05 * noise(150, 480, seed=1)
    own, shuffled = x, x[:, np.random.default_rng(0).permutation(480)]
    results = [
        fspd_xp.fspd(each[:110], "blend", eps=1e-4, cv=[(np.arange(80), np.arange(80, 110))])
        for each in (own, shuffled)
    ]
    assert loss(results[0].matrix, own[110:]) < loss(results[1].matrix, shuffled[110:]) + 0.05
