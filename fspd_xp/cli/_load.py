"""Read the files that the flags name, and tell the user what was inferred."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

from fspd_xp._inputs.tables import Table
from fspd_xp._methods import Method
from fspd_xp.cli._files import Layout, read_table
from fspd_xp.cli._files.beside import read_positions
from fspd_xp.cli._files.loci import Loci
from fspd_xp.cli._messages import say


def load(args: Namespace, *, matrix: bool, stack: bool = False) -> Table:
    """The input, as the flags describe it."""
    flags = {f.name: getattr(args, f.name) for f in fields(Layout) if hasattr(args, f.name)}
    table, notes = read_table(args.file, Layout(**flags, matrix=matrix, stack=stack))
    for note in notes:
        say("note", note)
    return table


def load_beside(read: Callable[..., tuple[Any, list[str]]], path: Path, *data: Table) -> Any:
    """A file that goes with the input."""
    contents, notes = read(path, *data)
    for note in notes:
        say("note", f"{path}: {note}")
    return contents


def load_positions(args: Namespace, table: Table, method: Method | str) -> tuple[Any, Loci | None]:
    """The `positions` of a fit, from the flag or the input; and the same as places on a genome."""
    if args.positions is not None:
        found = load_beside(read_positions, args.positions, table)
        if not isinstance(found, Loci):
            return found, None
    elif (found := getattr(table, "loci", None)) is None:
        return None, None
    elif table.row_labels == table.labels or not (
        isinstance(method, str) or method._goes_by_distance
    ):
        return None, found
    else:
        say("note", "Widths are in the units of the .bim's positions, within each chromosome.")
    return found.places(max(args.width or 0, args.max_width or 0)), found
