"""A field of a netCDF file, by the CF conventions: times in rows, and points in columns."""

from __future__ import annotations

import io
import itertools
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import IO, Any, NamedTuple

import numpy as np

from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.layout import FileError, Layout, chosen

#: What the netCDF library leaves in cells that were never written. A byte has no value to spare.
_DEFAULT_FILL = {
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
    "i2": -32767,
    "i4": -2147483647,
    "i8": -9223372036854775806,
    "u2": 65535,
    "u4": 4294967295,
    "u8": 18446744073709551614,
}
_EARTH_RADIUS = 6371.0  # in kilometres
_KILOMETRES = {"km": 1.0, "m": 1e-3, "meter": 1e-3, "meters": 1e-3, "metre": 1e-3, "metres": 1e-3}


@dataclass(frozen=True)
class Field(Table):
    """A table whose columns are points in space."""

    #: (p, 2 or 3) places in kilometres, if the file tells them.
    coordinates: np.ndarray | None = None
    #: Whether the points were flattened from several dimensions.
    is_grid: bool = False


class Variable(NamedTuple):
    """An array of either kind of netCDF file, before it is read."""

    dimensions: tuple[str, ...]
    shape: tuple[int, ...]
    attributes: Mapping[str, Any]
    read: Callable[[], np.ndarray]
    is_text: bool = False

    def words(self, attribute: str) -> list[str]:
        """Split an attribute into its words, if the variable has it."""
        return text_of(self.attributes.get(attribute, "")).split()

    def _numbers(self, attribute: str, dtype: np.dtype) -> np.ndarray:
        """Give an attribute's values in the stored type, less those that it cannot hold."""
        given = np.ravel(self.attributes.get(attribute, ()))
        if given.dtype.kind not in "iuf":
            return np.zeros(0, dtype)
        stored = given.astype(dtype)
        return stored if dtype.kind == "f" else stored[stored == given]

    def unpacked(self) -> np.ndarray:
        """Read the values in their units, with NaN where the netCDF library masks them."""
        stored = self.read()
        dtype = meant = stored.dtype
        if self.words("_Unsigned") in (["true"], ["True"]):
            meant = np.dtype(dtype.str.replace("i", "u"))
        stored = stored.view(meant)

        def numbers(attribute: str) -> list[Any]:
            return list(self._numbers(attribute, dtype).view(meant))

        fills = numbers("_FillValue")
        if not fills and (default := _DEFAULT_FILL.get(dtype.str[1:])):
            fills = list(np.array([default], dtype).view(meant))
        is_missing = np.isin(stored, np.array(fills + numbers("missing_value"), meant))
        bounds = numbers("valid_range")
        for low in bounds[:1] if len(bounds) == 2 else numbers("valid_min"):
            is_missing |= stored < low
        for high in bounds[1:] if len(bounds) == 2 else numbers("valid_max"):
            is_missing |= stored > high

        values = stored.astype(float)
        values *= np.ravel(self.attributes.get("scale_factor", 1))[0]
        values += np.ravel(self.attributes.get("add_offset", 0))[0]
        values[is_missing] = np.nan
        return values

    def strings(self) -> list[str]:
        """Read a vector of text, which may be stored a letter at a time."""
        cells = self.read()
        words = map(b"".join, cells.tolist()) if cells.ndim == 2 else cells.tolist()
        return [text_of(word).strip() for word in words]


def text_of(value: object) -> str:
    """Decode a string of either kind of file."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _fields(variables: dict[str, Variable]) -> list[str]:
    """The arrays that neither place nor bound the cells of another."""
    describing = {
        name
        for variable in variables.values()
        for attribute in ("bounds", "climatology", "coordinates")
        for name in variable.words(attribute)
    }
    names = [
        name
        for name, variable in variables.items()
        if len(variable.shape) > 1 and not variable.is_text
    ]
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


def _names(dimension: str, size: int, variables: dict[str, Variable]) -> list[str] | None:
    """Find the names of a dimension's steps: its own coordinate, or else its only distinct text."""
    if dimension in variables and not variables[dimension].is_text:
        return None
    texts = {
        name: each.strings()
        for name, each in variables.items()
        if each.is_text and each.dimensions[:1] == (dimension,) and len(each.shape) < 3
    }
    distinct = [name for name, words in texts.items() if len(set(words)) == size]
    marked = [name for name in distinct if "cf_role" in variables[name].attributes]
    fitting = [dimension] if dimension in texts else marked or distinct
    return texts[fitting[0]] if len(fitting) == 1 else None


def _steps(dimension: str, size: int, variables: dict[str, Variable], alone: bool) -> list[str]:
    """Label a dimension's steps, as in lat=10.5. Names need no prefix if it stands `alone`."""
    if (names := _names(dimension, size, variables)) is not None:
        return names if alone else [f"{dimension}={name}" for name in names]
    coordinate = variables.get(dimension)
    steps = coordinate.read() if coordinate and coordinate.shape == (size,) else np.arange(size)
    return [f"{dimension}={str(step).removesuffix('.0')}" for step in steps]


