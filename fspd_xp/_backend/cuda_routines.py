"""Each NVIDIA routine that the CuPy path relies on, as a small trial against NumPy and SciPy."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fspd_xp._backend.array import Array, SparseArray
from fspd_xp._backend.base import Backend
from fspd_xp._backend.choose import to_host
from fspd_xp._backend.cuda import CudaBackend
from fspd_xp._backend.host import HOST

_SIZE = 48
#: A trial gets the backend, a positive-definite matrix, and a sparse one with entries of each sign.
_Trial = Callable[[Backend, Array, SparseArray], Any]


def _stack(backend: Backend, matrix: Array) -> Array:
    return backend.xp.stack([matrix[:8, :8], matrix[8:16, 8:16]])


def _rebuilt(backend: Backend, matrices: Array) -> Array:
    values, vectors = backend.eigh(matrices)
    return backend.cross(vectors * values[..., None, :] ** 2, vectors)


def _whitened(backend: Backend, matrix: Array, _: SparseArray) -> Array | None:
    found = backend.whiten(_stack(backend, matrix), _stack(backend, matrix + 1))
    return None if found is None else found[1]


ROUTINES: dict[str, _Trial] = {
    "cuBLAS gemm": lambda _, a, s: a[:5, :] @ a,
    "cuBLAS gemm, batched": lambda b, a, s: b.cross(_stack(b, a), _stack(b, a + 1)),
    "cuBLAS trsm": lambda b, a, s: b.cholesky_solve(b.xp.tril(a), a[:, :3] + 1),
    "cuSOLVER potrf": lambda b, a, s: b.cholesky(a),
    "cuSOLVER potrfBatched, cuBLAS getrsBatched": _whitened,
    "cuSOLVER geqrf, orgqr": lambda b, a, s: b.xp.abs(b.xp.linalg.qr(a[:, :9])[0]),
    "cuSOLVER syevd": lambda b, a, s: _rebuilt(b, a),
    "cuSOLVER syevjBatched": lambda b, a, s: _rebuilt(b, _stack(b, a)),
    "cuSOLVER gesvd": lambda b, a, s: b.xp.linalg.svd(a[:, :9], full_matrices=False)[1],
    "cuSOLVER getrf, getrs": lambda b, a, s: b.xp.linalg.inv(a),
    "cuSPARSE SpMV": lambda _, a, s: s @ a[0, :],
    "cuSPARSE SpMM": lambda _, a, s: s @ a[:, :5],
    "cuSPARSE csrgeam2": lambda b, a, s: s + b.transposed(s),
    "cuSPARSE csr2csc": lambda _, a, s: s.T.tocsr(),
    "cuSPARSE csr2coo": lambda b, a, s: b.transposed(s),
    "cuSPARSE sparseToDense": lambda _, a, s: s.toarray(),
    "Thrust sort, argsort": lambda b, a, s: b.xp.sort(a[0, :]) + b.xp.argsort(a[1, :]),
}


def trials(
    backend: CudaBackend,
) -> Iterator[tuple[str, Callable[[], tuple[np.ndarray, np.ndarray]]]]:
    """Each routine's name, and a function that gives its answer and the host's, both dense."""
    rng = np.random.default_rng(0)
    noise = rng.standard_normal((_SIZE, 2 * _SIZE))
    definite = noise @ noise.T / _SIZE
    sparse = HOST.sparse.csr_array(np.where(rng.random(definite.shape) < 0.2, noise[:, :_SIZE], 0))

    def both(trial: _Trial) -> tuple[np.ndarray, np.ndarray]:
        with backend.scope():
            there = to_host(trial(backend, backend.upload(definite), backend.upload(sparse)))
        answers = there, trial(HOST, HOST.asarray(definite), sparse)
        first, second = (a.toarray() if hasattr(a, "toarray") else a for a in answers)
        return first, second

    for name, trial in ROUTINES.items():
        yield name, functools.partial(both, trial)
