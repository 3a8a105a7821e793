"""Each kind of row, column and number that is no data, and plain data that resembles it."""

import io
import re

import numpy as np
import pandas as pd
import pytest

from fspd_xp import FSPDWarning, simulate
from fspd_xp.cli._files import FileError
from fspd_xp.cli._files.table.known import KNOWN
from fspd_xp.cli._files.table.sentinels import sentinels

pytestmark = pytest.mark.filterwarnings("error::fspd_xp.FSPDWarning")

X, NAMES = simulate.sample("m1", 24, 4).round(3), ("a", "b", "c", "d")
DAYS = pd.date_range("2021-01-25", periods=24, name="Date")
INDEXES = {
    "iso": DAYS,
    "compact": DAYS.strftime("%Y%m%d"),
    "words": DAYS.strftime("%d %b %Y"),
    "ids": pd.Index([f"s{i}" for i in range(24)], name="sample"),
}


def frame(index="iso", x=X, names=NAMES):
    return pd.DataFrame(np.array(x), INDEXES[index], list(names))


def same(found, x=X, names=NAMES):
    return np.array_equal(found[0].values, x) and found[0].labels == tuple(names)


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize(
    "names",
    [
        ("0.25", "0.5", "1", "2"),
        ("2001", "2002", "2003", "2005"),
        ("7203", "6758", "9984", "8306"),
        ("0700", "0005", "1299", "SPX"),
        ("1.5", "-0.7", "0.3", "2.2"),
    ],
)
def test_a_header_of_numbers_above_labels(read, index, names):
    assert same(read(frame(index, names=names).to_csv()), X, names)


@pytest.mark.parametrize(
    ("names", "x"),
    [
        (("0.25", "0.5", "1", "2"), np.cumsum(np.abs(X), axis=1).round(3)),
        (("7203", "6758", "9984", "8306"), (7000 + 3000 * X).round()),
        (("7203", "6758", "9984", "8306"), (6000 + np.cumsum(80 * X + 60, 0)).astype(int)),
    ],
)
def test_a_header_of_numbers_alone_is_a_question_or_a_warning(read, names, x):
    content = pd.DataFrame(x, columns=names).to_csv(index=False)
    with pytest.raises((FileError, FSPDWarning), match=r"[Pp]ass --header"):
        read(content)
    assert same(read(content, header=True, row_labels=False), x, names)


SUMMARIES = {
    "St. Dev.": X.std(axis=0, ddof=1),
    "Variance": X.var(axis=0),
    "Max": X.max(axis=0),
    "Mittelwert": X.mean(axis=0),
    "Total (n=24)": X.sum(axis=0),
    "Median return": np.median(X, axis=0),
    "Yhteensä": X.sum(axis=0),
    "": X.mean(axis=0),
}


def line(label, values):
    return ",".join([label, *map(str, np.round(values, 3))])


@pytest.mark.parametrize("index", INDEXES)
@pytest.mark.parametrize("label", SUMMARIES)
def test_a_last_row_that_sums_up(read, index, label):
    content = frame(index).to_csv() + line(label, SUMMARIES[label]) + "\n\nSource: us\n"
    with pytest.raises(FileError, match=r"summary.*--skip-footer 2"):
        read(content)
    assert same(read(content, skip_footer=2))
    with pytest.warns(FSPDWarning, match="was kept"):
        assert len(read(content, row_labels=True)[0].values) == 25


@pytest.mark.parametrize("index", ["iso", "words", "ids"])
@pytest.mark.parametrize("label", SUMMARIES)
def test_a_label_alone_earns_a_note(read, index, label):
    table, notes = read(frame(index).to_csv() + line(label, X[3] + X[5]))
    assert len(table.values) == 25 and f"line 26 ({label!r})" in notes[0]


@pytest.mark.parametrize("total", [np.sum, np.mean])
def test_subtotals_are_skipped(read, total):
    lines = frame().to_csv().splitlines()
    for k in (3, 2, 1):
        lines.insert(1 + 8 * k, line(f"Q{k} total", total(X[8 * k - 8 : 8 * k], axis=0)))
    assert same(read("\n".join(lines)))
    with pytest.raises(FileError, match="--skip-footer 1 "):
        read("\n".join([*lines, line("Grand total", total(X, axis=0))]))


@pytest.mark.parametrize("measures", [[np.sum], [np.mean], [np.mean, np.std]])
def test_summaries_without_labels(read, measures):
    rows = np.vstack([X, *(f(X, axis=0).round(3) for f in measures)])
    with pytest.raises(FileError, match=f"--skip-footer {len(measures)} .*--no-row-labels"):
        read(pd.DataFrame(rows, columns=NAMES).to_csv(index=False))


