"""HDF5: AnnData's .h5ad, 10x Genomics' .h5, netCDF-4, MATLAB 7.3, or a plain dataset."""

from __future__ import annotations

import functools
import re
import struct
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from fspd_xp._errors import Labels, needs_extra
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.formats import netcdf
from fspd_xp.cli._files.formats.arrays import compressed, from_last_axis
from fspd_xp.cli._files.formats.matlab import NUMERIC_CLASSES, chosen_array
from fspd_xp.cli._files.formats.netcdf import text_of
from fspd_xp.cli._files.layout import FileError, Layout, chosen, warn_of_genes_in_rows

if TYPE_CHECKING:
    import h5py

#: The groups and datasets that the file itself holds, by their paths.
Nodes = dict[str, Any]
_HEAP = b"GCOL\x01\0\0\0"


def _values(dataset: h5py.Dataset) -> np.ndarray:
    """Read all of a dataset, once its declared size is known to fit."""
    if dataset.external or dataset.is_virtual:
        raise FileError(f"Its {dataset.name} lies in other files. Save it in one, by h5repack.")
    from h5py.h5z import filter_avail

    pipeline = dataset.id.get_create_plist()
    for number, *_ in map(pipeline.get_filter, range(pipeline.get_nfilters())):
        if not filter_avail(number):
            raise FileError(
                f"Its {dataset.name} has a compression (filter {number}), such as zstd or Blosc, "
                "that HDF5 lacks here. Rewrite it with gzip, as nccopy -d 4 or h5repack does."
            )
    limits.require_cells(dataset.size, dataset.size * (dataset.dtype.itemsize + 16))
    return np.asarray(dataset[()])


def _strings(nodes: Nodes, path: str) -> Labels | None:
    """Read labels, in any of AnnData's encodings. None if there are none."""
    if f"{path}/codes" in nodes and (categories := _strings(nodes, f"{path}/categories")):
        codes = _values(nodes[f"{path}/codes"]).tolist()
        return tuple(categories[code] if code >= 0 else "" for code in codes)
    dataset = nodes.get(f"{path}/values", nodes.get(path))  # the first may have missing ones
    if not hasattr(dataset, "dtype"):
        return None
    limits.require_memory(100 * dataset.size)  # type: ignore[union-attr]
    values = _values(dataset)
    if values.dtype.names:  # before version 0.7, AnnData kept whole tables, with the index first
        values = values[values.dtype.names[0]]
    return tuple(map(text_of, values.tolist()))


def _is_matrix(nodes: Nodes, path: str) -> bool:
    if any(f"{path}/{pointers}" in nodes for pointers in ("indptr", "jc")):
        return True
    node = nodes[path]
    return getattr(node, "ndim", 0) in (2, 3) and node.dtype.kind in "biuf"


def _sparse(nodes: Nodes, path: str, form: str, shape: Any) -> Any:
    data, indices, pointers = (
        _values(nodes[f"{path}/{part}"]) for part in ("data", "indices", "indptr")
    )
    return compressed(form, data, indices, pointers, shape)


def _matrix(nodes: Nodes, path: str) -> Any:
    if f"{path}/indptr" not in nodes:
        return _values(nodes[path])
    notes = nodes[path].attrs
    form = text_of(notes.get("encoding-type", notes.get("h5sparse_format")))[:3]
    return _sparse(nodes, path, form, notes.get("shape", notes.get("h5sparse_shape")))


def _anndata(nodes: Nodes, layout: Layout) -> Table:
    """Read X of an h5ad file, or the layer that --key names. The cells are in rows."""

    def index(axis: str) -> Labels | None:
        name = text_of(nodes[axis].attrs.get("_index", "")) if axis in nodes else ""
        return _strings(nodes, f"{axis}/{name}" if name else axis)

    paths = [path for path in nodes if _is_matrix(nodes, path)]
    path = "X" if layout.key is None and "X" in paths else chosen(paths, "array", layout)
    genes = "raw/var" if path.startswith("raw/") else "var"
    # What the rows and the columns stand for, in each of AnnData's slots.
    slots = {"X": ("obs", genes), "layers": ("obs", genes), "obsp": ("obs", "obs")}
    slots |= {"varp": (genes, genes), "obsm": ("obs", ""), "varm": (genes, "")}
    rows, columns = slots.get(path.removeprefix("raw/").partition("/")[0], ("", ""))
    return Table(_matrix(nodes, path), index(columns), index(rows))


def _loom(nodes: Nodes, layout: Layout) -> Table:
    """Read the matrix or a layer as it is stored, with the genes in rows."""
    paths = [path for path in nodes if _is_matrix(nodes, path)]
    path = "matrix" if layout.key is None else chosen(paths, "array", layout)
    if path != "matrix" and not path.startswith("layers/"):
        return Table(_matrix(nodes, path))
    warn_of_genes_in_rows("a loom file", layout)
    genes = _strings(nodes, "row_attrs/Gene")
    return Table(_matrix(nodes, path), _strings(nodes, "col_attrs/CellID"), genes)


