"""PLINK's binary files: genotypes, and matrices of LD."""

from __future__ import annotations

import math
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from fspd_xp._errors import needs_extra, warn
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.formats.triangles import (
    all_bytes,
    from_lower,
    lines_beside,
    side_of_triangle,
)
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.loci import Loci, Variants

_NO_CALL = -127


def _rows_beside(path: Path, layout: Layout) -> list[list[str]]:
    """Read a .bim or a .fam."""
    rows = lines_beside(path, layout) or []
    if short := [number for number, row in enumerate(rows, 1) if len(row) < 5]:
        raise FileError(f"Line {short[0]} of {path.name} lacks some of its six columns. Mend it.")
    return rows


def read_bed(stream: IO[bytes], layout: Layout) -> Table:
    """Read a .bed as the count of each variant's first allele, with a person in each row."""
    if not isinstance(name := getattr(stream, "name", None), str):
        raise FileError("It is a PLINK .bed file. Pass it unpacked and by name, beside its .bim.")
    path = Path(name).absolute()  # bed-reader would take a string for a URL
    for suffix in (".bim", ".fam"):
        if not path.with_suffix(suffix).is_file():
            raise FileError(f"It is a PLINK .bed file. Put {path.stem}{suffix} beside it.")
    with needs_extra("plink", "A PLINK .bed file"):
        from bed_reader import open_bed
    # PLINK parts the cells by any blanks, where bed-reader takes only tabs.
    variants, family = (_rows_beside(path.with_suffix(end), layout) for end in (".bim", ".fam"))
    n, p = len(family), len(variants)
    packed, runs = (n, p) if stream.read(3)[2:] == b"\x01" else (p, n)
    if path.stat().st_size != 3 + -(-packed // 4) * runs:
        raise FileError(
            f"Its size is not that of the {n:,} people and {p:,} variants in its .fam and .bim. "
            "Use the three files of one run."
        )
    limits.require_cells(n * p, 2 * n * p)
    with open_bed(path, iid_count=n, sid_count=p) as bed:
        values = bed.read(dtype="int8", order="C")
    names = [row[1] for row in variants]
    # The position stands before the two alleles, since the column of centimorgans is optional.
    positions = np.array([row[-3] for row in variants], float)
    loci = Loci(np.array([row[0] for row in variants]), positions)
    names = [
        f"{loci.chromosomes[i]}:{loci.positions[i]:.0f}" if name == "." else name
        for i, name in enumerate(names)
    ]
    if n_missing := np.count_nonzero(uncalled := values == _NO_CALL):
        if layout.missing in (None, "raise"):
            raise FileError(
                f"{n_missing:,} calls are missing. Pass --missing fill or --missing pairwise."
            )
        limits.require_cells(n * p, 8 * n * p)
        values = np.where(uncalled, np.nan, values)
    if not loci.positions.any():
        layout.notes.append("Its .bim has no positions, so widths count variants.")
        loci = loci._replace(positions=np.arange(p, dtype=float))
    return Variants(values, tuple(names), tuple(row[1] for row in family), loci=loci)


def _readings(data: bytes) -> Iterator[np.ndarray]:
    """Each matrix that bare bytes could be: a square or a triangle, in either precision."""
    for dtype, size in (("<f4", 4), ("<f8", 8)):
        if len(data) % size or not data:
            continue
        entries = np.frombuffer(data, dtype)
        if (p := math.isqrt(entries.size)) ** 2 == entries.size:
            square = entries.reshape(p, p).astype(float)
            if not np.triu(square, 1).any():  # the shape "square0"
                square += np.tril(square, -1).T
            yield square
        if p := side_of_triangle(entries.size):
            yield from_lower(entries, p)


def _has_unit_diagonal(matrix: np.ndarray) -> bool:
    diagonal = matrix.diagonal()
    known = diagonal[~np.isnan(diagonal)]  # a constant variant has no correlation
    return bool(known.size) and np.allclose(known, 1, atol=1e-3)


def read_ld(path: Path, stream: IO[bytes], layout: Layout) -> Table:
    """Read a .ld.bin or .vcor1.bin, whose form shows in its size and its diagonal of ones."""
    lines = lines_beside(path.with_name(path.name.removesuffix(".gz") + ".vars"), layout)
    matrix = next(filter(_has_unit_diagonal, _readings(all_bytes(stream, 8))), None)
    if matrix is None:
        raise FileError("It is no whole matrix of correlations. It is cut short or damaged.")
    if lines is not None and len(lines) != len(matrix):
        raise FileError(
            f"It has {len(matrix):,} variants, and its .vars has {len(lines):,}. Use the files of "
            "one run."
        )
    if ".ld." in path.name and len(matrix) > 5 and not (matrix < 0).any():
        warn(f"{path} has no negative entry. If it is from --r2, ask PLINK for --r instead.")
    labels = None if lines is None else tuple(line[0] for line in lines)
    return Table(matrix, labels, labels)
