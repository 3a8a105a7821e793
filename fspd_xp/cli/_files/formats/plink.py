"""PLINK's binary genotypes."""

from __future__ import annotations

from pathlib import Path
from typing import IO

import numpy as np

from fspd_xp._errors import needs_extra
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.loci import Loci, Variants

_NO_CALL = -127


def read_bed(stream: IO[bytes], layout: Layout) -> Table:
    """The count of each variant's first allele, with a person in each row."""
    if not isinstance(name := getattr(stream, "name", None), str):
        raise FileError("It is a PLINK .bed file. Pass it unpacked and by name, beside its .bim.")
    path = Path(name).absolute()  # bed-reader would take a string for a URL
    for suffix in (".bim", ".fam"):
        if not path.with_suffix(suffix).is_file():
            raise FileError(f"It is a PLINK .bed file. Put {path.stem}{suffix} beside it.")
    with needs_extra("plink", "A PLINK .bed file"):
        from bed_reader import open_bed
    with open_bed(path) as bed:
        n, p = bed.shape
        packed, runs = (n, p) if stream.read(3)[2:] == b"\x01" else (p, n)
        if path.stat().st_size != 3 + -(-packed // 4) * runs:
            raise FileError(
                f"Its size is not that of the {n:,} people and {p:,} variants in its .fam and "
                ".bim. Use the three files of one run."
            )
        limits.require_cells(n * p, 2 * n * p)
        values, names, people = bed.read(dtype="int8", order="C"), bed.sid.tolist(), bed.iid
        loci = Loci(bed.chromosome, bed.bp_position.astype(float))
    names = [
        f"{loci.chromosomes[i]}:{loci.positions[i]:.0f}" if name == "." else name
        for i, name in enumerate(names)
    ]
    if gaps := np.count_nonzero(uncalled := values == _NO_CALL):
        if layout.missing in (None, "raise"):
            raise FileError(
                f"{gaps:,} calls are missing. Pass --missing fill or --missing pairwise."
            )
        limits.require_cells(n * p, 8 * n * p)
        values = np.where(uncalled, np.nan, values)
    if not loci.positions.any():
        layout.notes.append("Its .bim has no positions, so widths count variants.")
        loci = loci._replace(positions=np.arange(p, dtype=float))
    return Variants(values, tuple(names), tuple(people.tolist()), loci=loci)
