"""Lists of pairs, and PLINK's genotypes."""

import gzip
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from bed_reader import to_bed

import fspd_xp
from fspd_xp.cli._files import FileError, Layout, read_table
from tests.support import assert_close

NAMES = ["rs5", "rs3", "rs9", "rs1"]
R = np.array([[1, 0.5, 0, 0.1], [0.5, 1, -0.3, 0], [0, -0.3, 1, 0.2], [0.1, 0, 0.2, 1]])
STACKED = pd.DataFrame(R, NAMES, NAMES).stack()
ABOVE = [(i, j) for i in range(4) for j in range(i + 1, 4) if R[i, j]]


def listed(header, line):
    fields = (
        {"a": NAMES[i], "b": NAMES[j], "i": i + 1, "j": j + 1, "r": R[i, j]} for i, j in ABOVE
    )
    return header + "".join(line.format(**each) + "\n" for each in fields)


LISTS = {
    "bare": listed("", "{a},{b},{r}"),
    "with a header": listed("from;to;cor\n", "{a};{b};{r}").replace(".", ","),
    "with p-values": listed("x y p r\n", "{a} {b} 0.01 {r}"),
    "pandas": STACKED.to_csv(),
    "pandas, flat": STACKED.reset_index().to_csv(index=False),
    "pandas, counted": STACKED.reset_index().to_csv(),
    ".ld": listed(" CHR_A BP_A SNP_A CHR_B BP_B SNP_B R \n", "  X {i}0 {a}  X {j}0 {b}  {r} "),
    ".vcor": listed(
        "#CHROM_A POS_A ID_A MAJ_A CHROM_B POS_B ID_B MAJ_B PHASED_R D\n",
        "1 {i} {a} A 1 {j} {b} C {r} 0",
    ).replace(" ", "\t"),
}


@pytest.mark.parametrize("name", LISTS)
@pytest.mark.parametrize("matrix", [True, False])
def test_a_list_is_a_sparse_matrix(read, name, matrix):
    table, _ = read(LISTS[name], matrix=matrix)
    assert scipy.sparse.issparse(table.values) and list(table.labels) == NAMES
    assert np.array_equal(table.values.toarray(), R)


def test_numbers_as_names(read):
    assert np.array_equal(read(listed("", "{i} {j} {r}"), matrix=True)[0].values.toarray(), R)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (LISTS[".ld"].replace(" R ", " R2 "), "squared"),
        (listed("a,b,r^2\n", "{a},{b},{r}"), "squared"),
        (LISTS["bare"] + "rs5,rs3,0.4\n", "0.5 and as 0.4"),
        ("x,y,r\nrs5,rs9,about 1\n" + LISTS["bare"], "line 2.*not a number"),
        (LISTS["bare"] + "rs5,rs9,4\n", "'rs5' has no variance"),
        (LISTS["bare"] + "rs5,rs9,nan\n", "'rs5', 'rs9'.*--missing free"),
        (LISTS[".ld"] + "X 77 rs5 X 30 rs9 0.1\n", "'rs5' has no single position"),
    ],
)
def test_faults_of_a_list(read, content, cause):
    with pytest.raises(FileError, match=cause):
        read(content, matrix=True)


def test_an_unknown_pair_is_estimated(cli):
    Path("x.csv").write_text("a,b,0.9\nb,c,0.9\na,c,NA\n")
    assert cli("repair x.csv --nearest --missing free --eps 1e-9 -o out.npy").status == 0
    assert np.load("out.npy")[0, 2] == pytest.approx(0.81)


@pytest.mark.parametrize("suffix", [".ld", ".vcor.gz", ".pairs"])
@pytest.mark.one_reader
def test_linkage_goes_in_and_out_sparse(cli, suffix):
    p, r = 30_000, 0.7  # dense, it would take 7 GB
    lines = (f"2 {10 * i} v{i} 2 {10 * i + 10} v{i + 1} {r}\n" for i in range(p - 1) if i % 9)
    Path("x.ld").write_text("CHR_A BP_A SNP_A CHR_B BP_B SNP_B R\n" + "".join(lines))
    assert cli(f"repair x.ld --keep-diagonal -o out{suffix}").status == 0
    given, (again, _) = (
        read_table(Path("x.ld"), Layout())[0],
        read_table(Path(f"out{suffix}"), Layout()),
    )
    wanted = fspd_xp.repair(given.values, keep_diagonal=True).matrix
    assert again.labels == given.labels and abs(again.values - wanted).max() < 1e-15
    assert pd.read_csv(f"out{suffix}", sep="\t").shape[1] == (3 if suffix == ".pairs" else 7)


