"""What netCDF, HDF5, MATLAB and 10x files say beside their numbers."""

import zipfile
from pathlib import Path

import bed_reader
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse

import fspd_xp
from fspd_xp.cli._files import Layout, read_table
from tests.cli import field_files
from tests.support import assert_close, noise

X = noise(40, 6)
R = np.corrcoef(X.T)


def table(name, **flags):
    return read_table(Path(name), Layout(**flags))[0]


def write_grid(lat, lon):
    field = (
        noise(60, 1)[..., None] + noise(60, lat.size * lon.size, 1).reshape(60, lat.size, -1) / 3
    )
    with scipy.io.netcdf_file("f.nc", "w") as file:
        for name, size in zip(("time", "lat", "lon"), field.shape, strict=True):
            file.createDimension(name, size)
        for name, steps in (("lat", lat), ("lon", lon)):
            file.createVariable(name, "d", (name,))[:] = steps
        file.createVariable("v", "d", ("time", "lat", "lon"))[:] = field


def test_a_grid_goes_by_kilometres_once_its_warning_is_followed(cli):
    lat, lon = np.array([0.0, 1.0, 60.0]), np.array([0.0, 1.0, 2.0, 180.0, 359.0])
    write_grid(lat, lon)
    assert "--positions f.nc" in cli("fit f.nc --method band --width 1").err
    assert "--positions" not in cli("fit f.nc --method soft").err
    assert (
        "Widths count"
        not in cli("fit f.nc --method band --width 120 --positions f.nc -o out.npy").err
    )

    north, east = (np.radians(side).ravel() for side in np.meshgrid(lat, lon, indexing="ij"))
    haversine = np.sin((north[:, None] - north) / 2) ** 2
    haversine += np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    assert np.array_equal(np.load("out.npy") != 0, 2 * 6371 * np.arcsin(haversine**0.5) <= 120)


def test_genes_in_rows_are_named(cli):
    counts = np.random.default_rng(0).poisson(3, (7, 30))
    scipy.io.mmwrite("matrix.mtx", scipy.sparse.coo_array(counts))
    assert "--transpose" not in cli("fit matrix.mtx --method sample").err
    Path("barcodes.tsv").write_text("AAAC-1\n")
    with h5py.File("f.loom", "w") as file:
        file["matrix"] = counts
        file["row_attrs/Gene"] = list("abcdefg")
        file["col_attrs/CellID"] = [f"c{i}" for i in range(30)]
    for name in ("matrix.mtx", "f.loom"):
        assert "--transpose" in cli(f"fit {name} --method sample").err
        done = cli(f"fit {name} --method sample --transpose --json")
        assert "--transpose" not in done.err and done.report["shape"] == [7, 7]
    assert done.report["labels"] == list("abcdefg")


@pytest.mark.parametrize("seed", range(20))
def test_matlab_files_as_scipy_writes_and_reads_them(cli, seed):
    rng = np.random.default_rng(seed)
    values = rng.integers(0, 100, (9, 4)).astype(rng.choice(["f8", "f4", "i2", "u1", "i8"]))
    wrapped = scipy.sparse.csc_array(values.astype(float)) if rng.random() < 0.3 else values
    path = [f"level{depth}" for depth in range(rng.integers(0, 3))]
    for name in reversed(path):
        wrapped = {"title": "é", name: wrapped, "rate": 250.0, "empty": []}
    beside = {"fs": 250.0, "times": np.arange(9.0), "notes": np.array(["a", 1], object)}
    scipy.io.savemat("f.mat", beside | {"data": wrapped}, do_compression=bool(seed % 2))

    wanted = scipy.io.loadmat("f.mat", simplify_cells=True)["data"]
    for name in path:
        wanted = wanted[name]
    assert_close(table("f.mat").values, wanted, 0)
    assert_close(table("f.mat", key="/".join(["data", *path])).values, wanted, 0)


def test_a_scalar_is_no_matrix_unless_it_is_alone(cli):
    scipy.io.savemat("f.mat", {"fs": 250.0, "title": "none"})
    cli("fit f.mat").assert_refused("no array")


def test_sound_files_are_not_called_damaged(cli):
    with zipfile.ZipFile("f.zip", "w") as archive:
        archive.writestr("plink.ld.bin", R.astype("<f8").tobytes())
    assert_close(table("f.zip", matrix=True).values, R)
    with h5py.File("f.h5", "w") as file:
        file.create_dataset("X", X.shape, "f8", compression=32999, allow_unknown_filter=True)
    cli("fit f.h5").assert_refused("compression", "gzip")


@pytest.mark.parametrize(
    "name", ["r.npy", "r.csv", "r.npz", "r.mtx", "r.parquet", "r.pairs", "r.ld"]
)
def test_correlations_are_written_in_any_format(cli, name):
    x = pd.DataFrame(X * np.arange(1, 7)).add_prefix("v")
    x.to_csv("x.csv", index=False)
    assert "warning" not in cli(f"fit x.csv --method eigen --correlation -o {name}").err
    covariance = fspd_xp.fspd(x, "eigen").matrix
    roots = np.sqrt(np.diag(covariance))
    assert_close(table(name, matrix=True).values, covariance / np.outer(roots, roots))


def test_advice_names_the_flag(cli):
    np.save("x.npy", np.where(np.arange(240).reshape(40, 6) == 7, 412.5, X))
    assert "pass --robust" in cli("fit x.npy --method sample").err


@pytest.mark.parametrize("brackets", ["({})", "[{}]", "({})**"])
def test_reliabilities_beside_decimal_commas_and_stars(read, brackets):
    own = brackets.format(",81")
    content = f";A;B;C\nA;{own};,352**;-,121*\nB;,352**;{own};,414**\nC;-,121*;,414**;{own}\n"
    wanted = [[1, 0.352, -0.121], [0.352, 1, 0.414], [-0.121, 0.414, 1]]
    assert_close(read(content, matrix=True)[0].values, wanted)


def test_r_matrices_in_each_storage_and_names_that_repeat(cli):
    for name in ("storage.RData", "matrix.rds"):
        field_files.from_r(name)
    x = table("matrix.rds")
    for key in ("triplets", "by_rows"):
        assert_close(table("storage.RData", key=key).values, x.values, 0)
        assert table("storage.RData", key=key).labels == x.labels
    assert_close(table("storage.RData", key="studies$Smith").values, np.cov(x.values.T))
    assert_close(table("storage.RData", key="studies$3").values, 3 * np.cov(x.values.T))
    cli("repair storage.RData --key unit").assert_refused("ddiMatrix")


def test_a_bim_that_is_aligned_with_spaces(cli):
    calls = np.random.default_rng(0).integers(0, 3, (8, 3), np.int8)
    bed_reader.to_bed("f.bed", calls)
    Path("f.bim").write_text("".join(f"20   rs{j}  0.5 {900 * j:8} T C\n" for j in range(3)))
    found = table("f.bed")
    assert np.array_equal(found.values, calls) and found.labels == ("rs0", "rs1", "rs2")
    assert found.loci.positions.tolist() == [0, 900, 1800]
