"""Matrix Market. SciPy's reader takes 1.5D+02 for 1.5 and can crash, so NumPy's parses it."""

from __future__ import annotations

import io
import re
import warnings

import numpy as np

from fspd_xp._backend import HOST
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.layout import FileError, Layout

_BANNER = re.compile(
    rb"\s*+%+\s*+matrixmarket[ \t]++matrix[ \t]++(coordinate|array)[ \t]++(\S++)[ \t]++"
    rb"(general|symmetric|skew-symmetric|hermitian)[ \t]*+\n(?:[ \t]*+(?:%.*+)?\n)*+(.*+)\n?",
    re.IGNORECASE,
)
_NUMBER = re.compile(rb"[-+]?((\d++\.?\d*+|\.\d++)([ed][-+]?\d++)?|nan|inf(inity)?)", re.IGNORECASE)
_FORTRAN = bytes.maketrans(b"dD", b"ee")


def _first_fault(data: bytes, start: int, width: int | None) -> str:
    stream = io.BytesIO(data)
    stream.seek(start)
    for number, line in enumerate(stream, data.count(b"\n", 0, start) + 1):
        if not (cells := line.partition(b"%")[0].split()):
            continue
        if bad := next((cell for cell in cells if not _NUMBER.fullmatch(cell)), None):
            hint = " Matrix Market takes a decimal point, and no comma." if b"," in bad else ""
            return f"Line {number} holds {bad.decode()!r:.40}, which is not a number.{hint}"
        if len(cells) != (width := width or len(cells)):
            return f"Line {number} has {len(cells)} numbers, and should have {width}."
    return "Its entries are not plain numbers."


def _entries(data: bytes, start: int, width: int | None) -> np.ndarray:
    try:
        with warnings.catch_warnings(action="ignore"):  # of no entries
            body = io.BytesIO(data[start:].translate(_FORTRAN))
            entries = np.loadtxt(body, comments="%", ndmin=2, encoding="utf-8")
        return entries.reshape(len(entries), width) if width else entries.reshape(-1, 1)
    except ValueError:
        raise FileError(f"{_first_fault(data, start, width)} Mend it.") from None


def _sparse(entries: np.ndarray, shape: tuple[int, int], sign: int, layout: Layout) -> Table:
    places = entries[:, :2]
    values = entries[:, 2]
    if (bad := ~((places >= 1) & (places <= shape) & (places == np.round(places)))).any():
        row, column = places[np.argwhere(bad)[0, 0]]
        raise FileError(
            f"Its entry ({row:g}, {column:g}) is not in a {shape[0]} x {shape[1]} matrix, whose "
            "rows and columns count from 1. Mend it."
        )
    rows, cols = (places.astype(np.int64) - 1).T
    if sign:
        off = rows != cols
        rows, cols = np.r_[rows, cols[off]], np.r_[cols, rows[off]]
        values = np.r_[values, sign * values[off]]
    matrix = HOST.sparse.coo_array((values, (rows, cols)), shape=shape).tocsr()
    if matrix.nnz < values.size:
        if sign and len(np.unique(places, axis=0)) > len(np.unique(np.sort(places), axis=0)):
            raise FileError(
                "It is declared symmetric, and lists a pair in both triangles. Keep one triangle, "
                "or declare it general."
            )
        layout.notes.append("Entries that are listed more than once were added up.")
    return Table(matrix)


def parse_market(data: bytes, layout: Layout) -> Table:
    """Parse the bytes of a Matrix Market file into a sparse or a dense table."""
    if (banner := _BANNER.match(data)) is None:
        raise FileError(
            "Its first line is no Matrix Market banner, such as "
            "'%%MatrixMarket matrix coordinate real symmetric'. Mend it."
        )
    form, kind, symmetry, size = (part.decode().lower() for part in banner.groups())
    if kind not in ("real", "double", "integer", "unsigned-integer"):
        holds = "a pattern and no values" if kind == "pattern" else f"{kind:.20} values"
        raise FileError(f"It holds {holds}. Save a matrix of real numbers.")
    sparse = form == "coordinate"
    sign = {"general": 0, "skew-symmetric": -1}.get(symmetry, 1)
    sizes = size.partition("%")[0].split()
    if len(sizes) != 2 + sparse or not all(re.fullmatch(r"[0-9]{1,18}", part) for part in sizes):
        raise FileError(
            f"Its size should be {2 + sparse} whole numbers, not {size!r:.40}. Mend it."
        )
    rows, columns, *listed = map(int, sizes)
    if sign and rows != columns:
        raise FileError(f"It is declared {symmetry}, and is {rows} x {columns}. Mend it.")
    if sparse:
        count = listed[0]
        limits.require_memory(120 * count + limits.PER_SPARSE_ROW * max(rows, columns))
    else:
        count = rows * (rows + sign) // 2 if sign else rows * columns
        limits.require_cells(rows * columns, 24 * rows * columns)
    limits.require_memory(32 * data.count(b"\n"))
    entries = _entries(data, banner.end(), 3 if sparse else None)
    if len(entries) != count:
        raise FileError(
            f"It declares {count:,} entries and holds {len(entries):,}. It is cut short or damaged."
        )
    values = entries[:, -1]
    if "integer" in kind and (odd := values[values != np.round(values)]).size:
        raise FileError(f"It is declared integer, and holds {odd[0]:g}. Declare it real.")
    if sparse:
        return _sparse(entries, (rows, columns), sign, layout)
    if not sign:
        return Table(values.reshape(columns, rows).T)
    dense = np.zeros((rows, rows))
    upper = np.triu_indices(rows, sign < 0)
    dense[upper] = sign * values
    dense.T[upper] = values
    return Table(dense)
