"""Turn text in any encoding, and with any line ending, into UTF-8 with line feeds."""

from __future__ import annotations

import codecs
import re

from fspd_xp.cli._files import limits
from fspd_xp.cli._files.layout import FileError, Layout

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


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
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    head = head.rstrip(b"\0")
    if b"\0" in head or len(re.findall(rb"[\x01-\x08]", head)) > 4 + len(head) / 50:
        raise FileError(
            "It is not text, nor any other format that is read. Save it as CSV, Parquet or .npy."
        )
    if data.isascii():
        return "ascii"
    damaged = data.decode("utf-8", "replace").count("\ufffd") - data.count("\ufffd".encode())
    if not damaged:
        return "utf-8"
    if sum(1 for _ in re.finditer(rb"[\xc2-\xef][\x80-\xbf]", data)) > damaged:
        layout.notes.append(f"{damaged} stray bytes are not UTF-8. If it is not, pass --encoding.")
        return "utf-8"
    layout.notes.append("The file is not UTF-8. If its labels are not cp1252, pass --encoding.")
    return "cp1252"


def decoded(data: bytes, layout: Layout) -> bytes:
    """The text, without byte-order marks and the padding of old systems."""
    if (encoding := _encoding(data, layout)) != "ascii" or layout.encoding:
        lenient = encoding in ("utf-8", "cp1252") and not layout.encoding
        try:
            data = data.decode(encoding, "replace" if lenient else "strict").encode()
        except UnicodeError:
            raise FileError(f"It is not valid {encoding}. Pass the right --encoding.") from None
        data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    limits.check_lines(data)
    return data.rstrip(b"\x1a\0")
