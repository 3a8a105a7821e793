"""The commands, their flags and their output files."""

import csv
import errno
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import fspd_xp
from fspd_xp import POET, Band, Threshold, simulate
from tests import reference
from tests.support import assert_close, run

X, A = simulate.sample("m1", 30, 20), reference.indefinite(12)
NAMES = [f"v{i}" for i in range(20)]
pytestmark = pytest.mark.filterwarnings("ignore:The repair deserves")


@pytest.fixture(autouse=True)
def inputs(cli):
    pd.DataFrame(X, columns=NAMES).to_csv("x.csv", index=False)
    np.savetxt("a.txt", A)


@pytest.mark.parametrize(
    ("flags", "method", "options"),
    [
        (
            "--method scad --adaptive --cv 3 --seed 4",
            Threshold("scad", adaptive=True),
            {"cv": 3, "seed": 4},
        ),
        ("--value 0.3 --eps 0.2 --mu 5", Threshold(value=0.3), {"eps": 0.2, "mu": 5}),
        ("--grid 0.1,0.6 --max-density 0.5", Threshold(grid=[0.1, 0.6], max_density=0.5), {}),
        ("--method band --max-width 4 --mu inf --sparse", Band(max_width=4), {"mu": "inf"}),
        ("--method poet --n-factors 2 --residual band --width 1 --sparse", POET(2, Band(1)), {}),
        (
            "--method hard --standardize --blockwise",
            "hard",
            {"standardize": True, "blockwise": True},
        ),
        ("--method hard --keep-diagonal --no-verify --n-jobs 1", "hard", {"keep_diagonal": True}),
        ("--method auto", "auto", {}),
    ],
)
def test_fit_flags(cli, flags, method, options):
    report, wanted = (
        cli(f"fit x.csv -o out.npy --json {flags}").report,
        fspd_xp.fspd(X, method, **options),
    )
    assert_close(np.load("out.npy"), wanted.matrix)
    assert report["method"]["name"] == type(wanted.method).__name__
    assert report["alpha"] == pytest.approx(wanted.alpha)


def test_fit_on_a_gpu(cli, on_cupy):
    assert cli("fit x.csv -o out.npz --backend cupy --sparse --plot out.png").status == 0
    assert_close(scipy.sparse.load_npz("out.npz"), fspd_xp.fspd(X).matrix)


READERS = {
    "out.csv": lambda name: pd.read_csv(name, index_col=0, dtype=str).map(float).to_numpy(),
    "out.tsv.gz": lambda name: np.loadtxt(name, skiprows=1, usecols=range(1, 21)),
    "out.npy": np.load,
    "out.npz": scipy.sparse.load_npz,
    "out.mtx": scipy.io.mmread,
    "out.mtx.gz": scipy.io.mmread,
}


@pytest.mark.parametrize("name", READERS)
@pytest.mark.parametrize("flag", ["", "--sparse"])
def test_other_programs_and_this_one_open_the_output(cli, name, flag):
    cli("fit x.csv -o exact.npy")
    assert f"Wrote {name}" in cli(f"fit x.csv -o {name} {flag}").out
    assert_close(READERS[name](name), np.load("exact.npy"), 1e-13 if flag else 0)
    again = cli(f"repair {name} --eps 0.001 --json").report
    assert again["mu"] is None and again["labels"] == (
        None if "mtx" in name or "npy" in name else NAMES
    )


def test_poet_in_two_parts(cli):
    assert cli("fit x.csv --method poet --n-factors 2 -o r.npz --loadings l.csv").status == 0
    loadings = pd.read_csv("l.csv", index_col=0).to_numpy()
    assert_close(
        loadings @ loadings.T + scipy.sparse.load_npz("r.npz"), fspd_xp.fspd(X, POET(2)).matrix
    )


def test_repair_flags(cli):
    np.savetxt("upper.csv", np.where(np.tri(12, k=-1), np.nan, A), delimiter=",")
    cli("repair upper.csv --symmetrize upper --keep-diagonal -o out.npy")
    assert_close(np.load("out.npy"), fspd_xp.repair(A, keep_diagonal=True).matrix)
    assert cli("repair a.txt --nearest -o out.npy --json").report["iterations"] > 1
    assert_close(np.load("out.npy"), fspd_xp.nearest(A).matrix)
    assert "--max-iter" in cli("repair a.txt --nearest --max-iter 1").err


def test_a_labelled_matrix_in_another_order_is_aligned(cli):
    pd.DataFrame(A, NAMES[:12], NAMES[:12])[::-1].to_csv("a.csv")
    cli("repair a.csv -o out.npy")
    assert_close(np.load("out.npy"), fspd_xp.repair(A).matrix)


def test_numbered_rows_need_not_match_named_columns(cli):
    pd.DataFrame(A, range(1, 13), NAMES[:12]).to_csv("a.csv")
    for command in ("fit", "repair"):
        assert cli(f"{command} a.csv --json").report["labels"] == NAMES[:12]


