"""PyTorch and JAX: the answer of NumPy, in the library that asked."""

import pickle

import numpy as np
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import baselines, precision, simulate
from fspd_xp.applications import min_variance_portfolio
from fspd_xp.sklearn import FSPDCovariance
from tests import reference
from tests.support import assert_close

pytestmark = [pytest.mark.neighbours, pytest.mark.filterwarnings("ignore:The repair deserves")]

X, A = simulate.sample("m1", 40, 30), reference.indefinite(12)


@pytest.fixture
def torch():
    import torch

    return torch


@pytest.fixture
def jax():
    import jax

    return jax


@pytest.mark.parametrize("method", ["soft", "adaptive", "taper", "poet", "eigen", "auto"])
def test_a_tensor_that_requires_grad(torch, method):
    x, weights = torch.tensor(X, requires_grad=True), torch.linspace(1, 2, 40, requires_grad=True)
    result = fspd_xp.fspd(x * 1, method, weights=weights)
    assert isinstance(result.matrix, torch.Tensor) and not result.matrix.requires_grad
    wanted = fspd_xp.fspd(X, method, weights=weights.detach().numpy())
    assert_close(result.matrix, wanted.matrix, 1e-7)
    assert_close((result @ result.solve(x[0])).detach(), X[0])
    assert x.requires_grad and np.array_equal(x.detach(), X)


@pytest.mark.parametrize("name", ["bfloat16", "float16", "float32", "int32"])
def test_narrow_types(torch, jax, name):
    tensor = (4 * torch.tensor(X)).to(getattr(torch, name))
    exact = tensor.float().numpy()
    array = jax.numpy.asarray(exact).astype(name)
    for x, kind in ((tensor, torch.Tensor), (array, jax.Array)):
        result = fspd_xp.fspd(x)
        matrix = np.asarray(result)
        assert isinstance(result.matrix, kind) and result.matrix.device == x.device
        assert matrix.dtype == (np.float64 if x is tensor and name == "int32" else np.float32)
        assert_close(matrix, fspd_xp.fspd(exact).matrix, 1e-4)
        assert np.linalg.eigvalsh(matrix.astype(float))[0] >= result.eps * (1 - 1e-6)


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", ["sparse_coo", "sparse_csr", "sparse_csc"])
@pytest.mark.parametrize("function", [fspd_xp.repair, fspd_xp.nearest])
def test_a_sparse_tensor_stays_one(torch, layout, function):
    given = torch.tensor(A).to_sparse(layout=getattr(torch, layout)).requires_grad_()
    result, wanted = function(given), function(A)
    assert result.matrix.layout == given.layout and "sparse" in repr(result)
    assert_close(result.matrix.to_dense(), wanted.matrix, 1e-6)
    assert_close(result.solve(torch.ones(12)), wanted.solve(np.ones(12)), 1e-4)
    assert result.logdet() == pytest.approx(wanted.logdet(), rel=1e-4)
    assert function(result).matrix.layout == given.layout


@pytest.mark.parametrize("sparse_in", [False, True])
@pytest.mark.parametrize("sparse", [False, True])
def test_sparse_data_and_sparse_results(torch, sparse_in, sparse):
    x = torch.tensor(X).to_sparse() if sparse_in else torch.tensor(X)
    result = fspd_xp.fspd(x, sparse=sparse)
    assert (result.matrix.layout != torch.strided) == sparse
    assert_close(result.matrix.to_dense(), fspd_xp.fspd(X).matrix)
    assert len(fspd_xp.plot.summary(result).axes) >= 3


