"""Matrix Market: SciPy's values for what SciPy writes, and an error for any damage."""

import io

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from fspd_xp.cli._files import FileError
from tests.support import assert_close

A = np.random.default_rng(0).normal(size=(5, 5)) * (np.arange(25).reshape(5, 5) % 3 > 0)
HEAD = "%%MatrixMarket matrix coordinate real symmetric\n"


@pytest.mark.parametrize("a", [A, A[:3], A + A.T, A - A.T, (9 * A).astype(int)])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.coo_array])
def test_what_scipy_writes(read, a, form):
    scipy.io.mmwrite(stream := io.BytesIO(), form(a), comment="one\ntwo")
    text = stream.getvalue().decode()
    for content in (
        text,
        text.replace("\n", " \r\n\r\n").rstrip("\r\n"),
        text.upper().encode("utf-16"),
    ):
        values = read(content)[0].values
        assert scipy.sparse.issparse(values) == (form is not np.asarray)
        assert_close(values, a, 0)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (HEAD + "2 2 1\n1 1 1.5x\n", "Line 3 holds '1.5x'"),
        (HEAD + "2 2 1\n1 1 0x10\n", "not a number"),
        (HEAD + "2 2 1\n1 1 1_0\n", "not a number"),
        (HEAD + "2 2 2\n1 1 1\n2 2\n", "Line 4 has 2 numbers"),
        (HEAD + "2 2 1\n1 1 1 0\n", "Line 3 has 4 numbers"),
        (HEAD + "2 2 2\n1 1 1\n", "declares 2 entries and holds 1"),
        (HEAD + "2 2 1\n1 1 1\n2 2 1\n", "declares 1 entries and holds 2"),
        (HEAD + "2 2 1\n0 0 1\n", "count from 1"),
        (HEAD + "2 2 1\n1.5 1 1\n", "count from 1"),
        (HEAD + "2 2 2\n2 1 1\n1 2 1\n", "both triangles"),
        (HEAD + "2 3 0\n", "2 x 3"),
        (HEAD + "2 -2 0\n", "whole numbers"),
        (HEAD.replace("real", "complex") + "1 1 1\n1 1 1 0\n", "complex"),
        (HEAD.replace("real", "pattern") + "1 1 1\n1 1\n", "pattern"),
        ("%%MatrixMarket vector\n", "banner"),
    ],
)
def test_damage(read, content, cause):
    with pytest.raises(FileError, match=cause):
        read(content)
