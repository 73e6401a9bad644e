"""Which rows a model is fitted to, and which of their values are not to be believed."""

import numpy as np
from numpy.typing import NDArray

from simopt.methods.auto.box.observations import Indices
from simopt.problem import Array

MOST_ROWS = 120
"""In one fit, whose time grows as their cube."""
WILD = 10.0
"""A value is wild if it lies outside its neighbours' values by this many times their range."""
AGREEMENT = 0.5
"""Another value confirms it if they differ by less than this share of that distance."""
FEWEST_NEIGHBOURS = 7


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


def excesses(distances: Array, values: Array, neighbours: int) -> tuple[Array, Array, Array]:
    """Each wild value's distance above (+) or below (-) those of its neighbours, else 0; and their top and range.

    That range leaves out the highest and the lowest, which may be wild too. A value is not wild if a neighbour, such
    as its own repeat, has about the same.
    """
    neighbours = max(neighbours, FEWEST_NEIGHBOURS)
    if len(values) <= neighbours:
        return np.zeros(len(values)), values, np.zeros(len(values))
    apart = np.where(np.eye(len(values), dtype=bool), np.inf, distances)
    around = np.sort(values[np.argpartition(apart, neighbours - 1, axis=1)[:, :neighbours]], axis=1)
    low, high = around[:, 1], around[:, -2]
    beyond = values - np.clip(values, low, high)
    confirmed = np.abs(around - values[:, None]).min(axis=1) < AGREEMENT * np.abs(beyond)
    return np.where((np.abs(beyond) / WILD > high - low) & ~confirmed, beyond, 0), high, high - low
