"""Data frames, labels and other containers."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse

import fspd_xp
from fspd_xp import FSPDWarning, simulate
from tests import reference
from tests.support import assert_close

X, NAMES = simulate.sample("m1", 30, 6), list("abcdef")
FRAME, EXPECTED = pd.DataFrame(X, columns=NAMES), fspd_xp.fspd(X).matrix
libraries = pytest.mark.parametrize(
    "convert", [lambda f: f, pl.from_pandas], ids=["pandas", "polars"]
)


@libraries
def test_labels_come_back_in_the_same_library(convert):
    frame = convert(FRAME)
    result = fspd_xp.fspd(frame)
    back = result.to_frame()
    assert (
        result.labels == tuple(NAMES) and type(back) is type(frame) and list(back.columns) == NAMES
    )
    assert_close(back.to_numpy(), EXPECTED)
    assert fspd_xp.repair(back).labels == fspd_xp.repair(result).labels == tuple(NAMES)


def test_labels_survive_a_gpu(on_cupy):
    assert list(fspd_xp.fspd(FRAME, backend="cupy").to_frame().index) == NAMES


@libraries
def test_float32_frames_stay_float32(convert):
    assert fspd_xp.fspd(convert(FRAME.astype("float32"))).matrix.dtype == np.float32


@libraries
def test_nullable_dtypes(convert):
    frame = FRAME.assign(a=(10 * FRAME.a).round(), b=FRAME.b > 0).convert_dtypes()
    frame.iloc[[3, 4], :3] = pd.NA
    result = fspd_xp.regularize(convert(frame), "sample", missing="pairwise")
    assert_close(result.matrix, frame.astype(float).cov().to_numpy())


@libraries
@pytest.mark.parametrize("column", ["x", pd.Timestamp("2020-01-01"), pd.Categorical(["u"] * 30)])
def test_a_text_or_date_column_is_named(convert, column):
    with pytest.raises(TypeError, match="not numeric in column 'when'"):
        fspd_xp.fspd(convert(FRAME.assign(when=column)))


@libraries
def test_messages_name_columns_by_label(convert):
    with pytest.raises(ValueError, match="row 4, column 'c'"):
        fspd_xp.fspd(convert(FRAME.assign(c=FRAME.c.mask(FRAME.index == 4))))
    with pytest.warns(FSPDWarning, match="column 'e'"):
        fspd_xp.fspd(convert(FRAME.assign(e=1.5)))


def test_repeated_and_tuple_labels():
    for columns in (pd.Index(list("aabbcc")), pd.MultiIndex.from_product([["u", "v"], [1, 2, 3]])):
        result = fspd_xp.fspd(FRAME.set_axis(columns, axis=1))
        assert list(result.to_frame().columns) == list(columns)
        assert_close(result.matrix, EXPECTED)


def test_a_matrix_with_rows_in_another_order_is_aligned():
    matrix = pd.DataFrame(reference.indefinite(6, density=1), NAMES, NAMES)
    for function in (fspd_xp.repair, fspd_xp.fspd, fspd_xp.nearest):
        shuffled = function(matrix.loc[list("cafebd")]).to_frame()
        pd.testing.assert_frame_equal(shuffled, function(matrix).to_frame())
    with pytest.raises(ValueError, match="cannot be matched: 'a'"):
        fspd_xp.repair(matrix.rename(index={"a": "z"}))


def test_a_series_is_aligned_by_its_labels():
    result, b = fspd_xp.fspd(FRAME), pd.Series(np.arange(6.0), NAMES)
    assert_close(result.solve(b[::-1]), np.linalg.solve(EXPECTED, b))
    with pytest.raises(ValueError, match="does not match"):
        result @ b.rename({"a": "z"})


def test_masked_cells_and_none_are_gaps():
    mask = np.eye(30, 6, dtype=bool)
    for x in (np.ma.array(np.where(mask, 1e9, X), mask=mask), np.where(mask, None, X).tolist()):
        assert_close(fspd_xp.regularize(x, "sample", missing="drop").matrix, np.cov(X[6:].T))
        with pytest.raises(ValueError, match="row 0, column 0"):
            fspd_xp.fspd(x)


def test_sparse_data(on_sparse):
    x = np.where(X > 0, X, 0)
    assert_close(fspd_xp.fspd(on_sparse(scipy.sparse.csr_array(x))).matrix, fspd_xp.fspd(x).matrix)


NARROW = simulate.sample("m1", 50, 6)


@pytest.mark.filterwarnings("ignore:The repair deserves")
def test_the_index_that_arrow_keeps_for_pandas_is_no_column():
    import pyarrow as pa

    frame = pd.DataFrame(NARROW, 7 * np.random.default_rng(0).permutation(50), list("uvwxyz"))
    assert_close(fspd_xp.fspd(pa.table(frame)).matrix, fspd_xp.fspd(NARROW).matrix)


@pytest.mark.parametrize(
    ("rows", "columns"),
    [
        (["S&P 500", "10y", "oil"], ["S.P.500", "X10y", "oil"]),
        ([7, 11, 12], ["7", "11", "12"]),
        (["a", "a", "b"], ["a", "a.1", "b"]),
    ],
)
def test_labels_that_were_mangled_on_one_side(rows, columns):
    a = np.cov(NARROW[:, :3].T)
    with pytest.warns(FSPDWarning, match="matched by position"):
        assert np.array_equal(fspd_xp.repair(pd.DataFrame(a, rows, columns)).matrix, a)
    with pytest.raises(ValueError, match="cannot be matched"):
        fspd_xp.repair(pd.DataFrame(a, ["x", "y", "z"], columns))
