"""Write a matrix as the three files that GCTA reads."""

from __future__ import annotations

from pathlib import Path
from typing import IO

import numpy as np

from fspd_xp._errors import warn
from fspd_xp._inputs.tables import Table
from fspd_xp._result import Result
from fspd_xp.cli._files.formats.gcta import Relationships, beside
from fspd_xp.cli._files.layout import FileError
from fspd_xp.cli._files.output.drafts import Writer


def _ids(result: Result, people: dict[str, str]) -> str:
    """Give each person's family and own ID. Someone whose family is unknown gets a new one."""
    labels = result.labels or map(str, range(1, result.matrix.shape[0] + 1))
    return "".join(people.get(label, f"{label}\t{label}") + "\n" for label in labels)


def companions(path: Path, result: Result, source: Table | None) -> dict[Path, Writer]:
    """The writers of the .grm.id, and of the .grm.N.bin if the input had those counts."""
    if not isinstance(source, Relationships):
        source = Relationships(np.empty(0))
    unchanged = result.matrix.shape == source.values.shape
    id_file = beside(path, "id")
    counts_file = beside(path, "N.bin")
    ids = _ids(result, source.people or {})
    counts = source.counts

    def write_ids(stream: IO[bytes]) -> None:
        stream.write(ids.encode())

    def write_counts(stream: IO[bytes]) -> None:
        stream.write(np.asarray(counts).data)

    writers: dict[Path, Writer] = {}
    if not (source.id_file and id_file.exists() and id_file.samefile(source.id_file)):
        writers[id_file] = write_ids
    elif not unchanged:
        raise FileError(f"{id_file} belongs to the input, and would change. Pick another name.")
    if counts is not None and unchanged:
        writers[counts_file] = write_counts
    elif counts_file.exists():
        warn(f"{counts_file} is of another matrix. Delete it.")
    return writers