CALLS = {
    "regularize": lambda x, a: fspd_xp.regularize(x=x, method="band"),
    "auto": lambda x, a: fspd_xp.fspd(x, "auto", backend="auto"),
    "nearest": lambda x, a: fspd_xp.nearest(a, fixed=a > 9, weights=a[0] * 0 + 1),
    "stack": lambda x, a: fspd_xp.nearest_stack([a, 2 * a]),
    "baseline": lambda x, a: baselines.ledoit_wolf(x),
    "precision": lambda x, a: precision.concord(x, 0.3),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_way_in(torch, jax, monkeypatch, name):
    monkeypatch.setattr("fspd_xp._backend.cuda.gpu_works", lambda: False)
    x, a = X.astype(np.float32), A.astype(np.float32)
    wanted = CALLS[name](x, a).matrix
    for put, kind in ((jax.numpy.asarray, jax.Array), (torch.tensor, torch.Tensor)):
        result = pickle.loads(pickle.dumps(CALLS[name](put(x), put(a))))
        assert isinstance(result.matrix, kind)
        assert_close(np.asarray(result), wanted, 1e-4)


def test_a_jax_result_works(jax):
    x, b = jax.numpy.asarray(X), jax.numpy.ones(30)
    result, wanted = fspd_xp.fspd(x), fspd_xp.fspd(X.astype(np.float32))
    for found in (result @ b, result.solve(b)):
        assert isinstance(found, jax.Array)
    assert_close(result.solve(b), wanted.solve(np.ones(30)), 1e-4)
    assert result.logdet() == wanted.logdet() and repr(result) == repr(wanted)
    assert_close(min_variance_portfolio(result), min_variance_portfolio(wanted))
    assert_close(FSPDCovariance().fit(x).covariance_, wanted.matrix)
    assert fspd_xp.extreme_eigenvalues(result) == fspd_xp.extreme_eigenvalues(wanted)
    assert scipy.sparse.issparse(fspd_xp.fspd(x, sparse=True).matrix)
    assert isinstance(fspd_xp.fspd(x, backend="numpy").matrix, np.ndarray)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: fspd_xp.fspd(x).matrix)(x)


def test_jax_in_64_bits(jax):
    with jax.enable_x64():
        matrix = fspd_xp.fspd(jax.numpy.asarray(X)).matrix
        assert isinstance(matrix, jax.Array) and np.array_equal(matrix, fspd_xp.fspd(X).matrix)


def test_by_way_of_cupy(torch, jax, on_cupy):
    for x in (torch.tensor(X, requires_grad=True).bfloat16(), jax.numpy.asarray(X)):
        result = fspd_xp.fspd(x, backend="cupy")
        assert type(result.matrix).__name__ == "ndarray" and hasattr(result.matrix, "get")
        assert_close(result.matrix, np.asarray(fspd_xp.fspd(x)), 1e-4)


@pytest.mark.parametrize("name", ["solve", "whiten", "colorize", "mahalanobis", "logpdf"])
@pytest.mark.parametrize("form", ["tensor", "array", "loadings"])
def test_a_gaussians_gradients_match_finite_differences(torch, name, form):
    x = X[:, :6] + 1
    result = fspd_xp.fspd(
        torch.tensor(x) if form == "tensor" else x, fspd_xp.POET(1), sparse=form == "loadings"
    )
    operation = getattr(fspd_xp.Gaussian(result), name)
    v = torch.tensor(x[:6], requires_grad=True)
    assert_close(operation(v).detach(), np.asarray(operation(x[:6])))
    assert torch.autograd.gradcheck(operation, v) and torch.autograd.gradgradcheck(operation, v)
    assert torch.autograd.gradcheck(operation, v[0].detach().requires_grad_())
    if name in ("mahalanobis", "logpdf"):
        holes = torch.tensor(np.where(np.eye(6), np.nan, 0.0))
        assert torch.autograd.gradcheck(lambda v: operation(v + holes), v)
        assert torch.autograd.gradgradcheck(lambda v: operation(v + holes), v)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("method", ["soft", "poet"])
def test_a_results_products_and_solves_give_the_whole_gradient(torch, method, sparse):
    result = fspd_xp.fspd(torch.tensor(X), method, sparse=sparse)
    dense = np.asarray(result)
    for form, wanted in (
        (lambda v: v @ result.solve(v), np.linalg.solve(dense, X[0])),
        (lambda v: v @ (result @ v), dense @ X[0]),
        (lambda v: (v @ result) @ v, dense @ X[0]),
    ):
        v = torch.tensor(X[0], requires_grad=True)
        form(v).backward()
        assert_close(v.grad, 2 * wanted)


def test_a_gaussian_answers_in_the_library_of_its_covariance(torch):
    import jax.numpy as jnp

    for convert in (torch.tensor, jnp.asarray):
        given = convert(X.astype(np.float32))
        result = fspd_xp.fspd(given)
        gaussian = pickle.loads(pickle.dumps(fspd_xp.Gaussian(result)))
        answers = (gaussian.sample(2), gaussian.logpdf(given), gaussian.predict(given))
        for answer in (*answers, gaussian.mean, result.location, result.correlation().matrix):
            assert type(answer) is type(given) and answer.dtype == given.dtype
