"""The formats, each with its signature, its reader and the flags that apply to it."""

from __future__ import annotations

import zipfile
from collections.abc import Callable
from typing import IO, NamedTuple

from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.formats import arrays, arrow, plink, text, workbook
from fspd_xp.cli._files.formats.foreign import refuse_foreign
from fspd_xp.cli._files.layout import FileError, Layout, flag
from fspd_xp.cli._files.sheet import Sheet

_TABLES = ("header", "row_labels", "drop", "skip_rows", "skip_footer", "decimal", "na")
_FLAGS = (*_TABLES, "delimiter", "encoding", "sheet", "key")


class Format(NamedTuple):
    """One kind of file."""

    name: str
    read: Callable[[IO[bytes], Layout], Sheet | Table]
    flags: tuple[str, ...] = ()

    def check(self, layout: Layout) -> None:
        """Refuse a flag that would have no effect."""
        for name in _FLAGS:
            if getattr(layout, name) and name not in self.flags:
                raise FileError(f"{flag(name)} does not apply to {self.name}. Drop it.")


_ARROW = Format("an Arrow file", arrow.read_arrow, _TABLES)
_BY_SIGNATURE = {
    b"PAR1\x15": Format("a Parquet file", arrow.read_parquet, _TABLES),
    b"ARROW1\0": _ARROW,
    b"FEA1\0": _ARROW,
    b"\xff\xff\xff\xff": _ARROW,
    b"\x93NUMPY": Format("an array", arrays.read_npy, ("na",)),
    b"\x6c\x1b": Format("a PLINK .bed file", plink.read_bed),
}
_NPZ = Format("an array", arrays.read_npz, ("key", "na"))
_WORKBOOK = Format("a workbook", workbook.read_workbook, (*_TABLES, "sheet"))
_MARKET = Format("a Matrix Market file", text.read_market, ("encoding",))
_TEXT = Format("a text file", text.read_text, (*_TABLES, "delimiter", "encoding"))


def format_of(stream: IO[bytes]) -> Format:
    """The format that the contents show."""
    head = stream.read(512)
    refuse_foreign(head)
    for signature, known in _BY_SIGNATURE.items():
        if head.startswith(signature):
            return known
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(stream) as archive:
            names = archive.namelist()
        if "xl/workbook.bin" in names or "content.xml" in names:
            raise FileError("It is an .xlsb or .ods workbook. Save it as .xlsx or CSV.")
        return _WORKBOOK if "[Content_Types].xml" in names else _NPZ
    start = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe% \t\r\n").lower()
    return _MARKET if start.startswith(b"matrixmarket") else _TEXT
