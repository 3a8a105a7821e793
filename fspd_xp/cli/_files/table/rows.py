"""Rows that are no observations: codes above the data, and summaries of other rows."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fspd_xp.cli._files.layout import Layout, some
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.signs import ask, is_whole

#: No table ends in more rows of summaries; and so many variables show a summary.
_MOST = 12
_COMPARED = 20
#: A row with such a label is compared with more statistics, and more leniently.
_SUMMARY = re.compile(
    r"total|\b(sum|mean|av(era)?g|medi|var|st|max|min|s\.?d|sem?\b|n\b|count)|gesamt|mittel"
    r"|durchschnitt|moyenne|somme|écart|promedio|gemiddelde|итого|среднее|合計|合计|平均",
    re.IGNORECASE,
)
#: A row of counts may equal these by chance, so each is tried only under its own, whole name.
_ORDER: dict[str, Callable[..., np.ndarray]] = {
    r"\bm[eé]dia(n|na|ne|ns|an)\b": np.nanmedian,
    r"\bmin(im(um|a|o|al))?\b": np.nanmin,
    r"\bmax(im(um|a|o|al))?\b": np.nanmax,
}
#: The labels that FRED-MD and FRED-QD give their rows of codes.
_CODES = re.compile(r"(?i)(transform(ation)?|t-?codes?|factors):?")
_DATE = re.compile(r"(?<!\d)(1[89]|2[01])\d\d|\d+[-/.]\d+[-/.]\d+")
#: A row is skipped without asking only if data would match so closely less often than this.
_BY_CHANCE = 1e-3
_NO_DIGITS = str.maketrans("", "", "0123456789")


def _labels(sheet: Sheet, columns: list[int]) -> list[str]:
    """Find the rows' labels: the first column with words, or with dates that stop early."""
    for i in columns[:2]:
        dates_end = sheet.values[0, i] > 1800 and np.isnan(sheet.values[-_MOST:, i]).any()
        if dates_end or sheet.is_text[:, i].any():
            return sheet.column(i)
    return []


def _odd_rows(labels: list[str]) -> list[int]:
    """List the few rows whose label names a summary or a code, or has no digit among dates."""
    # One call translates them all, unless a label holds the separator.
    stems = "\0".join(labels).translate(_NO_DIGITS).split("\0") if labels else []
    if len(stems) != len(labels):
        stems = [label.translate(_NO_DIGITS) for label in labels]
    summaries = set(filter(_SUMMARY.search, set(stems)))
    named = [i for i, stem in enumerate(stems) if stem in summaries] if summaries else []
    plain = [i for i, stem in enumerate(stems) if stem == labels[i]]
    named += [0] if labels and labels[0].endswith(":") else []
    return sorted({i for rows in (named, plain) if 2 * len(rows) < len(labels) for i in rows})


class _Totals(NamedTuple):
    """Each column's sum and number of values."""

    total: np.ndarray
    n_values: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray) -> _Totals:
        with np.errstate(all="ignore"):
            total = np.ones(len(rows)) @ rows
            if np.isfinite(total).all():
                return cls(total, np.full(total.shape, len(rows)))
            return cls(np.nansum(rows, axis=0), np.count_nonzero(rows == rows, axis=0))

    def plus(self, row: np.ndarray) -> _Totals:
        own = _Totals.of(row[None])
        with np.errstate(all="ignore"):
            return _Totals(self.total + own.total, self.n_values + own.n_values)


def _rounding(row: np.ndarray) -> float:
    """Find how far the row's values may have been rounded."""
    known = row[np.isfinite(row)]
    decimals = next((k for k in range(9) if np.array_equal(known, known.round(k))), 9)
    return 0.51 * 10.0**-decimals


def _could_be_chance(row: np.ndarray, values: np.ndarray) -> bool:
    """Say whether an ordinary row of this table might have just these values.

    Zeros tell nothing, since a silent gene or a closed shop has them in every column at once.
    """
    with warnings.catch_warnings(action="ignore"):  # about columns that are all missing values
        spread = np.nanstd(values, axis=0)
        z = (row - np.nanmean(values, axis=0)) / spread
        # Each value's chance, by a density with long tails or by how often it recurs.
        by_density = 2 * _rounding(row) / (np.pi * spread * (1 + z * z))
        recurs = (np.count_nonzero(values == row, axis=0) - 1) / len(values)
        chances = np.minimum(np.maximum(by_density, recurs), 1)
    return bool(np.nanprod(chances[row != 0]) > _BY_CHANCE)


