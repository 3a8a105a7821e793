"""Parquet, Feather and Arrow, whose columns have names and types."""

from __future__ import annotations

from typing import IO, Any

import numpy as np

from fspd_xp.cli._files import limits
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.numerals import Spelling, decimal_mark
from fspd_xp.cli._files.sheet import JOINT, Row, Sheet
from fspd_xp.cli._files.signs import is_whole

#: In a file's metadata, this says that the names of its columns are only their numbers.
UNLABELLED = b"fspd_xp.unlabelled"


def read_parquet(stream: IO[bytes], layout: Layout) -> Sheet:
    """Read a Parquet file.

    Strings are read as dictionaries, since a few bytes can stand for gigabytes of them.
    """
    import pyarrow.parquet

    huge = {"thrift_string_size_limit": 2**31 - 1, "thrift_container_size_limit": 2**31 - 1}
    meta = pyarrow.parquet.ParquetFile(stream, **huge).metadata
    unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    limits.require_unpacked(unpacked, 2)
    _require_room(meta.num_rows, meta.num_columns)
    columns = (meta.schema.column(i) for i in range(meta.num_columns))
    strings = [column.path for column in columns if column.physical_type == "BYTE_ARRAY"]
    file = pyarrow.parquet.ParquetFile(stream, metadata=meta, read_dictionary=strings)
    return as_sheet(file.read(use_threads=False), layout)


def read_arrow(stream: IO[bytes], layout: Layout) -> Sheet:
    """Read Feather of both versions, which is Arrow's file format, or Arrow's stream format."""
    import pyarrow as pa
    import pyarrow.feather

    start = stream.read(4)
    limits.require_unpacked(stream.seek(0, 2), 1)
    stream.seek(0)
    if start == b"FEA1":
        table = pyarrow.feather.read_table(stream, use_threads=False)
    else:
        options = pa.ipc.IpcReadOptions(use_threads=False)
        if start == b"ARRO":
            reader = pa.ipc.open_file(stream, options=options)
            count = reader.num_record_batches
            source = map(reader.get_batch, range(count))
        else:
            source = reader = pa.ipc.open_stream(stream, options=options)
            count = 0
        batches = []
        rows = 0
        for batch in source:  # no header gives the unpacked size, so the first batch stands for all
            batches.append(batch)
            rows += batch.num_rows
            _require_room(max(rows, rows * count // len(batches)), batch.num_columns)
        table = pa.Table.from_batches(batches, reader.schema)
    table.validate(full=True)  # pyarrow would follow damaged offsets out of bounds
    return as_sheet(table, layout)


def _require_room(rows: int, columns: int) -> None:
    limits.require_cells(rows * columns, rows * (20 * columns + 60))


def _words(column: Any) -> tuple[Any, np.ndarray]:
    """The distinct strings of a column, the last of which is empty, and which each row has."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if not pa.types.is_dictionary(column.type):
        column = column.cast(pa.large_string()).dictionary_encode()
    coded = column.unify_dictionaries().combine_chunks()
    words = pa.concat_arrays(
        [coded.dictionary.cast(pa.large_string()), pa.nulls(1, "large_string")]
    )
    words, codes = words.fill_null(""), coded.indices.cast(pa.int64()).fill_null(len(words) - 1)
    lengths = pc.utf8_length(words).to_numpy()
    limits.check_label(int(lengths.max()))
    limits.require_unpacked(float(lengths[codes.to_numpy()].sum()), 1)
    return words, codes.to_numpy()


def _parsed(words: Any, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    import pyarrow.compute as pc

    from fspd_xp.cli._files.grid.vector import parse_cells

    cells = pc.utf8_trim_whitespace(words)
    rows = (Row(i, cell.replace(JOINT, " ")) for i, cell in enumerate(cells[:1000].to_pylist(), 1))
    return parse_cells(cells, Spelling(layout.decimal or decimal_mark(rows, None)[0], layout))


def _is_of(column: Any, *kinds: str) -> bool:
    import pyarrow as pa

    kind = column.type.value_type if pa.types.is_dictionary(column.type) else column.type
    return any(getattr(pa.types, f"is_{name}")(kind) for name in kinds)


def as_sheet(table: Any, layout: Layout) -> Sheet:
    """The columns, with pandas' index in front."""
    if layout.header is False:
        layout.notes.append("Ignored --no-header: the names of the columns are no row of data.")
    total = table.num_rows
    stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
    table = table.slice(layout.skip_rows, max(total - layout.skip_rows - layout.skip_footer, 0))
    if not table.num_rows:
        besides = " besides those that are skipped" if total else ""
        raise FileError(f"It has no rows{besides}.")
    named = list(zip(table.column_names, table.columns, strict=True))
    named.sort(key=lambda column: column[0] not in stored)
    values = np.full((table.num_rows, len(named)), np.nan)
    is_text = np.zeros(values.shape, bool)
    coded = {}
    for place, (name, column) in enumerate(named):
        if _is_of(column, "string", "large_string", "string_view"):
            coded[place] = _words(column)
        if name in stored:
            is_text[:, place] = True
        elif place in coded:
            numbers, words = _parsed(coded[place][0], layout)
            codes = coded[place][1]
            values[:, place] = numbers[codes]
            is_text[:, place] = words[codes]
        elif _is_of(column, "floating", "integer", "decimal", "boolean"):
            values[:, place] = column.cast("float64", safe=False).to_numpy()
        else:
            is_text[:, place] = not _is_of(column, "null")
    # Distinct whole numbers in front, which alone were stored as strings, are IDs.
    spelled = [place for place in coded if not is_text[:, place].all()]
    if spelled == [0] and is_whole(values[:, 0]) and len(coded[0][0]) > len(values):
        values[:, 0] = np.nan
        is_text[:, 0] = True

    def text(index: int, start: int, stop: int) -> list[str]:
        if index in coded:
            words, codes = coded[index]
            return list(words.take(codes[start:stop]).to_pylist())
        cells = named[index][1][start:stop].to_pylist()
        return ["" if cell is None else str(cell) for cell in cells]

    lines = np.arange(table.num_rows) + layout.skip_rows + 1
    names = None if UNLABELLED in (table.schema.metadata or {}) else [name for name, _ in named]
    return Sheet(values, is_text, names, lines, text, lambda row: total - row + 1, typed=True)
