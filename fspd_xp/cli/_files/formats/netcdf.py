"""A field of a netCDF file, by the CF conventions: times in rows, and points in columns."""

from __future__ import annotations

import io
import itertools
import math
from collections.abc import Callable, Mapping
from typing import IO, Any, NamedTuple

import numpy as np

from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.layout import FileError, Layout, chosen

#: What the netCDF library leaves in cells that were never written.
_DEFAULT_FILL = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
}


class Variable(NamedTuple):
    """An array of either kind of netCDF file, before it is read."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Mapping[str, Any]
    read: Callable[[], np.ndarray]

    def words(self, attribute: str) -> list[str]:
        """The words of an attribute, if it has one."""
        value = self.attributes.get(attribute, "")
        return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).split()

    def unpacked(self) -> np.ndarray:
        """The values in their units, with NaN for missing values."""
        stored = self.read()
        notes = self.attributes
        codes = [
            notes.get("_FillValue", _DEFAULT_FILL.get(stored.dtype.str[1:], ())),
            notes.get("missing_value", ()),
        ]
        gaps = np.isin(
            stored, np.concatenate([np.ravel(code) for code in codes]).astype(stored.dtype)
        )
        if self.words("_Unsigned") == ["true"]:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        values = stored.astype(float)
        values *= np.ravel(notes.get("scale_factor", 1))[0]
        values += np.ravel(notes.get("add_offset", 0))[0]
        values[gaps] = np.nan
        return values


def _fields(variables: dict[str, Variable]) -> list[str]:
    """The arrays that neither place nor bound the cells of another."""
    describing = {
        name
        for variable in variables.values()
        for attribute in ("bounds", "climatology", "coordinates")
        for name in variable.words(attribute)
    }
    names = [name for name, variable in variables.items() if len(variable.shape) > 1]
    return [
        name for name in names if name not in describing and not name.endswith(("_bnds", "_bounds"))
    ]


def _time_axis(field: Variable, variables: dict[str, Variable]) -> int | None:
    for axis, name in enumerate(field.dimensions):
        clock = variables.get(name)
        if clock and ("since" in clock.words("units") or clock.words("axis") == ["T"]):
            return axis
    named = [name.lower() == "t" or "time" in name.lower() for name in field.dimensions]
    return named.index(True) if any(named) else None


def _places(name: str, size: int, variables: dict[str, Variable]) -> list[str]:
    """Labels such as lat=10.5 for the steps of one dimension."""
    coordinate = variables.get(name)
    steps = coordinate.read() if coordinate and coordinate.shape == (size,) else np.arange(size)
    return [f"{name}={str(step).removesuffix('.0')}" for step in steps]


def field_of(variables: dict[str, Variable], layout: Layout) -> Table:
    """The one field that changes in time, or the one that --key names."""
    names = _fields(variables)
    timed = [name for name in names if _time_axis(variables[name], variables) is not None]
    field = variables[chosen(names if layout.key else timed or names, "field", layout)]
    cells = math.prod(field.shape)
    limits.require_cells(cells, 32 * cells + 200 * cells // max(min(field.shape[:1]), 1))
    if layout.matrix:
        return Table(field.unpacked())

    time = _time_axis(field, variables)
    if time is None:
        layout.notes.append(f"It has no time, so {field.dimensions[0]!r:.40} gives the rows.")
        time = 0
    values = np.moveaxis(field.unpacked(), time, 0).reshape(field.shape[time], -1)
    sides = zip(field.dimensions, field.shape, strict=True)
    places = [
        _places(name, size, variables) for axis, (name, size) in enumerate(sides) if axis != time
    ]
    labels = map(" ".join, itertools.product(*places))

    kept = ~np.isnan(values).all(axis=0)
    if not kept.any():
        raise FileError("Its field is empty at every point.")
    if not kept.all():
        layout.notes.append(
            f"Left out {np.sum(~kept):,} of {kept.size:,} points, which are always empty."
        )
        values = values[:, kept]
    return Table(values, tuple(itertools.compress(labels, kept)))


def read_classic(stream: IO[bytes], layout: Layout) -> Table:
    """netCDF-3. netCDF-4 is a kind of HDF5."""
    from scipy.io import netcdf_file

    size = stream.seek(0, 2)
    limits.require_unpacked(size, 3)
    stream.seek(0)
    # From memory, a size that the header only claims takes no room.
    with netcdf_file(io.BytesIO(stream.read()), mmap=False) as file:
        variables = {
            name: Variable(each.dimensions, each.shape, each._attributes, each.data.view)
            for name, each in file.variables.items()
            if each.data.dtype.kind in "iuf"
        }
        return field_of(variables, layout)
