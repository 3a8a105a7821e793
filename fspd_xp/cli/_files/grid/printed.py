"""Matrices as statistics programs print them for people. Each function undoes one habit."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

from fspd_xp.cli._files.layout import FileError, Layout, some
from fspd_xp.cli._files.numerals import is_number, undecorated
from fspd_xp.cli._files.sheet import JOINT, Row

#: No printed matrix has more rows, and no habit takes more to show itself.
_PRINTED = 5000
_SHOWN = 30

_LOSSY = {
    r"\d\.\d+e[-+]\d+ \*$|Columns? \d+( (through|and) \d+)?:?$": (
        "a MATLAB or Octave console, with a scale factor or in parts",
        "csvwrite",
    ),
    r"(array\()?\[\[ ?-?\d": ("NumPy's print, with brackets", "numpy.savetxt"),
    r"\S+( \S+){1,30} \.\.\.( [-\d.e]+)+$": ("a console that left columns out", "to_csv"),
    r"\d+ x \d+ sparse Matrix of class": ("R's sparse print, with dots for zeros", "writeMM"),
}
_STARRED = re.compile(r"(?<=[\d)\]]) ?[*†]{1,3}(?=\x1f|$)")
_RELIABILITY = re.compile(r"[(\[]0?[.,]\d+[)\]]")
_WANTED = re.compile(
    r"(Pearson|Partial) Correlation|Correlation( Coefficient)?|Korrelation.*|Pearson-Korrelation"
    r"|Pearson's r|Spearman's rho|Kendall's Tau.?B?|CORR|COV",
    re.IGNORECASE,
)
_BESIDES = re.compile(r"Sig.*|N|p-value|df|MEAN|STD(DEV)?|Covariance|Sum of Squares.*")


class Tidied(NamedTuple):
    """Rows without one program's additions, and what the user should know of that."""

    rows: list[Row]
    note: str = ""
    leading: int = 0  # the columns that are labels


def console(rows: list[Row], layout: Layout) -> Tidied | None:
    """Refuse the printouts that cannot be read safely, and say how to save the matrix."""
    for row, (pattern, (source, call)) in itertools.product(rows[:_SHOWN], _LOSSY.items()):
        if len(row.joined) < 1000 and re.match(pattern, row.words):
            raise FileError(f"Line {row.line} comes from {source}. Save the matrix by {call}.")
    return None


def prompts(rows: list[Row], layout: Layout) -> Tidied | None:
    """Skip the command that printed a matrix, or the name that it echoed."""
    echoed = itertools.takewhile(
        lambda row: re.fullmatch(r"\w+ =|>>? \S.*|\. [a-z]+ .*", row.words), rows[:3]
    )
    count = len(list(echoed))
    return Tidied(rows[count:], f"Skipped the prompt {rows[0].words!r:.40}.") if count else None


def rulers(rows: list[Row], layout: Layout) -> Tidied | None:
    """Skip the lines that Stata and Markdown draw, and Stata's unlabelled rows of p-values."""

    def is_ruler(row: Row) -> bool:
        return "---" in row.joined and not row.joined.strip("-+=|:" + JOINT)

    if not any(map(is_ruler, rows[:_SHOWN])):
        return None
    kept = []
    dropped = []
    for row, below in zip(rows, [*rows[1:], rows[0]], strict=True):
        if row.cell(0) == "|" and not is_ruler(below):
            if row.joined != "|":
                dropped.append(row.line)
        elif not is_ruler(row):
            kept.append(row.holding(cell for cell in row.cells if cell != "|"))
    note = f"Skipped as p-values or counts: line {some(dropped)}."
    return Tidied([row for row in kept if row.joined.strip(JOINT)], note if dropped else "")


def stars(rows: list[Row], layout: Layout) -> Tidied | None:
    """Strip the stars of significance that follow correlations."""
    if not layout.matrix or len(rows) > _PRINTED:
        return None
    marked = [row for row in rows if ("*" in row.joined or "†" in row.joined)]
    if not any(is_number(c.rstrip("*† ")) and c[-1] in "*†" for r in marked for c in r.cells[1:]):
        return None

    def plain(cell: str) -> str:
        return _STARRED.sub("", cell) if is_number(undecorated(cell)) else cell

    kept = [row.holding(map(plain, row.cells)) for row in rows]
    return Tidied(kept, "Left out the stars of significance.")


def reliabilities(rows: list[Row], layout: Layout) -> Tidied | None:
    """Read a diagonal in brackets as psychologists' reliabilities, and not as negative numbers."""
    if not layout.matrix or len(rows) > _PRINTED:
        return None
    if not any(_RELIABILITY.search(row.joined) for row in rows[:_SHOWN]):
        return None
    bracketed = [
        (i, k)
        for i, row in enumerate(rows)
        for k, cell in enumerate(row.cells)
        if _RELIABILITY.fullmatch(cell)
    ]
    if len(bracketed) < 2 or len({k - i for i, k in bracketed}) > 1:
        return None
    # Negative entries may lie on a line too, but only the diagonal runs from corner to corner.
    top, left = bracketed[0]
    bottom, right = bracketed[-1]
    if rows[bottom].cell(right + 1) or (left > 1 and is_number(rows[top].cell(left - 1))):
        return None
    kept = [row.holding("1" if _RELIABILITY.fullmatch(c) else c for c in row.cells) for row in rows]
    return Tidied(kept, "Took the brackets on the diagonal for reliabilities, and put 1 there.")


