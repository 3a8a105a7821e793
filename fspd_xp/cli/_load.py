"""Read the files that the flags name, and tell the user what was inferred."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from fspd_xp._errors import warn
from fspd_xp._inputs.tables import Table
from fspd_xp._methods import Method
from fspd_xp.cli._files import Layout, read_table
from fspd_xp.cli._files.beside import read_positions
from fspd_xp.cli._files.formats.netcdf import Field
from fspd_xp.cli._files.layout import FileError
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
    goes_by_distance = isinstance(method, str) or method._goes_by_distance
    if isinstance(table, Field) and (args.positions is None or args.positions.samefile(args.file)):
        return _places_of(table, args, goes_by_distance), None
    if args.positions is not None:
        found = load_beside(read_positions, args.positions, table)
        if not isinstance(found, Loci):
            return found, None
    elif (found := getattr(table, "loci", None)) is None:
        return None, None
    elif table.row_labels == table.labels or not goes_by_distance:
        return None, found
    else:
        say("note", "Widths are in the units of the .bim's positions, within each chromosome.")
    return found.places(max(args.width or 0, args.max_width or 0)), found


def _places_of(field: Field, args: Namespace, goes_by_distance: bool) -> np.ndarray | None:
    """Give a netCDF field's own coordinates if they are asked for. Warn if they should be."""
    if args.positions is not None:
        if field.coordinates is None:
            raise FileError(
                f"{args.file} has no latitude and longitude, nor x and y in metres. Give "
                "--positions a table with a row of coordinates for each point."
            )
        say("note", "Widths are in kilometres.")
        return field.coordinates
    if goes_by_distance and (field.is_grid or field.coordinates is not None):
        way_out = "Pass --positions with a table of coordinates"
        if field.coordinates is not None:
            way_out = f"Pass --positions {args.file}, for widths in kilometres"
        cut = ", which cuts off the neighbours in the next row of the grid" * field.is_grid
        warn(f"Widths count the columns, and not distances{cut}. {way_out}.")
    return None
