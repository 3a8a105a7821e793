"""Part a sheet's labels from its numbers. What cannot be told is asked, never guessed."""

from __future__ import annotations

import numpy as np

from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.escaping import unescaped
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.signs import is_counter
from fspd_xp.cli._files.table import cells, columns, known, listed, margins, rows, square, strays
from fspd_xp.cli._files.table.numeric_header import with_header
from fspd_xp.cli._files.table.sentinels import with_codes_as_nan


def to_table(sheet: Sheet, layout: Layout) -> Table:
    """The numbers, with the labels of their columns and rows."""
    if (pairs := listed.as_pairs(sheet, margins.filled(sheet), layout)) is not None:
        return pairs.table(layout)
    sheet, kept = margins.without_remarks(sheet, layout)
    sheet = with_header(sheet, kept, layout)
    sheet, kept = margins.without_dropped(sheet, kept, layout)
    if not (len(sheet) and kept):
        raise FileError("It holds no numbers besides its labels.")
    if layout.row_labels is not False and square.is_labelled(sheet, kept):
        labels = kept[:1]
        kept = kept[1:]
        is_data = False
    else:
        is_data = not layout.matrix
        if is_data and not layout.transpose:
            sheet = rows.observations(sheet, kept, layout)
        labels = known.label_columns(sheet, kept, layout) or columns.leading(sheet, kept, layout)
        kept = [i for i in kept if i not in labels]
    if not kept:
        raise FileError("It holds no numbers besides its labels.")
    cells.refuse_text(sheet, kept, layout)
    if is_data:
        listed.refuse_long_form(sheet, labels, kept)
        strays.refuse_strays(sheet, kept, bool(labels), layout)
        if layout.transpose:
            rows.refuse_summary_columns(sheet, kept, bool(labels), layout)
    values = with_codes_as_nan(sheet.block(kept), sheet.mark, layout)
    if is_data:
        kept, values = margins.without_empty(sheet, kept, values, layout)
    cells.refuse_missing(sheet, kept, values, layout)

    def plain(texts: list[str]) -> tuple[str, ...]:
        return tuple(texts if sheet.typed or "'" not in "".join(texts) else map(unescaped, texts))

    names = None if sheet.names is None else plain([sheet.names[i] for i in kept])
    row_names = None
    if labels:
        texts = [i for i in labels if not is_counter(sheet.values[:, i])]
        if texts or layout.transpose or len(sheet) == len(kept):
            row_names = plain(sheet.column((texts or labels)[0]))
        if not (texts or layout.transpose or set(row_names or ()) == set(names or ())):
            row_names = None  # R numbers the rows of a matrix whose columns it names
    table = Table(np.ascontiguousarray(values), names, row_names)
    return square.matched(table, labels, layout) if layout.matrix and not layout.beside else table
