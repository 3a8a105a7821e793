"""Reading files: beside pandas, at ten times the size, and at the limits."""

from __future__ import annotations

import functools
import gzip
import math
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import rdata
import scipy.io
import scipy.sparse

from bench.speed.measure import Bench
from fspd_xp.cli._files import Layout, read_table

#: Prints the seconds, the added peak of memory and any refusal, under a cap of 2 GB.
_FRESH = """
import pathlib, resource, sys, time
resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))
from fspd_xp.cli._files import FileError, Layout, read_table
if sys.argv[2:]:
    import h5py, openpyxl, pyarrow.compute, pyarrow.parquet, rdata, scipy.io, scipy.sparse
def peak():
    return int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
before, start, outcome = peak(), time.perf_counter(), "read"
try:
    read_table(pathlib.Path(sys.argv[1]), Layout())
except FileError:
    outcome = "refused"
print(time.perf_counter() - start, (peak() - before) / 1e3, outcome)
"""


def _fresh(path: Path, *imported: str) -> tuple[float, float, str]:
    command = [sys.executable, "-c", _FRESH, str(path), *imported]
    seconds, peak, outcome = subprocess.check_output(command, text=True).split()
    return float(seconds), float(peak), outcome


def _frame(n: int, p: int) -> pd.DataFrame:
    return pd.DataFrame(np.random.default_rng(0).normal(size=(n, p)).round(4)).add_prefix("v")


def csv(bench: Bench) -> Iterator[tuple[str, ...]]:
    n = bench.size(150_000)
    p = bench.size(50_000)
    dated = _frame(n, 5).set_axis(pd.date_range("2020", periods=n, freq="min")).reset_index()
    with tempfile.TemporaryDirectory() as folder:
        for frame, kind in ((_frame(n, 5), ""), (dated, ", one of times"), (_frame(100, p), "")):
            frame.to_csv(path := Path(folder, "x.csv"), index=False)
            works = (
                functools.partial(read_table, path, Layout()),
                functools.partial(pd.read_csv, path),
            )
            works[0]()
            ours, theirs = bench.medians(*works, rounds=5)
            yield (
                f"a CSV of {len(frame):,} × {frame.shape[1]:,}{kind}, against `pandas.read_csv`",
                f"{ours:.3f} s (first call {_fresh(path)[0]:.2f} s) and {theirs:.3f} s",
                f"{ours / theirs:.2f}× the time",
            )


def _market(n: int, path: Path) -> None:
    scipy.io.mmwrite(path, scipy.sparse.random_array((n, n), density=5 / n, rng=0))


