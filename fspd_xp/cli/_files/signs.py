"""Signs that words or numbers are no data: counters, dates, IDs, wavelengths, summaries."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fspd_xp._errors import warn
from fspd_xp.cli._files.layout import FileError, Layout

#: The rows on which a column is judged.
JUDGED = 2000

LABEL_NAME = re.compile(
    r"(?i:(.*[ _.-])?(id|no|nr|num|number|index|idx|key|code)\.?|unnamed.*|\.\.\.\d+|#|n°|row.*"
    r"|(date|time)+(stamp)?([ _(].*)?|datum|zeit|year|jahr|month|week|day|period|wavelength.*"
    r"|sample|subject|patient|participant|obs(ervation)?|case|record|gene|probe|permno)|.*[a-z]I[Dd]"
)
_DIGITS = str.maketrans("123456789", "0" * 9)
_MONTH = r"(jan|feb|m[aä]r|apr|ma[yi]|ju[nl]|aug|sep|o[ck]t|nov|de[cz])[a-z]{0,6}\.?"
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|(1[89]|2[01])\d\d(\d\d){0,2}"
    rf"|(\d\d?[-/ .]{{0,2}})?{_MONTH}[-/ ,]{{0,2}}\d{{1,4}}(,? \d{{4}})?"
    rf"|\d{{4}}[-/ ]{_MONTH}(-\d\d)?"
    r"|\d{4}[-: ]?[qmwh]\d\d?|q[1-4][-/ ]?\d{2,4}|\d{4}年[\d月日]*|\d\d?:\d\d[\d:.]*( ?[ap]m)?)"
    r"([ t]\d[\d:.,+z ]*([-+][\d:]+|[ap]m|utc|gmt|[cemp][sde]s?t)?)?",
    re.IGNORECASE,
)
#: Names of a summary; and shorter ones, which may as well name a person, a state or a gene.
SUMMARY = re.compile(
    r"(.{0,30}[ _-])?((sub)?total[es]?|sum(me|ma|a)?|mean|average|avg|median[ae]?|variance|varianz"
    r"|st(an)?d?(ard)?\.?[ _]?(dev(iation)?|err(or)?)|std|minimum|maximum|skewness|kurtosis"
    r"|gesamt|insgesamt|mittelwert|durchschnitt|standardabweichung|moyenne|somme|écart.type"
    r"|promedio|totaal|gemiddelde|итого|среднее|合計|合计|平均)([ .:(_].{0,40})?",
    re.IGNORECASE,
)
SHORT_SUMMARY = re.compile(r"(max|min|s\.?d|sem?|var|n|count|media|\d\d?%)[.:]?", re.IGNORECASE)


def is_date(label: str) -> bool:
    """Whether a label spells a day, a month, a quarter, a year or a time."""
    return _DATE.fullmatch(label) is not None


def no_dates(labels: Sequence[str]) -> list[int]:
    """Which labels are no dates. Of millions that differ only in their digits, one is looked at."""
    shapes = "\0".join(labels).translate(_DIGITS).split("\0")
    if len(shapes) != len(labels):
        shapes = list(labels)
    odd = {
        shape
        for shape, label in dict(zip(shapes, labels, strict=True)).items()
        if not is_date(label)
    }
    return (
        [i for i, shape in enumerate(shapes) if shape in odd and not is_date(labels[i])]
        if odd
        else []
    )


def mostly_dates(labels: Sequence[str]) -> bool:
    """Whether dates are the rule among some labels."""
    dates = [is_date(label) for label in labels[:: len(labels) // 100 + 1]]
    return sum(dates) >= max(3, 0.6 * len(dates))


class Suspicion(NamedTuple):
    """Why numbers look like labels, and whether that is enough to act on."""

    reason: str
    certain: bool


def act_on(suspicion: Suspicion | None, what: str, role: str, flag: str, layout: Layout) -> bool:
    """Whether to take something as labels. A doubt is put to the user."""
    if suspicion is None:
        return False
    if not suspicion.certain:
        raise FileError(
            f"{what[0].upper()}{what[1:]} may be {role} or data: {suspicion.reason}. "
            f"Pass --{flag} or --no-{flag}."
        )
    layout.notes.append(f"Took {what} as {role}: {suspicion.reason}. --no-{flag} keeps it as data.")
    return True


def ask(problem: str, way_out: str, keeps: str, layout: Layout) -> None:
    """Stop at what may be no data; or only warn, once the user has settled the row labels."""
    if layout.row_labels is None:
        raise FileError(f"{problem}. Pass {way_out} to leave it out, or {keeps} to keep it.")
    warn(f"{problem}, and was kept. Pass {way_out} to leave it out.")


def is_whole(values: np.ndarray) -> np.ndarray:
    """Whether each vector along the last axis holds only whole numbers and gaps."""
    return np.asarray(~np.any(np.abs(values - np.round(values)) > 0, axis=-1))


def _ordered(values: np.ndarray) -> np.ndarray:
    steps = np.diff(values)
    return np.asarray(np.all(steps > 0, axis=-1) | np.all(steps < 0, axis=-1))


def _even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(values.size > 2 and _ordered(values) and np.ptp(steps) <= 0.02 * abs(steps[0]))


def is_counter(values: np.ndarray) -> bool:
    """Whether the values run 0, 1, 2, ... or 1, 2, 3, ..."""
    return bool(values.size > 1 and values[0] in (0, 1) and np.all(np.diff(values) == 1))


def spells_dates(values: np.ndarray, years: bool = True) -> bool:
    """Whether whole numbers spell YYYYMMDD or YYYYMM, or `years`."""
    if not (np.all(np.isfinite(values)) and is_whole(values)):
        return False
    forms = ((10_000, values // 100 % 100, values % 100), (100, values % 100, 1), (1, 1, 1))
    for scale, month, day in forms[: 2 + years]:
        valid = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        if np.all((1800 * scale < values) & (values < 2200 * scale) & valid):
            return True
    return False


def is_symmetric(values: np.ndarray) -> bool:
    """Whether numbers are a symmetric matrix as they stand, whose first row may look ordered."""
    square = values.shape[0] == values.shape[1]
    return square and np.allclose(values[0], values[:, 0], rtol=1e-2) and values[0, 0] > 0


def odd_variable(first: np.ndarray, rest: np.ndarray, name: str | None) -> Suspicion | None:
    """Judge one variable beside the others, which are the rows of `rest`."""
    if not (np.all(np.isfinite(first)) and rest.size):
        return None
    rest = np.where(np.isfinite(rest[:50]), rest[:50], np.nan)
    n, whole, ordered = first.size, bool(is_whole(first)), bool(_ordered(first))
    distinct = np.unique(first).size == n
    alone_whole = whole and np.mean(is_whole(rest)) < 0.5
    if is_counter(first) and (n > 4 or alone_whole or name == ""):
        return Suspicion("it counts up by one", True)
    if name == "" and (distinct or whole):
        return Suspicion("it has no name", whole and distinct)
    if name and LABEL_NAME.fullmatch(name) and (whole or ordered):
        return Suspicion("its name says so", distinct and (ordered or alone_whole))
    if n < 5 or np.mean(_ordered(rest)) > 0.5:
        return Suspicion("it has even steps", False) if alone_whole and _even(first) else None
    if whole and ordered and spells_dates(first):
        return Suspicion("it holds dates", True)
    if _even(first) or (whole and ordered and (n > 7 or alone_whole)):
        return Suspicion("it runs in order", False)
    alike = first.min() >= 0 and (
        np.ptp(first) < 2 * n or len({len(f"{v:.0f}") for v in first}) == 1
    )
    if alone_whole and distinct and (name is None or alike):
        return Suspicion("it alone holds distinct whole numbers", False)
    return None


def odd_observation(first: np.ndarray, rest: np.ndarray) -> Suspicion | None:
    """Judge one observation beside the others, which are the rows of `rest`."""
    if not np.all(np.isfinite(first)) or first.size < 2 or len(rest) < 2:
        return None
    rest = np.where(np.isfinite(rest[:200]), rest[:200], np.nan)
    low, high = np.fmin.reduce(rest), np.fmax.reduce(rest)
    reach = 3 * (high - low) * max(1, 10 / len(rest))
    far = np.mean((first < low - reach) | (first > high + reach)) > 0.6
    alone_whole = bool(is_whole(first)) and np.mean(is_whole(rest)) < 0.2
    alone_ordered = bool(_ordered(first)) and np.mean(_ordered(rest)) < 0.2
    if is_counter(first) and (alone_whole or (first.size > 5 and alone_ordered)):
        return Suspicion("it counts up by one", True)
    if _ordered(first) and spells_dates(first) and not spells_dates(rest[0]):
        return Suspicion("it holds dates", _even(first) or (first.size > 3 and far))
    if _ordered(first) and first.size > 3 and (far or (alone_whole and _even(first))):
        return Suspicion("it runs in order, unlike the data", far and _even(first))
    if is_counter(first) and first.size > 2 and alone_ordered:
        return Suspicion("it counts up by one", False)
    if np.unique(first).size < 0.9 * first.size:
        return None
    if far:
        return Suspicion("it lies far from all the data", False)
    if alone_whole and first.size > 2:
        return Suspicion("it alone holds distinct whole numbers", False)
    if alone_ordered and (first.size > 7 or (first.size > 4 and _even(first))):
        return Suspicion("it alone runs in order", False)
    round_share = max(float(np.mean(4 * rest == np.round(4 * rest))), 1 / rest.size)
    if is_whole(4 * first) and round_share < 0.3 and round_share**first.size < 1e-4:
        return Suspicion("it alone holds round numbers", False)
    steps = np.fmax.reduce(np.abs(np.diff(rest, axis=0)))
    if len(rest) > 9 and np.mean((np.abs(first - rest[0]) > 3 * steps) & (steps > 0)) > 0.6:
        return Suspicion("the data jumps after it, and nowhere else", False)
    return None
