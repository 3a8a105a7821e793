"""The formats of results, by the ends of their names."""

from __future__ import annotations

import functools
import json
import re
import zipfile
from collections.abc import Callable, Iterable, Sequence
from typing import IO, Any, NamedTuple

import numpy as np

from fspd_xp._backend import HOST, is_sparse, slices
from fspd_xp.cli._files.escaping import escaped
from fspd_xp.cli._files.formats.arrow import UNLABELLED
from fspd_xp.cli._files.loci import Loci
from fspd_xp.cli._files.pairs import PAIRS_HEADER


class Written(NamedTuple):
    """A matrix on the host, with what is known of its variables."""

    matrix: Any
    labels: Sequence[str] | None
    symmetric: bool  # or else it holds loadings
    loci: Loci | None = None

    @property
    def headings(self) -> Sequence[str] | None:
        """The labels of the columns."""
        if self.symmetric or self.labels is None:
            return self.labels
        return [f"factor{k + 1}" for k in range(self.matrix.shape[1])]

    def dense(self, what: str, copies: int = 1) -> np.ndarray:
        """The whole array, if that fits."""
        if not is_sparse(self.matrix):
            return np.asarray(self.matrix)
        size = copies * self.matrix.shape[0] ** 2 * self.matrix.dtype.itemsize
        HOST.memory.require(size, what, "Write .npz, .mtx or .pairs instead.")
        return np.asarray(self.matrix.toarray())

    def csr(self) -> Any:
        """The sparse array, if that fits."""
        if not is_sparse(self.matrix):
            size = 40 * int(np.count_nonzero(self.matrix))
            HOST.memory.require(size, "A sparse copy of the result", "Write .npy or .csv instead.")
        return HOST.sparse.csr_array(self.matrix)


def _npy(stream: IO[bytes], what: Written) -> None:
    np.save(stream, what.dense("A dense .npy file"), allow_pickle=False)


def _npz(stream: IO[bytes], what: Written) -> None:
    HOST.sparse.save_npz(stream, what.csr(), compressed=False)
    if what.labels is not None:  # load_npz passes over a member that it does not know
        size = 4 * len(what.labels) * max(map(len, what.labels))
        HOST.memory.require(size, "The array of labels", "Shorten the longest, or write .pairs.")
        with (
            zipfile.ZipFile(stream, "a") as archive,
            archive.open("labels.npy", "w", force_zip64=size > 2**30) as member,
        ):
            np.save(member, np.array(what.labels, dtype=str), allow_pickle=False)


def _grm(stream: IO[bytes], what: Written) -> None:
    """Write GCTA's lower triangle, in float32."""
    for rows in slices(HOST, *what.matrix.shape):
        block = what.matrix[rows].toarray() if is_sparse(what.matrix) else what.matrix[rows]
        for i, row in enumerate(block, rows.start):
            stream.write(row[: i + 1].astype("<f4").tobytes())


def _market(stream: IO[bytes], what: Written) -> None:
    from scipy.io import mmwrite

    form = "symmetric" if what.symmetric else "general"
    mmwrite(stream, what.csr().tocoo(), symmetry=form, field="real")


def _parquet(stream: IO[bytes], what: Written) -> None:
    """Write Parquet, with the metadata by which pandas takes the first column for its index."""
    import pyarrow as pa
    import pyarrow.parquet

    columns = [pa.array(column) for column in what.dense("A dense Parquet file", 2).T]
    names = list(what.headings or map(str, range(len(columns))))
    notes = {UNLABELLED: ""}
    if what.labels is not None:
        index = "variable"
        while index in names:
            index += "_"
        described = {"name": None, "field_name": index, "pandas_type": "unicode"}
        described |= {"numpy_type": "object", "metadata": None}
        pandas = {"index_columns": [index], "column_indexes": [], "columns": [described]}
        names = [index, *names]
        notes = {b"pandas": json.dumps(pandas)}
        columns.insert(0, pa.array(what.labels, pa.string()))
    table = pa.table(columns, names=names, metadata=notes)
    pyarrow.parquet.write_table(table, stream, use_dictionary=False, write_statistics=False)


