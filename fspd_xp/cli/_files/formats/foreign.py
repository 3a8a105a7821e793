"""Formats that are known and not read, each with the way out."""

from __future__ import annotations

import re

from fspd_xp.cli._files.layout import FileError

_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook. Save it as .xlsx or CSV",
    rb"CDF\x05": "a netCDF file of the kind CDF-5. Convert it by nccopy -k netCDF-4",
    rb"Octave-1-[LB]": "an Octave file. Save it by save -v7",
    rb"A\r?\n[23]\r?\n\d{6}\r?\n\d{6}": "an .rds file in ASCII. Save it by saveRDS(ascii = FALSE)",
    rb"(?s).{0,8}bcor1\.\d": "an LDstore .bcor file. Export it by ldstore --bcor-to-text",
    rb"(?s).{3}\0.{12}bgen": "a BGEN file. Convert it by plink2 --bgen FILE ref-first --make-bed",
    rb"(?s).{344}n[+i]1\0|.{4}n[+i]2\0": (
        "a NIfTI image. Extract its time series, as nilearn's maskers do, and save them as .npy"
    ),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": "a Stata .dta file. Export it as CSV",
    rb"\$FL[23]@": "an SPSS .sav file. Export it as CSV",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file. Export it as CSV",
    rb"SQLite format 3": "an SQLite database. Export the table as CSV",
    rb"\x6c\x1b[\x02-\x21]": "a PLINK 2 .pgen file. Convert it by plink2 --make-bed",
    rb"\x80[\x02-\x05]": "a pickle, and those are never read. Save it as .npy, Parquet or CSV",
    rb"%PDF-": "a PDF. Export its table as CSV",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "an HTML or XML page. Save its table as CSV",
    rb'\s*(\[\s*)?\{\s*"': "JSON. Save it as CSV or Parquet",
    rb"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it, or use gzip",
    rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ": "packed twice. Unpack it once",
    rb"(?s).{257}ustar[ \0]": "a tar archive. Unpack it",
}


def refuse_foreign(head: bytes) -> None:
    """Name the format, if the first bytes of a file show one of these."""
    for signature, finding in _FOREIGN.items():
        if re.match(signature, head):
            raise FileError(f"It is {finding}.")
