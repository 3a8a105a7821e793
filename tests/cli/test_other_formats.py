"""The formats that are not delimited text, and the flags that apply to each."""

import gzip
import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars
import pytest
import scipy.io
import scipy.sparse

import fspd_xp
from fspd_xp import simulate
from fspd_xp.cli._files import FileError
from tests.support import assert_close

X = simulate.sample("m1", 20, 6)
FRAME = pd.DataFrame(X, pd.date_range("2021-01-01", periods=20, name="day"), list("abcdef"))
WRITERS = {
    "x.xlsx": FRAME.to_excel,
    "offset.xlsx": lambda name: FRAME.to_excel(name, startrow=3, startcol=2),
    "x.parquet": FRAME.to_parquet,
    "column.parquet": FRAME.reset_index().to_parquet,
    "filtered.parquet": FRAME.set_axis(np.arange(20) ** 2).to_parquet,
    "x.feather": FRAME.to_feather,
    "plain.feather": lambda name: FRAME.reset_index().to_feather(name, compression="uncompressed"),
    "stream.feather": lambda name: polars.from_pandas(FRAME.reset_index()).write_ipc_stream(name),
    "strings.parquet": FRAME.map(repr).to_parquet,
    "categories.parquet": FRAME.set_axis(pd.CategoricalIndex([*"xy"] * 10)).to_parquet,
    "x.npy": lambda name: np.save(name, X),
    "x.npz": lambda name: np.savez_compressed(name, anything=X),
    "x.mtx": lambda name: scipy.io.mmwrite(name, X),
}


@pytest.mark.parametrize("name", WRITERS)
def test_the_contents_tell_the_format(cli, name):
    WRITERS[name](name)
    Path("packed").write_bytes(gzip.compress(Path(name).read_bytes()))
    for source in (name, "packed"):
        labels = cli(f"fit {source} -o out.npy --json").report["labels"]
        assert labels == (list("abcdef") if name.endswith(("xlsx", "parquet", "feather")) else None)
        assert_close(np.load("out.npy"), fspd_xp.fspd(X).matrix, 1e-12)


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_short_is_an_error(cli, name):
    WRITERS[name](name)
    Path(name).write_bytes(Path(name).read_bytes()[:-150])
    cli(f"fit {name}").assert_refused(name)


def test_a_choice_of_sheets_or_arrays_is_the_users(cli):
    with pd.ExcelWriter("x.xlsx") as book:
        FRAME.iloc[:, :3].to_excel(book, sheet_name="old")
        FRAME.to_excel(book, sheet_name="new")
    np.savez("x.npz", old=X[:, :3], new=X)
    for name, flag in (("x.xlsx", "--sheet"), ("x.npz", "--key")):
        cli(f"fit {name}").assert_refused(flag, "old", "new")
        cli(f"fit {name} {flag} other").assert_refused("old", "new")
        assert cli(f"fit {name} {flag} new --json").report["shape"] == [6, 6]


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled(cli):
    np.save("x.npy", np.array([[Trap()]]))
    np.savez("x.npz", x=np.array([[Trap()]]))
    Path("x.pkl").write_bytes(pickle.dumps(Trap()))
    for name in ("x.npy", "x.npz", "x.pkl"):
        cli(f"fit {name}").assert_refused("never")
    assert not Path("unpickled").exists()


def test_a_file_that_declares_too_much_is_refused(cli):
    header = io.BytesIO()
    declared = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, declared)
    Path("x.npy").write_bytes(header.getvalue())
    cli("check x.npy").assert_refused("declares 8,000,000,000,000 bytes")
    with zipfile.ZipFile("x.npz", "w") as archive:
        archive.writestr("x.npy", header.getvalue())
    scipy.sparse.save_npz("s.npz", scipy.sparse.coo_array(([1.0], ([0], [0])), shape=(10**12,) * 2))
    Path("x.mtx").write_text("%%MatrixMarket matrix array real general\n1000000 1000000\n1\n")
    Path("s.mtx").write_text(
        f"%%MatrixMarket matrix coordinate real general\n{10**12} {10**12} 1\n1 1 1\n"
    )
    for name in ("x.npz", "s.npz", "x.mtx", "s.mtx"):
        cli(f"check {name}").assert_refused("GB of memory")


