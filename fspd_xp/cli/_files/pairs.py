"""A symmetric matrix from a list of its entries."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fspd_xp._backend import HOST
from fspd_xp._inputs.tables import Table
from fspd_xp.cli._files.layout import FileError, Layout
from fspd_xp.cli._files.loci import Loci, Variants

PAIRS_HEADER = ("variable_a", "variable_b", "value")


class Pairs(NamedTuple):
    """Entries, each with the numbers of its two variables."""

    names: list[str]
    first: np.ndarray
    second: np.ndarray
    values: np.ndarray
    loci: Loci | None = None

    def _pair(self, k: int) -> str:
        return f"({self.names[self.first[k]]!r:.60}, {self.names[self.second[k]]!r:.60})"

    def _once_each(self) -> Pairs:
        keys = self.first * len(self.names) + self.second
        _, once, which = np.unique(keys, return_index=True, return_inverse=True)
        stated = self.values[once][which]
        if (odd := np.flatnonzero((stated != self.values) & (stated == stated))).size:
            raise FileError(
                f"It lists {self._pair(odd[0])} as {stated[odd[0]]:g} and as "
                f"{self.values[odd[0]]:g}. Keep one, or give each variable a name of its own."
            )
        once.sort()
        return Pairs(self.names, self.first[once], self.second[once], self.values[once], self.loci)

    def _order(self) -> np.ndarray:
        """Order the variables as their variances come; else by the genome; else by mention."""
        if (own := self.first[self.first == self.second]).size == len(self.names):
            return own
        if self.loci is not None:
            _, seen, group = np.unique(self.loci.chromosomes, True, True)
            return np.lexsort((self.loci.positions, seen[group]))
        mentions = np.r_[self.first, self.second]
        return np.argsort(np.unique(mentions, return_index=True)[1])

    def _implied(self, layout: Layout) -> np.ndarray:
        """The variables without a listed variance. For correlations, that is 1."""
        own = self.first == self.second
        lacking = np.setdiff1d(np.arange(len(self.names)), self.first[own])
        if lacking.size:
            if np.any(np.abs(self.values) > 1.001) or np.any(np.abs(self.values[own] - 1) > 1e-3):
                raise FileError(
                    f"Its values are no correlations, and {self.names[lacking[0]]!r:.60} has no "
                    "variance. List each variable with itself too."
                )
            layout.notes.append("Took its values for correlations, and put 1 on the diagonal.")
        return lacking

    def table(self, layout: Layout) -> Table:
        """The sparse matrix. A pair that is listed one way round stands for both."""
        allowed = np.isnan(self.values) & (layout.missing == "free")
        if (bad := np.flatnonzero(~np.isfinite(self.values) & ~allowed)).size:
            raise FileError(
                f"The pair {self._pair(bad[0])} has no finite value. Delete it to make it zero; if "
                "it is unknown, run repair --nearest --missing free."
            )
        pairs = self._once_each()
        p = len(self.names)
        order = pairs._order()
        ones = pairs._implied(layout)
        _, a, b, values, loci = pairs
        listed = np.sort(a * p + b)
        mirrored = b * p + a
        alone = listed[np.searchsorted(listed, mirrored) % listed.size] != mirrored
        place = np.argsort(order)
        rows = place[np.r_[a, b[alone], ones]]
        cols = place[np.r_[b, a[alone], ones]]
        values = np.r_[values, values[alone], np.ones(ones.size)]
        matrix = HOST.sparse.coo_array((values, (rows, cols)), shape=(p, p)).tocsr()
        if matrix.nnz < p * p:
            layout.notes.append(f"It lists pairs of {p:,} variables. The other pairs are zero.")
        labels = tuple(self.names[i] for i in order)
        loci = loci and Loci(loci.chromosomes[order], loci.positions[order])
        return Variants(matrix, labels, labels, loci=loci)
