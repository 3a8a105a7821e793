"""A Dask array, read like a NumPy array and computed a few chunks at a time."""

from __future__ import annotations

import functools
import itertools
import sys
import threading
from typing import Any

import numpy as np

from fspd_xp._backend.host import HOST

#: Bands of rows that are kept, since threads read a little ahead of each other.
_KEPT = 3


def is_chunked(value: Any) -> bool:
    """Whether this is a Dask array."""
    return isinstance(value, getattr(sys.modules.get("dask.array"), "Array", ()))


def _computed(part: Any) -> np.ndarray:
    block = part.compute()
    block = block.get() if hasattr(block, "get") else block  # CuPy's
    block = block.toarray() if hasattr(block, "toarray") else block
    return np.where(block.mask, np.nan, block.data) if np.ma.is_masked(block) else np.asarray(block)


class Chunked:
    """A Dask array, from which slices of neighbouring rows are computed on request."""

    def __init__(self, array: Any) -> None:
        if np.isnan(array.size):
            array = array.copy().compute_chunk_sizes()
        masked = isinstance(array._meta, np.ma.MaskedArray) and array.dtype.kind != "f"
        array = array.astype(float) if masked else array
        self.shape = array.shape
        self.ndim = array.ndim
        self.dtype = array.dtype
        self._array = array
        self._lock = threading.Lock()
        self._band = functools.lru_cache(_KEPT)(lambda k: _computed(self._bands.blocks[k]))

    @functools.cached_property
    def _bands(self) -> Any:
        """The array in chunks of whole rows, none much larger than Dask's own choice."""
        from dask.array.core import normalize_chunks

        rows = max(normalize_chunks(("auto", -1), self.shape, dtype=self.dtype)[0])
        own = self._array.chunks[0]
        return self._array.rechunk((own if max(own) <= 2 * rows else rows, -1))

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        start, stop, _ = key[0].indices(self.shape[0])
        parts = []
        edges = np.cumsum([0, *self._bands.chunks[0]])
        for k in range(np.searchsorted(edges, start, "right") - 1, np.searchsorted(edges, stop)):
            with self._lock:
                band = self._band(k)
            parts.append(band[max(start - edges[k], 0) : stop - edges[k], key[1]])
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def whole(self) -> np.ndarray:
        """Compute the whole Dask array, into memory."""
        size = self._array.nbytes
        HOST.memory.require(size, "The whole Dask array", "Pass fewer rows or columns.")
        whole = np.empty(self.shape, self.dtype)
        axis = int(np.argmax(self._array.numblocks))
        edges = np.cumsum([0, *self._array.chunks[axis]])
        cuts = np.unique([*edges[:: max(1, len(edges) // 8)], edges[-1]]).tolist()
        for start, stop in itertools.pairwise(cuts):  # in eighths, as computing makes a copy
            part = (slice(None),) * axis + (slice(start, stop),)
            whole[part] = _computed(self._array[part])
        return whole
