"""Which rows a model is fitted to, and which of their values are not to be believed."""

import numpy as np
from numpy.typing import NDArray

from simopt.methods.auto.box.observations import Indices
from simopt.problem import Array

MOST_ROWS = 120
"""In one fit, whose time grows as their cube."""
WILD = 5.0
"""A value is wild if it lies outside its neighbours' values by this many times their range."""
FEWEST_NEIGHBOURS = 6


def squared_distances(first: Array, second: Array, categorical: NDArray[np.bool_]) -> Array:
    """(m, n), between points that are scaled to lie about 1 apart. Each category that differs adds its share."""
    squares = (first[:, None] - second) ** 2
    squares[..., categorical] = (squares[..., categorical] > 0.25) * 2 / len(categorical)
    return squares.sum(axis=2)


def thinned(points: Array, order: Indices, categorical: NDArray[np.bool_]) -> Indices:
    """At most ``MOST_ROWS`` of ``order``: its first third, and then always the farthest from those kept."""
    if len(order) <= MOST_ROWS:
        return order
    kept = list(range(MOST_ROWS // 3))
    points = points[order]
    gaps = squared_distances(points, points[kept], categorical).min(axis=1)
    gaps[kept] = -1
    while len(kept) < MOST_ROWS:
        kept.append(far := int(np.argmax(gaps)))
        gaps = np.minimum(gaps, squared_distances(points, points[[far]], categorical)[:, 0])
        gaps[far] = -1
    return order[kept]


def excesses(distances: Array, values: Array, neighbours: int) -> tuple[Array, Array]:
    """Each wild value's distance above (+) or below (-) those of its neighbours, else 0; and the range of theirs.

    A value that a repeat confirms is never wild, since the repeat is among its neighbours.
    """
    neighbours = max(neighbours, FEWEST_NEIGHBOURS)
    excess, ranges = np.zeros(len(values)), np.zeros(len(values))
    if len(values) <= neighbours:
        return excess, ranges
    nearest = np.argpartition(distances - np.eye(len(values)), neighbours, axis=1)[:, : neighbours + 1]
    others = nearest != np.arange(len(values))[:, None]
    for _ in range(2):  # a wild value may hide a lesser one
        around = (values - excess)[nearest]
        low, high = np.where(others, around, np.inf).min(axis=1), np.where(others, around, -np.inf).max(axis=1)
        beyond, ranges = values - np.clip(values, low, high), high - low
        excess = np.where(np.abs(beyond) / WILD > ranges, beyond, 0)
    return excess, ranges
