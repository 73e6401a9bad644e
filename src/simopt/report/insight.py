"""What a model of the whole run says: how much each parameter matters, and whether the model can be believed."""

from dataclasses import dataclass

import numpy as np

from simopt.methods.auto.hindsight import Hindsight
from simopt.problem import Array
from simopt.run.stored import StoredRun

FOLDS = 5
LEAST = 12
POINTS = 41


@dataclass(frozen=True)
class Slice:
    """The objective along one parameter through the recommended design, over the range that was simulated.

    ``members`` (folds, points) and ``mean`` are changes from the recommended design, in the user's sign, and
    ``spread`` is the standard deviation of that change within and between the members.
    """

    name: str
    log: bool
    best: float
    values: Array
    members: Array
    spread: Array

    @property
    def mean(self) -> Array:
        return self.members.mean(axis=0)

    @property
    def effect(self) -> float:
        return float(np.ptp(self.mean))


@dataclass(frozen=True)
class Insight:
    """``slices`` with the largest effect first, and each design's value as predicted by a member that left it out."""

    slices: list[Slice]
    predicted: Array
    simulated: Array


def insight(run: StoredRun) -> Insight | None:
    """From an ensemble of five models, each fitted without a fifth of the designs. None if there are too few."""
    if len(run.evaluations("earlier", "search")) < LEAST:
        return None
    space, sign = run.space, run.objective.sign
    whole = Hindsight(run.experience(space))
    data = whole.experience
    folds = np.random.default_rng(0).permutation(len(data.values)) % FOLDS
    members = [Hindsight(data.subset(np.flatnonzero(folds != fold)), like=whole) for fold in range(FOLDS)]
    predicted = np.empty(len(folds))
    for fold, member in enumerate(members):
        # What all the designs of a call share is noise that no design explains; the call's other designs show it.
        errors = data.values - member.process.predict(whole.points(data.designs))[0]
        for row in np.flatnonzero(folds == fold):
            mates = errors[(data.seeds == data.seeds[row]) & (folds != fold)]
            predicted[row] = data.values[row] - errors[row] + (np.median(mates) if len(mates) > 2 else 0)
    slices = []
    free = [(index, p) for index, p in enumerate(space.parameters) if space.free[index]]
    for axis, (index, parameter) in enumerate(free):
        designs = np.tile(data.best, (POINTS + 1, 1))
        low, high = np.quantile(data.designs[:, axis], [0.02, 0.98])
        designs[1:, axis] = np.linspace(low, high, POINTS)
        points = whole.points(space.clip(designs))
        means = np.array([member.process.predict(points)[0] for member in members])
        covariance = np.mean([member.process.covariance(points) for member in members], axis=0)
        changes = sign * (means[:, 1:] - means[:, :1])
        variance = np.diag(covariance)[1:] - 2 * covariance[0, 1:] + covariance[0, 0] + changes.var(axis=0)
        best, *values = (space.to_psi(design)[index] for design in designs)
        slices.append(Slice(parameter.name, parameter.log, best, np.array(values), changes, np.sqrt(np.abs(variance))))
    return Insight(sorted(slices, key=lambda each: -each.effect), sign * predicted, sign * data.values)
