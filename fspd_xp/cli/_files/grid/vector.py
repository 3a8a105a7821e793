"""Parse many cells at once with pyarrow, to the values that `Spelling` gives them one by one."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fspd_xp._backend import DType
from fspd_xp.cli._files.numerals import Spelling

_PLAIN = r"^-?(\d+\.?\d*|\.\d+)([eE][-+]?\d\d?)?$"
#: Dates, times and IDs, of which there may be millions that all differ.
_NO_NUMBER = r"\d[-/:]\d|\d.*[a-cf-zA-CF-Z_]|[a-cf-zA-CF-Z_].*\d"
#: A cast is slow to fail, so it is first tried on this many cells.
_TRIAL = 1000


def as_numpy(array: Any, dtype: DType) -> np.ndarray:
    """An array of numbers without nulls. pyarrow's own way would import pandas."""
    return np.frombuffer(array.buffers()[1] or b"", dtype)[array.offset :][: len(array)]


def holds(test: Any) -> np.ndarray:
    """An array of booleans without nulls."""
    return as_numpy(test.cast(pa.uint8()), bool)


def parse_cells(cells: Any, spelling: Spelling) -> tuple[np.ndarray, np.ndarray]:
    """Parse trimmed strings, with NaN for all but numbers. Also say which of them are text."""
    pointed = cells
    is_text = np.zeros(len(cells), bool)
    if spelling.mark == ",":
        pointed = pc.replace_substring(pc.replace_substring(cells, ".", "!"), ",", ".")
    with contextlib.suppress(pa.ArrowInvalid):
        pointed[:_TRIAL].cast(pa.float64())
        if np.isfinite(values := as_numpy(pointed.cast(pa.float64()), np.float64)).all():
            return values, is_text
    plain = pc.match_substring_regex(pointed, _PLAIN)
    values = np.full(len(cells), np.nan)
    values[holds(plain)] = as_numpy(pointed.filter(plain).cast(pa.float64()), np.float64)
    odd = cells.filter(pc.invert(plain))
    places = np.flatnonzero(~holds(plain))
    words = pc.match_substring_regex(odd, _NO_NUMBER)
    for code in filter(lambda word: any(map(str.isdigit, word)), spelling.missing_words):
        words = pc.and_not(words, pc.starts_with(pc.utf8_lower(odd), code))
    is_text[places[holds(words)]] = True
    coded = odd.filter(pc.invert(words)).dictionary_encode()
    places = places[~holds(words)]
    distinct = [spelling.cell(cell) for cell in coded.dictionary.to_pylist()]
    codes = as_numpy(coded.indices, np.int32)
    values[places] = np.array(distinct, float)[codes]
    is_text[places] = np.array([value is None for value in distinct], bool)[codes]
    return values, is_text
