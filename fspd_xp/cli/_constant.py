"""``--drop-constant``: leave constant columns out before the fit, and so out of its output."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

from fspd_xp._backend import is_sparse
from fspd_xp._errors import Labels
from fspd_xp._inputs.data import MissingPolicy, as_data
from fspd_xp._inputs.matrix import is_precomputed
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.layout import some
from fspd_xp.cli._messages import say


def _among(labels: Labels | None, kept: np.ndarray) -> Labels | None:
    return None if labels is None else tuple(labels[i] for i in kept)


def without_constant_columns(
    args: Namespace, table: Table, weights: np.ndarray | None
) -> tuple[Table, np.ndarray]:
    """The rest of the table, and the columns that it has kept."""
    values = table.values.tocsr() if is_sparse(table.values) else table.values
    is_matrix = is_precomputed(table) if args.precomputed is None else args.precomputed
    if is_matrix:
        constant = values.diagonal() == 0
    else:
        policy = MissingPolicy(args.missing, quiet=True)
        constant = as_data(table, policy, weights=weights).columns.constant
    kept = np.flatnonzero(~constant)
    if not kept.size:
        raise ValueError("Every column is constant, so nothing would be left. Check the input.")
    if not constant.any():
        return table, kept

    dropped = np.flatnonzero(constant)
    names = _among(table.labels, dropped) or [f"number {i + 1}" for i in dropped]
    say("note", f"Left out {dropped.size:,} constant column(s): {some(names, 10)}.")
    labels = _among(table.labels, kept)
    if is_matrix:
        return Table(values[kept][:, kept], labels, _among(table.row_labels, kept)), kept
    return Table(values[:, kept], labels, table.row_labels), kept
