"""The only layer that knows which array library runs, and how matrices are stored."""

from fspd_xp._backend.base import Array, Backend, Bins, FoldData, FoldTile
from fspd_xp._backend.choose import backend_of, choose_backend, is_sparse, wrap
from fspd_xp._backend.csr import CsrMatrix
from fspd_xp._backend.dense import DenseMatrix
from fspd_xp._backend.host import HOST
from fspd_xp._backend.runner import Runner
from fspd_xp._backend.symmetric import Factor, Symmetric

__all__ = [
    "HOST",
    "Array",
    "Backend",
    "Bins",
    "CsrMatrix",
    "DenseMatrix",
    "Factor",
    "FoldData",
    "FoldTile",
    "Runner",
    "Symmetric",
    "backend_of",
    "choose_backend",
    "is_sparse",
    "wrap",
]