def test_check(cli):
    outcome = cli("check a.txt --json")
    assert outcome.status == 1 and not outcome.report["positive_definite"]
    assert outcome.report["min_eigenvalue"] == pytest.approx(np.linalg.eigvalsh(A)[0])
    scale = np.logspace(-10, 10, 20)
    for matrix, status, phrase in (
        (np.cov(X.T), 0, f"{np.linalg.cond(np.cov(X.T)):.6g}"),
        (np.cov(X.T) * np.outer(scale, scale), 0, "correlation scale"),
        (np.cov(X[:10].T), 1, "singular"),
        (np.zeros((3, 3)), 1, "singular"),
    ):
        np.save("m.npy", matrix)
        outcome = cli("check m.npy")
        assert outcome.status == status and phrase in outcome.out


def test_demo(cli):
    outcome = cli("demo -p 300")
    assert outcome.status == 0 and "alone is not positive definite" in outcome.out


def test_standard_input():
    printed = run(sys.executable, "-m", "fspd_xp", "check", "-", input="2 1\n1 2\n")
    assert "smallest eigenvalue  1\n" in printed


@pytest.mark.parametrize(
    ("line", "phrase"),
    [
        ("", "COMMAND"),
        ("fit absent.csv", "absent.csv: No such file"),
        ("fit .", "directory"),
        ("fit x.csv --eps -1", "eps"),
        ("fit x.csv --cv 20", "--cv 15"),
        ("fit x.csv --width 3", "--width does not apply"),
        ("fit x.csv --method nope", "--method"),
        ("fit x.csv -o out.pkl", ".npz"),
        ("fit x.csv -o absent/out.csv", "folder"),
        ("fit x.csv --plot out.doc", ".png"),
        ("fit x.csv --encoding nope", "--encoding"),
        ("repair x.csv", "run fit"),
        ("repair a.txt --tol 1", "--nearest"),
    ],
)
def test_errors_are_one_line(cli, line, phrase):
    cli(line).assert_refused(phrase)


def test_the_input_is_never_overwritten(cli):
    before = Path("x.csv").read_bytes()
    os.symlink("x.csv", "soft.csv")
    os.link("x.csv", "hard.csv")
    for name in ("x.csv", "./x.csv", "soft.csv", "hard.csv"):
        cli(f"fit x.csv -o {name}").assert_refused("never overwritten")
    assert Path("x.csv").read_bytes() == before


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failure_leaves_earlier_outputs_whole(cli, monkeypatch, failure):
    def fail(self, stream, **_):
        stream.write(b"half")
        raise failure

    monkeypatch.setattr("matplotlib.figure.Figure.savefig", fail)
    for name in ("out.csv", "out.png"):
        Path(name).write_text("earlier")
    assert cli("fit x.csv -o out.csv --plot out.png").status in (2, 130)
    assert Path("out.csv").read_text() == Path("out.png").read_text() == "earlier"
    assert sorted(os.listdir()) == ["a.txt", "out.csv", "out.png", "x.csv"]


def test_an_output_keeps_its_permissions(cli):
    Path("out.npy").touch(0o600)
    cli("fit x.csv -o out.npy")
    assert Path("out.npy").stat().st_mode & 0o777 == 0o600 and np.load("out.npy").shape == (20, 20)


def test_labels_cannot_become_formulas_and_still_come_back(cli):
    labels = ["=1+1", "+x", "-x", "@SUM(A1)", "'=x", "a;=b", 'q,"r']
    pd.DataFrame(X[:, :7], columns=labels).to_csv("f.csv", index=False)
    labels = cli("fit f.csv -o out.csv --json").report["labels"]
    for delimiter in ",;":
        rows = csv.reader(Path("out.csv").read_text().splitlines(), delimiter=delimiter)
        assert not [
            cell for row in rows for cell in row if cell[:1] in tuple("=+@") or cell == "-x"
        ]
    assert cli("repair out.csv --json").report["labels"] == labels


def test_constant_columns_come_back_unless_a_flag_drops_them(cli):
    x = fspd_xp.simulate.sample("m1", 40, 5)
    frame = pd.DataFrame(np.insert(x, 2, 7.0, axis=1), columns=list("abcdef"))
    frame.to_csv("x.csv", index=False)
    pd.Series([0, 1, 1.5, 2, 3, 4], frame.columns, name="km")[::-1].to_csv("places.csv")
    line = "fit x.csv --method band --width 1 --positions places.csv --standardize -o out.csv"
    assert "Pass --drop-constant" in cli(line).err
    assert pd.read_csv("out.csv", index_col=0).shape == (6, 6)
    assert "Left out 1 constant column(s): c." in cli(f"{line} --drop-constant").err
    written = pd.read_csv("out.csv", index_col=0)
    assert list(written) == list("abdef")
    assert np.allclose(written, fspd_xp.fspd(x, fspd_xp.Band(1), standardize=True).matrix)


def test_the_advice_on_rows_in_time_order_is_a_flag(cli):
    np.save("x.npy", fspd_xp.simulate.sample("m1", 80, 5).cumsum(axis=0))
    assert "Pass --cv contiguous." in cli("fit x.npy").err
    assert "Neighbouring" not in cli("fit x.npy --cv contiguous").err
