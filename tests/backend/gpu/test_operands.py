"""Every public name takes CuPy arrays, cupyx sparse arrays, cuDF frames and mixtures."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import POET, applications, baselines, plot, precision, simulate
from fspd_xp.sklearn import FSPDCovariance
from tests import reference
from tests.support import assert_close, host

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")
X, Y = simulate.sample("m1", 40, 12) + np.arange(40)[:, None] % 2, np.arange(40) % 2
A, NAMES = reference.indefinite(12), [f"v{i}" for i in range(12)]


class Cudf:
    """The part of a cuDF frame's interface that is used. Like cuDF, it refuses NumPy."""

    def __init__(self, frame, put):
        self._frame, self._put = frame, put
        self.columns, self.dtypes, self.index = frame.columns, frame.dtypes, frame.index

    def to_cupy(self, dtype=None, na_value=None):
        return self._put(self._frame.to_numpy(dtype, na_value=na_value))

    def __array__(self, *_, **__):
        raise TypeError("Implicit conversion to a host NumPy array is not allowed.")


FORMS = {
    "dense": lambda put, x: put(x),
    "sparse": lambda put, x: put(scipy.sparse.csr_array(x)),
    "rows": lambda put, x: [put(row) for row in x],
    "mixed rows": lambda put, x: [x[0], *map(put, x[1:])],
    "cudf": lambda put, x: Cudf(pd.DataFrame(x), put),
}
CALLS = {
    "fspd": lambda put: fspd_xp.fspd(put(X)),
    "regularize": lambda put: fspd_xp.regularize(put(X), "taper"),
    "repair": lambda put: fspd_xp.repair(put(A)),
    "nearest": lambda put: fspd_xp.nearest(put(A), tol=1e-10),
    "extremes": lambda put: fspd_xp.extreme_eigenvalues(put(A)).smallest,
    "eigcon": lambda put: baselines.eigcon(put(A), np.full((12, 12), 0.1), tol=1e-10),
    "logdet": lambda put: baselines.logdet(A, put(np.full((12, 12), 0.1)), tol=1e-10),
    "ledoit_wolf": lambda put: baselines.ledoit_wolf(put(X)),
    "condreg": lambda put: baselines.condreg(put(X), 5),
    "concord": lambda put: precision.concord(put(X), 0.5, tol=1e-10),
    "symmetric_lasso": lambda put: precision.symmetric_lasso(put(X), 0.5, tol=1e-10),
    "portfolio": lambda put: applications.min_variance_portfolio(put(X.T @ X), short_sales=False),
    "backtest": lambda put: applications.backtest(put(X / 99), "sample", window=30).annual_risk,
    "estimator": lambda put: FSPDCovariance().fit(put(X)).mahalanobis(put(X)),
    "classifier": lambda put: applications.MinimaxClassifier().fit(put(X), Y).predict(put(X)),
    "sparsity": lambda put: plot.sparsity(put(A)).images[0].get_array().mask * 1.0,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", CALLS)
def test_each_function_takes_each_form(on_cupy, name, form):
    found = CALLS[name](lambda x: FORMS[form](on_cupy, x))
    assert_close(
        np.asarray(found) if isinstance(found, pd.Series) else found, CALLS[name](np.array), 1e-6
    )


def test_folds_and_classes_on_the_device(on_cupy):
    assert_close(
        fspd_xp.fspd(X, cv=on_cupy(np.arange(40) % 4)), fspd_xp.fspd(X, cv=np.arange(40) % 4)
    )
    there = applications.MinimaxClassifier().fit(on_cupy(X), on_cupy(Y))
    assert there.score(X, on_cupy(Y)) == applications.MinimaxClassifier().fit(X, Y).score(X, Y)


@pytest.mark.parametrize("made_there", [False, True])
@pytest.mark.parametrize(("method", "sparse"), [("soft", False), ("soft", True), (POET(2), True)])
def test_products_and_solves_with_an_operand_from_anywhere(on_cupy, made_there, method, sparse):
    result = fspd_xp.fspd(on_cupy(X) if made_there else X, method, sparse=sparse)
    dense, b = np.asarray(result), X[:3].T
    owners = [result, result.matrix] if isinstance(method, POET) else [result]
    for given in (b, on_cupy(b), scipy.sparse.csr_array(b), on_cupy(scipy.sparse.csr_array(b))):
        assert_close(result.solve(given), np.linalg.solve(dense, b))
        for owner in owners:
            assert_close(owner @ given, dense @ b)
    for owner in owners:
        assert_close(on_cupy(b.T) @ owner, b.T @ dense)
        assert_close(b[:, 0] @ owner, b[:, 0] @ dense)


def test_a_cudf_frame_keeps_its_labels_its_gaps_and_its_device(on_cupy):
    frame = pd.DataFrame(X, columns=NAMES).astype("Float64")
    frame.iloc[3, 2] = pd.NA
    result = fspd_xp.fspd(Cudf(frame, on_cupy), missing="pairwise")
    assert on_cupy.holds(result.matrix) and result.labels == tuple(NAMES)
    assert_close(host(result.matrix), fspd_xp.fspd(frame, missing="pairwise"))
    model = FSPDCovariance(missing="pairwise").fit(Cudf(frame, on_cupy))
    assert list(model.feature_names_in_) == NAMES and on_cupy.holds(model.result_.matrix)
    with pytest.raises(TypeError, match="not numeric in column 'name'"):
        fspd_xp.fspd(Cudf(frame.assign(name="text"), on_cupy))
