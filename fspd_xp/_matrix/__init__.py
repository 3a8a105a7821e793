"""Dense, CSR, band and low-rank symmetric matrices, behind one interface."""

from fspd_xp._matrix.csr import CsrMatrix
from fspd_xp._matrix.dense import DenseMatrix
from fspd_xp._matrix.structured import FactorMatrix, Structured, for_products, wrap
from fspd_xp._matrix.symmetric import Factor, Symmetric

__all__ = [
    "CsrMatrix",
    "DenseMatrix",
    "Factor",
    "FactorMatrix",
    "Structured",
    "Symmetric",
    "for_products",
    "wrap",
]
