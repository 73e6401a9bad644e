"""Placing a call's designs in the region."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from simopt.methods.auto.ellipsoid import Ellipsoid
from simopt.methods.auto.estimates import Mask
from simopt.problem import Array, Space

FEW_DIMENSIONS = 3
"""Up to here a basis is so short that its opposite always follows it."""
REDRAWS = 4
"""Attempts to replace designs that have been simulated already."""
SAMPLE_ROOM = 0.7
"""The share of the way from the centre to a bound that a design may go."""
NEXT_TO = 0.1
"""A bound this near, in extents of the region, may be reached."""
LEVEL_SPREAD = 0.35
"""The least standard deviation of a parameter with levels, in levels: one design in seven then moves it."""
LEVEL_REACH = 0.8
"""The least extent of the region along such a parameter, in levels, so that a step can reach the next."""


class Sampler:
    """Draws offsets in orthogonal directions, which go on from one call to the next until a basis is complete."""

    def __init__(self, space: Space, rng: np.random.Generator) -> None:
        self.space, self.rng = space, rng
        self._directions: Array = np.empty((0, 0))

    def candidates(
        self, region: Ellipsoid, missing: Callable[[], int], paired: bool, anywhere: bool
    ) -> Iterator[Array]:
        """Valid designs for a call that may refuse some, each time as many as are ``missing`` and from further out.

        With ``anywhere`` they first come from the whole box. The last are the centre's neighbours on the levels.
        """
        space, moved = self.space, region.extents > 0
        if anywhere:
            yield from space.snap(np.where(moved, space.sample(missing(), self.rng), region.centre))
        for attempt in range(REDRAWS):
            wider = replace(region, width=region.width * (1 + attempt / 2)) if attempt else region
            yield from self.draw(wider, missing(), paired and not attempt)
        neighbours = space.neighbours(region.centre)
        yield from neighbours[space.valid(neighbours) & (neighbours == region.centre)[:, ~moved].all(axis=1)]

    def draw(self, region: Ellipsoid, count: int, paired: bool) -> Array:
        """``count`` valid designs about a radius from the centre; if ``paired``, each next to its mirror image."""
        points = self._offsets(region.dimension, -(-count // 2) if paired else count)
        if paired:
            points = np.stack([points, -points], axis=1).reshape(-1, region.dimension)[:count]
        designs = self._on_levels(region, points)
        if self.space.constrained and not paired:  # a mirror image that is valid saves a projection
            mirrored = self._on_levels(region, -points)
            designs = np.where((self.space.valid(mirrored) & ~self.space.valid(designs))[:, None], mirrored, designs)
        return self.space.snap(designs) if count else designs

    def _offsets(self, dimension: int, count: int) -> Array:
        if self._directions.shape[1] != dimension:
            self._directions = np.empty((0, dimension))
        while len(self._directions) < count:
            basis = np.linalg.qr(self.rng.standard_normal((dimension, dimension)))[0]
            basis *= self.rng.choice([-1, 1], (dimension, 1))
            self._directions = np.vstack([self._directions, basis, *[-basis] * (dimension <= FEW_DIMENSIONS)])
        directions, self._directions = self._directions[:count], self._directions[count:]
        # Radii that vary a little tell curvature from a level.
        return directions * np.sqrt(self.rng.chisquare(dimension + 2, (count, 1)) / (dimension + 2))

    def _on_levels(self, region: Ellipsoid, points: Array) -> Array:
        """Rounded designs, in which the continuous parameters follow the rounding as the region's shape ties them."""
        designs, levelled = region.to_designs(points), self.space.discrete & (region.extents > 0)
        low, high = inner_bounds(self.space, region.centre, region.extents, SAMPLE_ROOM)
        for design in designs:  # clipping alone would throw a design far out of a slanting region
            if (beyond := ((design < low) | (design > high)) & (region.extents > 0)).any():
                design += region.carried((np.clip(design, low, high) - design)[beyond], beyond)
        designs = np.clip(designs, low, high)
        if levelled.any():
            designs = designs + region.carried((self.space.round(designs) - designs)[:, levelled], levelled)
        return self.space.round(designs)


def inner_bounds(space: Space, centre: Array, extents: Array, share: float) -> tuple[Array, Array]:
    """Bounds at ``share`` of the way to the real ones, but for those that ``centre`` is next to.

    Costs often blow up at a bound, so it is neared before it is touched, as in interior-point methods.
    """
    rooms = np.array([space.low, space.high]) - centre
    low, high = centre + rooms * np.where((np.abs(rooms) < NEXT_TO * extents) | space.discrete, 1.0, share)
    return np.maximum(low, space.low), np.minimum(high, space.high)


def with_margin(region: Ellipsoid, space: Space) -> Ellipsoid:
    """The region, kept wide enough to try the next levels of discrete parameters (Hamano et al. 2022)."""
    if not space.discrete.any():
        return region
    centre = space.round(region.centre)
    gaps = np.maximum(space.shift(centre, 1) - centre, centre - space.shift(centre, -1))
    return region.widened(gaps * max(LEVEL_REACH, LEVEL_SPREAD * np.sqrt(region.dimension)))


def free_directions(space: Space, centre: Array, frozen: Mask) -> Array:
    """(d, k): an orthonormal basis of the moves that keep the ``frozen`` parameters and the linear equalities."""
    basis = np.eye(space.dimension)[:, ~frozen]
    if space.constrained and len(slopes := space.jacobians(centre)[1]):
        elsewhere = [space.jacobians(space.clip(centre + step * np.cos(np.arange(len(centre)))))[1] for step in (-1, 1)]
        sizes = np.linalg.norm(slopes, axis=1)
        linear = np.all([np.linalg.norm(other - slopes, axis=1) < 1e-7 * sizes for other in elsewhere], axis=0)
        if linear.any():
            _, strengths, right = np.linalg.svd((slopes[linear] / sizes[linear, None]) @ basis)
            rank = int(np.sum(strengths > 1e-7))
            basis = basis @ right[rank:].T if rank < basis.shape[1] else basis
    return basis * (np.abs(basis).max(axis=1, keepdims=True) > 1e-9)
