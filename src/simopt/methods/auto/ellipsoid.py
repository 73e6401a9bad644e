"""The trust region: an ellipsoid that adapts its size and shape."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from simopt.methods.auto.kernel import Surface
from simopt.problem import Array

SHAPE_RATE = 0.3
"""The share of the way to a round objective that the shape goes in a call of eight designs."""
CURVATURE_FLOOR = 0.2
"""Curvatures below this share of the mean are not told apart, since a model knows little about them."""
MAX_LOG_RATIO = 2.0
"""No curvature counts as further than this from the mean of the logarithms."""
MAX_AXIS = 3.0
"""In search units, for each parameter: half the range of a bounded one."""
MAX_ELONGATION = 1e7
LEAST_PROBES = 12
"""Directions along which curvature is measured, at least."""


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """The designs ``centre + width * shape @ z`` with |z| about 1, where ``shape`` (d, k) keeps volumes.

    With k < d it lies in a subspace: some parameters are held, or tied by linear equalities.
    """

    centre: Array
    width: float
    shape: Array

    @cached_property
    def axes(self) -> Array:
        return self.width * self.shape

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.pinv(self.axes, rtol=0)

    @property
    def dimension(self) -> int:
        return self.shape.shape[1]

    @cached_property
    def extents(self) -> Array:
        """How far it reaches along each parameter."""
        return np.linalg.norm(self.axes, axis=1)

    @cached_property
    def frame(self) -> Array:
        """For each parameter that it moves, the unit vector in z along which that parameter grows fastest."""
        moved = self.extents > 0
        return self.axes[moved] / self.extents[moved, None]

    def to_points(self, designs: Array) -> Array:
        return (designs - self.centre) @ self._inverse.T

    def to_designs(self, points: Array) -> Array:
        return self.centre + points @ self.axes.T

    def carried(self, moves: Array, along: NDArray[np.bool_]) -> Array:
        """The shortest moves (n, d), in z, that change the parameters ``along`` by ``moves`` (n, along.sum())."""
        return moves @ (self.axes @ np.linalg.pinv(self.axes[along])).T

    def widened(self, least: Array) -> "Ellipsoid":
        """This region, stretched until it reaches at least ``least`` along each parameter that it moves."""
        short = (self.extents < least) & (self.extents > 0)
        if not short.any():
            return self
        along = (least > 0) & (self.extents > 0)
        missing = np.sqrt(np.maximum(least**2 - self.extents**2, 0))[along]
        left, lengths, _ = np.linalg.svd(np.c_[self.axes, self.carried(np.diag(missing), along).T], full_matrices=False)
        return of_axes(self.centre, (left * lengths)[:, : self.dimension])

    def reshaped(self, variation: Array, share: float = 1.0, flat: float = 0.0) -> "Ellipsoid":
        """With its shape ``share`` of one call's way nearer to that in which ``variation`` is the same all round."""
        longest = MAX_AXIS * max(np.sqrt(self.dimension) / self.width, 1.0)
        shape = reshaped(self.shape, variation, share * SHAPE_RATE, CURVATURE_FLOOR, longest, flat)
        return replace(self, shape=shape)


def of_axes(centre: Array, axes: Array) -> Ellipsoid:
    width = float(np.exp(np.log(np.linalg.svd(axes, compute_uv=False)).mean()))
    return Ellipsoid(centre, width, axes / width)


def variation(terms: list[tuple[float, Surface]], point: Array, axes: Array, rng: np.random.Generator) -> Array:
    """The square of the Hessian of a weighted sum of surfaces, over the ellipsoid ``axes`` about ``point``.

    It comes from differences of gradients across the ellipsoid, so a kink counts as much as a bend.
    """
    dimension = axes.shape[1]
    frames = max(1, LEAST_PROBES // dimension)
    offsets = np.vstack([np.linalg.qr(rng.standard_normal((dimension, dimension)))[0] for _ in range(frames)]) @ axes.T
    ends = np.vstack([point + offsets, point - offsets])
    ahead, behind = np.split(np.sum([weight * surface.predict(ends)[1] for weight, surface in terms], axis=0), 2)
    changes = (ahead - behind) @ axes / 2
    return changes.T @ changes / frames


def reshaped(
    shape: Array, variation: Array, rate: float, floor: float, longest: float = np.inf, flat: float = 0.0
) -> Array:
    """Shorten the directions in which the gradient varies most, given its second moments in z.

    For a quadratic those are the Hessian's square, and a ``rate`` of 1 gives the shape that makes it round, as in
    Hessian estimation evolution strategies (Glasmachers and Krause 2020). Curvatures below ``floor`` times the
    mean, or below ``flat``, are not told apart.
    """
    strengths, directions = np.linalg.eigh(variation)
    if not strengths[-1] > 0:
        return shape
    curvatures = np.sqrt(np.maximum(strengths, 0))
    logs = np.log(curvatures + floor * curvatures.mean() + flat)
    logs = np.clip(logs - logs.mean(), -MAX_LOG_RATIO, MAX_LOG_RATIO)
    stretched = shape @ (directions * np.exp(-rate / 2 * logs)) @ directions.T
    left, lengths, right = np.linalg.svd(stretched, full_matrices=False)
    lengths = np.clip(lengths, lengths[0] / MAX_ELONGATION, longest)
    return (left * (lengths / np.exp(np.log(lengths).mean()))) @ right * shape.any(axis=1, keepdims=True)
