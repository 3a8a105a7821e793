"""Tell a list of pairs from a table, and read it: PLINK's .ld and .vcor, or name, name, value."""

from __future__ import annotations

import itertools
import re
from typing import NamedTuple

import numpy as np

from fspd_xp.cli._files.escaping import unescaped
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.loci import Loci
from fspd_xp.cli._files.pairs import Pairs
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.signs import JUDGED, is_counter, is_whole
from fspd_xp.cli._files.table import cells, margins
from fspd_xp.cli._files.table.sentinels import with_codes_as_nan

SQUARED = (
    "It holds squared correlations, which have lost their signs, so no correlation matrix can be "
    "had from them. Ask PLINK for --r, or PLINK 2 for --r-unphased."
)
_SQUARED = re.compile(r"((un)?phased_)?r(2|\^2|²|_?sq(uared?)?|[-. ]squared?)", re.IGNORECASE)
_VALUE = re.compile(r"((un)?phased_)?r|cor(r(elation)?)?|cov(ariance)?|value", re.IGNORECASE)
#: The names of a variant's ID, chromosome and position, before _A and _B.
_PLINK: tuple[tuple[str, ...], ...] = (("SNP", "CHR", "BP"), ("ID", "CHROM", "POS"))
_WIDEST = 24
_CHUNK = 1 << 18


class _Side(NamedTuple):
    """The columns that tell one variable of each pair."""

    name: int
    chromosome: int | None = None
    position: int | None = None


def _plink_sides(sheet: Sheet) -> list[_Side] | None:
    place = {name.lstrip("#").upper(): i for i, name in enumerate(sheet.names or ())}
    for keys in _PLINK:
        if {f"{keys[0]}_A", f"{keys[0]}_B"} <= set(place):
            keys = keys if all(f"{key}_{s}" in place for key in keys for s in "AB") else keys[:1]
            return [_Side(*(place[f"{key}_{side}"] for key in keys)) for side in "AB"]
    return None


def _plain_sides(sheet: Sheet, columns: list[int], layout: Layout) -> list[_Side] | None:
    """Two columns of names, with too few others for a matrix."""
    if len(columns) > 3 and is_counter(sheet.values[:JUDGED, columns[0]][sheet.names is None :]):
        columns = columns[1:]
    if len(columns) < 3 or any(map(sheet.mostly_text, columns[2:3])):
        return None
    words = [sheet.mostly_text(i) for i in columns[:2]]
    if not all(words):  # numbers as names, where the table cannot be a matrix
        whole = is_whole(sheet.block(columns[:2], JUDGED).T).all() and not any(words)
        if not (layout.matrix and len(columns) == 3 and len(sheet) > 3 and whole):
            return None
    a, b = (set(sheet.column(i, JUDGED)) for i in columns[:2])
    if len(columns) == 3 and layout.matrix and all(words):
        return [_Side(i) for i in columns[:2]] if len(sheet) > 1 or a != b else None
    if not (a & b) - {""} or (len(columns) - 2 == len(sheet) and all(words)):
        return None
    if all(words) and sheet.column(columns[0], JUDGED) == sheet.column(columns[1], JUDGED):
        return None  # PLINK's family and person, or the like
    rows = zip(*(sheet.column(i, JUDGED) for i in columns[:2]), strict=True)
    mentions = [name for row in rows for name in set(row)]
    if not layout.matrix and len(set(mentions)) == len(mentions):
        return None  # no name is in two rows, so these are two labels of each row
    pairs = len(columns) == 3 or layout.matrix or _has_coefficients(sheet, columns[2:])
    return [_Side(i) for i in columns[:2]] if pairs else None


def _has_coefficients(sheet: Sheet, columns: list[int]) -> bool:
    """Whether a column is named for covariances, or for correlations and stays within 1."""
    for i in columns if sheet.names else ():
        name = sheet.names[i].lower()  # type: ignore[index]
        within_one = not np.any(np.abs(sheet.values[:JUDGED, i]) > 1)
        if _VALUE.fullmatch(name) and name != "value" and (within_one or "cov" in name):
            return True
    return False


def _value_column(sheet: Sheet, columns: list[int], plink: bool) -> int:
    names = {i: sheet.names[i] if sheet.names else "" for i in columns}
    if signed := [i for i in columns if _VALUE.fullmatch(names[i])]:
        return signed[0]
    if any(map(_SQUARED.fullmatch, names.values())):
        raise FileError(f"It is a list of pairs. {SQUARED}")
    if plink or len(columns) != 1:
        raise FileError(
            "It is a list of pairs, and no column is known to hold their values. Name that one "
            "value, or R."
        )
    return columns[0]