def _pairs(n: int, path: Path) -> None:
    lines = (f"1 {i} rs{i} 1 {i + k} rs{i + k} 0.25\n" for i in range(n // 5) for k in range(1, 6))
    path.write_text("CHR_A BP_A SNP_A CHR_B BP_B SNP_B R\n" + "".join(lines))


def _values(n: int, p: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(n, p))


def _cells(n: int, path: Path) -> None:
    """The same counts as AnnData or 10x Genomics would store them."""
    counts = scipy.sparse.random_array((n, 2000), density=0.05, format="csr", rng=0)
    names = np.array([f"cell{i}" for i in range(n)], "S")
    with h5py.File(path, "w") as file:
        group = file.create_group("X" if path.suffix == ".h5ad" else "matrix")
        for part in ("data", "indices", "indptr"):
            group[part] = getattr(counts, part)
        if path.suffix == ".h5":
            group.update({"shape": counts.shape[::-1], "barcodes": names})
            return
        group.attrs.update({"encoding-type": "csr_matrix", "shape": counts.shape})
        file["obs/_index"] = names
        file["obs"].attrs["_index"] = "_index"
        file.create_group("var")


def _field(n: int, path: Path) -> None:
    with scipy.io.netcdf_file(path, "w") as file:
        for axis, size in {"time": n, "lat": 40, "lon": 50}.items():
            file.createDimension(axis, size)
        file.createVariable("x", "f", ("time", "lat", "lon"))[:] = _values(n, 2000).reshape(
            n, 40, 50
        )


def _rds(n: int, path: Path) -> None:
    rdata.write_rds(path, _values(n, 100))


def _grm(entries: int, path: Path) -> None:
    rows, columns = np.tril_indices(math.isqrt(2 * entries))
    values = np.where(rows == columns, 1, -0.01)
    if path.suffix == ".bin":
        values.astype("<f4").tofile(path)
    else:
        np.savetxt(path, np.c_[rows + 1, columns + 1, values], "%d %d 5000 %e")


_USUAL: dict[str, tuple[str, int, Callable[[int, Path], object]]] = {
    "tall.csv": ("rows of 5", 150_000, lambda n, f: _frame(n, 5).to_csv(f, index=False)),
    "wide.csv": ("columns of 100", 20_000, lambda p, f: _frame(100, p).to_csv(f, index=False)),
    "spaced.csv": (
        "rows of 5, between blank lines",
        20_000,
        lambda n, f: _frame(n, 5).to_csv(f, index=False, lineterminator="\n\n"),
    ),
    "x.xlsx": ("rows of 10", 3000, lambda n, f: _frame(n, 10).to_excel(f, index=False)),
    "x.parquet": ("rows of 20", 100_000, lambda n, f: _frame(n, 20).to_parquet(f)),
    "x.mtx": ("rows of 5 entries", 50_000, _market),
    "x.ld": ("pairs", 200_000, _pairs),
    "x.zip": ("rows of 5", 150_000, lambda n, f: _frame(n, 5).to_csv(f, index=False)),
    "x.grm": ("entries", 200_000, _grm),
    "x.grm.bin": ("entries", 2_000_000, _grm),
    "x.ld.bin": ("entries", 2_000_000, _grm),
    "x.h5ad": ("cells", 20_000, _cells),
    "x.h5": ("cells", 20_000, _cells),
    "x.nc": ("times of 2,000 points", 1000, _field),
    "x.mat": (
        "rows of 100",
        10_000,
        lambda n, f: scipy.io.savemat(f, {"x": _values(n, 100)}, do_compression=True),
    ),
    "x.rds": ("rows of 100", 10_000, _rds),
}


def growth(bench: Bench) -> Iterator[tuple[str, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        for name, (unit, usual, write) in _USUAL.items():
            costs = []
            path = Path(folder, name)
            for size in (20, 200) if bench.quick else (usual, 10 * usual):
                write(size, path)
                *cost, outcome = _fresh(path, "imported")
                costs.append(np.maximum(cost, 1e-3))
            times, memory = costs[1] / costs[0]
            yield (
                f"{''.join(path.suffixes)} of {size:,} {unit}, against a tenth of it",
                f"{outcome} in {cost[0]:.1f} s, adding {cost[1]:.0f} MB",
                f"{times:.1f}× the time and {memory:.1f}× the memory",
            )


def _repeated(path: Path) -> None:
    words = pa.DictionaryArray.from_arrays(np.zeros(10**6, np.int32), ["x" * 60_000])
    pyarrow.parquet.write_table(
        pa.table({"s": words, "a": np.ones(10**6)}), path, store_schema=False
    )


def _styled(path: Path) -> None:
    _frame(50_000, 3).to_excel(plain := path.with_name("plain.xlsx"), index=False)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</row>", b'<c r="XFD1" s="0"/></row>'))


def _packed(line: bytes, megabytes: int) -> Callable[[Path], object]:
    return lambda path: path.write_bytes(gzip.compress(line * (10**6 // len(line))) * megabytes)


_EXTREME = {
    "12.6 million rows of 4 numbers, gzipped": _packed(b"1,2,3,4\n5,6,7,9\n", 101),
    "20 GB of rows, gzipped": _packed(b"1,2,3,4\n", 20_000),
    "300 million cells in 300 MB of text": _packed(b"1" + b"," * 998 + b"\n", 300),
    "one line of 40 MB": _packed(b"1,", 40),
    "one line of 30 MB": _packed(b"1,", 30),
    "Parquet with 60 GB of one repeated string": _repeated,
    "a workbook of 50,000 rows with an empty cell in column XFD": _styled,
}


def limits(bench: Bench) -> Iterator[tuple[str, ...]]:
    with tempfile.TemporaryDirectory() as folder:
        for name, write in list(_EXTREME.items())[slice(3, 4) if bench.quick else slice(None)]:
            write(path := Path(folder, "x"))
            seconds, peak, outcome = _fresh(path)
            yield name, f"{outcome} in {seconds:.1f} s, adding {peak:.0f} MB", ""