@pytest.mark.parametrize("index", ["iso", "compact"])
@pytest.mark.parametrize(
    ("row", "place"),
    [
        ("Transform:", 1),
        ("tcode", 1),
        ("#2021-01-01", 9),
        ("// x", 9),
        ("# x", 25),
    ],
)
def test_rows_that_are_skipped(read, index, row, place):
    lines = frame(index).to_csv().splitlines()
    found = read("\n".join([*lines[:place], f"{row},5,5,2,1", *lines[place:]]))
    assert same(found) and f"line {place + 1} " in " ".join(found[1])


def test_labels_that_only_look_odd(read):
    for labels in ([f"#{i}" for i in range(24)], [*"ABCDEFGHIJKLMOPQRSTUVWX", "Max"]):
        assert same(read(frame().set_axis(labels).to_csv()))
    found = read(frame().to_csv().replace("2021-01-28", "ditto"))
    assert same(found) and "line 5 ('ditto')" in found[1][0]


@pytest.mark.parametrize(
    "extra",
    [
        {"when": DAYS.strftime("%Y%m%d")[::-1]},
        {"yearmon": np.repeat([200101, 200102, 200103], 8)},
        {"timestamp": 1.6e9 + 60 * np.arange(24)},
        {"date": 44000 + np.arange(24)},
        {"year": np.repeat([2001, 2002], 12), "month": [*range(1, 13)] * 2},
        {"user_id": 5000 + np.arange(24)},
    ],
)
@pytest.mark.parametrize("place", [2, 4])
def test_a_column_that_is_no_variable(read, extra, place):
    data = frame()
    for name, column in reversed(extra.items()):
        data.insert(place, name, np.asarray(column))
    drop = [str(place + 1 + k) for k in range(len(extra))]
    with pytest.raises(FileError, match=f"--drop {' --drop '.join(drop)} to"):
        read(data.to_csv(index=False))
    assert same(read(data.to_csv(index=False), drop=drop))


def test_columns_that_are_no_observations(read):
    data = frame().set_axis(DAYS.strftime("%m/%d/%y")).T
    with pytest.raises(FileError, match=r"\('Total'\) is a summary.*--drop 26"):
        read(data.assign(Total=data.sum(axis=1)).to_csv(), transpose=True)
    data.insert(0, "Lat", [1.5, 0.25, -3.75, 0.125])
    assert "('Lat')" in read(data.to_csv(), transpose=True)[1][-1]


@pytest.mark.parametrize(
    ("form", "step"),
    [
        *(("%Y %m %d", step) for step in ("D", "B", "-1D")),
        *((form, "6h") for form in ("%Y %m %d %H", "%Y%m%d %H%M", "%Y%m%d", "%Y %j %H")),
        ("%Y %m", "MS"),
        ("%Y%m %d", "D"),
    ],
)
@pytest.mark.parametrize("start", ["1998-12-20", "2004-03-01"])
def test_dates_as_numbers_without_a_header(read, form, step, start):
    times = pd.date_range(start, periods=24, freq=step).strftime(form)
    stamps = np.array([stamp.split() for stamp in times], int)
    counts = np.round(3 + X)
    for x in (X, counts):
        np.savetxt(stream := io.BytesIO(), np.c_[stamps, x], "%.10g")
        assert np.array_equal(read(stream.getvalue())[0].values, x)
    np.savetxt(stream := io.BytesIO(), np.c_[X, stamps], "%.10g")
    with pytest.raises(FileError, match="column 5 holds dates"):
        read(stream.getvalue())


def test_a_header_that_repeats_is_skipped(read):
    levels = frame().set_axis(pd.MultiIndex.from_product([["Close"], NAMES]), axis=1)
    assert same(read(frame()[:9].to_csv() + frame()[9:].to_csv()))
    assert np.array_equal(read(levels[:9].to_csv() + levels[9:].to_csv())[0].values, X)


@pytest.mark.parametrize("names", [None, [*NAMES, "e"]])
def test_a_column_without_a_value_is_left_out(read, names):
    content = pd.DataFrame(np.c_[X, np.full(24, -999)], columns=names).to_csv(
        index=False, header=bool(names)
    )
    table, notes = read(content, na=["-999"])
    assert np.array_equal(table.values, X) and "empty: column 5" in notes[0]


def test_brackets_are_reliabilities_only_on_the_diagonal(read):
    table, notes = read(",a,b,c\na,(.87),.4,.3\nb,.4,(.91),-.2\nc,.3,-.2,(.78)\n", matrix=True)
    assert table.values.tolist() == [[1, 0.4, 0.3], [0.4, 1, -0.2], [0.3, -0.2, 1]]
    assert "reliabilities" in notes[0]
    for variance in ("1.00", "2.5"):
        content = ",a,b,c\na,V,,\nb,(.4),V,\nc,.3,(.2),V\n".replace("V", variance)
        assert read(content, matrix=True, symmetrize="lower")[0].values[1, 0] == -0.4


