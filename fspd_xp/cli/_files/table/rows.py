"""Rows that are no observations: codes above the data, and summaries within and below it."""

from __future__ import annotations

import re

import numpy as np

from fspd_xp._errors import warn
from fspd_xp.cli._files.layout import Layout, some
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.signs import SHORT_SUMMARY, SUMMARY, ask, is_date, mostly_dates, no_dates

#: No table ends in more rows of summaries.
_MOST = 12


def _labels(sheet: Sheet, columns: list[int]) -> list[str]:
    """The first column that has words or dates; nothing if the rows have no labels."""
    for i in columns[:2]:
        gaps = np.isnan(sheet.values[-_MOST:, i]).any() and mostly_dates(sheet.column(i, 100))
        if gaps or sheet.is_text[:, i].any():
            return sheet.column(i)
    return []


def _trailing(odd: list[bool]) -> int:
    return next((i for i, is_odd in enumerate(reversed(odd)) if not is_odd), len(odd))


def _by_name(labels: list[str], dated: bool) -> int:
    """How many of the last rows have the label of no observation."""
    last = labels[-_MOST:]
    if dated:
        return _trailing([not is_date(label) for label in last])
    count = _trailing([bool(SUMMARY.fullmatch(x) or SHORT_SUMMARY.fullmatch(x)) for x in last])
    numbered = all(re.search(r"\d", label) for label in labels[:-1][-100:])
    return count if count > 1 or numbered or SUMMARY.fullmatch(last[-1]) else 0


def _by_distance(sheet: Sheet, labels: list[str]) -> int:
    """How many of the last rows stand apart, below the only blank line and with other labels."""
    breaks = np.flatnonzero(np.diff(sheet.lines[-1000:]) > 1)
    count = min(len(sheet), 1000) - 1 - int(breaks[0]) if breaks.size == 1 else 0
    if not (labels and 0 < count <= min(_MOST, len(sheet) // 4)):
        return 0
    shapes = [re.sub(r"\d+", "0", label) for label in labels[-100:]]
    return count if set(shapes[:-count]).isdisjoint(shapes[-count:]) else 0


def _by_value(sheet: Sheet, columns: list[int], short_name: bool) -> int:
    """How many of the last rows start with the sum, the mean or the like of those above."""
    numeric = [i for i in columns[-20:] if not sheet.is_text[0, i]]
    if len(sheet) < 6 or not numeric:
        return 0
    values, count = sheet.block(numeric), min(_MOST, len(sheet) - 5)
    spread = np.std(values[: len(values) - count][:1000], axis=0)
    total = np.ones(len(values)) @ values
    for k in range(1, count + 1):
        row, above, n = values[-k], values[:-k], len(values) - k
        total = total - row
        usable = np.isfinite(total) & (spread > 0)
        measures = [total, total / n]
        if short_name and k == 1:
            measures += [f(above, axis=0) for f in (np.max, np.min, np.std, np.var)]
        for measure in measures:
            near = np.abs(row - measure) <= np.maximum(spread / 1000, _rounding(row, spread))
            # One column may hold dates or a counter, of which there is no sum.
            if np.count_nonzero(near & usable & (row != 0)) >= max(3, usable.sum() - 1):
                return k
    return 0


def _rounding(row: np.ndarray, spread: np.ndarray) -> np.ndarray:
    """Half the last decimal place of a row, where that is small beside the spread."""
    known = row[np.isfinite(row)]
    digits = next((k for k in range(9) if np.array_equal(known, known.round(k))), 9)
    return np.asarray(np.where(10.0**-digits < spread / 50, 0.51 * 10.0**-digits, 0))


def _refuse_summaries(
    sheet: Sheet, columns: list[int], labels: list[str], dated: bool, layout: Layout
) -> None:
    short_name = bool(labels and SHORT_SUMMARY.fullmatch(labels[-1]))
    count = _by_name(labels, dated) if labels else 0
    if not dated:
        count = max(count, _by_distance(sheet, labels), _by_value(sheet, columns, short_name))
    if 0 < count < len(sheet):
        named = f" ({labels[-count]!r:.40})" if labels else ""
        start = f"The end, from {sheet.place(-count)}{named}, looks"
        way_out = f"--skip-footer {sheet.footer(int(sheet.lines[-count]))}"
        keeps = "--row-labels" if labels else "--no-row-labels"
        ask(f"{start} like a summary", way_out, keeps, layout)


def observations(sheet: Sheet, columns: list[int], layout: Layout) -> Sheet:
    """The sheet without the rows that surely are none. For a summary at the end, it asks."""
    labels = _labels(sheet, columns)
    dated = mostly_dates(labels)
    _refuse_summaries(sheet, columns, labels, dated, layout)
    if dated:
        odd = no_dates(labels)
    else:  # IDs end in a digit, and there may be millions
        odd = [i for i, x in enumerate(labels) if not x[-1:].isdigit() and SUMMARY.fullmatch(x)]
    first = next((k for k, i in enumerate(odd) if k != i), len(odd))
    skipped = [i for i in odd if i < first or SUMMARY.fullmatch(labels[i])] if dated else []
    if not dated and labels and labels[0].endswith(":") and not labels[-1].endswith(":"):
        odd, skipped = sorted({0, *odd}), [0]  # such as "Transform:"
    if layout.row_labels is not None:
        skipped = []

    def named(rows: list[int]) -> str:
        return some([f"{sheet.place(i)} ({labels[i]!r:.30})" for i in rows[:4]], 3)

    last = len(sheet) - _trailing([i in odd[-_MOST:] for i in range(len(sheet))[-_MOST:]])
    if doubtful := sorted({i for i in odd if i < last} - set(skipped)):
        kind = "no date" if dated else "unlike the others"
        warn(f"These rows were kept, though their label is {kind}: {named(doubtful)}.")
    if not skipped:
        return sheet
    layout.notes.append(f"Skipped as no observations: {named(skipped)}. --row-labels keeps them.")
    return sheet.without(skipped)
