"""Finding the scale of a problem whose bounds are far too wide."""

import numpy as np

from simopt.methods.auto.ellipsoid import Ellipsoid, of_axes
from simopt.problem import Array, Space

TOO_WIDE = 0.2
"""The region is too wide if the optimum seems to lie within this many radii of the start."""
FASTEST = 0.03
"""The least factor on the width in one call."""
REAL_GAIN = 0.02
"""A design has beaten the start if it gains this share of what the typical one loses."""
SMALL_START = 0.02
"""A start whose size is below this many search units suggests that its bounds say nothing of its scale."""


def narrowed(region: Ellipsoid, space: Space, values: Array, violations: Array, first: bool) -> Ellipsoid | None:
    """A far smaller region, if its centre and the opposite pairs that follow it in ``values`` call for one.

    Along a pair the objective has an odd part, from its slope, and an even part, from its curvature. Their ratio
    says how far away the optimum is. So does the centre's value, for a cost that cannot fall below zero.
    ``values`` are infinite where a design failed. The ``first`` time, the start's own size is tried as the scale.
    """
    pairs = (len(values) - 1) // 2
    if pairs < 2 or not np.isfinite(values[0]):
        return None
    rises = values[1:] - values[0]
    typical = np.median(np.abs(rises))
    better = (violations[1:] < violations[0]) | ((violations[1:] <= violations[0]) & (rises < -REAL_GAIN * typical))
    if better.any() or not typical:
        return None
    if np.isfinite(typical):
        ahead, behind = np.nan_to_num(rises[: 2 * pairs], posinf=1e150).reshape(pairs, 2).T
        distance = np.sqrt(region.dimension) / 2 * np.median(np.abs(ahead - behind) / (np.abs(ahead + behind) + 1e-300))
        distance = min(distance, np.sqrt(abs(values[0]) / typical) or np.inf)
    else:
        distance = TOO_WIDE / 2 if not np.isfinite(rises).any() else np.inf
    sizes = _start_sizes(space) if first else np.full(space.dimension, np.nan)
    small, known = sizes < SMALL_START, np.isfinite(sizes)
    all_small = small.any() and (small == known).all()
    if distance > TOO_WIDE and not all_small:
        return None
    if small.any() and not all_small and region.dimension == space.dimension:
        return of_axes(region.centre, np.where(small, sizes, 1.0)[:, None] * region.axes)
    factor = float(np.median(sizes[small])) if all_small else max(2 * distance, FASTEST)
    return Ellipsoid(region.centre, region.width * factor, region.shape)


def _start_sizes(space: Space) -> Array:
    """Half of each start's size, in search units; NaN where that says nothing or the user gave a step."""
    pairs = zip(space.varying, space.start[space.free], strict=True)
    return np.array([abs(v) / 2 / p.unit if v and not (p.log or p.step or p.values) else np.nan for p, v in pairs])
