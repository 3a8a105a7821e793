"""The pictures show the right numbers."""

import numpy as np
import pytest
import scipy.sparse
from matplotlib import pyplot

import fspd_xp
from fspd_xp import POET, plot, simulate
from tests import reference
from tests.support import assert_close

X = simulate.sample("m1", 30, 60) * np.linspace(1, 2, 60)
pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize("method", ["hard", POET(1, "hard")], ids=str)
@pytest.mark.parametrize("option", ["verify", "standardize", "keep_diagonal", "blockwise"])
def test_the_spectrum_before_is_the_first_stage(on, method, option):
    result = fspd_xp.fspd(on(X), method, **{option: True})
    first = fspd_xp.regularize(X, method, sparse=True, standardize=option == "standardize").matrix
    scale = np.sqrt(first.diagonal()) if option == "keep_diagonal" else np.ones(60)
    scale = X.std(axis=0, ddof=1) if option == "standardize" else scale
    part = getattr(first, "residual", first).toarray() / np.outer(scale, scale)
    before, after = (line.get_ydata() for line in plot.spectrum(result).lines[:2])
    assert_close(before, np.linalg.eigvalsh(part))
    assert after[0] == pytest.approx(result.eps, rel=1e-5)
    assert np.array_equal(plot.sparsity(result).images[0].get_array().mask, part == 0)


def test_the_curve_marks_the_choice():
    result = fspd_xp.fspd(X, "band")
    curve, mark = plot.cv_curve(result).lines
    assert np.array_equal(curve.get_ydata(), result.cv.loss)
    assert mark.get_xdata()[0] == result.method.width
    with pytest.raises(ValueError, match="Nothing was tuned"):
        plot.cv_curve(fspd_xp.fspd(X, "sample"))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_pixel_is_the_share_of_non_zeros_in_its_block(form):
    a = reference.indefinite(60, density=0.05)
    pixels = plot.sparsity(form(a), bins=12).images[0].get_array().filled(0)
    assert_close(pixels, (a != 0).reshape(12, 5, 12, 5).mean(axis=(1, 3)))


def test_a_summary_of_each_kind_of_result(tmp_path):
    for result, panels in (
        (fspd_xp.fspd(X[:, :15], "auto"), 3),
        (fspd_xp.fspd(X[:, :15], "auto", eps=0.9), 4),
        (fspd_xp.nearest(reference.indefinite(20)), 3),
        (fspd_xp.baselines.condreg(X), 3),
        (fspd_xp.regularize(X, "sample"), 2),
        (fspd_xp.fspd(simulate.sample("m1", 30, 4000), fspd_xp.Band(9), sparse=True), 3),
    ):
        figure = plot.summary(result)
        figure.savefig(tmp_path / "summary.png", dpi=20)
        assert sum(bool(ax.get_title()) for ax in figure.axes) == panels
