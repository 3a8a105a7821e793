"""Each way to score a candidate, against a plain dense computation."""

import numpy as np
import pytest

import fspd_xp
from fspd_xp import POET, Band, Taper, Threshold
from fspd_xp._auto.candidates import candidate
from fspd_xp._auto.estimated import ByQuadrature
from fspd_xp._auto.exact import ByBlocks, Marginal
from fspd_xp._auto.folds import Fold
from fspd_xp._auto.likelihood import SHARES
from fspd_xp._inputs.data import GapPolicy, as_data
from fspd_xp._inputs.tables import as_table
from fspd_xp._parallel.runner import Runner
from fspd_xp._sample.assemble import assemble
from fspd_xp._sample.centre import centre
from fspd_xp._sample.splits import Split, Splits
from tests import reference

TRAIN, TEST, LIFT = np.arange(40), np.arange(40, 46), 0.2
METHODS = [Band(0), Band(7), Taper(30, shape="triangle"), Threshold(value=0.3), POET(2, Taper(9))]


@pytest.fixture(autouse=True)
def on_its_device(request):
    """The public functions enter the scope of their input's device."""
    target = request.getfixturevalue("on" if "on" in request.fixturenames else "on_sparse")
    with as_table(target([[0.0]]), "x").backend.scope():
        yield


def data(p, gaps):
    x = reference.linked_genotypes(46, p) + np.random.default_rng(0).normal(size=(46, p)) / 3
    if gaps:
        x[41:][np.random.default_rng(1).random((5, p)) < 0.2] = np.nan
    return x


def fold_of(x):
    table = as_table(x, "x")
    whole = centre(
        as_data(table, GapPolicy("pairwise"))[0], None, Runner(table.backend), standardize=True
    )
    whole.splits = Splits.of_pairs(46, [Split(TRAIN, TEST)])
    return Fold.of(whole, 0, fill=True)


def dense_losses(x, method, deficit, share, keep_diagonal=False):
    z = (x - x[TRAIN].mean(axis=0)) / x[TRAIN].std(axis=0, ddof=1)
    first = fspd_xp.regularize(z[TRAIN], method, sparse=True).matrix
    part = getattr(first, "residual", first).toarray()
    assert deficit == pytest.approx(max(0, -np.linalg.eigvalsh(part)[0]), rel=3e-3, abs=1e-9)
    shift, variance = deficit + LIFT, np.diag(part).mean()
    shifted, common = part + shift * np.eye(len(part)), first.toarray() - part
    matrix = common + (variance / (variance + shift)) ** (1 - share) * shifted
    return reference.gaussian_losses(
        (common + shifted) / (1 + shift) if keep_diagonal else matrix, z[TEST]
    )


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(("kind", "gaps"), [(ByBlocks, False), (ByBlocks, True), (Marginal, True)])
def test_the_exact_ones(on, method, kind, gaps):
    fold = fold_of(on(x := data(130, gaps)))
    tuned = fold.tune(method)
    found = kind(fold, tuned.entries, tuned.loadings)
    for at in (-1,) if kind is Marginal and tuned.loadings is not None else (0, 7, -1):
        wanted = dense_losses(x, method, found.deficit, SHARES[at])
        assert found.losses(LIFT, False)[at] == pytest.approx(wanted, rel=1e-8)
    assert found.losses(LIFT, True)[0] == pytest.approx(
        dense_losses(x, method, found.deficit, 0, True)
    )


def test_plain_shrinkage_through_the_rows(on):
    found = candidate(fold_of(on(x := data(130, False))), Threshold("hard", 0))
    assert found.factors_are_part
    assert found.losses(LIFT, False)[7] == pytest.approx(dense_losses(x, "sample", 0, SHARES[7]))


@pytest.mark.parametrize("method", METHODS[1:], ids=str)
@pytest.mark.parametrize("gaps", [False, True])
def test_the_estimated_ones(on_sparse, method, gaps):
    fold = fold_of(on_sparse(x := data(700, gaps)))
    tuned = fold.tune(method)
    part = assemble(tuned.entries, 1.0, True, fold.problem.runner)
    found = ByQuadrature(fold, tuned.entries, tuned.loadings, part)
    loss = found.losses(LIFT, False)[-1].mean()
    # The error of log det has a standard deviation of about √(2 / (probes · p)) = 0.02.
    assert loss / 700 == pytest.approx(
        dense_losses(x, method, found.deficit, 1).mean() / 700, abs=0.04
    )


def test_a_shift_that_quadrature_cannot_resolve_gets_no_score(on_sparse, monkeypatch):
    monkeypatch.setattr("fspd_xp._auto.estimated._MOST_STEPS", 20)
    fold = fold_of(on_sparse(data(400, False)))
    entries = fold.tune(Taper(150, shape="gaspari-cohn")).entries
    found = ByQuadrature(fold, entries, None, assemble(entries, 1.0, True, fold.problem.runner))
    assert np.isinf(found.losses(1e-4, False)).all() and np.isfinite(found.losses(5, False)).all()
