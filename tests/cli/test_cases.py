"""Small files in the shapes of real exports: the right table, or advice that leads to it."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

CASES = Path(__file__).with_name("cases")
ABC, FIT = ["a", "b", "c"], "fit {} --method sample --eps 1e-12"
REPAIR, R = "repair {} --eps 1e-12", [[1, 0.5, 0.2], [0.5, 1, 0.3], [0.2, 0.3, 1]]
SIGNED = [[1, 0.5, 0.2], [0.5, 1, -0.3], [0.2, -0.3, 1]]
STARRED = [[1, 0.52, 0.21], [0.52, 1, -0.3], [0.21, -0.3, 1]]


def by_pandas(**options):
    """The covariance that pandas finds, once it is told all about the file."""
    return lambda name: pd.read_csv(name, **({"index_col": 0} | options)).cov()


#: The command, what its error or warning must say if there is one, and the right answer.
READ = {
    "header_tenors.csv": (FIT, None, by_pandas()),
    "header_tickers.csv": (FIT, None, by_pandas()),
    "header_mixed.csv": (FIT, None, by_pandas()),
    "header_linebreaks.csv": (FIT, None, by_pandas()),
    "sentinel_9999.csv": (FIT, "--na -99.99", by_pandas(skiprows=3, na_values=[-99.99])),
    "na_spelling.csv": (f"{FIT} --na -999 --missing pairwise", None, by_pandas(na_values=[-999])),
    "skip_footer_ignored.parquet": (
        f"{FIT} --skip-footer 1 --skip-rows 2",
        None,
        lambda name: pd.read_parquet(name)[2:-1].cov(),
    ),
    "transform_row.csv": (FIT, None, by_pandas(skiprows=[1])),
    "summary_rows.csv": (FIT, "--skip-footer 2", by_pandas(nrows=12)),
    "plink.raw": (FIT, None, by_pandas(sep=" ", usecols=[1, 6, 7, 8])),
    "date_last.csv": (FIT, "--drop 4", by_pandas(index_col=3)),
    "commented_row.csv": (FIT, None, by_pandas(comment="#")),
    "strnum_first.parquet": (FIT, None, lambda name: pd.read_parquet(name).astype(float).cov()),
    "de_single.csv": (FIT, "--decimal ,", by_pandas(sep=";", decimal=",", index_col=None)),
    "yfinance_multi.csv": (
        FIT,
        None,
        lambda name: by_pandas(header=[0, 1])(name).pipe(
            lambda cov: cov.set_axis(map(" ".join, cov.columns), axis=1)
        ),
    ),
    "savetxt_header.txt": (FIT, None, by_pandas(sep=" ", skiprows=1, names=ABC, index_col=None)),
    "stray_note.xlsx": (FIT, None, lambda name: pd.read_excel(name)[ABC].cov()),
    "two_tables.csv": (FIT, "second table.*line 17", by_pandas(skiprows=2, nrows=12)),
    "geo_series_matrix.txt": (FIT, None, by_pandas(sep="\t", comment="!")),
    "long_preamble.txt": (FIT, None, by_pandas(sep="\t", comment="!")),
    "gct12.gct": (FIT, None, by_pandas(sep="\t", skiprows=2, usecols=[0, 2, 3])),
    "data.feather": (FIT, None, lambda name: pd.read_feather(name)[ABC].cov()),
    "label_tabs.csv": (
        FIT,
        None,
        lambda name: np.cov(np.loadtxt(name, skiprows=1, delimiter=",").T),
    ),
    "zero_triangle.csv": (f"{REPAIR} --symmetrize upper", "lower one is filled", (SIGNED, ABC)),
    "toolpak.csv": (f"{REPAIR} --symmetrize upper", "lower triangle is filled", (SIGNED, ABC)),
    "fortran_exponent.mtx": (REPAIR, None, ([[150, 0.9], [0.9, 25]], None)),
    "segv_trailing_space.mtx": (REPAIR, None, ([[1.5, 0.9], [0.9, 2.5]], None)),
    "octave.txt": (REPAIR, None, (R, None)),
    "negative_labels.csv": (REPAIR, None, (R, ["-2", "-1", "0"])),
    "index_and_names.csv": (REPAIR, None, (R, ABC)),
    "spss.csv": (REPAIR, None, (R, ABC)),
    "r_mangled.csv": (REPAIR, None, (R, ["S&P 500", "10y", "Real estate"])),
    "stars.csv": (REPAIR, None, (STARRED, ABC)),
    "numbered_columns.csv": (REPAIR, "lower", (STARRED, ["1. Age", "2. Income", "3. Score"])),
    "nan_variable.csv": (REPAIR, r"\('b'\) is empty", ([[1, 0.2], [0.2, 1]], ["a", "c"])),
    "own_output_linebreaks.csv": (REPAIR, None, lambda name: pd.read_csv(name, index_col=0)),
    "own_output_control.csv": (REPAIR, None, lambda name: pd.read_csv(name, index_col=0)),
    "stata.txt": (
        REPAIR,
        "lower",
        (
            [[1, -0.4686, 0.5386], [-0.4686, 1, -0.8072], [0.5386, -0.8072, 1]],
            ["aaa", "bbb", "ccc"],
        ),
    ),
    "ragged_upper.txt": (
        REPAIR,
        "upper",
        ([[1, 0.5, 0.2, 0.1], [0.5, 1, -0.3, 0.2], [0.2, -0.3, 1, 0.3], [0.1, 0.2, 0.3, 1]], None),
    ),
    "pd_unequal.csv": ("repair {}", "--keep-diagonal", ([[2e-6, 1e-4], [1e-4, 7]], ["a", "b"])),
}
REFUSED = {
    "decimal_comma.mtx": "Line 3 holds '1,5'",
    "integer_banner.mtx": "declared integer, and holds 1.5",
    "plink2.vcor": "squared correlations",
    "formula_nocache.xlsx": "no stored value",
    "row_2e9.xlsx": "Excel's limit",
}
_FLAGS = r"(?:--[a-z-]+(?: -?\d[\d.]*\d| \d| ,| pairwise| upper| lower)?(?: with | (?=--))?)+"


def advice(outcome):
    """Each way out that the last error or warning names, as flags."""
    last = [line for line in outcome.err.splitlines() if not line.startswith("note:")][-1]
    return [flags.replace(" with ", " ") for flags in re.findall(_FLAGS, last)]


@pytest.fixture(autouse=True)
def copies(cli):
    shutil.copytree(CASES, ".", dirs_exist_ok=True)


def test_no_case_is_left_out():
    listed = {*READ, *REFUSED, "overwrite_me.csv", ".gitattributes"}
    assert {path.name for path in CASES.iterdir()} == listed


@pytest.mark.parametrize("name", READ)
def test_the_right_answer_at_once_or_by_following_the_advice(cli, name):
    command, says, wanted = READ[name]
    command = command.format(name) + " --json -o"
    outcome = cli(f"{command} out.npy")
    if says:
        assert re.search(says, outcome.err)
        ways = advice(outcome)
        for k, way in enumerate(ways):
            assert cli(f"{command} other.npy {way}").status == 0, (k, way)
        outcome = cli(f"{command} out.npy {ways[0]}")
    assert outcome.status == 0, outcome.err
    if callable(wanted):
        wanted = wanted(name)
        wanted = wanted, list(getattr(wanted, "columns", outcome.report["labels"]))
    assert np.allclose(np.load("out.npy"), wanted[0], rtol=1e-9, atol=1e-14)
    assert outcome.report["labels"] == wanted[1]


@pytest.mark.parametrize("name", REFUSED)
def test_the_true_cause(cli, name):
    cli(f"repair {name}").assert_refused(REFUSED[name])
