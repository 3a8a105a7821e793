"""MATLAB's .mat up to version 7. Version 7.3 is a kind of HDF5.

After a header of 128 bytes come the variables, each of which may be compressed. SciPy would unpack
one of any size, and crashes on a part of unknown type, so both are checked here first.
"""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from fspd_xp._backend import is_sparse
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.formats.arrays import compressed, from_last_axis
from fspd_xp.cli._files.formats.triangles import all_bytes
from fspd_xp.cli._files.layout import FileError, Layout, chosen

NUMERIC_CLASSES = {"double", "single", "logical", "sparse"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER = 128
_COMPRESSED = 15
_ARRAY = 14
#: Those of numbers and of letters.
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_DAMAGED = "It is cut short or damaged."


def _elements(data: memoryview, order: str, padded: bool) -> Iterator[tuple[int, memoryview]]:
    """Yield the type of each element of a MAT file, and its bytes with their tag."""
    while len(data):
        kind, size = struct.unpack_from(f"{order}II", data)
        if kind >> 16:  # a short one shares eight bytes with its tag
            kind = kind & 0xFFFF
            size = 0
        if 8 + size > len(data):
            raise FileError(_DAMAGED)
        yield kind, data[: 8 + size]
        data = data[8 + size + (-size % 8 if padded else 0) :]


def _unpacked(kind: int, element: memoryview, order: str) -> bytes:
    if kind != _COMPRESSED:
        return bytes(element)
    unpacking = zlib.decompressobj()
    tag = unpacking.decompress(element[8:], 8)
    size = struct.unpack(f"{order}II", tag)[1]
    limits.require_unpacked(size, 12)  # whole numbers may be stored in a byte each
    rest = unpacking.decompress(unpacking.unconsumed_tail, size + 1)
    if len(rest) != size or not unpacking.eof:
        raise FileError(_DAMAGED)
    return tag + rest


def _check_types(variable: memoryview, order: str) -> None:
    """Refuse a part of unknown type, also within structs and cells."""
    for kind, element in _elements(variable[8:], order, padded=True):
        if kind == _ARRAY:
            _check_types(element, order)
        elif kind not in _PLAIN_TYPES:
            raise FileError(_DAMAGED)


def _arrays_in(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the real arrays in a value, as data/X for a struct's field and data/2 for a cell."""
    if is_sparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
        yield name, value
    elif isinstance(value, np.ndarray) and value.dtype.hasobject:
        for number, item in enumerate(value.ravel(order="F"), 1):
            own = name if value.size == 1 and value.dtype.names else f"{name}/{number}"
            for field in value.dtype.names or ():
                yield from _arrays_in(item[field], f"{own}/{field}")
            yield from () if value.dtype.names else _arrays_in(item, own)


def chosen_array(shapes: dict[str, tuple[int, ...]], n_variables: int, layout: Layout) -> str:
    """Choose the one matrix, or else the one vector. A scalar counts only in a file of its own."""
    tables = [name for name, shape in shapes.items() if min(shape) > 1]
    others = [name for name, shape in shapes.items() if max(shape) > 1 or n_variables == 1]
    return chosen(list(shapes) if layout.key else tables or others, "array", layout)


def read_mat(stream: IO[bytes], layout: Layout) -> Table:
    """Read the one numeric matrix, or the one that --key names."""
    import scipy.io

    data = memoryview(all_bytes(stream, 3))
    header = bytes(data[:_HEADER])
    order = "<" if header.endswith(b"IM") else ">"
    stream.seek(0)
    listing = scipy.io.whosmat(stream)
    names = [name for name, _, _ in listing]
    elements = dict(zip(names, _elements(data[_HEADER:], order, padded=False), strict=True))

    def load(name: str) -> Any:
        variable = _unpacked(*elements[name], order)
        _check_types(memoryview(variable), order)
        return scipy.io.loadmat(io.BytesIO(header + variable))[name]

    shapes = {
        name: shape
        for name, shape, kind in listing
        if kind in NUMERIC_CLASSES and not name.startswith("__")
    }
    nested: dict[str, Any] = {}
    has_matrix = any(min(shape) > 1 for shape in shapes.values())
    if layout.key not in shapes and (layout.key or not has_matrix):
        for name in (name for name, _, kind in listing if kind in ("struct", "cell")):
            nested |= _arrays_in(load(name), name)
    name = chosen_array(
        shapes | {key: each.shape for key, each in nested.items()}, len(listing), layout
    )
    values = nested[name] if name in nested else load(name)
    if is_sparse(values):
        return Table(compressed("csc", values.data, values.indices, values.indptr, values.shape))
    return Table(from_last_axis(values))
