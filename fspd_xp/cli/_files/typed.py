"""The formats whose own libraries know their types: xlsx, Parquet, NumPy's, Matrix Market."""

from __future__ import annotations

import io
import math
import warnings
import zipfile
from typing import IO, Any

import numpy as np

from fspd_xp._backend import HOST
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.labels import LEADING
from fspd_xp.cli._files.layout import JOINT, FileError, Layout, Row, Sheet, require_memory

#: Bytes for each row of a sparse matrix, whatever it holds: pointers, diagonals, LOBPCG's basis.
_PER_SPARSE_ROW = 200


def _declared_bytes(stream: IO[bytes]) -> int:
    """The size that an .npy header declares."""
    reader = np.lib.format
    version = reader.read_magic(stream)
    read_header = reader.read_array_header_1_0 if version[0] == 1 else reader.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise FileError("It holds Python objects, which are never unpickled. Save plain numbers.")
    return math.prod(shape) * dtype.itemsize


def read_npy(stream: IO[bytes]) -> Table:
    """An array, mapped into memory where it is a file of its own."""
    size, offset = _declared_bytes(stream), stream.tell()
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
        if not keys:
            raise FileError("It is a zip archive with neither arrays nor sheets. Unpack it first.")
        sparse = {"format", "shape", "data"} <= set(keys) and layout.key is None
        choices = [key for key in keys if key != "labels"]
        key = layout.key or (choices[0] if len(choices) == 1 else None)
        if not sparse and key not in keys:
            raise FileError(f"It holds the arrays {', '.join(keys):.200}. Choose one with --key.")
        total = 0
        for name in keys if sparse else {key, "labels"} & set(keys):
            with archive.zip.open(f"{name}.npy") as member:
                total += _declared_bytes(member)
        require_memory(2 * total)
        labels = tuple(map(str, archive["labels"].ravel())) if "labels" in keys else None
        if sparse:
            require_memory(_PER_SPARSE_ROW * float(np.max(archive["shape"])))
            stream.seek(0)
            values = HOST.sparse.load_npz(stream)
            if hasattr(values, "check_format"):  # SciPy would follow bad indices out of bounds
                values.check_format(full_check=True)
        else:
            values = archive[key]
    return Table(values, labels if labels and values.shape[1:] == (len(labels),) else None)


def read_matrix_market(data: bytes) -> Table:
    """A sparse or dense matrix."""
    from scipy.io import mminfo, mmread

    rows, columns, entries, form, kind, _ = mminfo(io.BytesIO(data))
    if kind == "pattern":
        raise FileError("It holds a pattern and no values.")
    sparse = form == "coordinate"
    require_memory(
        64 * entries + _PER_SPARSE_ROW * max(rows, columns) if sparse else 16 * rows * columns
    )
    return Table(mmread(io.BytesIO(data), spmatrix=False))


def read_parquet(stream: IO[bytes]) -> Sheet:
    """The columns, with pandas' index in front."""
    import pyarrow as pa
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(stream)
    meta = file.metadata
    unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    require_memory(unpacked + meta.num_rows * (34 * meta.num_columns + 200))
    table = file.read()
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    names, columns = table.column_names, table.columns
    order = sorted(range(len(names)), key=lambda i: names[i] not in stored)
    values = np.full((table.num_rows, len(order)), np.nan)
    is_text, leading = np.zeros(values.shape, bool), []
    kinds = (pa.types.is_integer, pa.types.is_floating, pa.types.is_decimal, pa.types.is_boolean)
    for place, i in enumerate(order):
        if names[i] not in stored and any(is_kind(columns[i].type) for is_kind in kinds):
            values[:, place] = columns[i].cast(pa.float64(), safe=False).to_numpy()
        else:
            is_text[:, place] = True
        if place < LEADING:
            leading.append([_as_text(cell) for cell in columns[i].to_pylist()])
    rows = [Row(i, JOINT.join(cells)) for i, cells in enumerate(zip(*leading, strict=True), 1)]
    return Sheet(values, is_text, [names[i] for i in order], rows, unit="row")


def _as_text(cell: Any) -> str:
    return "" if cell is None else str(cell).replace(JOINT, " ").strip()


def workbook_rows(stream: IO[bytes], layout: Layout) -> list[Row]:
    """The rows of the one sheet that has any, or of the one that the user names."""
    import openpyxl

    with zipfile.ZipFile(stream) as archive:
        require_memory(4 * sum(member.file_size for member in archive.infolist()))
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        if layout.sheet is not None and layout.sheet not in book.sheetnames:
            raise FileError(f"It has no sheet {layout.sheet!r}, only {book.sheetnames}.")
        sheets = [sheet for sheet in book.worksheets if layout.sheet in (None, sheet.title)]
        found = {sheet.title: rows for sheet in sheets if (rows := _sheet_rows(sheet, layout))}
    tables = [title for title, rows in found.items() if JOINT in rows[0].joined and rows[1:]]
    if len(tables) > 1:
        raise FileError(f"It has several sheets with tables: {tables}. Choose one with --sheet.")
    if len(found) > 1:
        layout.notes.append(f"Read the sheet {(tables or list(found))[0]!r}.")
    return found[tables[0]] if tables else next(iter(found.values()), [])


def _sheet_rows(sheet: Any, layout: Layout) -> list[Row]:
    sheet.reset_dimensions()  # the declared size is often wrong
    rows = []
    for number, cells in enumerate(sheet.iter_rows(values_only=True), 1):
        joined = JOINT.join(map(_as_text, cells)).rstrip(JOINT)
        if joined and number > layout.skip_rows:
            rows.append(Row(number, joined))
    width = max((row.joined.count(JOINT) for row in rows), default=0)
    require_memory(26 * width * len(rows))
    return [Row(line, joined + JOINT * (width - joined.count(JOINT))) for line, joined in rows]
