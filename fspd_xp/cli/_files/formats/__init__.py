"""The formats, each with its signature, its reader and the flags that apply to it."""

from __future__ import annotations

import functools
import re
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, NamedTuple

from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.formats import (
    arrays,
    arrow,
    gcta,
    hdf5,
    matlab,
    netcdf,
    plink,
    r,
    text,
    workbook,
)
from fspd_xp.cli._files.formats.foreign import refuse_foreign
from fspd_xp.cli._files.layout import FileError, Layout, flag
from fspd_xp.cli._files.sheet import Sheet

#: Flags that ask for other numbers, and so cannot be ignored.
_SELECTING = ("header", "row_labels", "drop", "skip_rows", "skip_footer", "na")
#: Flags that say how a format is written, and so mean nothing to another.
_DESCRIBING = ("decimal", "delimiter", "encoding", "sheet", "key")
_TABLES = (*_SELECTING, "decimal")


class Format(NamedTuple):
    """One kind of file."""

    name: str
    read: Callable[[IO[bytes], Layout], Sheet | Table]
    flags: tuple[str, ...] = ()

    def check(self, layout: Layout, has_cells: bool) -> None:
        """Refuse a flag that cannot be obeyed. One that could change nothing earns a note."""
        usable = {*self.flags, *(_TABLES if has_cells else ())}
        for name in (*_SELECTING, *_DESCRIBING):
            if not getattr(layout, name) or name in usable:
                continue
            if name in _SELECTING:
                raise FileError(f"{flag(name)} does not apply to {self.name}. Drop it.")
            layout.notes.append(f"Ignored {flag(name)}, which means nothing to {self.name}.")


_ARRAYS = ("key", "na")
_BY_SIGNATURE = {
    rb"PAR1\x15": Format("a Parquet file", arrow.read_parquet),
    rb"ARROW1\0|FEA1\0|\xff{4}": Format("an Arrow file", arrow.read_arrow),
    rb"\x93NUMPY": Format("an array", arrays.read_npy, ("na",)),
    rb"\x6c\x1b": Format("a PLINK .bed file", plink.read_bed),
    rb"\x89HDF|MATLAB 7\.3 MAT-file": Format("an HDF5 file", hdf5.read_hdf5, _ARRAYS),
    rb"CDF[\x01\x02]": Format("a netCDF file", netcdf.read_classic, _ARRAYS),
    rb"MATLAB 5\.0 MAT-file": Format("a MATLAB file", matlab.read_mat, _ARRAYS),
    r.SIGNATURE: Format("an R matrix", r.read_r, _ARRAYS),
}
_NPZ = Format("an array", arrays.read_npz, _ARRAYS)
_WORKBOOK = Format("a workbook", workbook.read_workbook, ("sheet",))
_TEXT = Format("a text file", text.read_text, (*_TABLES, "delimiter", "encoding"))


def bare_format_of(path: Path) -> Format | None:
    """Tell a file of bare numbers by its name, since it has no signature and may start like any."""
    name = path.name.lower().removesuffix(".gz")
    if name.endswith(".grm.bin"):
        return Format("a GCTA matrix", functools.partial(gcta.read_binary, path))
    if name.endswith((".ld.bin", ".vcor1.bin")):
        return Format("PLINK's binary LD", functools.partial(plink.read_ld, path))
    return None


def format_of(stream: IO[bytes], path: Path) -> Format | None:
    """The format that the contents show. None stands for a zip archive of other files."""
    head = stream.read(512)
    refuse_foreign(head)
    for signature, known in _BY_SIGNATURE.items():
        if re.match(signature, head):
            return known
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(stream) as archive:
            names = archive.namelist()
        if "xl/workbook.bin" in names or "content.xml" in names:
            raise FileError("It is an .xlsb or .ods workbook. Save it as .xlsx or CSV.")
        if "[Content_Types].xml" in names:
            return _WORKBOOK
        return _NPZ if any(name.endswith(".npy") for name in names) else None
    if ".grm" in path.suffixes and gcta.TEXT.match(head):
        return Format("a GCTA matrix", functools.partial(gcta.read_text, path))
    start = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe% \t\r\n").lower()
    if start.startswith(b"matrixmarket"):
        return Format(
            "a Matrix Market file", functools.partial(text.read_market, path), ("encoding",)
        )
    return _TEXT
