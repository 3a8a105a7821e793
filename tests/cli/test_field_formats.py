"""The formats of our users' fields: the right numbers and labels, or one clear line."""

import struct
import sys
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import fspd_xp
from fspd_xp.cli._files import Layout, read_table
from tests.cli import field_files
from tests.cli.field_files import DATA, LOWER, MATRICES, NAMES, WRITERS, R, X
from tests.support import assert_close

S = np.cov(X.T)
INVALID = np.array(
    [[1, 0.9, 0.9, 0.2], [0.9, 1, -0.9, 0.1], [0.9, -0.9, 1, 0.1], [0.2, 0.1, 0.1, 1]]
)


@pytest.mark.parametrize("name", DATA)
def test_data(cli, name):
    write, labels = DATA[name]
    write(name)
    assert (
        cli(f"fit {name} --method sample --eps 1e-9 -o out.npy --json").report["labels"] == labels
    )
    assert_close(np.load("out.npy"), S)
    stays_sparse = name.startswith(("cs", "10x", "sparse"))
    assert sp.issparse(read_table(Path(name), Layout())[0].values) == stays_sparse


@pytest.mark.parametrize("name", MATRICES)
def test_matrices(cli, name):
    MATRICES[name](name)
    assert cli(f"repair {name} -o out.npy --json").report["labels"] == NAMES
    assert_close(np.load("out.npy"), R, 1e-6)


def test_what_is_left_out_is_noted(cli):
    for name, note in (("classic.nc", "2 of 6 points"), ("10x.h5", "1 features that are no genes")):
        WRITERS[name](name)
        assert note in cli(f"fit {name} --method sample").err


