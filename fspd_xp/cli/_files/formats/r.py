"""R's .rds and .RData: matrices, those of the Matrix package, and data frames.

The rdata package parses them into a tree of plain values. Nothing in it is evaluated.
"""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from fspd_xp._backend import HOST
from fspd_xp._errors import Labels, needs_extra
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files import limits
from fspd_xp.cli._files.formats.arrays import compressed, from_last_axis
from fspd_xp.cli._files.formats.arrow import as_sheet
from fspd_xp.cli._files.formats.triangles import all_bytes
from fspd_xp.cli._files.layout import FileError, Layout, chosen
from fspd_xp.cli._files.sheet import Sheet

if TYPE_CHECKING:
    from rdata.parser import RObject

SIGNATURE = rb"RD[XAB][23]\r?\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0"
_NUMBERS = ("REAL", "INT", "LGL")
_LATIN1 = 1 << 2  # among the flags of a string
#: The Matrix package's general and symmetric classes: by columns, rows or triplets, and dense.
_MATRIX_CLASSES = (
    *(f"d{shape}{storage}Matrix" for shape in "gs" for storage in "CRT"),
    *("dgeMatrix", "dsyMatrix", "dpoMatrix", "corMatrix"),
)


def _string(node: RObject) -> str:
    node = node.referenced_object or node
    if node.info.type.name == "SYM":
        return _string(node.value)
    encoding = "latin-1" if node.info.gp & _LATIN1 else "utf-8"
    return (node.value or b"").decode(encoding, "replace")


def _labels(node: RObject | None) -> Labels | None:
    if node is None or node.info.type.name != "STR":
        return None
    return tuple(map(_string, node.value))


def _tagged(pairs: RObject | None) -> dict[str, RObject]:
    """A linked list with names, as are the attributes of an object and the objects of a session."""
    found = {}
    while pairs is not None and pairs.info.type.name == "LIST" and pairs.tag is not None:
        name = _string(pairs.tag)
        found[name], pairs = pairs.value
    return found


def _numbers(node: RObject) -> np.ndarray:
    return np.ma.filled(node.value.astype(float), np.nan)


def _classes(node: RObject) -> Labels:
    return _labels(_tagged(node.attributes).get("class")) or ()


def _tables(node: RObject, name: str) -> dict[str, RObject]:
    """The object if it is a table, or else the tables in its list, as name$element."""
    attributes = _tagged(node.attributes)
    is_matrix = node.info.type.name in _NUMBERS and "dim" in attributes
    is_of_matrix_package = node.info.type.name == "S4" and "Dim" in attributes
    if is_matrix or is_of_matrix_package or "data.frame" in _classes(node):
        return {name: node}
    found: dict[str, RObject] = {}
    if node.info.type.name == "VEC":
        names = _labels(attributes.get("names")) or ("",) * len(node.value)
        seen = {""}
        for number, (own, element) in enumerate(zip(names, node.value, strict=True), 1):
            # As in R, a name stands for the first element that has it. The others go by number.
            key = number if own in seen else own
            seen.add(own)
            for path, table in _tables(element, f"{name}${key}".lstrip("$")).items():
                found.setdefault(path, table)
    return found


def _matrix(node: RObject) -> Table:
    slots = {name.lower(): value for name, value in _tagged(node.attributes).items()}
    shape = slots["dim"].value.tolist()
    is_s4 = node.info.type.name == "S4"
    if is_s4 and (kind := _classes(node)[0]) not in _MATRIX_CLASSES:
        raise FileError(
            f'It holds a {kind:.40}. Save as(as(x, "dMatrix"), "generalMatrix") instead.'
        )
    numbers = _numbers(slots["x"] if is_s4 else node)
    if "p" in slots:
        form, indices = ("csc", slots["i"]) if "i" in slots else ("csr", slots["j"])
        values = compressed(form, numbers, indices.value, slots["p"].value, shape)
    elif is_s4 and "i" in slots:
        limits.require_memory(limits.PER_SPARSE_ROW * max(shape))
        values = HOST.sparse.csr_array((numbers, (slots["i"].value, slots["j"].value)), shape)
    else:
        values = numbers.reshape(shape, order="F")
    if "uplo" in slots:  # only this triangle counts
        triangles = np if isinstance(values, np.ndarray) else HOST.sparse
        upper = values if _labels(slots["uplo"]) == ("U",) else values.T
        values = triangles.triu(upper) + triangles.triu(upper, 1).T
    sides = slots["dimnames"].value if "dimnames" in slots else [None, None]
    return Table(from_last_axis(values), _labels(sides[1]), _labels(sides[0]))


