"""Matrices as other programs print them."""

import numpy as np
import pandas as pd
import pytest

from fspd_xp.cli._files import FileError

R, ABC = np.array([[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]]), ("a", "b", "c")
FRAME = pd.DataFrame(R, list(ABC), list(ABC))
WHOLE = {
    "R": "> cor(x)\n    a    b    c\na 1.0  0.5  0.2\nb 0.5  1.0 -0.3\nc 0.2 -0.3  1.0\n",
    "R, wrapped": "  a   b\na 1.0 0.5\nb 0.5 1.0\nc 0.2 -0.3\n  c\na 0.2\nb -0.3\nc 1.0\n",
    "knitr": "".join(f"## {line}\n" for line in FRAME.to_string().splitlines()),
    "pandas, wrapped": FRAME.to_string(line_width=14),
    "Markdown": "| | a | b | c |\n|:--|---:|---:|---:|\n|a|1|.5|.2|\n|b|.5|1|-.3|\n|c|.2|-.3|1|\n",
    "stars": "\ta\tb\tc\na\t1\t,5**\t,2\nb\t,5**\t1\t-,3*\nc\t,2\t-,3*\t1\n* p < ,05\n",
    "SPSS, Spearman": ",,,a,b,c\nSpearman's rho"
    + "".join(
        f",{name},Correlation Coefficient,{a},{b}**,{c}\n,,Sig. (2-tailed),.,.1,.2\n,,N,9,9,9\n"
        for name, (a, b, c) in zip(ABC, R, strict=True)
    ),
    "SAS": "_TYPE_,_NAME_,a,b,c\nMEAN,,1,2,3\nSTD,,1,1,1\nN,,9,9,9\n"
    + "".join(f"CORR,{line}\n" for line in FRAME.to_csv(header=False).split()),
}
UNLABELLED = {
    "R": "     [,1] [,2] [,3]\n[1,]  1.0  0.5  0.2\n[2,]  0.5  1.0 -0.3\n[3,]  0.2 -0.3  1.0\n",
    "R, wrapped": "[,1] [,2]\n[1,] 1 .5\n[2,] .5 1\n[3,] .2 -.3\n[,3]\n[1,] .2\n[2,] -.3\n[3,] 1\n",
    "Octave": "A =\n\n   1.0000   0.5000   0.2000\n   0.5   1  -0.3\n   0.2  -0.3   1\n\n",
}
RULER = "---+------\n"
TRIANGLES = {
    "ragged": ("lower", "1\n.5 1\n.2 -.3 1\n"),
    "ragged, labelled": ("lower", "a b c\na 1\nb .5 1\nc .2 -.3 1\n"),
    "ragged commas": ("upper", ",a,b,c\na,1,.5,.2\nb,1,-.3\nc,1\n"),
    "padded at the right": ("upper", "1,.5,.2\n1,-.3,\n1,,\n"),
    "padded at the left": ("upper", ",a,b,c\na,1,.5,.2\nb,,1,-.3\nc,,,1\n"),
    "pwcorr": (
        "lower",
        f"   | a b c\n{RULER} a | 1.0\n   |\n b | 0.5* 1.0\n   | 0.01\n"
        " c | 0.2 -0.3 1.0\n   | 0.3 0.2\n",
    ),
    "Stata, wrapped": (
        "lower",
        f". corr a b\n(obs=9)\n   | a b\n{RULER} a | 1\n b | .5 1\n c | .2 -.3\n\n"
        f"   | c\n{RULER} c | 1\n",
    ),
}


@pytest.mark.parametrize("name", WHOLE)
def test_whole_matrices(read, name):
    table, _ = read(WHOLE[name], matrix=True)
    assert np.array_equal(table.values, R) and table.labels == ABC


@pytest.mark.parametrize("name", UNLABELLED)
def test_matrices_without_labels(read, name):
    table, _ = read(UNLABELLED[name], matrix=True)
    assert np.array_equal(table.values, R) and table.labels is None


@pytest.mark.parametrize("name", TRIANGLES)
def test_the_filled_triangle_is_named_and_read(read, name):
    side, content = TRIANGLES[name]
    for wrong in (None, "upper" if side == "lower" else "lower"):
        with pytest.raises(FileError, match=f"its {side} triangle is filled.*--symmetrize {side}"):
            read(content, matrix=True, symmetrize=wrong)
    values, take = (
        read(content, matrix=True, symmetrize=side)[0].values,
        getattr(np, "tri" + side[0]),
    )
    assert np.array_equal(take(values), take(R))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("A =\n\n   1.0e+03 *\n\n  1.0  0.5\n  0.5  2.0\n", "scale factor"),
        (" Columns 1 through 2:\n 1 .5\n .5 1\n .2 .3\n Column 3:\n .2\n .3\n 1\n", "in parts"),
        (str(R), "savetxt"),
        (pd.DataFrame(np.eye(9)).to_string(max_cols=4), "left columns out"),
        ('2 x 2 sparse Matrix of class "dsCMatrix"\n[1,] 1 .\n[2,] . 1\n', "writeMM"),
        ("# name: A\n# type: sparse matrix\n# nnz: 3\n1 1 1\n2 2 1\n3 3 1\n", "sparse matrix"),
        (",a,b,c\na,—,,\nb,.5,—,\nc,.2,.3,—\n", "lower triangle"),
        (",a,b,c\na,—,.5,.2\nb,.5,—,.3\nc,.2,.3,—\n", "all the diagonal"),
        (",a,b,c\na,1,.2,\nb,.2,1,\nc,,,\n", r"\('c'\) is empty.*--drop 4"),
        (",a,b\nb,.5,.1\nc,.2,.3\n", "without its diagonal"),
        (",M,SD,a,b\na,30,5,1,\nb,40,6,.5,1\n", "--drop 2 --drop 3"),
        (",a,b\nx,1,.2\ny,.2,1\n", "cannot be matched.*--drop 1 "),
    ],
)
def test_the_true_cause(read, content, cause):
    with pytest.raises(FileError, match=cause):
        read(content, matrix=True)
