"""Excel's .xlsx."""

from __future__ import annotations

import warnings
import zipfile
from typing import IO, Any

from fspd_xp.cli._files import limits
from fspd_xp.cli._files.grid.body import find_sheet
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.numerals import decimal_mark
from fspd_xp.cli._files.sheet import JOINT, Row, Sheet

#: The filled cells of each row, by their numbers from 1.
Cells = dict[int, dict[int, Any]]

#: A longer run of empty columns counts as this many, or one far cell would widen every row.
_SPACER = 100
_UNSAVED = object()


def _filled_cells(book: Any, sheet: Any, skip_rows: int) -> Cells:
    """Read the cells of a sheet that hold something, with openpyxl's private parser.

    The public way through a sheet also visits each empty cell, and there may be billions.
    """
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            empty = cell["value"] is None and element.get("t") != "str"
            if empty and element.find(FORMULA_TAG) is not None:
                cell["value"] = _UNSAVED
            return dict(cell)

    found: Cells = {}
    formats = {"date_formats": book._date_formats, "timedelta_formats": book._timedelta_formats}
    with sheet._get_source() as source:
        parser = Parser(source, sheet._shared_strings, True, book.epoch, **formats)
        for number, cells in parser.parse():
            filled = {c["column"]: c["value"] for c in cells if c["value"] not in (None, "")}
            if number > limits.SHEET_ROWS or max(filled, default=0) > limits.SHEET_COLUMNS:
                raise FileError(
                    f"Its row {number:,} reaches past Excel's limit of {limits.SHEET_ROWS:,} rows "
                    f"and {limits.SHEET_COLUMNS:,} columns. Save it as CSV."
                )
            if filled and number > skip_rows:
                found[number] = filled
    return found


def _chosen(found: dict[str, Cells], layout: Layout) -> Cells:
    def is_table(cells: Cells) -> bool:
        return len(cells) > 1 and max(map(max, cells.values())) > 1

    tables = [title for title, cells in found.items() if is_table(cells)]
    if len(tables) > 1:
        raise FileError(f"It has several sheets with tables: {tables}. Choose one with --sheet.")
    if len(found) > 1:
        layout.notes.append(f"Read the sheet {(tables or list(found))[0]!r}.")
    return found[tables[0]] if tables else next(iter(found.values()), {})


def _as_sheet(cells: Cells, layout: Layout) -> Sheet:
    places = {}
    previous = 0
    width = 0
    for column in sorted({column for row in cells.values() for column in row}):
        width += min(column - previous, _SPACER)
        places[column] = width - 1
        previous = column
    words = {
        number: [v for v in row.values() if isinstance(v, str)] for number, row in cells.items()
    }
    letters = sum(len(word) for row in words.values() for word in row)
    limits.require_cells(width * len(cells), 2 * letters + (700 + 26 * width) * len(cells))
    # Only numbers that were typed as text can have another decimal mark.
    typed = (Row(number, JOINT.join(row)) for number, row in words.items())
    mark = layout.decimal or decimal_mark(typed, None)[0]
    rows = []
    for number, row in cells.items():
        texts = [""] * width
        for column, value in row.items():
            if value is _UNSAVED:
                raise FileError(
                    f"The formula in row {number}, column {column} has no stored value. Open the "
                    "workbook in a spreadsheet, and save it again."
                )
            text = str(value).replace(JOINT, " ").strip()
            texts[places[column]] = text.replace(".", mark) if isinstance(value, float) else text
        if any(texts):
            rows.append(Row(number, JOINT.join(texts)))
    return find_sheet(rows, mark, layout)


def read_workbook(stream: IO[bytes], layout: Layout) -> Sheet:
    """The one sheet that holds a table, or the one that the user names."""
    import openpyxl

    with zipfile.ZipFile(stream) as archive:
        limits.require_unpacked(sum(member.file_size for member in archive.infolist()), 6)
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        if layout.sheet is not None and layout.sheet not in book.sheetnames:
            raise FileError(f"It has no sheet {layout.sheet!r}, only {book.sheetnames}.")
        found = {
            sheet.title: cells
            for sheet in book.worksheets
            if layout.sheet in (None, sheet.title)
            and (cells := _filled_cells(book, sheet, layout.skip_rows))
        }
    return _as_sheet(_chosen(found, layout), layout)
