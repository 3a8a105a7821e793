"""MATLAB's .mat up to version 7. Version 7.3 is a kind of HDF5.

After a header of 128 bytes come the variables, each of which may be compressed. SciPy would unpack
one of any size, and crashes on a part of unknown type, so both are checked here first.
"""

from __future__ import annotations

import io
import struct
import zlib
from collections.abc import Iterator
from typing import IO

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
_CHUNK = 1 << 16
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}
_DAMAGED = "It is cut short or damaged."


def _elements(data: memoryview, order: str, padded: bool) -> Iterator[tuple[int, memoryview]]:
    """The type of each, and its bytes with their tag."""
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


def read_mat(stream: IO[bytes], layout: Layout) -> Table:
    """The one numeric matrix, or the one that --key names."""
    import scipy.io

    data = memoryview(all_bytes(stream, 3))
    header = bytes(data[:_HEADER])
    order = "<" if header.endswith(b"IM") else ">"
    elements = list(_elements(data[_HEADER:], order, padded=False))
    stream.seek(0)
    numeric = {}
    tables = []
    for element, (name, shape, kind) in zip(elements, scipy.io.whosmat(stream), strict=True):
        if kind in NUMERIC_CLASSES and not name.startswith("__"):
            numeric[name] = element
            tables += [name] if min(shape) > 1 else []
    name = chosen(list(numeric) if layout.key else tables or list(numeric), "array", layout)

    variable = _unpacked(*numeric[name], order)
    if any(
        kind not in _NUMBER_TYPES for kind, _ in _elements(memoryview(variable)[8:], order, True)
    ):
        raise FileError(_DAMAGED)
    values = scipy.io.loadmat(io.BytesIO(header + variable))[name]
    if is_sparse(values):
        return Table(compressed("csc", values.data, values.indices, values.indptr, values.shape))
    return Table(from_last_axis(values))
