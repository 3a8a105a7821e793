"""The files that go with the input: positions, weights and masks."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

import numpy as np

from fspd_xp._inputs.labels import order_by_labels
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.loci import Loci
from fspd_xp.cli._files.read import opened, table_of
from fspd_xp.cli._files.sheet import Sheet

_HEADINGS = (
    re.compile(r"#?(chr|chrom|chromosome|seqnames|contig|scaffold)"),
    re.compile(r"pos|position|bp|base_pair_location|start|cm"),
    re.compile(r"|id|snp|rsid|name|variant|marker|variable|label|gene|gene_?id"),
)


def _genome_columns(sheet: Sheet, path: Path) -> list[int | None] | None:
    """Find the columns of the chromosome, the position and the name in a map of a genome."""
    if sheet.names is None:
        plink = {".bim", ".map"} & set(path.suffixes) and sheet.values.shape[1] > 3
        return [0, 3, 1] if plink else None
    names = [name.lower() for name in sheet.names]
    order = sorted(range(len(names)), key=lambda i: names[i] in ("cm", ""))
    found = [next((i for i in order if heading.fullmatch(names[i])), None) for heading in _HEADINGS]
    if found[2] is None and 0 not in found and sheet.mostly_text(0):
        found[2] = 0
    return None if None in found[:2] else found


def _rows_of(labels: tuple[str, ...], names: list[str]) -> list[int]:
    """Find each variable's row in a map, by name.

    The map may hold more variants than the data. PLINK's .raw adds an allele to each name.
    """
    place = {name: i for i, name in enumerate(names)}
    keys = [label if label in place else label.rpartition("_")[0] for label in labels]
    if len(keys) == len(names) and (keys == names or set(names) == {"."}):
        return list(range(len(names)))
    for label, key in zip(labels, keys, strict=True):
        if key not in place:
            raise FileError(f"It has no position for {label!r:.60}. Add it.")
    first = {name: i for i, name in reversed(list(enumerate(names)))}
    if twice := [key for key in keys if first[key] != place[key]]:
        raise FileError(f"It lists {twice[0]!r:.60} twice. Give each variant a name of its own.")
    return [place[key] for key in keys]


def _loci(sheet: Sheet, columns: list[Any], data: Table) -> Loci:
    chromosome, position, name = columns
    rows = list(range(len(sheet)))
    p = data.values.shape[1]
    if name is not None and data.labels is not None:
        rows = _rows_of(data.labels, sheet.column(name))
    elif len(rows) != p:
        raise FileError(f"It has {len(rows):,} rows. Give one for each of the {p:,} variables.")
    positions = sheet.values[rows, position]
    if (bad := np.flatnonzero(~(np.abs(positions) < 1e12))).size:
        raise FileError(
            f"The cell at {sheet.cell(rows[bad[0]], position)} is no position. Mend it."
        )
    return Loci(np.array(sheet.column(chromosome))[rows], positions)


def read_beside(path: Path) -> tuple[Table, list[str]]:
    """A table with a row for each variable, and notes on how it was read."""
    with opened(path, layout := Layout(matrix=True, beside=True)) as contents:
        return table_of(contents, layout), layout.notes


def read_positions(path: Path, data: Table) -> tuple[Table | Loci, list[str]]:
    """Coordinates, or places on a genome in the order of the data's variables."""
    with opened(path, layout := Layout(matrix=True, beside=True)) as contents:
        if isinstance(contents, Sheet) and (columns := _genome_columns(contents, path)):
            return _loci(contents, columns, data), layout.notes
        return table_of(contents, layout), layout.notes


def read_row_weights(path: Path, data: Table) -> tuple[np.ndarray, list[str]]:
    """Read a column of weights in the order of the data's rows, with notes on how it was read."""
    table, notes = read_beside(path)
    if table.values.shape[1] != 1:
        raise FileError(f"{path}: It has {table.values.shape[1]} columns of numbers. Keep one.")
    order = order_by_labels(table.row_labels, data.row_labels, "weights", "rows")
    return np.asarray(table.values[:, 0])[slice(None) if order is None else order], notes