def _without_header(sheet: Sheet, sides: list[_Side], layout: Layout) -> Sheet:
    """Drop the header of a stacked pandas frame, whose 0 would pass for a pair's value."""
    if sheet.names is not None or not sheet.top or layout.header is False:
        return sheet
    *names, value = (sheet.top[0].cell(i) for i in (*(s.name for s in sides), sides[1].name + 1))
    below = {name for side in sides for name in sheet.column(side.name, JUDGED)[1:]}
    return (
        sheet.without([0]) if layout.header or (value == "0" and below.isdisjoint(names)) else sheet
    )


def _coded(cells: list[str], codes: dict[str, int]) -> np.ndarray:
    """The number of each cell's text. New ones are added to `codes`."""
    for cell in dict.fromkeys(cells):
        codes.setdefault(cell, len(codes))
    return np.fromiter(map(codes.__getitem__, cells), np.int64, len(cells))


def _loci(names: list[str], numbers: np.ndarray, chromosomes: np.ndarray, bp: np.ndarray) -> Loci:
    """Find where each variant lies, from all its mentions."""
    mention = np.empty(len(names), np.int64)
    mention[numbers] = np.arange(numbers.size)
    if (odd := (bp[mention][numbers] != bp) | (chromosomes[mention][numbers] != chromosomes)).any():
        raise FileError(
            f"The variant {names[numbers[odd.argmax()]]!r:.60} has no single position. Give each "
            "variant a name of its own, and one position."
        )
    return Loci(chromosomes[mention], bp[mention])


def _numbered(sheet: Sheet, sides: list[_Side], values: np.ndarray) -> Pairs:
    codes: dict[str, int] = {}
    groups: dict[str, int] = {}
    numbers = []
    chromosomes = []
    for side, start in itertools.product(sides, range(0, len(sheet), _CHUNK)):
        stop = min(start + _CHUNK, len(sheet))
        if "" in (names := sheet.text(side.name, start, stop)):
            where = sheet.cell(start + names.index(""), side.name)
            raise FileError(f"It is a list of pairs, and the name at {where} is empty. Mend it.")
        if side.chromosome is not None:
            texts = sheet.text(side.chromosome, start, stop)
            chromosomes.append(_coded(texts, groups))
            if "." in names:  # PLINK's mark for a variant without a name
                places = zip(names, texts, sheet.values[start:stop, side.position], strict=True)
                names = [f"{c}:{bp:.0f}" if name == "." else name for name, c, bp in places]
        numbers.append(_coded(names, codes))
    labels = list(codes)
    both = np.concatenate(numbers)
    loci = None
    if groups:
        positions = np.concatenate([sheet.values[:, side.position] for side in sides])
        loci = _loci(labels, both, np.concatenate(chromosomes), positions)
        loci = loci._replace(chromosomes=np.array(list(groups))[loci.chromosomes])
    labels = labels if sheet.typed else list(map(unescaped, labels))
    return Pairs(labels, both[: len(sheet)], both[len(sheet) :], values, loci)


def as_pairs(sheet: Sheet, columns: list[int], layout: Layout) -> Pairs | None:
    """The pairs, if the sheet is a list of them."""
    if layout.beside or not 3 <= len(columns) <= _WIDEST or layout.row_labels is not None:
        return None
    if sheet.names is not None or all(map(str.isdecimal, layout.drop)):
        sheet, columns = margins.without_dropped(sheet, columns, layout)
    plink = _plink_sides(sheet)
    if not len(sheet) or (sides := plink or _plain_sides(sheet, columns, layout)) is None:
        return None
    sheet = _without_header(sheet, sides, layout)
    if not len(sheet):
        return None
    value = _value_column(sheet, [i for i in columns if i > sides[1].name], bool(plink))
    cells.refuse_text(sheet, [value], layout)
    return _numbered(
        sheet, sides, with_codes_as_nan(sheet.block([value]), sheet.mark, layout)[:, 0]
    )


def refuse_long_form(sheet: Sheet, labels: list[int], columns: list[int]) -> None:
    """Rows of date, name and value hold many variables in one column."""
    if len(labels) == 2 and len(columns) == 1:
        a, b = (sheet.column(i, JUDGED) for i in labels)
        if max(len(set(a)), len(set(b))) < len(set(zip(a, b, strict=True))) == len(a):
            raise FileError(
                "It is in long form, with one value on each row. Pivot it, so that each variable "
                "has a column."
            )
