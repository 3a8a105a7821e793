"""Formats whose headers say which columns only describe the rows."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp.cli._files.layout import FileError, Layout, some
from fspd_xp.cli._files.sheet import Sheet


class Known(NamedTuple):
    """The names of one format's describing columns, in lower case and between spaces."""

    name: str
    required: str
    others: str  # of these and the required ones, the first that is there labels the rows
    variables_in_rows: bool = True


_GENOME = (
    "snp id rsid rs# gene_id geneid phenotype_id pid name marker gid start end stop pos position "
    "bp cm (c)m strand length ref alt a1 a2 counted alleles"
)
_CLOCK = "year yr day dy hour hr minute"
KNOWN = (
    Known("PLINK's", "iid", "iid fid sid pat mat sex phenotype pheno1", False),
    Known("featureCounts'", "geneid chr start end strand length", "geneid"),
    *(Known("a genome's", name, _GENOME) for name in ("chr", "chrom", "chromosome", "seqnames")),
    *(Known("a date's", parts, _CLOCK, False) for parts in ("year month", "yr mon", "year mo")),
    Known("GCT's", "name description", "name"),
    Known("kallisto's", "target_id length eff_length", "target_id"),
    Known("Salmon's", "name length effectivelength", "name"),
    Known("RSEM's", "gene_id length effective_length", "gene_id transcript_id(s)"),
    Known("cBioPortal's", "hugo_symbol entrez_gene_id", "hugo_symbol"),
    Known("mothur's", "label group numotus", "group", False),
)


def _refuse_pedigree(sheet: Sheet) -> None:
    """A .ped has no header: two IDs, no parents, a sex, a trait, and pairs of alleles."""
    width = sheet.values.shape[1]
    if width >= 8 and width % 2 == 0 and sheet.mostly_text(1):
        founders = np.mean(sheet.values[:, 2:4] == 0) > 0.9
        if founders and np.isin(sheet.values[:, 4], (0, 1, 2)).all() and sheet.values[:, 4].any():
            raise FileError(
                "It looks like a PLINK .ped file, with two columns for each variant. Convert it by "
                "plink --make-bed; if it is not, pass --row-labels."
            )


def label_columns(sheet: Sheet, columns: list[int], layout: Layout) -> list[int]:
    """The describing columns, with the one that labels the rows first; or none."""
    if layout.row_labels is False:
        return []
    if sheet.names is None:
        if layout.row_labels is None:
            _refuse_pedigree(sheet)
        return []
    if declared := [i for i in columns if i < sheet.leading]:
        return declared
    # Those that were dropped still tell the format.
    names = [name.lower().lstrip("#") for name in sheet.names[:20]]
    for known in KNOWN:
        ranked = [*known.others.split(), *known.required.split()]
        front = next((i for i, name in enumerate(names) if name and name not in ranked), len(names))
        found = [i for i in columns[:front] if i < front]
        if len(found) < 2 or not set(known.required.split()) <= set(names[:front]):
            continue
        hint = " Its variables are usually in rows: see --transpose."
        layout.notes.append(
            f"Took {some([sheet.names[i] or i + 1 for i in found], 8)} as {known.name} labels."
            + hint * (known.variables_in_rows and not layout.transpose and not layout.matrix)
        )
        return sorted(found, key=lambda i: ranked.index(names[i]) if names[i] else len(ranked))
    return []
