"""The eigenvalues and the repair, on the matrices that break iterative solvers."""

import contextlib

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse

import fspd_xp
from fspd_xp import ConvergenceError, FSPDWarning, _limits, simulate
from fspd_xp._backend import HOST
from fspd_xp._linalg import lanczos, spectrum
from fspd_xp._matrix import CsrMatrix
from fspd_xp._matrix.dense import DenseMatrix
from tests import reference
from tests.reference import linked_band
from tests.support import assert_promises

pytestmark = pytest.mark.filterwarnings("ignore::fspd_xp.FSPDWarning")


def rotated(values):
    q = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))[0]
    a = (q * values) @ q.T
    return (a + a.T) / 2


def scattered(p):
    return reference.indefinite(p, density=min(1, 8 / p))


HARD = {
    "identity": np.eye,
    "zero": lambda p: np.zeros((p, p)),
    "diagonal": lambda p: np.diag(np.linspace(-1, 3, p)),
    "negative definite": lambda p: scattered(p) - 9 * np.eye(p),
    "rank-deficient": lambda p: rotated(np.maximum(np.arange(p) - (p - 30), 0.0)),
    "rank one": lambda p: np.ones((p, p)),
    "cluster": lambda p: rotated(np.r_[-1 + 1e-7 * np.arange(20), np.linspace(0, 4, p)][:p]),
    "no gap": lambda p: np.eye(p) + np.eye(p, k=1) + np.eye(p, k=-1),
    "wide band": lambda p: reference.band(reference.indefinite(p, density=0.9), 20, False),
    "repeated blocks": lambda p: np.kron(np.eye(p), [[1, 2], [2, 1.0]])[:p, :p],
    "tiny": lambda p: 1e-12 * scattered(p),
    "huge": lambda p: 1e12 * scattered(p),
    "float32": lambda p: scattered(p).astype(np.float32),
}


@pytest.mark.slow
@pytest.mark.parametrize("p", [1, 2, 3, _limits.EIGVALSH_UP_TO + 20])
@pytest.mark.parametrize("name", HARD)
def test_hard_matrices(on, name, p):
    a = HARD[name](p)
    values = np.linalg.eigvalsh(a.astype(float))
    tolerance = 1e-9 * np.abs(values).max()
    for given in (a, scipy.sparse.csr_array(a))[: 1 + on.has_sparse]:
        ends = fspd_xp.extreme_eigenvalues(on(given))
        assert (ends.smallest, ends.largest) == pytest.approx(values[[0, -1]], rel=0, abs=tolerance)
        assert ends.smallest - ends.smallest_residual <= values[0] + 1e-4 * tolerance
        result = fspd_xp.repair(on(given), verify=False)
        assert_promises(result, a)
        if values[0] < result.eps and name != "float32":
            assert np.linalg.eigvalsh(result)[0] == pytest.approx(result.eps, rel=1e-5)


def test_lobpcg_does_the_work_above_the_dense_limit(on):
    ends = fspd_xp.extreme_eigenvalues(on(scattered(700)))
    assert ends.solver == "lobpcg" and ends.iterations > 20


@pytest.mark.parametrize("isolated", [np.ones(5000), np.linspace(0.02, 50, 5000)])
def test_a_small_block_among_thousands_of_isolated_variables(on_sparse, isolated):
    block = np.array([[1, 0.9, 0], [0.9, 1, 0.9], [0, 0.9, 1]])
    a = scipy.sparse.block_diag([scipy.sparse.diags_array(isolated), block], format="csr")
    order = np.random.default_rng(0).permutation(5003)
    result = fspd_xp.repair(on_sparse(a[order][:, order]), eps=0.01, verify=False)
    assert result.min_eigenvalue == pytest.approx(1 - 0.9 * np.sqrt(2), abs=1e-9)
    assert fspd_xp.extreme_eigenvalues(result).smallest == pytest.approx(0.01, rel=1e-5)


@pytest.mark.parametrize(("name", "solver"), [("cluster", "eigvalsh"), ("no gap", "bisection")])
def test_a_stalled_iteration_hands_over_to_a_direct_method(name, solver):
    a = HARD[name](700)
    ends = fspd_xp.extreme_eigenvalues(a, max_iter=3)
    assert ends.solver == solver
    assert ends.smallest == pytest.approx(scipy.linalg.eigvalsh(a)[0], abs=1e-9)


def test_a_stall_without_a_fallback_is_loud_and_safe(monkeypatch):
    for name in ("QUICK_OPERATIONS", "_SPARSE_ITERATIONS", "_LANCZOS_STEPS"):
        monkeypatch.setattr(spectrum if name[0] == "_" else _limits, name, 3)
    a = scattered(700)
    with pytest.raises(ConvergenceError, match="Raise max_iter"):
        fspd_xp.extreme_eigenvalues(a)
    with pytest.warns(FSPDWarning, match="did not converge"):
        assert_promises(fspd_xp.repair(a, verify=False), a)


