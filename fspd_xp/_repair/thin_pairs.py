"""Let pairs that share few rows give way first, so that they do not set everyone's repair.

Each thin entry is multiplied by its reliability to some power: the least one that leaves the
smallest eigenvalue about where the other entries alone would put it.
"""

from __future__ import annotations

from fspd_xp._backend import Array, as_float64, cast
from fspd_xp._linalg.spectrum import Spectrum
from fspd_xp._matrix import Symmetric
from fspd_xp._repair.floor import DEFAULT_SHARE

_POWERS = (0.25, 0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 8.0)
_LEAST_FACTOR = 1e-3  # no entry may become zero
_ROUGH = 1e-5


def damp(part: Symmetric, overlaps: Array) -> Symmetric:
    """Weaken the entries at which ``overlaps @ overlaps.T`` is below 1, if they need it.

    It judges on the correlation scale, against the default floor.
    """
    backend = part.backend
    xp = backend.xp
    diagonal = as_float64(part.diagonal)
    backend.memory.require(5 * part.bytes, "Weighing the thin pairs", "Drop the shortest columns.")
    reliability = xp.minimum(cast(part.outer(overlaps), part.dtype), 1.0)
    if not xp.any((reliability < 1 - 1e-6) & (part.values != 0)):
        return part
    scale = 1 / xp.sqrt(xp.where(diagonal > 0, diagonal, 1.0))

    def damped(power: float) -> Symmetric:
        factor = xp.where(
            reliability < 1 - 1e-6, xp.maximum(reliability**power, _LEAST_FACTOR), 1.0
        )
        return part.with_values(part.values * factor, part.diagonal)

    def smallest(matrix: Symmetric) -> float:
        return Spectrum(matrix.rescaled(scale, xp.ones_like(scale))).rough_smallest(_ROUGH)

    if (worst := smallest(part)) >= DEFAULT_SHARE:
        return part
    best = smallest(damped(_POWERS[-1]))
    # If the rest is healthy, stop well inside: at the edge, the inverse would be mostly noise.
    goal = (
        (best + DEFAULT_SHARE) / 2
        if best > DEFAULT_SHARE
        else best - 0.05 * (2 * DEFAULT_SHARE - best)
    )
    if worst >= goal:
        return part
    return next(m for m in map(damped, _POWERS) if smallest(m) >= goal - _ROUGH)
