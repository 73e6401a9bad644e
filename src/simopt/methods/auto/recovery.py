"""The region that a search had reached, from its stored evaluations."""

from dataclasses import replace

import numpy as np

from simopt.methods.auto.archive import Archive
from simopt.methods.auto.ellipsoid import Ellipsoid, of_axes, variation
from simopt.methods.auto.model import Modeller
from simopt.problem import Array

DESIGNS_PER_PARAMETER = 6
"""How many of the latest designs show the shape. More would be out of date."""
LATEST = 12
"""How many show the width."""
ITERATIONS = 30
ROUNDS = 4
"""Fits of the model, each of which reshapes the region as a call does."""


def recovered(
    archive: Archive, first: int, cold: Ellipsoid, rng: np.random.Generator, shapes: bool
) -> Ellipsoid | None:
    """About the centre of the ``cold`` region, from the rows since ``first``. None if they are too few to tell.

    The designs of one call shared a seed and lay about its centre, so their offsets show its region.
    """
    rows = np.arange(first, len(archive))[-max(2 * LATEST, DESIGNS_PER_PARAMETER * cold.dimension) :]
    points, seeds = cold.to_points(archive["design"][rows]), archive["seed"][rows]
    offsets = points.copy()
    for seed in np.unique(seeds):
        # A seed that a whole search shared marks no call.
        if 2 < (size := (call := seeds == seed).sum()) < len(rows):
            offsets[call] = (points[call] - points[call].mean(axis=0)) * np.sqrt(size / (size - 1))
    offsets = offsets[np.linalg.norm(offsets, axis=1) > 1e-12] @ cold.axes.T
    if len(offsets) < 3:
        return None
    region = cold
    if shapes and len(offsets) >= 4 * cold.dimension:
        region = of_axes(cold.centre, cold.axes @ _scatter(cold.to_points(cold.centre + offsets)))
    modeller = Modeller(archive)
    for _ in range(ROUNDS * shapes):
        model = modeller.fit(region := _sized(region, offsets[-LATEST:]))
        if model is not None:
            centre, axes = np.zeros(region.dimension), np.eye(region.dimension)
            region = region.reshaped(variation([(1.0, model.objective)], centre, axes, rng))
    return _sized(region, offsets[-LATEST:])


def _sized(region: Ellipsoid, offsets: Array) -> Ellipsoid:
    radii = np.linalg.norm(region.to_points(region.centre + offsets), axis=1)
    return replace(region, width=region.width * float(np.median(radii)) or region.width)


def _scatter(offsets: Array) -> Array:
    """A square root of their shape, whatever their lengths, by the estimator of Tyler (1987)."""
    root = np.eye(offsets.shape[1])
    for _ in range(ITERATIONS):
        directions = np.linalg.solve(root, offsets.T)
        directions /= np.linalg.norm(directions, axis=0) + 1e-300
        moments = directions @ directions.T * len(root) / len(offsets)
        # The ridge keeps a direction that no design took from collapsing.
        root = root @ np.linalg.cholesky((moments + np.eye(len(root))) / 2)
    return root
