"""Write results in standard formats, all of them or none."""

from __future__ import annotations

import contextlib
import csv
import functools
import gzip
import io
import os
import re
import secrets
import shutil
import zipfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from fspd_xp._backend import HOST, is_sparse, slices
from fspd_xp._backend.choose import to_host
from fspd_xp._matrix import FactorMatrix
from fspd_xp._result import Result
from fspd_xp.cli._files.layout import FileError

_MATRIX_FORMATS = (".csv", ".tsv", ".npy", ".npz", ".mtx", ".csv.gz", ".tsv.gz", ".mtx.gz")
_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
# A spreadsheet may start a cell after any of these separators, whatever the file's own is.
_CELL_START, _FORMULA = r"(^|[;\t\r\n])", r"""(?=['"\s]*[=+\-@＝＋－＠])"""

Writer = Callable[[IO[bytes]], None]


def escaped(label: Any) -> str:
    """A label that no spreadsheet takes for a formula."""
    return re.sub(_CELL_START + _FORMULA, r"\1'", str(label))


def unescaped(label: str) -> str:
    """The label that `escaped` was given."""
    return re.sub(f"{_CELL_START}'{_FORMULA}", r"\1", label) if "'" in label else label


@dataclass(frozen=True)
class Outputs:
    """The files that a command will write, checked before its work starts."""

    sources: Sequence[Path]
    matrix: Path | None
    loadings: Path | None
    plot: Path | None

    def __post_init__(self) -> None:
        if self.loadings and not self.matrix:
            raise FileError("--loadings needs -o too, for the residual part.")
        taken = dict.fromkeys(self.sources, "the input")
        for path in filter(None, (self.matrix, self.loadings, self.plot)):
            for other, role in taken.items():
                if path.resolve() == other.resolve() or (
                    path.exists() and other.exists() and path.samefile(other)
                ):
                    raise FileError(f"{path} is {role}, which is never overwritten. Pick another.")
            _format(path, _PLOT_FORMATS if path is self.plot else _MATRIX_FORMATS)
            folder = path.resolve().parent
            if not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise FileError(f"{path} cannot be written: its folder is missing or read-only.")
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise FileError(f"{path} exists and is not a writable file. Pick another.")
            taken[path] = "another output"
        if self.plot:
            import fspd_xp.plot  # noqa: F401 (fails now, if Matplotlib is missing)

    def write(self, result: Result) -> list[Path]:
        """Write each file beside its target, and move them into place once all are whole."""
        writers: dict[Path, Writer] = {}
        matrix, labels = result.matrix, result.labels
        if self.loadings:
            if not isinstance(matrix, FactorMatrix):
                raise FileError("The input is a ready matrix, so there are no --loadings.")
            writers[self.loadings] = _writer(self.loadings, matrix.loadings, labels, False)
            matrix = matrix.residual
        if self.matrix:
            if isinstance(matrix, FactorMatrix):
                advice = "Pass --loadings FILE to write POET's two parts."
                HOST.memory.require(24 * matrix.shape[0] ** 2, "The dense sum", advice)
                matrix = matrix.toarray()
            writers[self.matrix] = _writer(self.matrix, matrix, labels, True)
        if self.plot:
            writers[self.plot] = functools.partial(_draw, result, self.plot.suffix[1:].lower())
        with contextlib.ExitStack() as cleanup:
            moves = [(_draft(path, write, cleanup), path) for path, write in writers.items()]
            for draft, path in moves:
                draft.replace(path.resolve())
        return list(writers)


def _format(path: Path, known: Sequence[str]) -> str:
    for suffix in known:
        if path.name.lower().endswith(suffix):
            return suffix
    raise FileError(f"The name {path} must end in one of {', '.join(known)}.")


def _draft(path: Path, write: Writer, cleanup: contextlib.ExitStack) -> Path:
    draft = path.resolve().with_name(f".fspd-xp-{secrets.token_hex(6)}.tmp")
    cleanup.callback(draft.unlink, missing_ok=True)
    try:
        with open(draft, "x+b") as stream:
            if path.exists():
                shutil.copymode(path, draft)
            write(stream)
            stream.flush()
            os.fsync(stream.fileno())
    except OSError as error:
        raise FileError(f"{path} was not written: {error.strerror or error}.") from error
    return draft


def _draw(result: Result, kind: str, stream: IO[bytes]) -> None:
    from matplotlib.figure import Figure

    from fspd_xp import plot

    plot.summary(result, figure=Figure()).savefig(stream, format=kind)


def _writer(path: Path, matrix: Any, labels: Sequence[Any] | None, symmetric: bool) -> Writer:
    kind, matrix = _format(path, _MATRIX_FORMATS), to_host(matrix)

    def write(stream: Any) -> None:
        with gzip.open(stream, "wb", 6) if ".gz" in kind else contextlib.nullcontext(stream) as out:
            if kind == ".npy":
                _write_npy(out, matrix)
            elif kind == ".npz":
                _write_npz(out, matrix, labels)
            elif ".mtx" in kind:
                from scipy.io import mmwrite

                form = "symmetric" if symmetric else "general"
                mmwrite(out, _csr(matrix).tocoo(), symmetry=form, field="real")
            else:
                _write_text(out, matrix, labels, "\t" if ".tsv" in kind else ",", symmetric)

    return write


def _csr(matrix: Any) -> Any:
    if not is_sparse(matrix):
        advice = "Write .npy or .csv instead."
        HOST.memory.require(
            40 * int(np.count_nonzero(matrix)), "A sparse copy of the result", advice
        )
    return HOST.sparse.csr_array(matrix)


def _write_npy(stream: IO[bytes], matrix: Any) -> None:
    if is_sparse(matrix):
        size = matrix.shape[0] ** 2 * matrix.dtype.itemsize
        HOST.memory.require(size, "A dense .npy file", "Write .npz or .mtx instead.")
        matrix = matrix.toarray()
    np.save(stream, matrix, allow_pickle=False)


def _write_npz(stream: IO[bytes], matrix: Any, labels: Sequence[Any] | None) -> None:
    HOST.sparse.save_npz(stream, _csr(matrix), compressed=False)
    if labels is not None:  # load_npz passes over a member that it does not know
        with zipfile.ZipFile(stream, "a") as archive, archive.open("labels.npy", "w") as member:
            np.save(member, np.array(labels, dtype=str), allow_pickle=False)


def _write_text(
    stream: IO[bytes], matrix: Any, labels: Sequence[Any] | None, delimiter: str, symmetric: bool
) -> None:
    text = io.TextIOWrapper(stream, "utf-8", newline="")
    writer = csv.writer(text, delimiter=delimiter, lineterminator="\n")
    names = None if labels is None else [escaped(label).replace("\r", "\n") for label in labels]
    if names:
        factors = [f"factor{k + 1}" for k in range(0 if symmetric else matrix.shape[1])]
        writer.writerow(["", *(factors or names)])
    for rows in slices(HOST, *matrix.shape):
        block = matrix[rows].toarray() if is_sparse(matrix) else matrix[rows]
        for i, row in enumerate(block.tolist(), rows.start):  # Python prints floats losslessly
            writer.writerow([names[i], *row] if names else row)
    text.detach()