HEADS = {
    "FID IID PAT MAT SEX PHENOTYPE": "1 {} 0 0 1 -9",
    "#FID IID": "0 {}",
    "CHR SNP (C)M POS COUNTED ALT": "1 {} 0 77 A G",
    "Geneid Chr Start End Strand Length": "{} 1 10 90 + 81",
    "#chr start end phenotype_id": "chr1 10 11 {}",
    "Name Description": "{} 7",
    "target_id length eff_length": "{} 90 71.5",
    "Name Length EffectiveLength": "{} 90 71.5",
    "gene_id transcript_id(s) length effective_length": "{} t1,t2 90 71.5",
    "Hugo_Symbol Entrez_Gene_Id": "{} 7157",
    "Year Month Day": "{} 1 2",
    "IID PAT MAT SEX": "{} 0 0 2",
    "label Group numOtus": "0.03 {} 4",
}


@pytest.mark.parametrize("head", HEADS)
@pytest.mark.parametrize("transpose", [False, True])
def test_formats_that_are_known_by_their_headers(read, head, transpose):
    ids = tuple(f"g{i}" for i in range(24))
    lines = [
        " ".join([HEADS[head].format(i), *map(str, row)]) for i, row in zip(ids, X, strict=True)
    ]
    content = "# Program:x v2; Command:y\n" + "\n".join([f"{head} a b c d", *lines]).replace(
        " ", "\t"
    )
    found = read(content, transpose=transpose)
    assert same(found, X.T, ids) if transpose else same(found) and found[0].row_labels == ids


def test_each_known_format_has_a_test():
    heads = [head.lower().replace("#", "") + " " for head in HEADS]
    untested = {k.name for k in KNOWN if not any(re.match(k.signature, head) for head in heads)}
    assert untested == set()


def test_gct_with_descriptions_and_counts_of_no_gene(read):
    body = frame("ids").reset_index()
    body.insert(1, "entrez", range(500, 524))
    head, rest = body.to_csv(sep="\t", index=False).split("\n", 1)
    assert same(read(f"#1.3\n24\t4\t1\t1\n{head}\ndose\tna\t1\t2\t3\t4\n{rest}"))
    assert same(read(frame("ids").to_csv() + "__no_feature,9,9,9,9\n__ambiguous,1,1,1,1\n"))


@pytest.mark.parametrize("code", [-99.99, -999, -9999, 9999, 999.9, -99, -9.99e33, -32768, 1e20])
@pytest.mark.parametrize("count", [1, 9])
def test_a_sentinel_is_named_with_a_flag_that_works(cli, code, count):
    data = frame()
    data.iloc[3 : 3 + count, 2] = code
    data.to_csv("x.csv"), data.astype("float32").to_parquet("x.parquet"), np.save("x.npy", data)
    for name in ("x.csv", "x.parquet", "x.npy"):
        flags = cli(f"fit {name} --method sample").err.split("value, pass ")[1].split(".\n")[0]
        outcome = cli(f"fit {name} --method band --width 0 -o out.npy {flags.replace('with ', '')}")
        assert "warning" not in outcome.err
        assert np.allclose(np.diag(np.load("out.npy")), data.mask(data == code).var())


def test_minus_nine_is_a_code_among_scores():
    scores = np.random.default_rng(0).integers(1, 6, (40, 4)).astype(float)
    scores[3, 1] = -9
    assert sentinels(scores) == [-9]