def _frame(node: RObject, layout: Layout) -> Sheet:
    """Read an R data frame by way of Arrow, so that it is read as a Parquet file would be."""
    import pyarrow as pa

    attributes = _tagged(node.attributes)
    names = list(_labels(attributes["names"]) or ())
    columns = []
    for name, column in zip(names, node.value, strict=True):
        own = _tagged(column.attributes)
        if column.info.type.name not in (*_NUMBERS, "STR") or "dim" in own:
            raise FileError(f"Its column {name!r:.60} is no plain vector. Save it by write.csv.")
        if column.info.type.name == "STR":
            cells = pa.array(_labels(column), pa.string())
        else:
            cells = pa.array(_numbers(column), from_pandas=True)
        if "levels" in own:
            cells = pa.array(["", *(_labels(own["levels"]) or ())]).take(cells.cast("int32"))
        elif "Date" in _classes(column):
            cells = cells.cast("int32", safe=False).cast(pa.date32())
        elif "POSIXct" in _classes(column):
            cells = cells.cast("int64", safe=False).cast(pa.timestamp("s"))
        elif "integer64" in _classes(column):  # whole numbers in the bits of doubles
            whole = column.value.view(np.int64)
            cells = pa.array(whole, mask=whole == np.iinfo(np.int64).min)
        columns.append(cells)
    if (rows := _labels(attributes.get("row.names"))) is None:
        return as_sheet(pa.table(columns, names), layout)
    index = {"pandas": '{"index_columns": [""]}'}
    return as_sheet(pa.table([pa.array(rows), *columns], ["", *names], metadata=index), layout)


def _within_limits(expand: Callable[[RObject], Any], name: bytes, state: RObject) -> Any:
    """Expand one of R's compact vectors, if it will fit.

    R stores 1:n as its length, start and step, and its strings as those numbers.
    """
    if name.startswith(b"compact"):
        limits.require_cells(state.value[0], 16 * state.value[0])
    elif name == b"deferred_string":
        limits.require_memory(1000 * len(state.value[0].value))
    return expand(state)


def read_r(stream: IO[bytes], layout: Layout) -> Sheet | Table:
    """The one table in the file, or the one that --key names."""
    with needs_extra("r", "An R data file"):
        from rdata.parser import DEFAULT_ALTREP_MAP, parse_data
    data = all_bytes(stream, 6)
    compact = {
        name: functools.partial(_within_limits, expand, name)
        for name, expand in DEFAULT_ALTREP_MAP.items()
    }
    with warnings.catch_warnings(action="ignore"):  # about the end of the file's name
        try:
            root = parse_data(data, altrep_constructor_dict=compact).object
        except (FileError, MemoryError):
            raise
        except (LookupError, AssertionError, NotImplementedError, ValueError):
            raise FileError(
                "It is cut short or damaged, or holds an object of a kind that is not read. Save "
                "the table alone, by saveRDS."
            ) from None
    objects = _tagged(root) if data.startswith(b"RD") else {"": root}
    tables = {
        key: table for name, node in objects.items() for key, table in _tables(node, name).items()
    }
    node = tables[""] if "" in tables else tables[chosen(list(tables), "table", layout)]
    return _frame(node, layout) if "data.frame" in _classes(node) else _matrix(node)
