"""Symmetric matrices as bare numbers, with their labels in a file beside them."""

from __future__ import annotations

import math
from pathlib import Path
from typing import IO

import numpy as np

from fspd_xp.cli._files import limits
from fspd_xp.cli._files.formats.decode import decoded
from fspd_xp.cli._files.layout import Layout


def side_of_triangle(count: float) -> int:
    """The size of a matrix with so many entries on and below its diagonal, or 0 if none has."""
    p = (math.isqrt(8 * int(count) + 1) - 1) // 2
    return p if p * (p + 1) == 2 * count else 0


def all_bytes(stream: IO[bytes], copies: int) -> bytes:
    """The whole file, if so many times its size will fit."""
    limits.require_unpacked(stream.seek(0, 2), copies)
    stream.seek(0)
    return stream.read()


def from_lower(entries: np.ndarray, p: int) -> np.ndarray:
    """The float64 matrix whose lower triangle is given row by row."""
    matrix = np.empty((p, p))
    for i in range(p):
        start = i * (i + 1) // 2
        matrix[i, : i + 1] = matrix[: i + 1, i] = entries[start : start + i + 1]
    return matrix


def lines_beside(path: Path, layout: Layout) -> list[list[str]] | None:
    """The words on each line of a file of labels, if it is there."""
    if not path.is_file():
        layout.notes.append(f"There is no {path.name} beside it, so it has no labels.")
        return None
    with path.open("rb") as stream:
        text = decoded(all_bytes(stream, 40), layout).decode()
    return [line.split() for line in text.split("\n") if line.strip()]
