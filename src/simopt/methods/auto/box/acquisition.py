"""What a design promises, and a gradient search for the design that promises most."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import optimize, special

from simopt.methods.auto.box.domain import Box
from simopt.methods.auto.box.model import Model
from simopt.problem import Array, Space

DIFFERENCE = 1e-4
"""The step of forward differences, as a share of the box's half width. One prediction takes all of them at once."""
MOST_ITERATIONS = 15
MOST_FREE = 50
"""With more coordinates, differences cost too much, and random candidates have to do."""


def log_expected_improvement(gain: Array, deviation: Array) -> Array:
    """log E[max(N(gain, deviation²), 0)], without underflow (Ament et al. 2023, "Unexpected Improvements to
    Expected Improvement")."""
    z = np.clip(gain / deviation, -1e4, 8)  # beyond these, rounding decides and the improvement is the gain itself
    density = np.log(1 / np.sqrt(2 * np.pi) + z / 2 * special.erfcx(-z / np.sqrt(2))) - z**2 / 2
    return density + np.log(np.maximum(deviation, gain / 8))


class Improvement:
    """The logarithm of the expected improvement on the model's ``row`` by more than ``margin``, in scores.

    It is weighted by the chance that the constraints hold (Gardner et al. 2014), and is that chance alone if the row
    is infeasible. Designs that are ``pending`` count as having come out as predicted. Under noise, only as much
    uncertainty counts as one more evaluation would resolve, as in the knowledge gradient (Frazier et al. 2009). That
    keeps steps long enough to show a difference.
    """

    def __init__(self, model: Model, row: int, pending: Array, margin: float = 0.0) -> None:
        self.model, self.row, self.margin = model.believing(pending), row, margin
        self.feasible = not model.violations[row]
        if len(pending):
            points = model.frame.points(pending)
            gains = -model.objective.compare(points, row)[0]
            for limit in model.limits:
                gains[limit.excess(points)[0] > 0] = 0
            self.margin += max(float(gains.max()), 0.0)

    def __call__(self, designs: Array) -> Array:
        points = self.model.frame.points(designs)
        chances = [special.log_ndtr(-np.divide(*limit.excess(points))) for limit in self.model.limits]
        return self.unconstrained(designs) * self.feasible + sum(chances)

    def unconstrained(self, designs: Array) -> Array:
        change, deviation = self.model.objective.compare(self.model.frame.points(designs), self.row)
        deviation = deviation**2 / np.sqrt(deviation**2 + self.model.varies[0] * self.model.objective.noise)
        return log_expected_improvement(-change - self.margin, deviation)


def excesses(model: Model, designs: Array, caution: float) -> Array:
    """(designs, limits): by how much each limit is exceeded, with ``caution`` standard deviations added."""
    found = [limit.excess(model.frame.points(designs)) for limit in model.limits]
    return np.array([mean + caution * deviation for mean, deviation in found]).reshape(-1, len(designs)).T


def climb(
    function: Callable[[Array], Array],
    limits: Callable[[Array], Array],
    start: Array,
    free: NDArray[np.bool_],
    box: Box,
    space: Space,
    tolerance: float,
) -> Array:
    """A local maximum of ``function`` where ``limits`` are at most zero and the known constraints hold, by SLSQP.

    Both functions take many designs at once. Only the ``free`` coordinates move, and they ignore their levels.
    """
    free = free & (box.half > 0)
    if not 0 < free.sum() <= MOST_FREE:
        return start
    axes = np.diag(box.half / 3)[free]  # SLSQP's first step has about length 1
    probes = np.vstack([np.zeros(len(start)), 3 * DIFFERENCE * axes])
    last: dict[bytes, tuple[Array, Array]] = {}

    def negated(move: Array) -> tuple[Array, Array]:
        """Minus the function and the limits, and their slopes."""
        if (key := move.tobytes()) not in last:
            designs = start + move @ axes + probes
            found = -np.column_stack([function(designs), limits(designs)])
            last[key] = found[0], (found[1:] - found[0]).T / (3 * DIFFERENCE)
        return last[key]

    origin, constraints = np.zeros(len(axes)), _known(space, start, axes)
    if len(negated(origin)[0]) > 1:
        constraints.append({"type": "ineq", "fun": lambda m: negated(m)[0][1:], "jac": lambda m: negated(m)[1][1:]})
    found = optimize.minimize(
        lambda move: negated(move)[0][0],
        origin,
        jac=lambda move: negated(move)[1][0],
        method="SLSQP",
        bounds=optimize.Bounds(*(3 * (side - start)[free] / box.half[free] for side in (box.low, box.high))),
        constraints=constraints,
        options={"maxiter": MOST_ITERATIONS, "ftol": tolerance},
    )
    return np.clip(start + found.x @ axes, box.low, box.high) if np.isfinite(found.x).all() else start


def _known(space: Space, start: Array, axes: Array) -> list[dict[str, Any]]:
    """The known constraints for SLSQP, linearised at ``start``: ``Space.snap`` mends what their curvature adds."""
    if not space.constrained:
        return []
    constraints = []
    levels = (space.inequalities(start), space.equalities(start))
    for kind, values, slopes in zip(("ineq", "eq"), levels, space.jacobians(start), strict=True):
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0) @ axes.T
        norms = np.linalg.norm(slopes, axis=1)
        if (moved := (norms > 0) & np.isfinite(values)).any():
            a, b = slopes[moved] / norms[moved, None], values[moved] / norms[moved] + 1e-7 * (kind == "ineq")
            constraints.append({"type": kind, "fun": lambda m, a=a, b=b: -b - a @ m, "jac": lambda m, a=a: -a})
    return constraints
