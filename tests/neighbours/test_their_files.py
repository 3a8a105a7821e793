"""netCDF4 and anndata write files with random encodings, and read them back as the reference."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from fspd_xp.cli._files import Layout, read_table
from tests.support import host

pytestmark = pytest.mark.neighbours
STATIONS = ["Oslo", "Tromsø", "Bergen", "Bodø"]


def write_netcdf(path, rng):
    """Write a field with values that each kind of mask could hit. Say if it has names."""
    import netCDF4

    form = rng.choice(["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC", "NETCDF4"])
    types = ["i1", "i2", "i4", "f4", "f8"] + ["u1", "u2", "u4", "i8", "u8"] * int(form == "NETCDF4")
    kind = np.dtype(rng.choice(types))
    stored = rng.integers(0 if kind.kind == "u" else -20, 100, (30, 4)).astype(kind)
    stored[rng.random(stored.shape) < 0.1] = netCDF4.default_fillvals[kind.str[1:]]
    choices = {
        "missing_value": [kind.type(7), np.array([7, 8], kind)] + [7.5, 1e30] * (kind.kind != "f"),
        "valid_range": [np.array([2, 90], kind)],
        "valid_min": [kind.type(5)],
        "valid_max": [kind.type(80)] + [80.5] * (kind.kind != "f"),
        "scale_factor": [0.25],
        "add_offset": [-3.0],
        "_Unsigned": ["true" if kind.kind == "i" else "false"],
    }
    with netCDF4.Dataset(path, "w", format=form) as file:
        file.createDimension("time", None if rng.random() < 0.5 else 30)
        file.createDimension("station", 4)
        fill = [None, 9, False if form == "NETCDF4" else None][rng.integers(3)]
        field = file.createVariable(
            "v", kind, ("time", "station"), fill_value=fill, zlib=rng.random() < 0.5
        )
        field.set_auto_maskandscale(False)
        field[:] = stored
        for name, values in choices.items():
            if rng.random() < 0.35:
                field.setncattr(name, values[rng.integers(len(values))])

        name = rng.choice(["station", "station_name"])
        if has_names := rng.random() < 0.7:
            if form == "NETCDF4" and rng.random() < 0.5:
                file.createVariable(name, str, ("station",))[:] = np.array(STATIONS, object)
            else:
                file.createDimension("letters", 8)
                letters = np.array([each.encode() for each in STATIONS], "S8").view("S1")
                file.createVariable(name, "S1", ("station", "letters"))[:] = letters.reshape(4, 8)
    return has_names


@pytest.mark.parametrize("seed", range(200))
def test_netcdf(tmp_path, seed):
    import netCDF4

    path = tmp_path / "f.nc"
    has_names = write_netcdf(path, np.random.default_rng(seed))
    with netCDF4.Dataset(path) as file, warnings.catch_warnings(action="ignore"):
        wanted = np.ma.filled(file["v"][:].astype(float), np.nan)
    table, _ = read_table(path, Layout())
    np.testing.assert_allclose(table.values, wanted, rtol=1e-6)
    assert not has_names or table.labels == tuple(STATIONS)


@pytest.mark.parametrize("seed", range(20))
def test_h5ad(tmp_path, monkeypatch, seed):
    monkeypatch.setitem(sys.modules, "cupy", None)  # anndata would take the double for the real one
    import anndata

    rng = np.random.default_rng(seed)

    def matrix(*shape):
        values = rng.poisson(1, shape).astype(rng.choice(["f4", "f8", "i4"]))
        return [np.asarray, scipy.sparse.csr_matrix, scipy.sparse.csc_matrix][rng.integers(3)](
            values
        )

    def names(prefix, count):
        labels = [f"{prefix}{i}" for i in rng.permutation(count)]
        index = pd.Index(labels, rng.choice([object, "category"]), name=rng.choice([None, "id"]))
        return pd.DataFrame({"group": pd.Categorical(rng.choice(["a", "b"], count))}, index)

    with warnings.catch_warnings(action="ignore"):
        data = anndata.AnnData(matrix(12, 5), names("cell", 12), names("géne", 5))
        data.raw = data
        data.layers["counts"], data.varp["r"] = matrix(12, 5), matrix(5, 5)
        data.obsp["d"], data.varm["pcs"] = matrix(12, 12), matrix(5, 2)
        data.write_h5ad(tmp_path / "f.h5ad", compression=rng.choice([None, "gzip", "lzf"]))
        back = anndata.read_h5ad(tmp_path / "f.h5ad")
    cells, genes = tuple(back.obs_names), tuple(back.var_names)
    for key, values, rows, columns in [
        (None, back.X, cells, genes),
        ("raw/X", back.raw.X, cells, genes),
        ("layers/counts", back.layers["counts"], cells, genes),
        ("varp/r", back.varp["r"], genes, genes),
        ("obsp/d", back.obsp["d"], cells, cells),
        ("varm/pcs", back.varm["pcs"], genes, None),
    ]:
        table, _ = read_table(tmp_path / "f.h5ad", Layout(key=key))
        assert np.array_equal(host(table.values), host(values))
        assert (table.row_labels, table.labels) == (rows, columns)


def test_a_frame_through_xarray(tmp_path):
    frame = pd.DataFrame(np.arange(30.0).reshape(10, 3) ** 2, columns=list("abc"))
    for form in ("NETCDF3_CLASSIC", "NETCDF4"):
        frame.to_xarray().to_netcdf(tmp_path / "f.nc", format=form)
        table, _ = read_table(tmp_path / "f.nc", Layout())
        assert np.array_equal(table.values, frame) and set(table.labels) == set(frame)
