"""Keep a spreadsheet from taking a label for a formula, in a way that can be undone."""

from __future__ import annotations

import re

_SIGNS = "=+-@＝＋－＠"
#: What a spreadsheet passes over at the start of a cell, and the sign that may follow. Each run is
#: consumed whole, so the time is linear.
_LEAD = re.compile(rf"""['"\s]++[{re.escape(_SIGNS)}]?|[{re.escape(_SIGNS)}]""")
_NUMBER = re.compile(r"[-+](\d++\.?\d*+|\.\d++)([eE][-+]?\d++)?", re.ASCII)


def _at_cell_starts(label: str, old: str, new: str) -> str:
    """Replace the mark `old` by `new` before a sign, wherever a cell may start in a label.

    A cell may start after a semicolon, tab or line break, whatever the file's own delimiter.
    """

    def change(found: re.Match[str]) -> str:
        if (lead := found[0])[-1] not in _SIGNS:
            return lead
        lead = re.sub(rf"(?<=[\t\r\n]){old}", new, lead)
        starts = found.start() == 0 or label[found.start() - 1] == ";"
        return new + lead.removeprefix(old) if starts else lead

    return _LEAD.sub(change, label)


def escaped(label: object) -> str:
    """A label that no spreadsheet takes for a formula."""
    text = str(label)
    return text if _NUMBER.fullmatch(text) else _at_cell_starts(text, "", "'")


def unescaped(label: str) -> str:
    """The label that `escaped` was given."""
    return _at_cell_starts(label, "'", "") if "'" in label else label
