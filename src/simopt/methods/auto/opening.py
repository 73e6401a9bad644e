"""Judging a search's first call: the bounds may be far too wide, or a prior may mislead."""

from collections.abc import Collection, Sequence

import numpy as np

from simopt.methods.auto.archive import Archive
from simopt.methods.auto.ellipsoid import Ellipsoid, of_axes
from simopt.problem import Array, Space
from simopt.simulation.records import Evaluation, Request

TOO_WIDE = 0.2
"""The region is too wide if the optimum seems to lie within this many radii of the start."""
FASTEST = 0.03
"""The least factor on the width in one call."""
REAL_GAIN = 0.02
"""A design has beaten the start if it gains this share of what the typical one loses."""
SMALL_START = 0.02
"""A start whose size is below this many search units suggests that its bounds say nothing of its scale."""


class FirstCall:
    """Collects the evaluations of a call in ``region``, which may come in any order."""

    def __init__(self, region: Ellipsoid, requests: Sequence[Request]) -> None:
        self.region = region
        self._found: dict[Request, Evaluation | None] = dict.fromkeys(requests)

    def hear(self, evaluations: Sequence[Evaluation]) -> None:
        for request in self._found:
            for e in evaluations:
                if (e.seed, e.fidelity) == (request.seed, 0) and np.array_equal(e.design, request.design):
                    self._found[request] = e

    def is_complete(self, awaited: Collection[int]) -> bool:
        """Whether all are in that can still come, given the seeds that are ``awaited``."""
        return not any(e is None and request.seed in awaited for request, e in self._found.items())

    @property
    def evaluations(self) -> list[Evaluation]:
        return [e for e in self._found.values() if e is not None and (e.failures or not e.failed)]

    def narrowed(self, archive: Archive, first: bool) -> Ellipsoid | None:
        """As the function of that name. A centre that was not simulated again is looked up in the ``archive``."""
        call, centre = self.evaluations, self.region.centre
        values, violations = [np.inf if e.failed else e.value for e in call], [e.violation for e in call]
        if not (call and np.array_equal(call[0].design, centre)):
            if not (archive.has(centre) and archive["count"][row := archive.first_at(centre)]):
                return None
            known = archive["value"][row]
            values, violations = [known[0], *values], [np.maximum(known[1:], 0).sum(), *violations]
        return narrowed(self.region, archive.problem.space, np.array(values), np.array(violations), first)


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
