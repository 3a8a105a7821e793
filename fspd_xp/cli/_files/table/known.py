"""Formats whose headers say which columns only describe the rows."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np

from fspd_xp.cli._files.layout import FileError, Layout, some
from fspd_xp.cli._files.sheet import Sheet
from fspd_xp.cli._files.signs import JUDGED, is_sorted, is_whole


class Known(NamedTuple):
    """The names with which the header of a known format starts."""

    name: str
    signature: str  # matches the names of the describing columns, in lower case and between spaces
    label: str  # the first of these that is there labels the rows
    variables_in_rows: bool = True
    common_words: bool = False  # variables may have these names too, so the values must agree


_IDS = "snp id rsid rs# gene_id geneid phenotype_id pid name marker gid"
_GENOME = (
    rf"(({_IDS.replace(' ', '|')}|start|end|stop|pos|position|bp|cm|\(c\)m|strand|length|ref|alt"
    r"|a1|a2|counted|alleles) )*"
)
_CLOCK = r"((day|dy|hour|hr|minute) )*"
KNOWN = (
    Known("PLINK's", r"(fid )?iid (sid )?(pat mat sex (phenotype )?)?", "iid", False),
    Known("a genome's", rf"{_GENOME}(chr|chrom|chromosome|seqnames) {_GENOME}", _IDS, True, True),
    Known(
        "a date's",
        rf"{_CLOCK}((year|yr) mo(n|nth)?|month {_CLOCK}year) {_CLOCK}",
        "year yr",
        False,
        True,
    ),
    Known("GCT's", "name description ", "name"),
    Known("kallisto's", "target_id length eff_length ", "target_id"),
    Known("Salmon's", "name length effectivelength ", "name"),
    Known("RSEM's", r"gene_id (transcript_id\(s\) )?length effective_length ", "gene_id"),
    Known("cBioPortal's", "hugo_symbol entrez_gene_id ", "hugo_symbol"),
    Known("mothur's", "label group numotus ", "group", False),
)
#: The only describing columns that may have decimals. Others are data, whatever their name.
_FRACTIONAL = {
    "phenotype",
    "cm",
    "(c)m",
    "length",
    "eff_length",
    "effectivelength",
    "effective_length",
    "label",
}
#: The largest value of each part of a date. A day may be that of the year.
_LARGEST = {"day": 366, "dy": 366, "hour": 2400, "hr": 24, "minute": 60}


def _refuse_pedigree(sheet: Sheet) -> None:
    """Refuse PLINK's .ped, which has no header.

    It is told by its two IDs, no parents, a sex, a trait, and pairs of alleles.
    """
    width = sheet.values.shape[1]
    if width >= 8 and width % 2 == 0 and sheet.mostly_text(1):
        founders = np.mean(sheet.values[:, 2:4] == 0) > 0.9
        if founders and np.isin(sheet.values[:, 4], (0, 1, 2)).all() and sheet.values[:, 4].any():
            raise FileError(
                "It looks like a PLINK .ped file, with two columns for each variant. Convert it by "
                "plink --make-bed; if it is not, pass --row-labels."
            )


def _tell_places(sheet: Sheet, columns: list[int]) -> bool:
    """Say whether columns hold places or times: words, sorted numbers, or large ones."""
    numbers = sheet.block(sheet.numeric(columns), JUDGED).T
    return len(columns) - len(numbers) > 1 or bool(
        np.any(is_sorted(numbers)) or np.any(numbers > 1800)
    )


def label_columns(sheet: Sheet, columns: list[int], layout: Layout) -> list[int]:
    """The describing columns, with the one that labels the rows first; or none."""
    if sheet.names is None and layout.row_labels is None:
        _refuse_pedigree(sheet)
    if sheet.names is None or layout.row_labels is False:
        return []
    if declared := [i for i in columns if i < sheet.leading]:
        return declared

    names = []  # those that were dropped still tell the format
    for name, values in zip(sheet.names[:20], sheet.values[:JUDGED].T, strict=False):
        name = name.lower().lstrip("#")
        if " " in name or not (name in _FRACTIONAL or is_whole(values)):
            break
        if np.any(values > _LARGEST.get(name, np.inf)):  # HR may be a heart rate
            break
        names.append(name)
    unnamed = int(names[:1] == [""])
    for known in KNOWN:
        if not (start := re.match(known.signature, " ".join(names[unnamed:]) + " ")):
            continue
        found = [i for i in columns if i < unnamed + start[0].count(" ")]
        if len(found) < 2 or (known.common_words and not _tell_places(sheet, found)):
            continue
        note = f"Took {some([sheet.names[i] or i + 1 for i in found], 8)} as {known.name} labels."
        if known.variables_in_rows and not (layout.transpose or layout.matrix):
            note += " Its variables are usually in rows: see --transpose."
        layout.notes.append(note)
        first = [i for label in known.label.split() for i in found if names[i] == label]
        return list(dict.fromkeys(first + found))
    return []