def statistics(rows: list[Row], layout: Layout) -> Tidied | None:
    """Keep the rows of correlations, among the statistics that SPSS, SAS and JASP print."""
    for k in range(3):
        shown = [row.cell(k) for row in rows[:_SHOWN]]
        if sum(map(bool, map(_WANTED.fullmatch, shown))) > 1 and any(
            map(_BESIDES.fullmatch, shown)
        ):
            break
    else:
        return None
    found = [row.cell(k) for row in rows]
    wanted = next(name for name in found if _WANTED.fullmatch(name))
    first = next(i for i, name in enumerate(found) if name == wanted or _BESIDES.fullmatch(name))
    others = list(dict.fromkeys(name for name in found[first:] if name and name != wanted))
    kept = []
    label = ""
    for i, row in enumerate(rows):
        cells = row.cells
        label = (row.cell(k - 1) or label) if k else ""
        if i == first - 1 or found[i] == wanted:
            own_label = label if i >= first else ""  # the header has none
            kept.append(row.holding([own_label, *cells[k + 1 :]] if k else cells[1:]))
    return Tidied(kept, f"Read the rows of {wanted!r}, and skipped those of {some(others)}.")


def _blocks(rows: list[Row]) -> list[tuple[Row, list[Row]]]:
    """Each line of names, with the lines of numbers below it."""
    blocks: list[tuple[Row, list[Row]]] = []
    for row in rows:
        if not (row.cell(1) and is_number(row.cells[-1])) and row.cells[-1] != "NA":
            blocks.append((row, []))
        elif blocks:
            blocks[-1][1].append(row)
    return [block for block in blocks if block[1]]


def wrapped(rows: list[Row], layout: Layout) -> Tidied | None:
    """Join the blocks of columns in which R, pandas and Stata print a wide matrix."""
    if len(rows) > _PRINTED or len(rows[-1].joined) > 1000 or len(blocks := _blocks(rows)) < 2:
        return None
    names = [[name for name in top.cells if name not in ("", "\\")] for top, _ in blocks]
    merged = {row.cell(0): row.holding(row.cells[:1]) for row in blocks[0][1]}
    every = list(itertools.chain(*names))
    if not len(every) == len(set(every)) == len(merged) == len(blocks[0][1]):
        return None
    for done, (_, below) in zip(
        itertools.accumulate(map(len, names), initial=0), blocks, strict=False
    ):
        for row in below:
            label, *cells = row.cells
            if label not in merged or merged[label].joined.count(JOINT) != done:
                return None
            merged[label] = merged[label].holding([merged[label].joined, *cells])
    note = f"Joined {len(blocks)} blocks of columns."
    return Tidied([blocks[0][0].holding(every), *merged.values()], note)


def r_indices(rows: list[Row], layout: Layout) -> Tidied | None:
    """Drop the indices [1,] and [,1], which R prints for the labels that a matrix lacks."""
    if not any(row.cell(0) in ("[1,]", "[,1]") for row in rows[:_SHOWN]):
        return None
    kept = [row for row in rows if row.cell(0) != "[,1]" or row is rows[-1]]
    if len(kept) < len(rows) - 1:
        raise FileError("It holds several of R's printed matrices. Save one by write.csv.")
    return Tidied([Row(line, re.sub(r"^\[\d+,\]\x1f", "", joined)) for line, joined in kept])


def triangle(rows: list[Row], layout: Layout) -> Tidied | None:
    """Pad a triangle, whose lines all start at the left, with its empty cells."""
    ragged = len({row.joined.count(JOINT) for row in rows[-2:]}) > 1
    if not (ragged or layout.matrix):
        return None
    cells = [row.joined.rstrip(JOINT).count(JOINT) + 1 for row in rows]
    last = next((i for i in range(len(rows))[::-1] if is_number(rows[i].cell(cells[i] - 1))), 0)
    step = cells[last] - cells[last - 1]
    first = last
    if not last or abs(step) != 1:
        return None
    while first and cells[first] - cells[first - 1] == step:
        if not is_number(rows[first - 1].cell(cells[first - 1] - 1)):
            break
        first -= 1
    size = min(last - first + 1, max(cells[first], cells[last]))
    first = last - size + 1
    labels = min(cells[first], cells[last]) - 1
    if labels > 1 or size < (2 if layout.symmetrize else 3):
        return None
    if (
        labels
        and is_number(rows[last].cell(0))
        and rows[last].cell(0) not in (f"{size}", f"{size - 1}")
    ):
        return None
    padded = []
    for row, count in zip(rows[first : last + 1], cells[first : last + 1], strict=True):
        own = row.cells[:count]
        gap = [""] * (size + labels - count)
        padded.append(row.holding(own + gap if step > 0 else own[:labels] + gap + own[labels:]))
    return Tidied(rows[:first] + padded + rows[last + 1 :])
