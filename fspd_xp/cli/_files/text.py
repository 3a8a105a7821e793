"""Split delimited text into rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
import statistics
from collections.abc import Iterable, Iterator

from fspd_xp.cli._files.layout import JOINT, FileError, Layout, Row
from fspd_xp.cli._files.numerals import GAPS, is_number

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: In order of precedence, where two split a file equally well.
_DELIMITERS = "\t;|, "
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " "}
_SAMPLE_LINES, _SAMPLE_WIDTH = 100, 1000


def _encoding(data: bytes, layout: Layout) -> str:
    if layout.encoding:
        try:
            "".encode(layout.encoding)
        except LookupError:
            raise FileError(f"--encoding {layout.encoding} is unknown. Try cp1252.") from None
        return layout.encoding
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if re.search(rb"[\x00-\x08]", head.rstrip(b"\0")) or re.match(rb"\x80[\x02-\x05]", head):
        raise FileError(
            "It is not text, xlsx, Parquet, .npy, .npz or Matrix Market. Save it as one of those. "
            "Pickles are never read."
        )
    damaged = data.decode("utf-8", "replace").count("\ufffd") - data.count("\ufffd".encode())
    if not damaged:
        return "utf-8"
    if len(re.findall(rb"[\xc2-\xef][\x80-\xbf]", data)) > damaged:
        layout.notes.append(f"{damaged} stray bytes are not UTF-8. If it is not, pass --encoding.")
        return "utf-8"
    layout.notes.append("The file is not UTF-8. If its labels are not cp1252, pass --encoding.")
    return "cp1252"


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _detect_delimiter(sample: list[str]) -> str:
    """The one that leaves the fewest cells that are not numbers."""
    sample = [line[:_SAMPLE_WIDTH] for line in sample if line.strip()][-15:]

    def misfit(delimiter: str) -> float:
        counts = []
        for line in sample:
            cells = [cell.strip() for cell in next(_split([line], delimiter), [])]
            cells = cells[:-1] if len(line) == _SAMPLE_WIDTH else cells
            numbers = sum(map(is_number, cells))
            gaps = sum(cell.lower() in GAPS for cell in cells)
            if numbers or gaps < len(cells):
                parts = len(cells) > 1 and (numbers or gaps)
                counts.append(len(cells) - numbers - gaps if parts else _SAMPLE_WIDTH)
        return statistics.median_low(counts or [_SAMPLE_WIDTH])

    best = min(_DELIMITERS, key=misfit)
    if misfit(best) < _SAMPLE_WIDTH:
        return best
    return max(_DELIMITERS[:-1], key=lambda delimiter: "".join(sample).count(delimiter))


def text_rows(data: bytes, layout: Layout) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter."""
    encoding = _encoding(data, layout)
    errors = "replace" if encoding in ("utf-8", "cp1252") and not layout.encoding else "strict"
    stream = io.TextIOWrapper(io.BytesIO(data), encoding, errors)  # takes any line ending
    lines: Iterator[str] = (line.lstrip("\ufeff").rstrip("\x1a\0") for line in stream)
    lines, rows, number = itertools.islice(lines, layout.skip_rows, None), [], layout.skip_rows
    try:
        sample = list(itertools.islice(lines, _SAMPLE_LINES))
        delimiter = _DELIMITER_NAMES.get(layout.delimiter or "", layout.delimiter)
        if sample and (declared := re.fullmatch(r'"?sep=(.)"?\n?', sample[0], re.IGNORECASE)):
            delimiter, sample[0] = delimiter or declared[1], "\n"  # Excel's hint
        delimiter = delimiter or _detect_delimiter(sample)
        if len(delimiter) != 1 or delimiter in '"\r\n':
            raise FileError('--delimiter must be one character, "tab" or "space".')
        reader = _split(itertools.chain(sample, lines), delimiter)
        for cells in reader:
            joined = JOINT.join(map(str.strip, cells))
            if joined.count("\n") > 3 or joined.count(JOINT) >= max(len(cells), 1):
                raise csv.Error("a quote is never closed, or a cell holds control characters")
            if joined.strip(JOINT):
                rows.append(Row(number + 1, joined))
            number = layout.skip_rows + reader.line_num  # type: ignore[attr-defined]
    except UnicodeError:
        raise FileError(f"It is not valid {encoding}. Pass the right --encoding.") from None
    except csv.Error as error:
        raise FileError(f"Line {number + 1} cannot be split: {error}.") from None
    return rows, delimiter