def _ten_x(nodes: Nodes, groups: list[str], layout: Layout) -> Table:
    """Read a 10x Genomics file.

    It holds genes by cells in CSC, which is cells by genes in CSR.
    """
    group = chosen(groups, "genome", layout)
    values = _sparse(nodes, group, "csr", _values(nodes[f"{group}/shape"])[::-1])
    symbols, ids = (
        ("features/name", "features/id") if group == "matrix" else ("gene_names", "genes")
    )
    genes = _strings(nodes, f"{group}/{symbols}")
    if genes is None or len(set(genes)) < len(genes):
        genes = _strings(nodes, f"{group}/{ids}")
    kinds = np.array(_strings(nodes, f"{group}/features/feature_type") or ())
    is_gene = kinds == "Gene Expression"
    if genes and 0 < is_gene.sum() < kinds.size:
        layout.notes.append(f"Left out {np.sum(~is_gene):,} features that are no genes.")
        values = values[:, np.flatnonzero(is_gene)]
        genes = tuple(np.array(genes)[is_gene].tolist())
    return Table(values, genes, _strings(nodes, f"{group}/barcodes"))


def _matlab(nodes: Nodes, layout: Layout) -> Table:
    """Read an array of a MATLAB 7.3 file.

    MATLAB stores by columns, so HDF5 shows each array with its axes reversed.
    """
    names = [
        path
        for path, node in nodes.items()
        if text_of(node.attrs.get("MATLAB_class")) in NUMERIC_CLASSES
        and not path.startswith("#")
        and _is_matrix(nodes, path)
    ]
    shapes = {name: getattr(nodes[name], "shape", (2, 2)) for name in names}
    name = chosen_array(shapes, sum("/" not in path for path in nodes), layout)
    if f"{name}/jc" not in nodes:
        return Table(from_last_axis(_values(nodes[name]).T))
    data, indices, pointers = (_values(nodes[f"{name}/{part}"]) for part in ("data", "ir", "jc"))
    shape = nodes[name].attrs["MATLAB_sparse"], pointers.size - 1
    return Table(compressed("csc", data, indices, pointers, shape=shape))


def _netcdf(nodes: Nodes, layout: Layout) -> Table:
    def variable(path: str) -> netcdf.Variable:
        dataset = nodes[path]
        # Dataset.dims would follow a damaged list out of bounds.
        scales = dataset.attrs.get("DIMENSION_LIST", [()] * dataset.ndim)
        axes = [dataset.file[each[0]].name[1:] if len(each) else path for each in scales]
        is_text = dataset.dtype.kind in "SO"
        read = functools.partial(_values, dataset)
        return netcdf.Variable(tuple(axes), dataset.shape, dataset.attrs, read, is_text)

    # A dimension without coordinates is stored as a dataset too, with this in its name.
    paths = [
        path
        for path, node in nodes.items()
        if hasattr(node, "dtype")
        and node.dtype.kind in "iufSO"
        and "not a netCDF variable" not in text_of(node.attrs.get("NAME"))
    ]
    return netcdf.field_of({path: variable(path) for path in paths}, layout)


def _table(nodes: Nodes, is_matlab: bool, layout: Layout) -> Table:
    if is_matlab:
        return _matlab(nodes, layout)
    if "obs" in nodes and "var" in nodes:
        return _anndata(nodes, layout)
    if {"matrix", "row_attrs", "col_attrs"} <= set(nodes):
        return _loom(nodes, layout)
    if groups := [path for path in nodes if f"{path}/barcodes" in nodes]:
        return _ten_x(nodes, groups, layout)
    if any("DIMENSION_LIST" in node.attrs for node in nodes.values()):
        return _netcdf(nodes, layout)
    if any("pandas_type" in node.attrs for node in nodes.values()):
        raise FileError("It is a store of pandas, in blocks. Save the frame by to_parquet.")
    paths = [path for path in nodes if _is_matrix(nodes, path)]
    return Table(_matrix(nodes, chosen(paths, "array", layout)))


def _heap_starts(stream: IO[bytes]) -> list[int]:
    starts = []
    offset = stream.seek(0)
    while len(chunk := stream.read(1 << 24)) > len(_HEAP):
        starts += [offset + found.start() for found in re.finditer(_HEAP, chunk)]
        offset = stream.seek(1 - len(_HEAP), 1)
    return starts


def _check_heaps(stream: IO[bytes]) -> None:
    """Refuse a heap of strings in which an object has no size. HDF5 would loop on it for ever."""
    for start in _heap_starts(stream):
        stream.seek(start + len(_HEAP))
        size = int.from_bytes(stream.read(8), "little")
        heap = stream.read(min(max(size - 16, 0), 1 << 26))
        at = 0
        while at + 16 <= len(heap):
            number, _, _, length = struct.unpack_from("<HHIQ", heap, at)
            if not (number or length):
                raise FileError("Its heap of strings is damaged.")
            at += 16 + length + -length % 8 if number else length  # number 0 is the free space


def read_hdf5(stream: IO[bytes], layout: Layout) -> Table:
    """The file's main array, or the one that --key names."""
    with needs_extra("hdf5", "An HDF5 file"):
        import h5py
    is_matlab = stream.read(6) == b"MATLAB"
    _check_heaps(stream)
    nodes: Nodes = {}
    with h5py.File(stream, "r") as file:
        file.visititems(nodes.__setitem__)  # which follows no link to another file
        return _table(nodes, is_matlab, layout)