CHROMOSOMES, BP = np.repeat(["1", "2", "X"], 8), np.tile([5, 20, 25, 60, 70, 95, 100, 130], 3)
VARIANTS = [f"rs{i}" for i in range(24)]
CALLS = np.digitize(fspd_xp.simulate.sample("m1", 60, 24), [-0.5, 0.5]).astype(float)


def write_bed(calls):
    to_bed("x.bed", calls, {"sid": VARIANTS, "chromosome": CHROMOSOMES, "bp_position": BP})


def test_bed_gives_labels_and_gaps(cli):
    write_bed(calls := np.where(np.eye(60, 24), np.nan, CALLS))
    cli("fit x.bed").assert_refused("24 calls are missing", "--missing pairwise")
    assert cli("fit x.bed --missing pairwise -o out.npy --json").report["labels"] == VARIANTS
    assert_close(np.load("out.npy"), fspd_xp.fspd(calls, missing="pairwise").matrix)


@pytest.mark.parametrize(
    "source",
    ["x.bed", "x.csv --positions x.bim", "x.raw --positions x.bim", "x.csv --positions map.csv"],
)
@pytest.mark.parametrize("width", [40, 10**9])
def test_a_taper_goes_by_base_pairs_within_chromosomes(cli, source, width):
    write_bed(CALLS)
    pd.DataFrame(CALLS, columns=VARIANTS).to_csv("x.csv", index=False)
    raw = pd.DataFrame(CALLS, columns=[f"{name}_A" for name in VARIANTS])
    raw.assign(FID=0, IID=range(60))[["FID", "IID", *raw]].to_csv("x.raw", sep=" ", index=False)
    pd.DataFrame({"snp": VARIANTS, "chr": CHROMOSOMES, "pos": BP})[::-1].to_csv("map.csv")
    cli(f"fit {source} --method taper --shape triangle --width {width} --eps 1e-9 -o out.npy")
    weights = np.maximum(1 - abs(BP - BP[:, None]) / width, 0) * (
        CHROMOSOMES[:, None] == CHROMOSOMES
    )
    assert_close(np.load("out.npy"), np.cov(CALLS.T) * weights, 1e-9)


@pytest.mark.parametrize("method", ["band", "taper --max-width 1e12", "auto --keep-diagonal"])
def test_no_tuned_width_reaches_across_chromosomes(cli, method):
    rng = np.random.default_rng(0)  # a common factor, so that the widest wins
    write_bed(np.digitize(rng.normal(size=(200, 1)) + rng.normal(size=(200, 24)), [-1, 1]))
    report = cli(f"fit x.bed --method {method} -o out.npy --json").report
    tried = [trial["method"] for trial in report["trials"]] or [report["method"]]
    names = " ".join(name for each in tried for name in each.get("weights") or ())
    widths = [*map(float, re.findall(r"taper (\S+)", names)), *(m.get("width") or 0 for m in tried)]
    assert 100 < max(widths) < 4 * 125
    if "auto" not in method:
        assert not np.load("out.npy")[CHROMOSOMES[:, None] != CHROMOSOMES].any()


def test_genotypes_to_linkage(cli):
    write_bed(CALLS)
    cli("fit x.bed --method band --width 30 -o out.npy")
    assert "only correlations" in cli("fit x.bed --method band --width 30 -o out.ld").err
    pairs, matrix = pd.read_csv("out.ld", sep="\t", dtype={"CHR_B": str}), np.load("out.npy")
    i, j = (pairs[side].map(VARIANTS.index) for side in ("SNP_A", "SNP_B"))
    assert_close(pairs.R.to_numpy(), matrix[i, j] / np.sqrt(matrix[i, i] * matrix[j, j]))
    assert list(pairs.BP_A) == list(BP[i]) and list(pairs.CHR_B) == list(CHROMOSOMES[j])
    assert len(pairs) == np.count_nonzero(np.triu(matrix))


def test_faults_of_a_bed(cli):
    write_bed(CALLS)
    Path("packed").write_bytes(gzip.compress(Path("x.bed").read_bytes()))
    cli("fit packed").assert_refused("unpacked")
    cli("fit x.bed --drop 1").assert_refused("--drop does not apply")
    Path("x.bim").write_text("".join(Path("x.bim").read_text().splitlines(True)[1:]))
    cli("fit x.bed").assert_refused("23 variants")
    Path("x.fam").unlink()
    cli("fit x.bed").assert_refused("x.fam")
