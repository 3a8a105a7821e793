"""Notes, warnings and errors, as single lines on standard error."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable

from fspd_xp.cli._files import FileError

#: The library's advice names keywords. These are the same things as flags.
_FLAGS: tuple[tuple[str, str | Callable[[re.Match[str]], str]], ...] = (
    (r"Threshold\(max_density=\.\.\.\)", "--max-density"),
    (r"Band\(max_width=\.\.\.\)", "--max-width"),
    (r"Threshold\(value=\.\.\.\)", "--value"),
    (r"Threshold\(value=([\d.]+)\)", r"--value \1"),
    (r"Band\((\d+)\)", r"--method band --width \1"),
    (r"\b(POET|Band)\(\)", lambda family: f"--method {family[1].lower()}"),
    (r"Threshold\(\)", "--method soft"),
    (r"\bcall nearest\(x, weights=\.\.\.\)", "run repair --nearest --weights"),
    (r"\bnearest_stack\b", "--nearest"),
    (r"\b(call )?fspd_stack\b", "run fit"),
    (r"\bPass sparse=False\b", "Omit --sparse"),
    (r"fspd_xp\.nearest\(matrix(?:,( [^)]*))?\)", r"repair --nearest\1"),
    (r"\bwithout mu and blockwise\b", "without --mu and --blockwise"),
    (r"\bwithout mu\b", "without --mu"),
    (r"\bDrop constant columns\b", "Pass --drop-constant"),
    (r"\b(Try|or|[Pp]ass) eps=", r"\1 --eps "),
    (r"\ba smaller eps\b", "a smaller --eps"),
    (r"\b(precomputed|verify)=False\b", r"--no-\1"),
    (r"\bleave (\w+)=False\b", r"omit --\1"),
    (r"\b(sparse|standardize|keep_diagonal|blockwise|precomputed|robust|verify)=True\b", r"--\1"),
    (r'\b(method|repair|missing|backend|symmetrize|mu|shape|cv)="([\w:-]+)"', r"--\1 \2"),
    (r'(--\w+ \w+ or )"(\w+)"', r"\1\2"),
    (r"\b(cv|mu|width|max_width|max_density|n_factors)=(?=\d)", r"--\1 "),
    (r"\bRaise max_iter of nearest\b", "Raise --max-iter of repair --nearest"),
    (r"\b(Raise|Drop) (max_iter|gap|tol)\b", r"\1 --\2"),
    (r"\bweights=1 / variances\b", "--weights with 1 / variances"),
    (r"--(keep|max|n)_", r"--\1-"),
    (r"\bcall fspd\b", "run fit"),
    (r"\bcall repair\b(?!\()", "run repair"),
    (r"(^|(?<=[ ,]))x (?=has|is)", "the input "),
)


def in_flags(message: str) -> str:
    """Rephrase the library's advice for the command line."""
    for pattern, flag in _FLAGS:
        message = re.sub(pattern, flag, message)
    return message


def explain(error: Exception) -> str:
    """An exception as a sentence or two."""
    if isinstance(error, FileError):
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    if isinstance(error, ValueError | TypeError | RuntimeError | ImportError):
        return in_flags(str(error))
    if isinstance(error, MemoryError):
        return "Out of memory. Try --sparse with --max-density, or a smaller input."
    return f"Unexpected {error!r}. Run again with --traceback, and report what it prints."


def say(kind: str, message: str) -> None:
    """Print one line. Control characters, which a file's labels may hold, become spaces."""
    line = "".join(letter if letter.isprintable() else " " for letter in message)
    print(f"{kind}: {line}", file=sys.stderr)
