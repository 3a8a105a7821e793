"""Small files in the formats of genetics, single cells, climate, MATLAB and R."""

import gzip
import shutil
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse as sp

FROM_R = Path(__file__).with_name("from_r")
_STEPS = np.arange(1, 49)
#: The matrix of from_r/make.R.
X = ((_STEPS**2 % 17 + _STEPS % 5) / 4).reshape(4, 12).T
NAMES = [*"abcd"]
CELLS = [f"s{i}" for i in range(1, 13)]
R = np.corrcoef(X.T)
LOWER = np.tril_indices(4)


def zipped(name):
    with zipfile.ZipFile(name, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data/x.csv", pd.DataFrame(X, CELLS, NAMES).to_csv())
        archive.writestr("__MACOSX/data/._x.csv", "\0")
        archive.writestr("README.txt", "Made up.")


def _sparse(group, matrix):
    for part in ("data", "indices", "indptr"):
        group[part] = getattr(matrix, part)


def h5ad(name, form="csr"):
    with h5py.File(name, "w") as file:
        if form == "dense":
            file["X"] = X
        else:
            _sparse(file.create_group("X"), sp.csr_array(X).asformat(form))
            file["X"].attrs.update({"encoding-type": f"{form}_matrix", "shape": X.shape})
        file["layers/doubled"] = 2 * X
        file["obs/_index"] = CELLS
        file["var/gene/values"] = NAMES
        file["obs"].attrs["_index"] = "_index"
        file["var"].attrs["_index"] = "gene"


def ten_x(name):
    counts = np.c_[X, X[:, 0]].T
    with h5py.File(name, "w") as file:
        _sparse(file.create_group("matrix"), sp.csc_array(counts))
        file["matrix/shape"] = counts.shape
        file["matrix/barcodes"] = np.array(CELLS, "S")
        file["matrix/features/name"] = np.array([*NAMES, "CD3"], "S")
        file["matrix/features/feature_type"] = np.array(
            ["Gene Expression"] * 4 + ["Antibody Capture"], "S"
        )


def _packed_field():
    """Two latitudes by three longitudes, of which the last is land."""
    field = np.full((12, 2, 3), -99, "i2")
    field[:, :, :2] = (4 * (X - 1)).reshape(12, 2, 2)
    return field, {"scale_factor": 0.25, "add_offset": 1.0, "_FillValue": np.int16(-99)}


def netcdf_3(name):
    field, attributes = _packed_field()
    with scipy.io.netcdf_file(name, "w") as file:
        for axis, size in {"time": None, "lat": 2, "lon": 3, "ends": 2}.items():
            file.createDimension(axis, size)
        file.createVariable("lat", "d", ("lat",))[:] = [-5, 7.5]
        file.createVariable("mask", "d", ("lat", "lon"))[:] = 1
        file.createVariable("time_bnds", "d", ("time", "ends"))[:] = np.ones((12, 2))
        sst = file.createVariable("sst", "h", ("time", "lat", "lon"))
        sst[:] = field
        for key, value in attributes.items():
            setattr(sst, key, value)


def netcdf_4(name):
    field, attributes = _packed_field()
    with h5py.File(name, "w") as file:
        file["sst"] = np.moveaxis(field, 0, 2)
        file["sst"].attrs.update(attributes)
        for k, (axis, steps) in enumerate(
            {"lat": [-5, 7.5], "lon": range(3), "day": range(12)}.items()
        ):
            file[axis] = steps
            file[axis].make_scale()
            file["sst"].dims[k].attach_scale(file[axis])
        file["day"].attrs["units"] = "days since 2000-01-01"


def mat_73(name):
    with h5py.File(name, "w", userblock_size=512) as file:
        for key, values in {"x": X.T, "n": [[12.0]]}.items():
            file[key] = values
            file[key].attrs["MATLAB_class"] = np.bytes_("double")
    with open(name, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


def grm(name):
    stem = name.partition(".")[0]
    Path(f"{stem}.grm.id").write_text("".join(f"family {person}\n" for person in NAMES))
    if name.endswith(".bin"):
        R[LOWER].astype("<f4").tofile(name)
        np.full(10, 5000, "<f4").tofile(f"{stem}.grm.N.bin")
    else:
        text = "".join(f"{i + 1}\t{j + 1}\t5000\t{R[i, j]:e}\n" for i, j in np.transpose(LOWER))
        Path(name).write_bytes((gzip.compress if name.endswith(".gz") else bytes)(text.encode()))


def ld(name, entries, dtype):
    entries.astype(dtype).tofile(name)
    Path(f"{name}.vars").write_text("\n".join(NAMES))


def from_r(name):
    shutil.copy(FROM_R / name, name)


POINTS = ["lat=-5 lon=0", "lat=-5 lon=1", "lat=7.5 lon=0", "lat=7.5 lon=1"]
#: Each file's writer, and the labels of its variables.
DATA = {
    "x.zip": (zipped, NAMES),
    "csr.h5ad": (h5ad, NAMES),
    "csc.h5ad": (lambda name: h5ad(name, "csc"), NAMES),
    "dense.h5ad": (lambda name: h5ad(name, "dense"), NAMES),
    "10x.h5": (ten_x, NAMES),
    "classic.nc": (netcdf_3, POINTS),
    "hdf5.nc": (netcdf_4, POINTS),
    "plain.mat": (lambda name: scipy.io.savemat(name, {"n": 12, "by": "us", "x": X}), None),
    "sparse.mat": (
        lambda name: scipy.io.savemat(name, {"x": sp.csc_array(X)}, do_compression=True),
        None,
    ),
    "hdf5.mat": (mat_73, None),
    **dict.fromkeys(("matrix.rds", "sparse.rds", "frame.rds"), (from_r, NAMES)),
}
MATRICES = {
    **dict.fromkeys(("a.grm", "a.grm.gz", "a.grm.bin"), grm),
    "square.ld.bin": lambda name: ld(name, R, "<f8"),
    "square0.ld.bin": lambda name: ld(name, np.tril(R), "<f4"),
    "triangle.unphased.vcor1.bin": lambda name: ld(name, R[LOWER], "<f4"),
}
WRITERS = {name: write for name, (write, _) in DATA.items()} | MATRICES
