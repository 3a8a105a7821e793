"""What particular programs put around a table. Each function knows one, and passes over others."""

from __future__ import annotations

import re
from collections.abc import Callable

from fspd_xp.cli._files.grid import printed
from fspd_xp.cli._files.grid.printed import Tidied
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.numerals import is_number
from fspd_xp.cli._files.sheet import JOINT, Row

_TALLY = re.compile(
    r"(__(no_feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique)"
    r"|N_(unmapped|multimapping|noFeature|ambiguous))\x1f"
)


def geo(rows: list[Row], layout: Layout) -> Tidied | None:
    """Skip the lines with ! and ^, on which GEO's files describe their samples."""
    if not re.match(r"[!^]\w", rows[0].joined):
        return None
    kept = [row for row in rows if not row.joined.startswith(("!", "^"))]
    return Tidied(kept, f"Skipped {len(rows) - len(kept):,} lines that start with ! or ^.")


def gct(rows: list[Row], layout: Layout) -> Tidied | None:
    """Skip the version and the size that start a GCT file, and in 1.3 its descriptions too."""
    if rows[0].words not in ("#1.2", "#1.3") or len(rows) < 4:
        return None
    if not re.fullmatch(r"\d{1,9} \d{1,9}( \d{1,9} \d{1,9})?", rows[1].words):
        return None
    columns, lines = map(int, rows[1].words.split()[2:] or (1, 0))
    note = "It is a GCT file, so its size and its descriptions are no data."
    return Tidied([rows[2], *rows[3 + lines :]], note, 1 + columns)


def octave(rows: list[Row], layout: Layout) -> Tidied | None:
    """Refuse a file of Octave's `save` unless its comments declare one plain matrix."""
    kinds = [row.words[8:] for row in rows if row.joined[0] == "#" and row.words[:8] == "# type: "]
    if not (kinds and any(row.words.startswith("# name: ") for row in rows[:3])):
        return None
    if len(kinds) > 1 or kinds[0] not in ("matrix", "float matrix", "bool matrix", "scalar"):
        holds = f"{len(kinds)} variables" if len(kinds) > 1 else f"a {kinds[0]:.30}"
        raise FileError(f"It is an Octave file with {holds}. Save one by csvwrite(name, full(A)).")
    return Tidied([row for row in rows if row.joined[0] != "#"], "Skipped Octave's comments.")


def tallies(rows: list[Row], layout: Layout) -> Tidied | None:
    """Skip the rows in which HTSeq and STAR count the reads of no gene."""
    if not any(_TALLY.match(row.joined) for row in rows[:6] + rows[-6:]):
        return None
    kept = [row for row in rows if not _TALLY.match(row.joined)]
    return Tidied(kept, f"Skipped {len(rows) - len(kept)} rows that count reads of no gene.")


def size_line(rows: list[Row], layout: Layout) -> Tidied | None:
    """Skip a first line that gives the table's size, as two whole numbers."""
    size = rows[0].cells
    if len(rows) < 3 or len(size) != 2 or not all(map(str.isdecimal, size)) or layout.header:
        return None
    if size[1] == "2" or size[1] != str(len(rows[1].cells)) or not is_number(rows[1].cell(0)):
        return None
    return Tidied(rows[1:], f"Skipped line {rows[0].line}, which gives the size.")


def knitr(rows: list[Row], layout: Layout) -> Tidied | None:
    """Strip the mark with which knitr and reprex start each line of R's output."""
    if len(rows) < 2 or not all(
        row.joined.startswith(("##" + JOINT, "#>" + JOINT)) for row in rows
    ):
        return None
    return Tidied([Row(line, joined[3:]) for line, joined in rows])


def vcf(rows: list[Row], layout: Layout) -> Tidied | None:
    """Refuse a VCF file, whose genotypes such as 0/1 are no numbers."""
    if rows[0].joined.startswith("##fileformat=VCF") and not layout.beside:
        raise FileError("It is a VCF file. Convert it by plink2 --make-bed, and pass the .bed.")
    return None


DIALECTS: tuple[Callable[[list[Row], Layout], Tidied | None], ...] = (
    *(vcf, geo, gct, octave, tallies, size_line, knitr),
    *(printed.console, printed.prompts, printed.rulers, printed.stars, printed.statistics),
    *(printed.reliabilities, printed.wrapped, printed.r_indices, printed.triangle),
)


def tidied(rows: list[Row], layout: Layout) -> tuple[list[Row], int]:
    """The rows as a plain table has them, and how many columns are declared to be labels."""
    leading = 0
    for dialect in DIALECTS:
        if rows and (found := dialect(rows, layout)) is not None:
            rows = found.rows
            leading = max(leading, found.leading)
            layout.notes.extend(filter(None, [found.note]))
    return rows, leading
