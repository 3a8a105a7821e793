"""The paper's two covariance models, and data drawn from them in O(np) time and memory.

M₁ has the entries (1 − abs(i − j)/10)₊. M₂ has 20 blocks of p/20 variables, each extended by the
next variable, with 0.4 inside a block and 1 on the diagonal.
"""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np

from fspd_xp._backend import HOST, slices
from fspd_xp._checks import check_choice, check_count, check_flag
from fspd_xp._matrix import CsrMatrix

__all__ = ["covariance", "sample"]

_M1_WIDTH = 10
_M2_BLOCKS = 20
_M2_COVARIANCE = 0.4
_T_DEGREES = 5


def _check_model(model: Any, p: Any) -> str:
    check_count("p", p, 1)
    return str(
        check_choice("model", model.lower() if isinstance(model, str) else model, ("m1", "m2"))
    )


def _m2_blocks(p: int) -> list[slice]:
    """The blocks, as even in size as p allows. Each overlaps the next by one variable."""
    bounds = np.unique(np.arange(_M2_BLOCKS + 1) * p // _M2_BLOCKS).tolist()
    return [slice(start, min(stop + 1, p)) for start, stop in itertools.pairwise(bounds)]


def covariance(model: str, p: int, *, sparse: bool = False) -> Any:
    """Build a model's true covariance matrix.

    Parameters
    ----------
    model : {"m1", "m2"}
    p : int
        The number of variables.
    sparse : bool
        Return a SciPy CSR array.

    Returns
    -------
    array of shape (p, p)

    Examples
    --------
    >>> from fspd_xp import simulate
    >>> simulate.covariance("m1", 4)[0]
    array([1. , 0.9, 0.8, 0.7])
    """
    if _check_model(model, p) == "m1":
        distance, rows = np.divmod(np.arange(p, _M1_WIDTH * p), p)
        inside = rows + distance < p
        rows, columns, values = (
            rows[inside],
            (rows + distance)[inside],
            1 - distance[inside] / _M1_WIDTH,
        )
    else:
        HOST.memory.require(48 * p * p / _M2_BLOCKS, f"M2 with p = {p:,}", "Use a smaller p.")
        pairs = [np.add(np.triu_indices(b.stop - b.start, 1), b.start) for b in _m2_blocks(p)]
        rows, columns = np.concatenate(pairs, axis=1)
        values = np.full(rows.size, _M2_COVARIANCE)
    matrix = CsrMatrix.from_upper(
        HOST, rows, columns, HOST.asarray(values), HOST.asarray(np.ones(p))
    )
    return matrix.csr() if check_flag("sparse", sparse) else matrix.dense()


def sample(
    model: str = "m1", n: int = 100, p: int = 400, *, distribution: str = "normal", seed: int = 0
) -> np.ndarray:
    """Draw observations with mean zero and a model's covariance.

    Parameters
    ----------
    model : {"m1", "m2"}
    n, p : int
        The numbers of rows and of variables.
    distribution : {"normal", "t"}
        "t" has 5 degrees of freedom, and is scaled so that its covariance is the model's.
    seed : int

    Returns
    -------
    ndarray of shape (n, p)

    Examples
    --------
    >>> from fspd_xp import simulate
    >>> simulate.sample("m2", n=50, p=10_000, distribution="t").shape
    (50, 10000)
    """
    model = _check_model(model, p)
    check_choice("distribution", distribution, ("normal", "t"))
    HOST.memory.require(8 * check_count("n", n, 1) * p, f"A {n:,} × {p:,} sample", "Draw less.")
    rng = np.random.default_rng(check_count("seed", seed))
    x = np.empty((n, p))
    if model == "m1":  # moving sums of white noise: windows d apart share 10 − d terms
        for rows in slices(HOST, n, p):
            sums = np.cumsum(rng.standard_normal((rows.stop - rows.start, p + _M1_WIDTH)), axis=1)
            x[rows] = (sums[:, _M1_WIDTH:] - sums[:, :-_M1_WIDTH]) / math.sqrt(_M1_WIDTH)
    else:  # a factor for each block, and noise that fills the variance up to 1
        blocks = _m2_blocks(p)
        own_variance = np.ones(p)
        for block in blocks:
            own_variance[block] -= _M2_COVARIANCE
        rng.standard_normal(out=x)
        x *= np.sqrt(own_variance)
        for block in blocks:
            x[:, block] += math.sqrt(_M2_COVARIANCE) * rng.standard_normal((n, 1))
    if distribution == "t":
        x *= np.sqrt((_T_DEGREES - 2) / rng.chisquare(_T_DEGREES, (n, 1)))
    return x
