"""Text files as people save them: the same numbers, or a question that names its flag."""

import gzip
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fspd_xp import simulate
from fspd_xp.cli._files import FileError, Layout, read_table

X, NAMES = simulate.sample("m1", 12, 6).round(4), ("Größe", "b c", "c", "d", "e", "f")
FRAME = pd.DataFrame(X, columns=NAMES)
CLEAN, BARE = FRAME.to_csv(index=False), FRAME.to_csv(index=False, header=False)
DATES = pd.date_range("2021-01-25", periods=12)


def with_first(name, values, **options):
    return FRAME.set_axis(pd.Index(values, name=name)).to_csv(**options)


SAME = {
    **{
        code: CLEAN.encode(code)
        for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "stray byte": b"# \xa9 2021\n" + CLEAN.encode(),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last newline": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "padded": CLEAN.replace(",", " ,  "),
    "spaces": FRAME.to_csv(index=False, sep=" ").replace(" -", " \t  -"),
    "decimal commas": FRAME.to_csv(index=False, sep=";", decimal=","),
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "spaces and decimal commas": FRAME.to_csv(index=False, sep=" ", decimal=","),
    "sep hint": "sep=;\n" + CLEAN.replace(",", ";"),
    "title": "Returns, 2021\n\n" + CLEAN,
    "padded titles": "Export,,,,,\nRows:,12,,,,\n,,,,,\n" + CLEAN,
    "comments": "# made by hand, 2021\n" + CLEAN.replace("\n", "\n# checked\n", 3),
    "savetxt": "# " + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "footer": CLEAN + "\nSource: a survey\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "margin": re.sub(r"(?m)^(?=.)", ",", CLEAN),
    "typographic minus": CLEAN.replace("-", "−"),
    "trailing minus": re.sub(r"-([\d.]+)", r"\1-", CLEAN),
    "full width": CLEAN.replace("-", "－").replace(".", "．").replace("1", "１"),
    "fortran": FRAME.to_csv(index=False, float_format="%.6E").replace("E", "D"),
}
LABELLED = {
    "pandas": FRAME.to_csv(),
    "R write.csv": with_first("", map(str, range(1, 13)), quoting=2),
    "R write.table": with_first(None, range(1, 13), sep=" ", index_label=False),
    "dates": with_first("when", DATES),
    "dotted dates": with_first("Datum", DATES.strftime("%d.%m.%Y"), sep=";", decimal=","),
    "compact dates": with_first("t", DATES.strftime("%Y%m%d")),
    "counter": with_first("k", range(1, 13)),
    "ids": with_first("PatientID", [901, 17, 33, 5000, 4, 81, 62, 75, 19, 240, 11, 3]),
    "plate wells": with_first("well", [f"{i}_1" for i in range(12)]),
    "leading zeros": with_first("zip", [f"0{7 * i % 12}15" for i in range(12)]),
    "counter and dates": FRAME.set_axis(DATES).reset_index().to_csv(),
}


@pytest.mark.parametrize("name", SAME | LABELLED)
def test_the_same_table(read, name):
    table, notes = read((SAME | LABELLED)[name])
    assert np.array_equal(table.values, X) and table.labels == NAMES
    assert any("column 1" in note and "row labels" in note for note in notes) == (name in LABELLED)


@pytest.mark.parametrize(
    "content",
    [
        BARE,
        "A title\n" + BARE,
        BARE.replace(",", "  "),
        with_first(None, DATES, header=False),
        FRAME.to_csv(header=False),
    ],
)
def test_no_header(read, content):
    table, _ = read(content)
    assert np.array_equal(table.values, X) and table.labels is None


@pytest.mark.parametrize("names", [range(6), range(900, 912, 2), np.arange(4000.5, 3989, -2)])
@pytest.mark.parametrize("index", [False, True])
def test_a_header_of_numbers(read, names, index):
    table, notes = read(FRAME.set_axis(names, axis=1).to_csv(index=index))
    assert np.array_equal(table.values, X) and table.labels == tuple(map(str, names))
    assert "line 1 as the header" in notes[0]


@pytest.mark.parametrize(
    ("content", "flag"),
    [
        ("7157,672,1956,348,7124,3569\n" + BARE, "header"),
        ("0.1,0.2,0.3,0.4,0.5,0.6\n" + BARE, "header"),
        (with_first("t", np.arange(12) / 4), "row_labels"),
        (with_first("q", 1000 + 7 * np.arange(12) % 12), "row_labels"),
    ],
)
def test_a_doubt_is_a_question_that_either_flag_settles(read, content, flag):
    with pytest.raises(FileError, match=f"--{flag[:3]}.* or --no-"):
        read(content)
    assert np.array_equal(read(content, **{flag: True})[0].values, X)
    assert read(content, **{flag: False})[0].values.size > X.size


@pytest.mark.parametrize("seed", range(25))
def test_plain_data_raises_no_doubt(read, seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(10, 40, 2)
    spectra = np.cumsum(rng.random(shape), axis=1)
    for x in (rng.standard_t(3, shape), rng.integers(0, 3, shape), rng.poisson(50, shape), spectra):
        assert np.array_equal(read(pd.DataFrame(x).to_csv(index=False, header=False))[0].values, x)


@pytest.mark.parametrize("mark", ["", "NA", "#N/A", "nan", "NULL", ".", "#DIV/0!", "-999"])
def test_gaps(read, mark):
    gaps = FRAME.mask(np.eye(12, 6, dtype=bool))
    gaps.iloc[0, 1:5] = np.nan
    content, flags = gaps.to_csv(index=False, na_rep=mark), {"na": [mark] * (mark == "-999")}
    assert np.array_equal(read(content, missing="drop", **flags)[0].values, gaps, equal_nan=True)
    with pytest.raises(FileError, match=r"line 2, column 1 \('Größe'\) is missing.*--missing"):
        read(content, **flags)


def test_formatted_numbers(read):
    content = 'a,b,c\n"1,234.50",12%,(3.5)\n"2,000",$4.25,TRUE\n7,-1.5%,1e3\n'
    assert read(content)[0].values.tolist() == [
        [1234.5, 0.12, -3.5],
        [2000, 4.25, 1],
        [7, -0.015, 1e3],
    ]
    assert read("a;b\n1.234,5;2.000\n7;1 000,25\n")[0].values.tolist() == [
        [1234.5, 2000],
        [7, 1000.25],
    ]
    with pytest.raises(FileError, match=r"'5,678' on line 2.*--decimal"):
        read("a\tb\n1,234\t5,678\n9,012\t3,456\n")


def test_numbers_as_names_the_way_r_writes_them(read):
    table, _ = read(FRAME.set_axis(range(900, 912, 2), axis=1).to_csv(sep=" ", index_label=False))
    assert np.array_equal(table.values, X) and table.labels[0] == "900"


def test_a_short_counter_above_genotypes_is_a_question(read):
    with pytest.raises(FileError, match="--header"):
        read(pd.DataFrame(np.random.default_rng(0).integers(0, 3, (30, 4))).to_csv(index=False))


def test_genes_in_rows(read):
    table, _ = read(FRAME.set_axis(list("ABCDEFGHIJKL")).T.to_csv(), transpose=True)
    assert np.array_equal(table.values, X) and table.labels == NAMES


def test_another_code_page(read):
    content = CLEAN.replace("Größe", "Рост").encode("cp1251")
    assert "--encoding" in read(content)[1][0]
    assert read(content, encoding="cp1251")[0].labels[0] == "Рост"


@pytest.mark.parametrize(
    ("content", "message", "flags"),
    [
        (FRAME.assign(kind="x").to_csv(index=False), "column 7.*--drop 7", {"drop": ["kind"]}),
        (
            FRAME.assign(k=range(12)).to_csv(index=False),
            "counts the rows.*--drop 7",
            {"drop": ["7"]},
        ),
        (
            with_first("id", list("ABCDEFGHIJKL")) + ",".join(["Total", *map(str, X.sum(axis=0))]),
            "--skip-footer",
            {"skip_footer": 1},
        ),
        ("u,v,w,x\n" + BARE, "4 names for 6 columns.*--skip-rows 1", {"skip_rows": 1}),
        (CLEAN + "0.5,0.1", "Line 14 has 2 cells", {"skip_footer": 1}),
    ],
)
def test_the_flag_that_an_error_names_mends_it(read, content, message, flags):
    with pytest.raises(FileError, match=message):
        read(content)
    assert np.array_equal(read(content, **flags)[0].values, X)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no numbers"),
        (CLEAN.replace(str(X[4, 2]), "1_0"), "line 6, column 3.*'1_0'"),
        (CLEAN.replace(str(X[4, 0]), "oops"), "line 6, column 1.*'oops'"),
        (BARE.replace(str(X[0, 2]), "oops"), "line 1, column 3.*'oops'"),
        (CLEAN.replace(str(X[4, 2]), "inf"), "line 6, column 3.*infinite"),
        (CLEAN.replace(str(X[4, 2]), '"1'), "Line 6.*quote"),
        (CLEAN.replace("\n", "\nx,y,z,1,2,3\n", 1), "line 2, column 1.*'x'"),
        (CLEAN + CLEAN.upper(), "second table.*line 14.*--skip-footer 13"),
        (bytes(range(256)), "not text"),
        (gzip.compress(CLEAN.encode())[:-20], "cannot be read"),
    ],
)
def test_damage_is_located(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options", [{}, {"index": False}, {"header": False}, {"index": False, "header": False}]
)
@pytest.mark.parametrize("labels", [range(6), range(900, 912, 2), NAMES])
@pytest.mark.parametrize("matrix", [True, False])
def test_a_matrix_whose_first_row_runs_in_order(read, options, labels, matrix):
    a = simulate.covariance("m1", 6)
    content = pd.DataFrame(a, labels, labels).to_csv(**options)
    if not matrix and options == {"header": False} and labels[0] == 900:
        with pytest.raises(FileError, match="--row-labels"):  # it might be data
            read(content)
    else:
        assert np.array_equal(read(content, matrix=matrix)[0].values, a)


def test_a_ragged_lower_triangle(read):
    a = simulate.covariance("m1", 6)
    content = "\n".join(" ".join(map(str, row[: i + 1])) for i, row in enumerate(a))
    assert np.array_equal(
        np.tril(read(content, matrix=True, symmetrize="lower")[0].values), np.tril(a)
    )


@pytest.mark.slow
@pytest.mark.one_reader
def test_a_wide_file_takes_memory_in_proportion(tmp_path):
    x, path = simulate.sample("m1", 20, 50_000).round(5), Path(tmp_path, "wide.csv")
    np.savetxt(path, x, "%.5f", ",", header=",".join(f"g{i}" for i in range(50_000)), comments="")
    tracemalloc.start()
    table, _ = read_table(path, Layout())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(table.values, x) and peak < 8 * path.stat().st_size