@pytest.mark.parametrize("name", WRITERS)
def test_a_cut_file_gets_one_line_and_no_output(cli, name):
    WRITERS[name](name)
    whole = Path(name).read_bytes()
    for size in (len(whole) // 2, len(whole) - 4):
        Path(name).write_bytes(whole[:size])
        cli(f"{'fit' if name in DATA else 'repair'} {name} -o out.npy").assert_refused(name)
        assert not Path("out.npy").exists()


def test_key_chooses_among_several(cli):
    field_files.from_r("session.RData")
    cli("repair session.RData").assert_refused("s, upper, lower, near$mat, stack", "--key")
    for key in ("s", "upper", "lower", "near$mat"):
        assert cli(f"repair session.RData --key {key} -o out.npy --json").report["labels"] == NAMES
        assert_close(np.load("out.npy"), S)
    assert not Path("ran").exists()

    field_files.h5ad("x.h5ad")
    scipy.io.savemat("x.mat", {"x": X, "doubled": 2 * X})
    with zipfile.ZipFile("x.zip", "w") as archive:
        archive.write("x.mat")
        archive.writestr("doubled.txt", "\n".join(" ".join(map(str, row)) for row in 2 * X))
    for name, key in (("x.h5ad", "layers/doubled"), ("x.mat", "doubled"), ("x.zip", "doubled.txt")):
        cli(f"fit {name} --key other").assert_refused(key, "--key")
        assert "Ignored" not in cli(f"fit {name} --key {key} --method sample -o out.npy").err
        assert_close(np.load("out.npy"), 4 * S)


@pytest.mark.parametrize("source", ["a.grm.bin", "a.grm.gz"])
def test_a_repaired_relationship_matrix_goes_back(cli, source):
    field_files.grm(source)
    assert cli(f"repair {source} --eps 0.9 -o b.grm.bin").status == 0
    with pytest.warns(fspd_xp.FSPDWarning):
        wanted = fspd_xp.repair(R, eps=0.9).matrix
    assert_close(np.fromfile("b.grm.bin", "<f4"), wanted[LOWER], 1e-5)
    assert Path("b.grm.id").read_text().split() == Path("a.grm.id").read_text().split()
    assert np.fromfile("b.grm.N.bin", "<f4").tolist() == [5000] * 10
    assert "float32" in cli(f"repair {source} --eps 1e-9 -o b.grm.bin").err


def test_the_labels_beside_the_input_are_never_rewritten(cli):
    field_files.grm("a.grm.gz")
    before = Path("a.grm.id").read_bytes()
    assert cli("repair a.grm.gz -o a.grm.bin").status == 0
    assert Path("a.grm.id").read_bytes() == before


def test_a_plain_table_may_be_called_grm(cli):
    np.savetxt("a.grm", R)
    assert cli("check a.grm --json").report["shape"] == [4, 4]


@pytest.mark.parametrize("nearest", [False, True])
def test_a_stack_is_repaired(cli, nearest):
    stack = np.stack([INVALID, np.eye(4), 2 * INVALID])
    np.save("x.npy", stack)
    np.savez("x.npz", stack, labels=NAMES)
    scipy.io.savemat("x.mat", {"x": np.moveaxis(stack, 0, 2)})
    with pytest.warns(fspd_xp.FSPDWarning):
        wanted = (fspd_xp.nearest_stack if nearest else fspd_xp.repair_stack)(stack, eps=0.5)
    for name in ("x.npy", "x.mat", "x.npz"):
        report = cli(f"repair {name} {'--nearest' * nearest} --eps 0.5 -o out.npz --json").report
        assert_close(np.load("out.npz")["matrices"], wanted.matrix)
        assert_close(report["distance"], wanted.distance)
    assert cli("repair out.npz --json").report["labels"] == NAMES
    cli("repair x.npy -o out.csv").assert_refused(".npy or .npz")
    cli("repair x.npy --blockwise").assert_refused("--blockwise", "stack")
    cli("check x.npy").assert_refused("run repair")


@pytest.mark.parametrize("method", ["hard", "taper", "pooled"])
def test_a_stack_of_data_sets_is_fitted(cli, method):
    x = fspd_xp.simulate.sample("m1", 120, 4).reshape(3, 40, 4)
    np.savez("x.npz", x, labels=NAMES)
    wanted = fspd_xp.fspd_stack(x, method, standardize=True)
    report = cli(f"fit x.npz --method {method} --standardize -o out.npy --json").report
    assert_close(np.load("out.npy"), wanted.matrix)
    assert report["value"] == wanted.value.tolist() and report["labels"] == NAMES
    cli("fit x.npz --sparse").assert_refused("--sparse", "stack")
    np.save("flat.npy", x[0])
    cli("fit flat.npy --method pooled").assert_refused("3-D")


def test_the_report_of_nearest_is_plain_json(cli):
    np.save("x.npy", INVALID)
    report = cli("repair x.npy --nearest --json").report
    assert (report["alpha"], report["mu"]) == (1.0, None)


def test_a_header_that_claims_too_much_is_refused(cli, free_memory):
    field_files.from_r("long.rds")
    with h5py.File("x.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**6), float, chunks=(10, 10))
    field_files.h5ad("x.h5ad")
    with h5py.File("x.h5ad", "a") as file:
        file["X"].attrs["shape"] = 12, 10**12
    scipy.io.savemat("x.mat", {"x": X})
    whole = Path("x.mat").read_bytes()
    packed = zlib.compress(struct.pack("<II", 14, 2**31) + whole[136:])
    Path("x.mat").write_bytes(whole[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with zipfile.ZipFile("x.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("x.csv", bytes(6 * 10**7))
    free_memory(2e8)
    for name in ("long.rds", "x.h5", "x.h5ad", "x.mat", "x.zip"):
        cli(f"fit {name}").assert_refused("of memory")


def test_damage_that_would_crash_a_library_is_caught_first(cli):
    scipy.io.savemat("x.mat", {"x": X})
    doubles = struct.pack("<II", 9, X.nbytes)
    Path("x.mat").write_bytes(Path("x.mat").read_bytes().replace(doubles, b"\xee" + doubles[1:]))
    cli("fit x.mat").assert_refused("damaged")
    field_files.h5ad("x.h5ad")
    with h5py.File("x.h5ad", "a") as file:
        file["X/indices"][0] = 10**8
    cli("fit x.h5ad").assert_refused("indices")
    whole = Path("x.h5ad").read_bytes()
    first = whole.index(b"GCOL") + 16
    Path("x.h5ad").write_bytes(whole[:first] + bytes(16) + whole[first + 16 :])
    cli("fit x.h5ad").assert_refused("heap")


def test_hdf5_reads_no_other_file(cli):
    X.tofile("other.bin")
    field_files.h5ad("other.h5ad", "dense")
    with h5py.File("stored.h5", "w") as stored, h5py.File("linked.h5", "w") as linked:
        stored.create_dataset("x", X.shape, float, external="other.bin")
        linked["x"] = h5py.ExternalLink("other.h5ad", "X")
    cli("fit stored.h5").assert_refused("other files")
    cli("fit linked.h5").assert_refused("no array")


@pytest.mark.parametrize(
    ("name", "module", "extra"), [("10x.h5", "h5py", "hdf5"), ("matrix.rds", "rdata.parser", "r")]
)
def test_a_missing_library_is_named(cli, monkeypatch, name, module, extra):
    WRITERS[name](name)
    monkeypatch.setitem(sys.modules, module, None)
    cli(f"fit {name}").assert_refused(f'pip install ".[{extra}]"')


@pytest.mark.parametrize(
    ("start", "words"),
    [
        (b"bcor1.1" + bytes(30), ("bcor", "ldstore")),
        (struct.pack("<4I4sI", 20, 20, 0, 24, b"bgen", 9), ("BGEN", "plink2")),
        (bytes(344) + b"n+1\0", ("NIfTI", ".npy")),
        (b"\xd0\xcf\x11\xe0" + bytes(30), (".xls", ".xlsx")),
    ],
)
def test_a_format_that_is_not_read_is_named(cli, start, words):
    Path("x").write_bytes(start)
    cli("fit x").assert_refused(*words)
