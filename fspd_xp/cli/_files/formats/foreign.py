"""Formats that are known and not read, each with the way out."""

from __future__ import annotations

import re

from fspd_xp.cli._files.layout import FileError

_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "an old .xls or an encrypted workbook. Save it as .xlsx or CSV",
    rb"\x89HDF": "an HDF5 file. Save the array as .npy",
    rb"CDF[\x01\x02\x05]": "a NetCDF file. Save the array as .npy",
    rb"MATLAB \d\.\d MAT-file|Octave-1-[LB]": "a MATLAB or Octave file. Save it by csvwrite",
    rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]": "an R data file. Save it by write.csv",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": "a Stata .dta file. Export it as CSV",
    rb"\$FL[23]@": "an SPSS .sav file. Export it as CSV",
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS file. Export it as CSV",
    rb"SQLite format 3": "an SQLite database. Export the table as CSV",
    rb"\x6c\x1b[\x02-\x21]": "a PLINK 2 .pgen file. Convert it by plink2 --make-bed",
    rb"\x80[\x02-\x05]": "a pickle, and those are never read. Save it as .npy, Parquet or CSV",
    rb"%PDF-": "a PDF. Export its table as CSV",
    rb"(?i)\s*<(!doctype html|html|\?xml)": "an HTML or XML page. Save its table as CSV",
    rb'\s*(\[\s*)?\{\s*"': "JSON. Save it as CSV or Parquet",
    rb"BZh[1-9]1AY": "packed with bzip2. Unpack it, or use gzip",
    rb"\xfd7zXZ": "packed with xz. Unpack it, or use gzip",
    rb"\x28\xb5\x2f\xfd": "packed with zstd. Unpack it, or use gzip",
    rb"\x1f\x8b": "packed with gzip twice. Unpack it once",
    rb"(?s).{257}ustar[ \0]": "a tar archive. Unpack it",
}


def refuse_foreign(head: bytes) -> None:
    """Name the format, if the first bytes of a file show one of these."""
    for signature, finding in _FOREIGN.items():
        if re.match(signature, head):
            raise FileError(f"It is {finding}.")
