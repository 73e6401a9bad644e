"""What a model of the whole run says: how the objective and the constraints change around the result."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simopt.methods.auto.hindsight import Experience, Hindsight
from simopt.problem import Array, Parameter, Space
from simopt.report.designs import FAILED, Designs

FOLDS = 5
LEAST = 12
"""The fewest working designs that are modelled."""
MOST_CONSTRAINTS = 6
POINTS, GRID = 41, 25
"""Along a slice, and along each side of a contour plot."""
MOST_LEVELS = 25
"""A discrete parameter with more levels is drawn as if it were continuous."""
NEAR = np.geomspace(1e-3, 0.1, 12)
"""Further points of a slice, as shares of its range from the result, which find where the objective starts to rise."""


@dataclass(frozen=True)
class Slice:
    """The model along one parameter through the result, over the range that was simulated.

    ``change`` is the signed objective less the result's, and ``spread`` its standard deviation. ``constraints`` is
    (points, modelled constraints).
    """

    coordinate: int
    parameter: Parameter
    best: float
    values: Array
    change: Array
    spread: Array
    constraints: Array

    @property
    def effects(self) -> Array:
        """The range of the objective and of each constraint."""
        return np.ptp(np.c_[self.change, self.constraints], axis=0)

    def room(self, loss: float) -> Array:
        """The values at which the objective is at most ``loss`` worse, and no constraint is broken further.

        For an ordered parameter they are the unbroken stretch around the result.
        """
        here = int(np.argmin(np.abs(self.values - self.best)))
        allowed = np.maximum(self.constraints[here], 0) + 1e-6 * np.ptp(self.constraints, axis=0)
        fine = (self.change <= loss) & (self.constraints <= allowed).all(axis=1)
        fine[here] = True
        stretch = np.cumsum(~fine)
        return self.values[fine if self.parameter.categorical else fine & (stretch == stretch[here])]


class Insight:
    """A Gaussian process for the objective and for each constraint, in which categories are one-hot."""

    def __init__(self, space: Space, designs: Designs, psi: Array) -> None:
        working = designs.rows(designs.states != FAILED)
        with np.errstate(invalid="ignore", divide="ignore"):  # an earlier row may be below a log scale's zero
            points = space.to_design(working.psi)
        usable = np.flatnonzero(np.isfinite(points).all(axis=1))
        self.space, self.best, self._designs = space, space.to_design(psi), points[usable]
        working = working.rows(usable)
        columns = np.c_[working.values, working.constraints[:, :MOST_CONSTRAINTS]].T
        self._models = [
            Hindsight(Experience(self._encode(self._designs), column, working.seeds, self._encode(self.best[None])[0]))
            for column in columns
        ]

    @classmethod
    def of(cls, space: Space, designs: Designs, psi: Array) -> "Insight | None":
        """None if too few designs worked."""
        working = designs.psi[designs.states != FAILED]
        return cls(space, designs, psi) if len(np.unique(working, axis=0)) >= LEAST else None

    def _encode(self, designs: Array) -> Array:
        space = self.space
        listed = (each for each in zip(designs.T, space.levels, space.categorical, strict=True) if each[2])
        hot = [np.abs(np.subtract.outer(column, np.asarray(levels))) < 0.5 for column, levels, _ in listed]
        return np.hstack([designs[:, ~space.categorical], *(columns / np.sqrt(2) for columns in hot)])

    def predict(self, designs: Array) -> Array:
        """(n, dimension) -> (n, 1 + modelled constraints), the signed objective first."""
        encoded = self._encode(designs)
        return np.column_stack([model.process.predict(model.points(encoded))[0] for model in self._models])

    def _axis(self, coordinate: int, count: int) -> Array:
        """Places along a coordinate, over the range that was simulated."""
        space, best, levels = self.space, self.best[coordinate], self.space.levels[coordinate]
        low, high = np.clip(
            np.quantile(self._designs[:, coordinate], [0.02, 0.98]), space.low[coordinate], space.high[coordinate]
        )
        low, high = min(low, best), max(high, best)
        if levels is not None:
            inside = levels[space.categorical[coordinate] | ((levels >= low - 1e-9) & (levels <= high + 1e-9))]
            if len(inside) <= MOST_LEVELS or space.categorical[coordinate]:
                return inside
        return np.linspace(low, high, count)

    def _moved(self, places: dict[int, Array]) -> Array:
        designs = np.tile(self.best, (len(next(iter(places.values()))), 1))
        for coordinate, column in places.items():
            designs[:, coordinate] = column
        return designs

    def _numbers(self, coordinate: int, places: Array) -> Array:
        return self.space.to_psi(self._moved({coordinate: places}), clip=False)[:, self.space.free][:, coordinate]

    @cached_property
    def slices(self) -> list[Slice]:
        """The parameters that matter most to the objective or to any constraint come first."""
        found = [self._slice(coordinate) for coordinate in range(self.space.dimension)]
        effects = np.array([each.effects for each in found])
        shares = effects / np.maximum(effects.sum(axis=0), 1e-300)
        return [found[index] for index in np.argsort(-shares.max(axis=1), kind="stable")]

    def _slice(self, coordinate: int) -> Slice:
        places, best = self._axis(coordinate, POINTS), self.best[coordinate]
        if not self.space.discrete[coordinate]:
            near = best + np.ptp(places) * np.r_[-NEAR, 0, NEAR]
            places = np.unique(np.r_[places, near.clip(places[0], places[-1])])
        designs, model = self._moved({coordinate: np.r_[best, places]}), self._models[0]
        predicted, covariance = self.predict(designs), model.process.covariance(model.points(self._encode(designs)))
        variance = np.diag(covariance)[1:] - 2 * covariance[0, 1:] + covariance[0, 0]
        numbers = self._numbers(coordinate, np.r_[best, places])
        change, spread = predicted[1:, 0] - predicted[0, 0], np.sqrt(np.abs(variance))
        return Slice(
            coordinate, self.space.varying[coordinate], numbers[0], numbers[1:], change, spread, predicted[1:, 1:]
        )

    def line(self, coordinate: int) -> tuple[Array, Array]:
        """A parameter's values along the side of a contour plot, and the predictions there."""
        places = self._axis(coordinate, GRID)
        return self._numbers(coordinate, places), self.predict(self._moved({coordinate: places}))

    def plane(self, across: int, up: int) -> Array:
        """The predictions (up, across, quantities) over two parameters, with the others as in the result."""
        columns, rows = np.meshgrid(self._axis(across, GRID), self._axis(up, GRID))
        return self.predict(self._moved({across: columns.ravel(), up: rows.ravel()})).reshape(*rows.shape, -1)

    @cached_property
    def validation(self) -> tuple[Array, Array]:
        """Signed values as simulated, and as predicted by a model that left a fifth of the designs out."""
        whole = self._models[0]
        data = whole.experience
        folds = np.random.default_rng(0).permutation(len(data.values)) % FOLDS
        predicted = np.empty(len(folds))
        for fold in range(FOLDS):
            member = Hindsight(data.subset(np.flatnonzero(folds != fold)), like=whole)
            # What all the designs of a call share is noise that no design explains; the call's other designs show it.
            errors = data.values - member.process.predict(whole.points(data.designs))[0]
            for row in np.flatnonzero(folds == fold):
                mates = errors[(data.seeds == data.seeds[row]) & (folds != fold)]
                predicted[row] = data.values[row] - errors[row] + (np.median(mates) if len(mates) > 2 else 0)
        return data.values, predicted

    @property
    def explained(self) -> float:
        """The share of the simulated values' variance that those predictions explain."""
        simulated, predicted = self.validation
        total = np.sum((simulated - simulated.mean()) ** 2)
        return max(0.0, 1 - float(np.sum((simulated - predicted) ** 2) / total)) if total else 0.0
