"""Our own text files, read to the letter, so that no label can be mistaken for something else."""

from __future__ import annotations

import contextlib
import csv
import io
from typing import Any

import numpy as np

from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.escaping import unescaped
from fspd_xp.cli._files.layout import Layout
from fspd_xp.cli._files.pairs import PAIRS_HEADER, Pairs

_OVERRULING = ("drop", "skip_rows", "skip_footer", "delimiter", "decimal", "encoding", "na")


def _matrix(reader: Any, size: int) -> Table | None:
    """Numbers in full precision, with the same labels on both sides."""
    names = next(reader)[1:]
    rows: list[np.ndarray] = []
    for name, (label, *cells) in zip(names, reader, strict=True):
        if label != name or len(cells) != len(names) or size < 2 * len(names) ** 2:
            return None
        if not rows:
            limits.require_cells(len(names) ** 2, 16 * len(names) ** 2)
            if any(cell != repr(float(cell)) for cell in cells):
                return None
        if "_" in "".join(cells):
            return None
        rows.append(np.array(cells, float))
    labels = tuple(map(unescaped, names))
    values = np.array(rows)
    return Table(values, labels, labels) if np.isfinite(values).all() else None


def _pairs(reader: Any) -> Pairs:
    next(reader)
    codes: dict[str, int] = {}
    entries = np.fromiter(
        (
            (codes.setdefault(a, len(codes)), codes.setdefault(b, len(codes)), float(value))
            for a, b, value in reader
        ),
        [("a", int), ("b", int), ("value", float)],
    )
    return Pairs(list(map(unescaped, codes)), entries["a"], entries["b"], entries["value"])


def own_output(data: bytes, layout: Layout) -> Table | None:
    """The matrix, if the text has exactly a form that we write, and no flag says otherwise."""
    pairs = data.startswith("\t".join(PAIRS_HEADER).encode() + b"\n") and not layout.beside
    if not (pairs or data.startswith((b",", b"\t"))) or False in (layout.header, layout.row_labels):
        return None
    if any(getattr(layout, name) for name in _OVERRULING):
        return None
    if b"\r" not in data[: limits.LINE]:
        limits.check_lines(data)
    elif b"\n" not in data[: limits.LINE]:
        return None
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    reader = csv.reader(text, delimiter="," if data[:1] == b"," else "\t", strict=True)
    listed = None
    if pairs:
        limits.require_cells(3 * (count := data.count(b"\n")), 150 * count)
    with contextlib.suppress(ValueError, csv.Error):
        if not pairs:
            return _matrix(reader, len(data))
        listed = _pairs(reader)
    return None if listed is None or not listed.names else listed.table(layout)
