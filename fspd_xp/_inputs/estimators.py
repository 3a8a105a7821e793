"""scikit-learn's input checks, extended to data on a device, which it cannot read."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from fspd_xp._backend import HOST, backend_of, is_sparse
from fspd_xp._backend.choose import to_host
from fspd_xp._backend.chunked import is_chunked
from fspd_xp._backend.guests import is_guest
from fspd_xp._backend.operands import is_device_array, stacked
from fspd_xp._inputs.coordinates import from_xarray
from fspd_xp._inputs.data import densified
from fspd_xp._inputs.tables import Table, as_table
from fspd_xp._result.frames import labelled_frame


def device_table(x: Any, lazy: bool = False) -> Table | None:
    """The table of data that lives on a device, or in chunks; None for other data on the host."""
    if is_chunked(x) or from_xarray(x, "X") is not None:
        return as_table(x, "X", lazy)
    if is_guest(x):
        return as_table(x, "X")
    x = stacked(x, "X")
    if not (hasattr(x, "to_cupy") or is_device_array(x) or is_sparse(x)):
        return None
    if is_sparse(x) and backend_of(x) is HOST:
        return None
    return as_table(x, "X")


def host_rows(x: Any) -> Any:
    """Data from a device as an array or a pandas frame; anything else as it is."""
    if (table := device_table(x)) is None:
        return x
    values = to_host(table.values)
    values = values.toarray() if is_sparse(values) else values
    return values if table.labels is None else labelled_frame(values, table.labels, None, "pandas")


def host_vector(y: Any) -> Any:
    """Class labels or weights from a device as an array; anything else as it is."""
    if hasattr(y, "to_cupy"):
        return y.to_numpy()
    return to_host(y) if is_device_array(y := stacked(y, "y")) else y


def training_table(estimator: Any, x: Any, **checks: Any) -> Table:
    """Check the data of `fit`, and note its width and names. It stays on its device."""
    if (table := device_table(x, lazy="accept_sparse" in checks)) is None:
        table = as_table(validate_data(estimator, x, **checks), "X")
    else:
        with table.backend.scope():
            table = table if checks.get("accept_sparse") else densified(table, "X")
        head = np.zeros((1, table.values.shape[1]))
        named = head if table.labels is None else labelled_frame(head, table.labels, None, "pandas")
        validate_data(estimator, named)
    names = getattr(estimator, "feature_names_in_", None)
    return replace(table, labels=None if names is None else tuple(names))
