"""GCTA's genetic relationship matrices: the lower triangle, row by row.

NAME.grm.bin holds float32 values, and NAME.grm.N.bin the number of variants behind each.
NAME.grm and NAME.grm.gz have lines of row, column, that number and the value.
NAME.grm.id has a line of family and person for each row.
"""

from __future__ import annotations

import io
import re
from dataclasses import dataclass
from pathlib import Path
from typing import IO

import numpy as np

from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.formats.triangles import (
    all_bytes,
    from_lower,
    lines_beside,
    side_of_triangle,
)
from fspd_xp.cli._files.layout import FileError, Layout

TEXT = re.compile(rb"(\xef\xbb\xbf)?\s*1\s+1\s+\S+[ \t]+\S+\s*\n\s*2\s+1\s")


@dataclass(frozen=True)
class Relationships(Table):
    """A matrix with what GCTA needs to take it back."""

    people: dict[str, str] | None = None  # each label's line in the .grm.id
    counts: np.ndarray | None = None  # of variants, for the lower triangle
    id_file: Path | None = None


def beside(path: Path, ending: str) -> Path:
    """Another file of the same matrix, such as its "id"."""
    stem = path.name[: path.name.lower().rindex(".grm")]
    return path.with_name(f"{stem}.grm.{ending}")


def _table(path: Path, entries: np.ndarray, counts: np.ndarray | None, layout: Layout) -> Table:
    id_file = beside(path, "id")
    lines = lines_beside(id_file, layout)
    if lines and lines[0][0] in ("#FID", "#IID"):  # PLINK 2 may write a header
        del lines[0]
    p = side_of_triangle(entries.size)
    if not p or (lines is not None and len(lines) != p):
        whose = "any matrix" if lines is None else f"the {len(lines):,} people in {id_file.name}"
        raise FileError(
            f"Its {entries.size:,} entries are not the triangle of {whose}. It is cut short or "
            "damaged, or the files are of different runs."
        )
    if lines is None:
        return Relationships(from_lower(entries, p), counts=counts)
    labels = tuple(line[:2][-1] for line in lines)
    if len(set(labels)) < p:  # people may be numbered within their families
        labels = tuple("_".join(line[:2]) for line in lines)
    people = {label: "\t".join(line) for label, line in zip(labels, lines, strict=True)}
    return Relationships(
        from_lower(entries, p), labels, labels, people=people, counts=counts, id_file=id_file
    )


def read_binary(path: Path, stream: IO[bytes], layout: Layout) -> Table:
    """Read a .grm.bin: the lower triangle in float32, row by row."""
    data = all_bytes(stream, 6)
    if len(data) % 4:
        raise FileError("Its size is not that of float32 values. It is cut short or damaged.")
    counts_file = beside(path, "N.bin")
    has_counts = bool(data) and counts_file.is_file() and counts_file.stat().st_size == len(data)
    counts = np.memmap(counts_file, "<f4", "r") if has_counts else None
    return _table(path, np.frombuffer(data, "<f4"), counts, layout)


def read_text(path: Path, stream: IO[bytes], layout: Layout) -> Table:
    """Read a .grm or a .grm.gz, which lists the lower triangle as text."""
    data = all_bytes(stream, 8)
    lines = np.loadtxt(io.TextIOWrapper(io.BytesIO(data), "utf-8-sig"), ndmin=2)
    rows, columns, counts, entries = lines.T
    misplaced = rows * (rows - 1) / 2 + columns != np.arange(1, len(lines) + 1)
    if misplaced.any():
        raise FileError(f"Its entry {misplaced.argmax() + 1:,} is out of place. Export it again.")
    # GCTA spells all values alike, so a shorter last one without a line end has lost digits.
    previous, last = (
        line.split()[-1].lstrip(b"-") for line in data[-1000:].strip().split(b"\n")[-2:]
    )
    if not data[-1:].isspace() and len(last) < len(previous):
        raise FileError("It ends within a number. It is cut short.")
    return _table(path, entries, counts.astype("<f4"), layout)