def test_a_file_that_unpacks_to_too_much_is_refused(cli, free_memory):
    Path("x.csv.gz").write_bytes(gzip.compress(b"0,0\n" * 2**20) * 2000)
    pd.DataFrame(np.zeros((3 * 10**6, 4))).add_prefix("c").to_parquet("x.parquet")
    FRAME.to_excel("x.xlsx")
    with zipfile.ZipFile("x.xlsx", "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings2.xml", bytes(10**8))
    free_memory(2e8)
    for name in ("x.csv.gz", "x.parquet", "x.xlsx"):
        cli(f"fit {name}").assert_refused("of memory")


def test_sparse_indices_out_of_range_are_an_error(cli):
    np.savez(
        "x.npz", format="csr", shape=[2, 2], data=[1.0, 1], indices=[0, 10**8], indptr=[0, 1, 2]
    )
    cli("check x.npz").assert_refused("indices")


FLAGS = {
    "--skip-rows 2": X[2:],
    "--skip-footer 3": X[:-3],
    "--drop c": np.delete(X, 2, axis=1),
    "--transpose": X.T,
    **dict.fromkeys(("--sheet other", "--key other", "--delimiter tab", "--encoding utf-32"), X),
}


@pytest.mark.parametrize(
    "name", ["x.csv", "x.xlsx", "x.parquet", "x.feather", "x.npy", "x.npz", "x.mtx"]
)
@pytest.mark.parametrize("flag", FLAGS)
def test_a_flag_is_applied_or_refused_or_cannot_matter(cli, name, flag):
    (WRITERS | {"x.csv": FRAME.to_csv})[name](name)
    outcome = cli(f"fit {name} {flag} --method band --width 0 -o out.npy")
    if outcome.status:
        outcome.assert_refused()
        assert FLAGS[flag] is not X or "does not apply" not in outcome.err
    else:
        assert ("Ignored" in outcome.err) == (FLAGS[flag] is X)
        header = flag == "--skip-rows 2" and name in ("x.csv", "x.xlsx")  # which is one of them
        assert_close(
            np.diag(np.load("out.npy")), np.var(X[1:] if header else FLAGS[flag], 0, ddof=1)
        )


def test_row_weights_are_aligned_by_label(cli):
    FRAME.to_csv("x.csv")
    weights = pd.Series(0.9 ** np.arange(20), FRAME.index, name="w")
    weights[::-1].to_csv("w.csv"), np.save("w.npy", weights), np.savetxt("w.txt", weights)
    for name in ("w.csv", "w.npy", "w.txt"):
        assert cli(
            f"fit x.csv --weights {name} --method sample --eps 1e-9 -o out.npy --json"
        ).report
        assert_close(np.load("out.npy"), np.cov(X.T, aweights=weights))


def test_whole_numbers_as_strings_are_ids_only_if_they_stand_alone(cli):
    counts = pd.DataFrame(np.random.default_rng(0).permutation(60).reshape(20, 3), columns=[*"abc"])
    (
        counts.astype({"a": str}).to_parquet("ids.parquet"),
        counts.astype(str).to_parquet("all.parquet"),
    )
    assert cli("fit ids.parquet --json").report["labels"] == [*"bc"]
    assert cli("fit all.parquet --json").report["labels"] == [*"abc"]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (X + 1j, "complex"),
        (X.astype(str), "text"),
        (X[:, 0], "1-D"),
        (np.zeros(9, "f8,f8"), "dtype"),
    ],
)
def test_a_sound_array_that_is_no_table_is_not_called_damaged(read, values, cause):
    np.save(stream := io.BytesIO(), values)
    with pytest.raises(FileError, match=cause) as refusal:
        read(stream.getvalue())
    assert "damaged" not in str(refusal.value).rpartition("x.csv")[2]
