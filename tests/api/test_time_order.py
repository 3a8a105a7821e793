"""Rows in time order, between which shuffled folds leak."""

import numpy as np
import pytest
from sklearn.model_selection import KFold

import fspd_xp
from fspd_xp import baselines, precision
from fspd_xp.simulate import sample
from fspd_xp.sklearn import FSPDCovariance
from tests.support import assert_close, autocorrelated, caught, noise

SERIES = autocorrelated(sample("m1", 150, 12))


def speaks_of_order(call, *args, **options):
    return any("Neighbouring rows" in text for text in caught(call, *args, **options)[1])


def test_auto_takes_contiguous_folds_and_says_so():
    result, said = caught(fspd_xp.fspd, SERIES, "auto")
    assert not said
    assert result.settings["cv"] == "contiguous"
    assert "contiguous" in repr(result)
    assert_close(result.matrix, fspd_xp.fspd(SERIES, "auto", cv=KFold(5)).matrix)
    assert_close(fspd_xp.fspd(SERIES, **result.settings).matrix, result.matrix)


@pytest.mark.parametrize("method", ["soft", "taper", "poet", "eigen"])
def test_other_methods_keep_their_folds_and_warn(method):
    assert speaks_of_order(fspd_xp.fspd, SERIES, method)
    assert not speaks_of_order(fspd_xp.fspd, SERIES, method, cv="contiguous")
    assert caught(fspd_xp.fspd, SERIES, method)[0].settings.get("cv", 5) == 5


@pytest.mark.parametrize("call", [fspd_xp.regularize, baselines.condreg, precision.concord])
def test_every_function_that_tunes_warns(call):
    assert speaks_of_order(call, SERIES[:, :4])


def test_contiguous_folds_are_those_of_an_unshuffled_splitter(on):
    ours = fspd_xp.regularize(on(SERIES), cv="contiguous:3")
    assert_close(ours.cv.loss, fspd_xp.regularize(SERIES, cv=KFold(3)).cv.loss)
    assert FSPDCovariance(cv="contiguous:3").fit(SERIES).result_.method == pytest.approx(
        fspd_xp.regularize(SERIES, cv="contiguous:3").method
    )


def test_chance_and_sorted_classes_are_no_time_order():
    classes = noise(120, 30) + np.repeat(0.55 * noise(4, 30, seed=1), 30, axis=0)
    assert not speaks_of_order(fspd_xp.regularize, classes)
    assert not any(speaks_of_order(fspd_xp.regularize, noise(10, 2, seed)) for seed in range(60))
    assert not speaks_of_order(fspd_xp.regularize, SERIES, fspd_xp.Band(2))