@pytest.mark.parametrize("seed", range(4))
def test_counts_and_scores_hold_no_sentinels(seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(rng.lognormal(3, 2, 3000) * rng.lognormal(0, 1, (20, 3000)))
    for values in (counts, rng.integers(0, 100, (50, 40)), rng.integers(-9, 10, (9, 40))):
        assert sentinels(values) == []


def test_na_compares_numbers_as_numbers_and_says_if_it_matches_nothing(read):
    content = "a;b\n1,5;-999,00\n2,5;3\nxx;4\n7;-999\n"
    table, _ = read(content, na=["-999", "XX"], missing="drop")
    assert np.argwhere(np.isnan(table.values)).tolist() == [[0, 1], [2, 0], [3, 1]]
    for token in ("-998", "missing"):
        with pytest.warns(FSPDWarning, match=f"--na {token} matches no cell"):
            read(frame().to_csv(), na=[token])


@pytest.mark.parametrize("tickers", [("AA", "BB"), ("7203", "6758")])
@pytest.mark.parametrize("workbook", [False, True])
def test_several_levels_of_header(read, tickers, workbook):
    levels = pd.MultiIndex.from_product([["Close", "Low"], tickers], names=["Price", "Ticker"])
    data, stream = frame().set_axis(levels, axis=1), io.BytesIO()
    (data.to_excel if workbook else data.to_csv)(stream)
    assert same(read(stream.getvalue()), X, map(" ".join, levels))


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize("between", [" ", ",", ", ", "\t"])
def test_the_header_of_savetxt(read, delimiter, between):
    stream = io.BytesIO()
    np.savetxt(stream, X, delimiter=delimiter, header="Run of: 3 May\n" + between.join(NAMES))
    assert same(read(stream.getvalue()))


@pytest.mark.parametrize("cell", ["F3", "H1", "H5", "H40", "XFD2"])
@pytest.mark.parametrize("remark", ["check this", 12.5])
def test_a_stray_cell_in_a_workbook(read, cell, remark):
    with pd.ExcelWriter(stream := io.BytesIO()) as writer:
        frame().to_excel(writer)
        writer.book.active[cell] = remark
    if (cell, remark) == ("F3", 12.5):  # the row may have slipped
        with pytest.raises(FileError, match="column 6"):
            read(stream.getvalue())
    else:
        assert same(read(stream.getvalue()))


def test_a_workbook_with_decimal_commas_in_text(read):
    data = frame().astype(object)
    data["b"] = [str(value).replace(".", ",") + "0" for value in X[:, 1]]
    data.to_excel(stream := io.BytesIO())
    assert same(read(stream.getvalue())) and same(read(stream.getvalue(), decimal=","))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b\n1,5,2,25\n3,75,4,5\n2,5,1,25\n", "2 names.*4 cells"),
        ("1,05\n2,25\n3,1\n", "one number or two"),
        (frame().stack().to_csv(), "long form"),
        (frame().stack().rename_axis(["Date", "k"]).rename("v").to_csv(), "long form"),
        ("".join(f"f p{i} 0 0 {1 + i % 2} -9 1 2 2 2\n" for i in range(9)), "PLINK .ped"),
        ("##fileformat=VCFv4.2\n#CHROM\tPOS\ts\n1\t5\t0/1\n", "--make-bed"),
    ],
)
def test_tables_that_would_give_other_numbers(read, content, message):
    with pytest.raises(FileError, match=message):
        read(content)


def test_words_that_head_labels_or_give_units_or_codes(read):
    lands = frame().set_axis(
        pd.Index([f"{a}land" for a in "ABCDEFGHIJKLMNOPQRSTUVWX"], name="Country")
    )
    doses = ("0.1", "0.3", "1.2", "3.3")
    assert same(read(lands.set_axis(doses, axis=1).to_csv()), X, doses)
    assert same(read(lands.to_csv().replace("\n", "\nTransform:,5,5,2,1\n", 1)))
    assert same(read(lands.to_csv(index=False).replace("\n", "\n%,USD,m/s,kg\n", 1)))
    bare = "24 3\n" + lands.iloc[:, :3].to_csv(sep=" ", index=False, header=False)
    assert np.array_equal(read(bare)[0].values, X[:, :3])


@pytest.mark.parametrize(("code", "clean"), [(-200, X), (-1, 100 + X), (-999, (3000 * X).round())])
def test_a_code_that_shows_itself_by_repeating(code, clean):
    assert sentinels(clean) == []
    assert sentinels(np.where(np.arange(24)[:, None] % 6 == [0, 1, 9, 9], code, clean)) == [code]


@pytest.mark.parametrize("corner", ["", "Date", None])
def test_joined_files_repeat_a_header_of_numbers(read, corner):
    yields = (frame() + 20).round(3).set_axis([0.25, 1, 5, 10], axis=1)
    options = {"index": corner is not None, "index_label": corner}
    content = yields[:12].to_csv(**options) + yields[12:].to_csv(**options)
    table, notes = read(content, header=None if corner is not None else True)
    assert np.array_equal(table.values, yields) and "repeated headers: line 14" in " ".join(notes)


def test_genotypes_that_equal_their_header_stay(read):
    x = np.random.default_rng(0).integers(0, 3, (60, 3))
    assert np.all(x == [0, 1, 2], axis=1).any()
    assert np.array_equal(read(pd.DataFrame(x).to_csv(index=False), header=True)[0].values, x)


def test_a_heart_rate_is_no_hour(read):
    months = np.arange(24)
    table = pd.DataFrame(
        {"YEAR": 2019 + months // 12, "MO": 1 + months % 12, "HR": 60 + months * 7 % 31}
    )
    assert read(table.assign(BP=X[:, 0]).to_csv(index=False))[0].labels == ("HR", "BP")


def test_two_labels_beside_a_coverage_are_no_pairs(read):
    ids = [f"E{i}" for i in range(24)]
    table = pd.DataFrame({"gene": ids, "symbol": [f"S{i}" if i % 3 else ids[i] for i in range(24)]})
    table[["tpm", "cov"]] = X[:, :2]
    assert np.array_equal(read(table.to_csv(index=False))[0].values, X[:, :2])