def _summarises(
    row: np.ndarray, rows: np.ndarray, label: str, totals: _Totals | None = None
) -> bool:
    """Whether a row is the sum, the mean or the like of others, but for rounding."""
    named = bool(_SUMMARY.search(label))
    words = label.lower().replace("_", " ")
    rounding = _rounding(row)
    with warnings.catch_warnings(action="ignore"):  # about columns that are all missing values
        spread = np.nanstd(rows[:1000], axis=0)
        total, count = totals or _Totals.of(rows)
        statistics = [total, total / count]
        if named:
            statistics += [f(rows, axis=0) for word, f in _ORDER.items() if re.search(word, words)]
            statistics += [f(rows, 0, ddof=k) for f in (np.nanstd, np.nanvar) for k in (0, 1)]
            statistics.append(count)
    usable = np.isfinite(row) & (spread > 0)
    if named:
        tolerance = np.maximum(spread / 100, np.minimum(rounding, spread / 20))
        fewest = 1
    else:
        tolerance = np.maximum(spread / 1000, np.where(rounding < spread / 100, rounding, 0))
        fewest = 3
    # One column may hold dates or a counter, of which there is no sum.
    n_usable = np.count_nonzero(usable)
    needed = max(fewest, n_usable - 1 if n_usable > 3 else n_usable)
    telling = usable & (named | (row != 0))
    return any(np.sum(telling & (np.abs(row - each) <= tolerance)) >= needed for each in statistics)


def summaries_at_end(values: np.ndarray, labels: list[str], odd: list[int]) -> int:
    """How many of the last rows sum up those above them."""
    n = len(values)
    start = n
    while start - 1 in odd[-_MOST:]:
        start -= 1
    for i in range(start, n) if start > 1 else ():
        if _summarises(values[i], values[:start], labels[i]):
            return n - start
    first = max(n - _MOST, 5)
    if first >= n:
        return 0
    # The rows above the candidates are added up once.
    above = _Totals.of(values[:first])
    for i in range(first, n):
        if _summarises(values[i], values[:i], "", above):
            return n - i
        above = above.plus(values[i])
    return 0


def _codes_and_subtotals(values: np.ndarray, labels: list[str], odd: list[int]) -> list[int]:
    """Keep the odd rows that hold codes, as FRED-MD's Transform does, or sum up a group."""
    skipped: list[int] = []
    fractional = np.mean(is_whole(values[:200].T)) < 0.5
    is_dated = bool(odd) and np.mean([bool(_DATE.search(label)) for label in labels[:50]]) > 0.5
    for i in odd[:1000]:
        group = values[skipped[-1] + 1 if skipped else 0 : i]
        if not len(group):
            # Among dates, a reference row of ones is data. Codes are named so, or they differ.
            differs = is_dated and fractional and np.ptp(values[i]) > 0
            is_named = _CODES.fullmatch(labels[i]) and (is_dated or labels[i].endswith(":"))
            if (is_named or differs) and np.isin(values[i], range(10)).all():
                skipped.append(i)
            continue
        # The sum of all the rows, near the end, is a summary and no subtotal.
        is_part = i < len(values) - _MOST or len(group) < i - 2
        sums_up = is_part and len(group) > 1 and _summarises(values[i], group, labels[i])
        if sums_up and not _could_be_chance(values[i], values[max(i - 1000, 0) : i + 1000]):
            skipped.append(i)
    return skipped


def observations(sheet: Sheet, columns: list[int], layout: Layout) -> Sheet:
    """The sheet without the rows that surely are none. For summaries at the end, it asks."""
    labels = _labels(sheet, columns)
    numeric = sheet.numeric(columns[1:] if labels else columns)[-_COMPARED:]
    if not numeric:
        return sheet

    def named(rows: list[int]) -> str:
        return some([f"{sheet.place(i)} ({labels[i]!r:.30})" for i in rows[:4]], 3)

    odd = _odd_rows(labels)
    skipped = _codes_and_subtotals(sheet.block(numeric), labels, odd)
    if skipped and layout.row_labels is None:
        layout.notes.append(
            f"Skipped as codes or subtotals: {named(skipped)}. --row-labels keeps them."
        )
        sheet = sheet.without(skipped)
        labels = _labels(sheet, columns)
        odd = _odd_rows(labels)

    if count := summaries_at_end(sheet.block(numeric), labels, odd):
        start = named([len(sheet) - count]) if labels else sheet.place(-count)
        way_out = f"--skip-footer {sheet.footer(int(sheet.lines[-count]))}"
        ask(f"The end, from {start}, is a summary of the rest", way_out, bool(labels), layout)
    elif 0 < len(odd) <= _MOST:
        layout.notes.append(f"Kept as data, though labelled unlike the rest: {named(odd)}.")
    return sheet


def refuse_summary_columns(
    sheet: Sheet, columns: list[int], labelled: bool, layout: Layout
) -> None:
    """Refuse last columns that sum up the others, where the observations are in columns."""
    names = [sheet.names[i] for i in columns] if sheet.names else []
    odd = _odd_rows(names)
    if count := summaries_at_end(sheet.block(columns, _COMPARED).T, names, odd):
        way_out = " ".join(f"--drop {i + 1}" for i in columns[-count:])
        ask(
            f"The {sheet.name(columns[-count])} is a summary of the rest", way_out, labelled, layout
        )
    elif 0 < len(odd) <= _MOST:
        unlike = some([sheet.name(columns[i]) for i in odd], 3)
        layout.notes.append(f"Kept as data, though labelled unlike the rest: {unlike}.")