def _cells(labels: Iterable[str], delimiter: str) -> list[str]:
    special = re.compile(f'["\r\n{delimiter}]')
    cells = map(escaped, labels)
    return ['"' + cell.replace('"', '""') + '"' if special.search(cell) else cell for cell in cells]


def _text(delimiter: str, stream: IO[bytes], what: Written) -> None:
    starts = [cell + delimiter for cell in _cells(what.labels or (), delimiter)]
    if what.headings is not None:
        stream.write((delimiter.join(["", *_cells(what.headings, delimiter)]) + "\n").encode())
    for rows in slices(HOST, *what.matrix.shape):
        block = what.matrix[rows].toarray() if is_sparse(what.matrix) else what.matrix[rows]
        for i, row in enumerate(block.tolist(), rows.start):  # Python prints floats losslessly
            line = (starts[i] if starts else "") + delimiter.join(map(repr, row)) + "\n"
            stream.write(line.encode())


def _list(stream: IO[bytes], header: Sequence[str], names: Sequence[str], matrix: Any) -> None:
    """Write the upper triangle as a list of pairs.

    Each variable is listed with itself, which keeps them all, in order.
    """
    stream.write(("\t".join(header) + "\n").encode())
    upper = HOST.sparse.triu(matrix, format="csr")
    upper.sort_indices()
    for i, name in enumerate(names):
        part = slice(*upper.indptr[i : i + 2])
        entries = zip(upper.indices[part].tolist(), upper.data[part].tolist(), strict=True)
        lines = (f"{name}\t{names[j]}\t{value!r}\n" for j, value in entries if value)
        stream.write("".join(lines).encode())


def _names(what: Written) -> list[str]:
    return _cells(what.labels or map(str, range(1, what.matrix.shape[0] + 1)), "\t")


def _pairs(stream: IO[bytes], what: Written) -> None:
    _list(stream, PAIRS_HEADER, _names(what), what.csr())


def _plink(side: str, value: str, stream: IO[bytes], what: Written) -> None:
    """Write PLINK's list of pairs. It holds correlations, so the diagonal is scaled to 1."""
    keys = side.split()
    names = _names(what)
    matrix = what.csr().astype(float).tocoo()
    if what.loci is None:
        keys = keys[2:]
    else:
        names = [f"{c}\t{bp:.15g}\t{name}" for c, bp, name in zip(*what.loci, names, strict=True)]
    root = np.sqrt(matrix.diagonal())
    scaled = matrix.data / (root[matrix.row] * root[matrix.col])
    matrix.data = np.where(matrix.row == matrix.col, 1.0, scaled)
    header = [f"{key}_{end}" for end in "AB" for key in keys] + [value]
    if value != "R":  # PLINK 2 starts its header so
        header[0] = "#" + header[0]
    _list(stream, header, names, matrix)


_TEXTS: dict[str, Callable[[IO[bytes], Written], None]] = {
    ".csv": functools.partial(_text, ","),
    ".tsv": functools.partial(_text, "\t"),
    ".mtx": _market,
    ".pairs": _pairs,
    ".ld": functools.partial(_plink, "CHR BP SNP", "R"),
    ".vcor": functools.partial(_plink, "CHROM POS ID", "UNPHASED_R"),
}
WRITERS = _TEXTS | {".npy": _npy, ".npz": _npz, ".parquet": _parquet, ".grm.bin": _grm}
SUFFIXES = (*WRITERS, *(f"{suffix}.gz" for suffix in _TEXTS))
#: The formats that hold only correlations, and all those that go by the labels.
CORRELATIONS = (".ld", ".vcor")
LISTS = (".pairs", *CORRELATIONS)
