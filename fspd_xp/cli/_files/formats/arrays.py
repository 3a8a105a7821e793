"""NumPy's and SciPy's own files."""

from __future__ import annotations

import math
from typing import IO, Any

import numpy as np

from fspd_xp._backend import HOST
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.layout import FileError, Layout, chosen
from fspd_xp.cli._files.limits import PER_SPARSE_ROW, require_memory


def _declared_bytes(stream: IO[bytes]) -> int:
    """The size that an .npy header declares."""
    reader = np.lib.format
    version = reader.read_magic(stream)
    read_header = reader.read_array_header_1_0 if version[0] == 1 else reader.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise FileError("It holds Python objects, which are never unpickled. Save plain numbers.")
    return math.prod(shape) * dtype.itemsize


def compressed(
    form: str, data: np.ndarray, indices: np.ndarray, pointers: np.ndarray, shape: Any
) -> Any:
    """A "csr" or "csc" matrix from its stored parts."""
    shape = tuple(map(int, shape))
    require_memory(PER_SPARSE_ROW * max(shape))
    kind = {"csr": HOST.sparse.csr_array, "csc": HOST.sparse.csc_array}[form]
    matrix = kind((data, indices, pointers), shape=shape)
    matrix.check_format(full_check=True)  # SciPy would follow bad indices out of bounds
    return matrix


def from_last_axis(values: Any) -> Any:
    """Move a stack's axis from the last, as in MATLAB and R, to the first."""
    return np.moveaxis(values, 2, 0) if values.ndim == 3 else values


def read_npy(stream: IO[bytes], layout: Layout) -> Table:
    """An array, mapped into memory where it is a file of its own."""
    size = _declared_bytes(stream)
    offset = stream.tell()
    if (held := stream.seek(0, 2) - offset) < size:
        raise FileError(
            f"It declares {size:,} bytes and holds {held:,}. It is cut short or damaged."
        )
    stream.seek(0)
    if isinstance(name := getattr(stream, "name", None), str) and size:
        return Table(np.load(name, mmap_mode="r", allow_pickle=False))
    return Table(np.load(stream, allow_pickle=False))


def read_npz(stream: IO[bytes], layout: Layout) -> Table:
    """A SciPy sparse matrix, or one of the archive's arrays."""
    with np.load(stream, allow_pickle=False) as archive:
        keys = [name[:-4] for name in archive.zip.namelist() if name.endswith(".npy")]
        sparse = {"format", "shape", "data"} <= set(keys) and layout.key is None
        choices = [key for key in keys if key != "labels" or layout.key]
        key = "data" if sparse else chosen(choices, "array", layout)
        total = 0
        for name in keys if sparse else {key, "labels"} & set(keys):
            with archive.zip.open(f"{name}.npy") as member:
                total += _declared_bytes(member)
        require_memory(2 * total)
        labels = tuple(map(str, archive["labels"].ravel())) if "labels" in keys else None
        if sparse:
            require_memory(PER_SPARSE_ROW * float(np.max(archive["shape"])))
            stream.seek(0)
            values = HOST.sparse.load_npz(stream)
            if hasattr(values, "check_format"):  # SciPy would follow bad indices out of bounds
                values.check_format(full_check=True)
        else:
            values = archive[key]
    return Table(values, labels if labels and values.shape[-1:] == (len(labels),) else None)
