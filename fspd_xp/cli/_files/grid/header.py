"""Find the names of the columns among the lines above the numbers."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from fspd_xp.cli._files.grid.lines import Line, Usual
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.signs import LABEL_NAME, has_digit, is_whole

_UNIT = re.compile(r"[\[(].*[\])]|%|°.|\w{1,4}/\w{1,4}|[kcmµ]?[mgs]|[kh]?Pa|k?Hz|pp[mb]|USD|EUR")


class Header(NamedTuple):
    """The names, and the indices of the lines that they come from."""

    names: list[str]
    indices: Sequence[int]


def may_be_header(line: Line, usual: Usual) -> bool:
    """Say whether a line names most columns. A title padded with empty cells names one."""
    cells = line.row.cells
    filled = sum(map(bool, cells))
    if line.is_comment and (filled != usual.width or any(cell.endswith(":") for cell in cells)):
        return False
    text = line.texts > usual.texts or (line.is_text[0] and not line.numbers)
    return bool(text and 2 * filled > usual.filled and line.extent <= usual.width + 1) or (
        usual.width == 2 and line.texts == 1 and filled == 1
    )


def _distinct_texts(line: Line) -> float:
    """Count a line's distinct words. A line of units counts for half."""
    texts = set(itertools.compress(line.row.cells, line.is_text))
    units = list(filter(_UNIT.fullmatch, texts))
    return len(texts) / 2 if 2 * len(units) > len(texts) else len(texts)


def _in_comment(line: Line, usual: Usual, layout: Layout) -> list[str] | None:
    """The names in a comment, as `numpy.savetxt` writes them, with any delimiter."""
    if not line.row.joined.startswith("#") or re.search(r"[:=]", words := line.row.words[1:]):
        return None
    cells = [cell for cell in [line.row.cell(0)[1:].strip(), *line.row.cells[1:]] if cell]
    if 2 * line.numbers >= len(cells) and not layout.header:
        return None  # a row of data that was put aside
    ways = (re.split(r" ?[,;\t] ?", words.strip()), cells, words.split())
    return next((names for names in ways if len(names) == usual.width), None)


def _names_the_index(line: Line, above: Line, levels: int) -> bool:
    """Whether this is the line that pandas puts below a header of several levels."""
    name = line.row.cell(0)
    if line.extent > 1 or not line.is_text[0] or has_digit(name) or name in above.row.cells[1:]:
        return False
    return levels > 1 or bool(LABEL_NAME.fullmatch(name))


def _joined(levels: Sequence[Line]) -> list[str]:
    """Names such as "Close AAA". An empty cell of an upper level continues a merged one."""
    *upper, last = (line.row.cells for line in levels)
    for cells in upper:
        cells[0] = ""
        for i in range(1, len(cells)):
            cells[i] = cells[i] or cells[i - 1]
    columns = itertools.zip_longest(*upper, last, fillvalue="")
    return [" ".join(filter(None, parts)) if parts[-1] else "" for parts in columns]


def _with_levels(lines: list[Line], best: int, named: list[int], usual: Usual) -> Header:
    """Extend a header whose names repeat, or are merged, by the levels above and below it."""

    def is_level(i: int) -> bool:
        return i in named or (lines[i].texts > 1 and lines[i].values.size == usual.width)

    first = best
    last = best
    while first and not lines[first - 1].is_comment and is_level(first - 1):
        first -= 1
    while last + 1 in named:
        last += 1
    below = lines[last + 1 : last + 3]
    if (
        below[1:]
        and not has_digit(below[0].row.cell(0))
        and _names_the_index(below[1], below[0], 1)
    ):
        last += 1  # a level of numbers, such as tickers in Tokyo
    names = lines[best].row.cells
    used = [best]
    if first < last and len(set(filter(None, names[1:]))) < lines[last].numbers + lines[last].texts:
        names = _joined(lines[first : last + 1])
        used = list(range(first, last + 1))
    if last + 1 < len(lines) and _names_the_index(lines[last + 1], lines[best], last - first + 1):
        names[0] = lines[last + 1].row.cell(0)
        used = sorted({*used, last, last + 1})
    return Header(names, used)


def _refuse_split_numbers(title: Line, first: Line) -> None:
    """Refuse decimal commas without quotes, which double the cells and hide the header."""
    doubled = title.texts and 2 * title.extent - first.is_text[0] == first.extent
    if doubled and not title.is_comment and title.extent > 1 and is_whole(first.values):
        raise FileError(
            f"Line {title.row.line} has {title.extent} names, and the lines below have "
            f"{first.extent} cells. If their commas are decimal too, save it with semicolons; if "
            f"it is a title, pass --skip-rows {title.row.line}."
        )


def find_header(lines: list[Line], start: int, usual: Usual, layout: Layout) -> Header | None:
    """The header of text. `start` is the first line that is mostly numbers."""
    named = [i for i in range(start) if may_be_header(lines[i], usual)]
    above = [i for i in range(start) if not lines[i].numbers or lines[i].is_comment]
    # Of the comments, only the last can name the columns.
    named = [i for i in named if not lines[i].is_comment or i == above[-1]]
    if plain := [i for i in named if not lines[i].is_comment]:
        best = max(reversed(plain), key=lambda i: _distinct_texts(lines[i]))
        return _with_levels(lines, best, plain, usual)
    if above and layout.header is not False:
        names = _in_comment(lines[above[-1]], usual, layout)
        if named and not lines[named[-1]].row.joined.startswith("# "):
            names = lines[named[-1]].row.cells  # such as #CHROM, or # above a counter
        if names:
            return Header(names, [above[-1]])
    if lines[start].values.size == usual.width - 1:
        return Header(lines[start].row.cells, [start])  # numbers, with none for the row labels
    if start:
        _refuse_split_numbers(lines[start - 1], lines[start])
    return None
