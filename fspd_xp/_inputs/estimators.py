"""scikit-learn's input checks, extended to data on a device and to labels that are not text."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from fspd_xp._backend import HOST, backend_of, is_sparse
from fspd_xp._backend.choose import to_host
from fspd_xp._backend.chunked import is_chunked
from fspd_xp._backend.operands import is_device_array, stacked
from fspd_xp._backend.tensors import is_tensor
from fspd_xp._errors import Labels
from fspd_xp._inputs.batches import Batches
from fspd_xp._inputs.data import densified
from fspd_xp._inputs.design import checked_weights
from fspd_xp._inputs.frames import from_xarray
from fspd_xp._inputs.labels import order_by_labels
from fspd_xp._inputs.tables import Table, as_table, is_counter
from fspd_xp._result.frames import labelled_frame


def device_table(x: Any, lazy: bool = False) -> Table | None:
    """The table of data that lives on a device, or in chunks; None for other data on the host."""
    if is_chunked(x) or is_tensor(x) or from_xarray(x, "X") is not None:
        return as_table(x, "X", lazy)
    x = stacked(x, "X")
    if is_sparse(x):
        return None if backend_of(x) is HOST else as_table(x, "X")
    return as_table(x, "X") if hasattr(x, "to_cupy") or is_device_array(x) else None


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
    y = stacked(y, "y")
    return to_host(y) if is_device_array(y) else y


def _own_labels(x: Any) -> Labels | None:
    """The labels of a frame's columns, unless they only count them."""
    labels = tuple(getattr(x, "columns", ()))
    return None if is_counter(labels) else labels


def training_table(estimator: BaseEstimator, x: Any, **checks: Any) -> Table:
    """Check the data of `fit`, and note its width and names. It stays on its device."""
    table = device_table(x, lazy="accept_sparse" in checks)
    if table is None:
        table = as_table(validate_data(estimator, x, **checks), "X")
    else:
        if not checks.get("accept_sparse"):
            with table.backend.scope():
                table = densified(table, "X")
        # scikit-learn cannot read a device's array, so it is shown a row of the same columns.
        x = np.zeros((1, table.values.shape[1]))
        if table.labels is not None:
            x = labelled_frame(x, table.labels, None, "pandas")
        validate_data(estimator, x)
    # It notes names only if they are all text. Numbers, such as wavelengths, label too.
    names = getattr(estimator, "feature_names_in_", None)
    return replace(table, labels=_own_labels(x) if names is None else tuple(names))


def in_fitted_order(x: Any, fitted: Labels | None) -> Any:
    """A frame with its columns as in `fit`, if their labels are ones that scikit-learn ignores."""
    labels = _own_labels(x)
    if labels is None or fitted is None or all(isinstance(label, str) for label in fitted):
        return x
    is_permutation = len(set(labels)) == len(fitted) and set(labels) == set(fitted)
    return x[list(fitted)] if is_permutation else x


def batch_table(estimator: BaseEstimator, x: Any, earlier: Batches | None) -> Table:
    """Check a batch of `partial_fit`. A later one comes back with its columns as in the first."""
    checks = {"accept_sparse": "csr", "ensure_all_finite": False}  # `Batches` names a bad cell
    if earlier is None:
        return training_table(estimator, x, **checks)
    table = device_table(x, lazy=True)
    labels = _own_labels(x) if table is None else table.labels
    p = earlier.template.shape[1]
    order = order_by_labels(labels, earlier.labels, "X", "first batch's columns")
    if table is None and order is None:
        table = as_table(validate_data(estimator, x, reset=False, **checks), "X")
    elif table is None:
        table = as_table(x, "X")
    if table.values.shape[1] != p:
        raise ValueError(f"X has {table.values.shape[1]:,} columns, and the first batch had {p:,}.")
    if order is not None:
        with table.backend.scope():
            values = table.backend.xp.take(table.values, table.backend.asarray(order), axis=1)
        table = replace(table, values=values)
    return replace(table, labels=earlier.labels)


def batch_weights(weights: Any, table: Table) -> np.ndarray:
    """Check the weights of a batch. Unlike those of a whole sample, they may all be zero."""
    if weights is None:
        return np.ones(table.values.shape[0])
    return checked_weights(host_vector(weights), Table(table.values), "sample_weight")