def _coordinates(sides: dict[str, int], variables: dict[str, Variable]) -> np.ndarray | None:
    """Place the points of these dimensions in kilometres, by latitude and longitude or on a map."""

    def along(is_wanted: Callable[[str, Variable], object]) -> tuple[np.ndarray, str] | None:
        """Spread the first such variable over all the points, and give its units."""
        for name, each in variables.items():
            lies_there = each.dimensions and set(each.dimensions) <= set(sides)
            if lies_there and not each.is_text and is_wanted(name.lower(), each):
                order = [each.dimensions.index(side) for side in sides if side in each.dimensions]
                shape = [size if side in each.dimensions else 1 for side, size in sides.items()]
                values = each.unpacked().transpose(order).reshape(shape)
                units = "".join(each.words("units")).lower()
                return np.broadcast_to(values, tuple(sides.values())).ravel(), units
        return None

    def angle(names: str, units: str) -> tuple[np.ndarray, str] | None:
        by_units = along(lambda _, each: re.fullmatch(units, "".join(each.words("units")), re.I))
        return by_units or along(lambda name, _: re.fullmatch(names, name))

    north = angle("lat(itude)?", "degrees?_?n(orth)?")
    east = angle("lon(g|gitude)?", "degrees?_?e(ast)?")
    if north and east:
        lat, lon = (
            values if "rad" in units else np.radians(values) for values, units in (north, east)
        )
        # Straight lines through the Earth keep a taper semidefinite, and are within 0.1% of the
        # great circles up to 1,000 km.
        on_sphere = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return _EARTH_RADIUS * np.column_stack(on_sphere)
    x = along(lambda name, each: name == "x" or each.words("axis") == ["X"])
    y = along(lambda name, each: name == "y" or each.words("axis") == ["Y"])
    if x and y and x[1] in _KILOMETRES and y[1] in _KILOMETRES:
        return np.column_stack([values * _KILOMETRES[units] for values, units in (x, y)])
    return None


def _series(variables: dict[str, Variable], layout: Layout) -> Table:
    """Read a file without a field, whose variables are each a series along one dimension."""
    series = {
        name: each
        for name, each in variables.items()
        if len(each.shape) == 1 and each.dimensions != (name,) and not each.is_text
    }
    dimensions = list(dict.fromkeys(each.dimensions[0] for each in series.values()))
    dimension = chosen(dimensions, "dimension", layout)
    series = {name: each for name, each in series.items() if each.dimensions == (dimension,)}
    limits.require_cells(cells := sum(each.shape[0] for each in series.values()), 32 * cells)
    layout.notes.append(f"Took each series along {dimension!r:.40} as a variable.")
    return Table(np.column_stack([each.unpacked() for each in series.values()]), tuple(series))


def field_of(variables: dict[str, Variable], layout: Layout) -> Table:
    """Read the one field that changes in time, or the one that --key names."""
    if not (names := _fields(variables)):
        return _series(variables, layout)
    timed = [name for name in names if _time_axis(variables[name], variables) is not None]
    field = variables[chosen(names if layout.key else timed or names, "field", layout)]
    cells = math.prod(field.shape)
    limits.require_cells(cells, 32 * cells + 200 * cells // max(min(field.shape[:1]), 1))
    if layout.matrix:
        sides = zip(field.dimensions[-2:], field.shape[-2:], strict=True)
        rows, columns = (_names(name, size, variables) for name, size in sides)
        return Table(field.unpacked(), tuple(columns or ()) or None, tuple(rows or ()) or None)

    time = _time_axis(field, variables)
    if time is None:
        layout.notes.append(f"It has no time, so {field.dimensions[0]!r:.40} gives the rows.")
        time = 0
    values = np.moveaxis(field.unpacked(), time, 0).reshape(field.shape[time], -1)
    space = list(zip(field.dimensions, field.shape, strict=True))
    del space[time]
    steps = [_steps(name, size, variables, len(space) == 1) for name, size in space]
    labels = map(" ".join, itertools.product(*steps))
    coordinates = _coordinates(dict(space), variables) if len(dict(space)) == len(space) else None

    kept = ~np.isnan(values).all(axis=0)
    if not kept.any():
        raise FileError("Its field is missing, or outside its valid range, at every point.")
    if not kept.all():
        layout.notes.append(
            f"Left out {np.sum(~kept):,} of {kept.size:,} points, which are always empty."
        )
        values = values[:, kept]
    return Field(
        values,
        tuple(itertools.compress(labels, kept)),
        coordinates=None if coordinates is None else coordinates[kept],
        is_grid=sum(size > 1 for _, size in space) > 1,
    )


def read_classic(stream: IO[bytes], layout: Layout) -> Table:
    """Read a netCDF-3 file. One of netCDF-4 is read as HDF5."""
    from scipy.io import netcdf_file

    size = stream.seek(0, 2)
    limits.require_unpacked(size, 3)
    stream.seek(0)
    # From memory, a size that the header only claims takes no room.
    with netcdf_file(io.BytesIO(stream.read()), mmap=False) as file:
        variables = {
            name: Variable(
                each.dimensions,
                each.shape,
                each._attributes,
                each.data.view,
                each.data.dtype.kind == "S",
            )
            for name, each in file.variables.items()
        }
        return field_of(variables, layout)
