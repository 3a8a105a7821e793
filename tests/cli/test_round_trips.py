"""Random tables in random dialects, and our own output with any labels."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fspd_xp
from fspd_xp.cli._files import FileError, Layout, Outputs, read_table
from fspd_xp.cli._files.escaping import escaped, unescaped
from fspd_xp.cli._files.grid import fast
from tests.support import assert_close

NAMES = ["x", "Größe", "b c", "a,b", 'say "a"', "p;q", "two\nlines", "3M", "β", "%", "v.1", "1e"]


def random_file(rng):
    """The bytes, and the values and the labels that they hold."""

    def pick(*options):
        return options[rng.integers(len(options))]

    n, p = rng.integers(12, 40), rng.integers(2, 9)
    x = pick(rng.normal(size=(n, p)), rng.lognormal(5, 3, (n, p)), rng.poisson(30, (n, p)) * 1.0)
    delimiter, form = pick(",", ";", "\t", "|", " "), pick("{:.4f}", "{:.6e}", "{:g}", "{!r}")
    cells = [[form.format(value) for value in row] for row in x.tolist()]
    x, mark, gap = np.array(cells, float), pick(".", ".", ","), pick("NA", "nan", "#N/A", "NULL")
    for i, j in rng.integers([1, 0], [n, p], (pick(0, 0, 3), 2)):
        x[i, j], cells[i][j] = np.nan, gap
    rows = [[cell.replace(".", mark) for cell in row] for row in cells]
    names = pick(None, *[tuple(rng.permutation(NAMES)[:p].tolist())] * 3)
    days = pd.date_range("2019-12-20", periods=n)
    index = pick(None, days.strftime(pick("%Y-%m-%d", "%d.%m.%Y", "%Y%m%d")), range(n), "s")
    rows = [list(names), *rows] if names else rows
    if index is not None:
        labels = [f"s{i}" for i in range(n)] if isinstance(index, str) else list(index)
        corner = [pick("Date", "id")] * bool(names)
        rows = [[label, *row] for label, row in zip(corner + labels, rows, strict=True)]
    text = io.StringIO()
    text.write(pick("", "", "Export\n\n", "# made: 2021, by hand\n"))
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator="\n").writerows(rows)
    text.write(pick("", "", "\n", "\nSource: us\n"))
    content = text.getvalue().replace("\n", pick("\n", "\r\n", "\r"))
    return content.encode(pick("utf-8", "utf-8-sig", "utf-16")), x, names


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_a_random_table_reads_back_or_is_refused_by_name(read, seed, both_readers):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(60):
        content, x, names = random_file(rng)
        try:
            table, _ = read(content, missing="pairwise")
        except FileError as error:
            assert re.search(r"Pass --\w", str(error)), content
            refused += 1
        else:
            assert np.array_equal(table.values, x, equal_nan=True) and table.labels == names, (
                content
            )
    assert refused <= 3 and len(both_readers) > 30


@pytest.mark.slow
@pytest.mark.one_reader
@pytest.mark.parametrize("shape", [(30_000, 3), (20, 30_000)])
@pytest.mark.parametrize("options", [{}, {"sep": ";", "decimal": ","}, {"sep": " ", "quoting": 2}])
def test_large_files_go_the_fast_way(read, monkeypatch, shape, options):
    x = np.random.default_rng(0).normal(size=shape)
    x[9::7, 1] = np.nan
    frame, sheets = pd.DataFrame(x).add_prefix("v").add_prefix("s", axis=0), []
    monkeypatch.setattr(
        fast, "fast_sheet", lambda *a, f=fast.fast_sheet: sheets.append(f(*a)) or sheets[0]
    )
    table, _ = read(frame.to_csv(na_rep="NA", **options), missing="drop")
    assert sheets[0] is not None and np.array_equal(table.values, x, equal_nan=True)
    assert table.labels == tuple(frame.columns) and table.row_labels == tuple(frame.index)


ODD = st.sampled_from(
    ["", " ", "NA", "1", "-2", "'-2", "#x", "!a", "Total", "FID", "IID", "sep=;", "."]
)
LABELS = ODD | st.text("ab1 \t\r\n,;\"'=+-@#\\\x07\x1f\ufeffé", max_size=6)
A = np.array([[2, 0.5, 0], [0.5, 1 / 3, 0], [0, 0, 1e-5]])


@given(LABELS)
@settings(derandomize=True, max_examples=300)
def test_escaping_is_undone(label):
    assert unescaped(escaped(label)) == label
    assert not re.search(r"(^|[;\t\r\n])[\s\"]*[=@]", escaped(label))


@pytest.mark.parametrize("suffix", [".csv", ".tsv.gz", ".npz", ".parquet", ".pairs"])
def test_our_output_reads_back_with_any_labels(tmp_path, suffix):
    @given(
        st.lists(LABELS, min_size=3, max_size=3, unique=suffix in (".parquet", ".pairs")),
        st.booleans(),
    )
    @settings(derandomize=True, deadline=None, max_examples=60)
    def check(labels, matrix):
        path = tmp_path / f"out{suffix}"
        Outputs([], path, None, None).write(
            fspd_xp.repair(pd.DataFrame(A, labels, labels), eps=1e-9)
        )
        table, _ = read_table(path, Layout(matrix=matrix))
        assert list(table.labels) == labels
        assert_close(table.values, A, 0)

    check()


def test_pandas_opens_our_files_with_their_labels(cli):
    labels = ["-2", "variable", "+1.5"]
    pd.DataFrame(A, labels, labels).to_csv("a.csv")
    np.save("a.npy", A)
    cli("repair a.csv --eps 1e-9 -o out.parquet"), cli("repair a.csv --eps 1e-9 -o out.csv")
    for frame in (pd.read_parquet("out.parquet"), pd.read_csv("out.csv", index_col=0)):
        assert list(frame.index) == list(frame.columns) == labels and np.allclose(frame, A)
    cli("repair a.npy --eps 1e-9 -o bare.parquet")
    table, _ = read_table(Path("bare.parquet"), Layout(matrix=True))
    assert table.labels is None and np.array_equal(table.values, A)


def test_labels_that_a_format_cannot_hold_are_refused_before_the_work(cli):
    Path("x.csv").write_text("a,a,b c\n1,2,3\n")
    cli("fit x.csv -o out.parquet").assert_refused("'a' repeats")
    cli("fit x.csv --drop 1 -o out.ld").assert_refused("'b c' is no name for PLINK")