@pytest.mark.slow
@pytest.mark.parametrize("sink", [0.0, 0.005])
def test_a_cluster_at_the_floor_is_never_made_dense(monkeypatch, sink):
    a = fspd_xp.nearest(linked_band(1500, 20), eps=0.01).matrix
    a = a - sink * scipy.sparse.eye_array(1500)
    smallest = np.linalg.eigvalsh(a.toarray())[0]
    monkeypatch.setattr(_limits, "QUICK_OPERATIONS", 0)  # as at a size where that takes minutes
    monkeypatch.setattr(CsrMatrix, "dense", lambda _: pytest.fail("a dense copy"))
    result = fspd_xp.repair(a, eps=0.01)
    monkeypatch.undo()
    assert result.min_eigenvalue == pytest.approx(smallest, abs=2e-4)
    assert result.change.correlations_kept > 0.99 and (result.mu is None) == (smallest > 0.01)
    assert_promises(result, a)


def test_a_cpu_tries_lanczos_first_on_a_large_matrix_and_a_gpu_does_not(on_sparse, monkeypatch):
    monkeypatch.setattr(_limits, "LANCZOS_FROM", 0)
    a = reference.indefinite(700, density=0.01)
    ends = fspd_xp.extreme_eigenvalues(on_sparse(scipy.sparse.csr_array(a)))
    assert ends.solver == {"numpy": "lanczos", "cupy": "lobpcg"}[on_sparse.name]
    assert (ends.smallest, ends.largest) == pytest.approx(np.linalg.eigvalsh(a)[[0, -1]], abs=1e-9)


@pytest.mark.parametrize("p", [2, 3, 5, 90])
@pytest.mark.parametrize("solver", ["lobpcg", "lanczos"])
@pytest.mark.parametrize("name", ["negative definite", "rank one", "repeated blocks", "tiny"])
def test_a_named_solver_runs_at_any_size(on, solver, name, p):
    a = HARD[name](p)
    values = np.linalg.eigvalsh(a)
    ends = fspd_xp.extreme_eigenvalues(on(a), solver=solver)
    assert ends.solver == solver
    tolerance = 1e-9 * np.abs(values).max()
    assert (ends.smallest, ends.largest) == pytest.approx(values[[0, -1]], rel=0, abs=tolerance)


def test_an_unknown_solver_is_refused():
    with pytest.raises(ValueError, match='solver must be "auto", "lobpcg" or "lanczos"'):
        fspd_xp.extreme_eigenvalues(np.eye(2), solver="arpack")


@pytest.mark.parametrize(("solver", "name"), [("lobpcg", "LOBPCG"), ("lanczos", "Lanczos")])
def test_the_message_names_the_solver_that_ran(on, monkeypatch, solver, name):
    monkeypatch.setattr(_limits, "FALLBACK_OPERATIONS", 0)
    with pytest.raises(ConvergenceError, match=f"^{name} did not converge"):
        fspd_xp.extreme_eigenvalues(on(HARD["no gap"](700)), solver=solver, max_iter=3)


@pytest.mark.parametrize("heavy_from", [0, np.inf], ids=["two launches", "one launch"])
def test_the_kernels_residual_is_a_true_bound_beside_a_long_row(on_cupy, monkeypatch, heavy_from):
    monkeypatch.setattr("fspd_xp._backend.kernels.cuda_launch._HEAVY_FROM", heavy_from)
    a = scattered(1100)
    a[0, 1:] = a[1:, 0] = 0.05
    values = np.linalg.eigvalsh(a)
    for tol in (1e-3, 1e-13):
        ends = fspd_xp.extreme_eigenvalues(on_cupy(scipy.sparse.csr_array(a)), tol=tol)
        assert ends.solver == "lobpcg"
        assert -1e-12 <= ends.smallest - values[0] <= ends.smallest_residual + 1e-12
        assert -1e-12 <= values[-1] - ends.largest <= ends.largest_residual + 1e-12


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_a_small_eigenvalue_beside_huge_variances():
    scale = np.where(np.arange(20) % 6 == 1, 1e8, 1)
    truth = simulate.covariance("m1", 20)
    wanted = 1 / np.linalg.eigvalsh(np.linalg.inv(truth) / np.outer(scale, scale))[-1]
    found = fspd_xp.repair(truth * np.outer(scale, scale), eps=1e-3).min_eigenvalue
    assert found == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize("diagonal", [[1.0], [1.0, 4.0], [0.0]])
def test_lanczos_stops_at_an_invariant_subspace(diagonal):
    values = np.resize(diagonal, 256)
    matrix = DenseMatrix(HOST, np.diag(values))
    for seed in range(40):
        with contextlib.closing(lanczos.converging_for(matrix, seed=seed)) as run:
            ends = next(run)
        assert (ends.smallest, ends.largest) == pytest.approx((values.min(), values.max()))
    nodes, weights = lanczos.quadrature(HOST, lambda v: values[:, None] * v, np.ones((256, 2)), 9)
    assert np.sum(weights * nodes**3, axis=1) == pytest.approx(np.mean(values**3))
    assert nodes.min() == pytest.approx(values.min())
