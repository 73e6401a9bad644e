"""Starting from what related runs have learned."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from simopt.methods.auto.hindsight import Experience, Hindsight
from simopt.problem import Array

NEAREST = 0.25
"""The share of a run's designs, those nearest to its optimum, that shows the region in which it ended."""


@dataclass(frozen=True)
class Prior:
    """The first region: about the earlier optima, as wide as they lie apart, and shaped by their surrogates.

    In that shape the earlier objectives are round, so the model's bowl holds all their curvature, and
    directions that did not matter are long. The region is no narrower than those in which the runs ended,
    where noise took over. ``width`` is None if the optima say nothing about it.
    """

    centre: Array
    shape: Array
    width: float | None

    @classmethod
    def of(cls, experiences: Sequence[Experience]) -> "Prior":
        shapes = [Hindsight(experience).shape for experience in experiences]
        shape = _symmetric(np.mean([_symmetric(shape @ shape.T, np.log) for shape in shapes], axis=0) / 2, np.exp)
        optima = np.array([experience.best for experience in experiences])
        centre = optima.mean(axis=0)
        offsets = np.linalg.solve(shape, (optima - centre).T)
        spread = float(np.sqrt(np.sum(offsets**2) / max(1, len(optima) - 1)))
        distances = [np.linalg.norm(np.linalg.solve(shape, (e.designs - e.best).T), axis=0) for e in experiences]
        ended = float(np.median([np.quantile(each, NEAREST) for each in distances]))
        return cls(centre, shape, max(spread, ended) if spread else None)


def _symmetric(matrix: Array, function: np.ufunc) -> Array:
    """``function`` of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T
