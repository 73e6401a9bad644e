"""The nearest point on the levels under linearised constraints, by branch and bound (Land and Doig 1960).

SciPy's ``milp`` has no squared distance, and its solver now and then prints to standard output.
"""

import math

import numpy as np
from scipy.optimize import nnls

from simopt.problem.arrays import Array, Mask
from simopt.problem.region import Region

MAX_NODES = 600
"""Bounds the work of one search. A limit on time would make runs irreproducible."""
GAP = 0.97
"""A branch is followed only if it may cut the best squared distance to this share."""
ON_LEVEL = 1e-3
"""The share of the way to the next level within which a relaxed value counts as being on one."""
TOLERANCE = 1e-11


class Linearised:
    """The known constraints about one design, with its categories held.

    A variable is the change of a search coordinate. For one with levels it is proportional to the change of the
    parameter itself, so that a linear constraint stays linear on any scale.
    """

    def __init__(self, region: Region, design: Array, values: Array) -> None:
        self.box, self.design, box = region.box, design, region.box
        beside = box.shift(design, np.where(design < box.high, 1, -1))
        self.numbers, ordered = box.to_psi(design)[box.free], box.discrete & ~box.categorical
        self.rate = np.ones(box.dimension)
        """The variable's change for a change of 1 in the parameter."""
        self.rate[ordered] = (beside - design)[ordered] / (box.to_psi(beside)[box.free] - self.numbers)[ordered]
        ends = np.array([[max(p.low, 1) if p.log and not p.values else p.low, p.high] for p in box.varying]).T
        bounds = np.where(ordered, (ends - self.numbers) * self.rate, [box.low - design, box.high - design])
        self.low, self.high = np.where(box.categorical, 0, bounds)
        self.ordered = np.flatnonzero(ordered).tolist()

        slopes = region.slopes(design)
        norms = np.linalg.norm(slopes, axis=1)
        norms = np.where(norms > 0, norms, region.scale)
        margin = region.rows.strict * (2 * ON_LEVEL * np.abs(slopes * (beside - design)).sum(axis=1) / norms + 1e-7)
        rows, limits = slopes / norms[:, None], -values / norms
        self.rows = np.vstack([rows, -rows[region.equal]])
        self.limits = np.r_[limits - margin, -limits[region.equal]] + TOLERANCE

    def solvable(self, held: Mask) -> bool:
        """Whether the constraints can be met with no change of the ``held`` coordinates."""
        low, high = np.where(held, 0, [self.low, self.high])
        return self._relaxed(np.zeros(len(held)), low, high) is not None

    def nearest(self, target: Array) -> Array | None:
        """The design on the levels that is nearest to ``target``, or the best within ``MAX_NODES``."""
        goal = np.where(self.box.categorical, 0, target - self.design)
        best, least, stack = None, math.inf, [(self.low, self.high)]
        for _ in range(MAX_NODES):
            if not stack:
                break
            low, high = stack.pop()
            point = self._relaxed(goal, low, high)
            if point is None or (distance := float(np.sum((point - goal) ** 2))) >= GAP * least:
                continue
            between = [(index, *self._levels_round(index, point[index])) for index in self.ordered]
            off = [(min(point[i] - a, b - point[i]), i, a, b) for i, a, b in between]
            off = [item for item in off if item[0] > ON_LEVEL * (item[3] - item[2]) > 0]
            if not off:
                best, least = point, distance
                continue
            _, index, below, above = max(off)
            mask = np.arange(len(point)) == index
            sides = [(np.where(mask, above, low), high), (low, np.where(mask, below, high))]
            stack += sides if point[index] - below < above - point[index] else sides[::-1]
        if best is None:
            return None
        psi = self.box.to_psi(self.design)
        psi[self.box.free] = self.numbers + np.where(self.box.discrete, best / self.rate, 0)
        return self.box.round(np.where(self.box.discrete, self.box.to_design(psi), self.design + best))

    def _levels_round(self, index: int, change: float) -> tuple[float, float]:
        """The levels below and above a value of a variable."""
        parameter, origin, rate = self.box.varying[index], self.numbers[index], self.rate[index]
        number = origin + change / rate
        if parameter.values:
            rank = min(max(int(np.searchsorted(parameter.values, number)), 1), len(parameter.values) - 1)
            below, above = parameter.values[rank - 1 : rank + 1]
        else:
            below, above = math.floor(number), math.floor(number) + 1
        return (below - origin) * rate, (above - origin) * rate

    def _relaxed(self, goal: Array, low: Array, high: Array) -> Array | None:
        """The point nearest to ``goal``, by least distance programming (Lawson and Hanson 1974, chapter 23)."""
        point, moving = np.clip(goal, low, high), low < high
        if (self.rows @ point <= self.limits).all():
            return point
        point[moving] = goal[moving]
        unit = np.eye(moving.sum())
        rows = np.vstack([self.rows[:, moving], unit, -unit])
        room = np.r_[self.limits - self.rows @ point, (high - point)[moving], (point - low)[moving]]
        system, wanted = -np.c_[rows, room][np.isfinite(room)].T, np.r_[np.zeros(len(unit)), 1.0]
        try:
            weights, _ = nnls(system, wanted)
        except RuntimeError:
            return None
        residual = system @ weights - wanted
        if residual[-1] > -TOLERANCE:
            return None
        point[moving] -= residual[:-1] / residual[-1]
        point = np.clip(point, low, high)
        return point if (self.rows @ point <= self.limits + 1e-7).all() else None
