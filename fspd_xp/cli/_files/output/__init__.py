"""The files that a command writes: checked before its work, and written after it."""

from __future__ import annotations

import contextlib
import functools
import gzip
import os
import re
import sys
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from fspd_xp._backend import HOST, is_sparse
from fspd_xp._backend.choose import to_host
from fspd_xp._errors import warn
from fspd_xp._inputs.tables import Table
from fspd_xp._matrix import FactorMatrix
from fspd_xp._result import Result
from fspd_xp._result.stacks import StackResult
from fspd_xp.cli._files.layout import FileError
from fspd_xp.cli._files.loci import Loci
from fspd_xp.cli._files.output.drafts import Writer, write_all
from fspd_xp.cli._files.output.gcta import companions
from fspd_xp.cli._files.output.writers import CORRELATIONS, LISTS, SUFFIXES, WRITERS, Written

_GRM = ".grm.bin"
_PLOT_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def _format(path: Path, known: Sequence[str] = SUFFIXES) -> str:
    for suffix in known:
        if path.name.lower().endswith(suffix):
            return suffix.removesuffix(".gz")
    plain = [suffix for suffix in known if not suffix.endswith(".gz")]
    raise FileError(f"The name {path} must end in one of {', '.join(plain)}.")


def _is_same(path: Path, other: Path) -> bool:
    """Whether they are one file. "-" is whichever one standard input comes from."""
    with contextlib.suppress(OSError, ValueError):
        status = os.fstat(sys.stdin.fileno()) if str(other) == "-" else other.stat()
        return os.path.samestat(path.stat(), status)
    return path.resolve() == other.resolve()


@dataclass(frozen=True)
class Outputs:
    """The files that a command will write."""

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
                if _is_same(path, other):
                    raise FileError(f"{path} is {role}, which is never overwritten. Pick another.")
            kind = _format(path, _PLOT_FORMATS if path is self.plot else SUFFIXES)
            if self.loadings and kind in (
                *(LISTS if path is self.loadings else CORRELATIONS),
                _GRM,
            ):
                raise FileError(
                    f"{path} cannot hold a part of a sum with loadings. Write .csv or .npz."
                )
            folder = path.resolve().parent
            if not (folder.is_dir() and os.access(folder, os.W_OK)):
                raise FileError(f"{path} cannot be written: its folder is missing or read-only.")
            if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
                raise FileError(f"{path} exists and is not a writable file. Pick another.")
            taken[path] = "another output"
        if self.plot:
            import fspd_xp.plot  # noqa: F401 (fails now, if Matplotlib is missing)

    def check_labels(self, labels: Sequence[str] | None) -> None:
        """Refuse labels that the format of the matrix could not tell apart, or could not hold."""
        if not (self.matrix and labels):
            return
        label, count = Counter(labels).most_common(1)[0]
        kind = _format(self.matrix)
        if count > 1 and kind in (*LISTS, ".parquet"):
            raise FileError(f"{self.matrix} goes by labels, and {label!r:.60} repeats. Write .npz.")
        for label in labels if kind in (*CORRELATIONS, _GRM) else ():
            if label == "." or not (
                re.fullmatch(r'(?!#|//)[^\s"]+', label) and label.isprintable()
            ):
                raise FileError(
                    f"{label!r:.60} is no name for PLINK or GCTA. Write .pairs instead."
                )

    def write(
        self, result: Result, source: Table | None = None, loci: Loci | None = None
    ) -> list[Path]:
        """Write all the files, or none. `source` is the input."""
        writers: dict[Path, Writer] = {}
        matrix = result.matrix
        labels = result.labels
        if self.loadings:
            if result.method is None:
                raise FileError("The input is a precomputed matrix, so there are no --loadings.")
            if not isinstance(matrix, FactorMatrix):
                warn(f"The estimate needs no loadings, so {self.loadings} holds a column of zeros.")
                matrix = FactorMatrix(np.zeros((matrix.shape[0], 1), matrix.dtype), matrix)
            loadings = Written(to_host(matrix.loadings), labels, False)
            writers[self.loadings] = functools.partial(_write, self.loadings, loadings)
            matrix = matrix.residual
        if self.matrix:
            if isinstance(matrix, FactorMatrix):
                advice = "Pass --loadings FILE to write its two parts."
                HOST.memory.require(24 * matrix.shape[0] ** 2, "The dense sum", advice)
                matrix = matrix.toarray()
            what = Written(to_host(matrix), labels, True, loci)
            if _format(self.matrix) in CORRELATIONS and not np.allclose(what.matrix.diagonal(), 1):
                warn(f"{self.matrix} holds only correlations. For the variances, write .pairs.")
            writers[self.matrix] = functools.partial(_write, self.matrix, what)
            if _format(self.matrix) == _GRM:
                _check_single_precision(self.matrix, what, result.eps)
                writers |= companions(self.matrix, result, source)
        if self.plot:
            writers[self.plot] = functools.partial(_draw, result, self.plot.suffix[1:].lower())
        write_all(writers)
        return list(writers)

    def check_stack(self) -> None:
        """Refuse an output that could not hold a stack."""
        if self.matrix and _format(self.matrix) not in (".npy", ".npz"):
            raise FileError(f"{self.matrix} cannot hold a stack of matrices. Write .npy or .npz.")

    def write_stack(self, result: StackResult) -> list[Path]:
        """Write a stack of matrices. An .npz gets the arrays "matrices" and "labels"."""
        if self.matrix is None:
            return []
        matrices = np.asarray(result)
        labels = {} if result.labels is None else {"labels": np.array(result.labels, str)}
        if _format(self.matrix) == ".npy":
            write_all({self.matrix: lambda stream: np.save(stream, matrices)})
        else:
            write_all({self.matrix: lambda stream: np.savez(stream, matrices=matrices, **labels)})  # type: ignore[arg-type]
        return [self.matrix]


def _check_single_precision(path: Path, what: Written, eps: float | None) -> None:
    """Warn if rounding the matrix to float32 could undo its floor.

    Rounding moves no eigenvalue by more than the Frobenius norm of its errors.
    """
    entries = what.matrix.data if is_sparse(what.matrix) else what.matrix
    if eps and np.linalg.norm(entries) * np.finfo(np.float32).eps / 2 >= eps:
        warn(f"{path} holds float32, whose rounding may undo so small a floor. Raise --eps.")


def _draw(result: Result, kind: str, stream: IO[bytes]) -> None:
    from matplotlib.figure import Figure

    from fspd_xp import plot

    plot.summary(result, figure=Figure()).savefig(stream, format=kind)


def _write(path: Path, what: Written, stream: Any) -> None:
    packed = path.name.lower().endswith(".gz")
    with gzip.open(stream, "wb", 6) if packed else contextlib.nullcontext(stream) as out:
        WRITERS[_format(path)](out, what)
