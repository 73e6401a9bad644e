"""The parts of which the Gaussian process takes a function to be the sum."""

from typing import Protocol

import numpy as np

from simopt.problem import Array

Weights = dict[str, float]
"""The variance of each part, and under "length" the length scale of the Matérn part."""

LEVEL = 1e2
"""The variance of the constant part, in units of the values' spread: so large that the level is in effect free."""
POWERS = {"linear": 1, "quadratic": 2, "cubic": 3, "quartic": 4}


class Surface(Protocol):
    """A function of points in the region's coordinates, whose values there spread by about ``scale``."""

    scale: float

    def predict(self, points: Array) -> tuple[Array, Array]:
        """The values (m,) and their gradients (m, d)."""

    def covariance(self, points: Array) -> Array:
        """The uncertainty of those values, (m, m)."""


class Kernel:
    """Covariances with the data's ``points``, in coordinates z in which the region has radius 1.

    ====================  ===============================  ====================================================
    part                  covariance                       serves
    ====================  ===============================  ====================================================
    smooth                Matérn 5/2                       whatever the others leave
    linear to quartic     (z·z')^p                         the Taylor expansion about the centre
    bowl                  |z|² |z'|²                       the mean curvature, from few designs
    separable, skewed     Σ (u u')², Σ (u u')³ + (u u')⁴   terms in one parameter each, with u = ``frame`` @ z
    trend                 t(z) t(z')                       a multiple of a cheaper model t of the same quantity
    ====================  ===============================  ====================================================

    Sums of kernels are in Rasmussen and Williams (2006), section 4.2. The trend is the recursive form of
    co-kriging (Kennedy and O'Hagan 2000; Le Gratiet and Garnier 2014).
    """

    def __init__(self, points: Array, frame: Array | None = None, trend: Surface | None = None) -> None:
        dimension = points.shape[1]
        self.points, self.trend = points, trend
        # A coordinate of a point on the unit sphere is about d^(-1/2), and so u is about 1.
        self.frame = np.sqrt(dimension) * (np.eye(dimension) if frame is None else frame)
        self.squares = np.sum(points**2, axis=1)
        self._trend_level = 0.0 if trend is None else float(trend.predict(np.zeros((1, dimension)))[0][0])
        self.features = self._features(points)

    def _features(self, points: Array) -> dict[str, Array]:
        """The basis functions of the parts that have few. Each is divided by its root mean square for a normal u."""
        u, count = points @ self.frame.T, len(self.frame)
        squares = u * u
        features = {
            "bowl": np.sum(points**2, axis=1, keepdims=True),
            "separable": squares / np.sqrt(3 * count),
            "skewed": np.hstack([squares * u / np.sqrt(15 * count), squares * squares / np.sqrt(105 * count)]),
        }
        if self.trend is not None:
            features["trend"] = self.trend_at(points)[0][:, None]
        return features

    def trend_at(self, points: Array) -> tuple[Array, Array]:
        assert self.trend is not None
        values, gradients = self.trend.predict(points)
        return (values - self._trend_level) / self.trend.scale, gradients / self.trend.scale

    def fixed_parts(self) -> dict[str, Array]:
        """The covariance among the data of each part but the smooth one, at unit variance."""
        dots = self.points @ self.points.T
        squared = dots * dots
        polynomial = dict(zip(POWERS, (dots, squared, squared * dots, squared * squared), strict=True))
        return polynomial | {name: features @ features.T for name, features in self.features.items()}

    def distances(self) -> Array:
        return _distances(self.squares, self.squares, self.points @ self.points.T)

    def between(self, points: Array, weights: Weights) -> tuple[Array, Array]:
        """The prior covariance of the data with ``points``, (n, m), and among those, (m, m)."""
        features, squares = self._features(points), np.sum(points**2, axis=1)

        def block(others: Array, their_squares: Array, their_features: dict[str, Array]) -> Array:
            dots = others @ points.T
            total = weights["smooth"] * matern(_distances(their_squares, squares, dots) / weights["length"])[0]
            total += LEVEL + dots * _polynomial(dots, [weights[name] for name in POWERS])
            for name, own in features.items():
                total += weights[name] * their_features[name] @ own.T
            return total

        return block(self.points, self.squares, self.features), block(points, squares, features)


class Expansion:
    """The function Σ αᵢ k(zᵢ, ·): a posterior mean."""

    def __init__(self, kernel: Kernel, weights: Weights, alpha: Array) -> None:
        self.kernel, self.weights, self.alpha = kernel, weights, alpha
        self.coefficients = {name: weights[name] * (alpha @ features) for name, features in kernel.features.items()}
        count = len(kernel.frame)
        cubes, fourths = np.split(self.coefficients["skewed"], 2)
        # The coefficients of u², u³ and u⁴.
        self._single = [self.coefficients["separable"], cubes, fourths] / np.sqrt(count * np.array([[3], [15], [105]]))
        self._joint = [weights[name] for name in POWERS]
        self._joint_slopes = [weights[name] * power for name, power in POWERS.items()]
        self._level = LEVEL * alpha.sum()

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """The values (m,) and their gradients (m, d)."""
        kernel, length, bowl = self.kernel, self.weights["length"], self.coefficients["bowl"][0]
        dots, squares, u = points @ kernel.points.T, (points * points).sum(axis=1), points @ kernel.frame.T
        reach = _distances(squares, kernel.squares, dots) / length
        decay = np.exp(-reach) * self.weights["smooth"]
        near = (1 + reach) * decay
        pull = near * (5 / 3 / length**2)
        second, third, fourth = self._single
        values = (near + reach * reach / 3 * decay + dots * _polynomial(dots, self._joint)) @ self.alpha
        values += self._level + bowl * squares + (u * u * (second + u * (third + u * fourth))).sum(axis=1)
        gradients = ((pull + _polynomial(dots, self._joint_slopes)) * self.alpha) @ kernel.points
        gradients += (2 * bowl - pull @ self.alpha)[:, None] * points
        gradients += (u * (2 * second + u * (3 * third + 4 * u * fourth))) @ kernel.frame
        if kernel.trend is not None:
            (trend, slopes), factor = kernel.trend_at(points), self.coefficients["trend"][0]
            values, gradients = values + factor * trend, gradients + factor * slopes
        return values, gradients


def matern(reach: Array) -> tuple[Array, Array]:
    """The Matérn 5/2 correlation at √5 distances over the length scale, and its derivative by the log of that scale."""
    decay, third = np.exp(-reach), reach * reach / 3
    near = (1 + reach) * decay
    return near + third * decay, third * near


def _distances(squares: Array, other_squares: Array, dots: Array) -> Array:
    """√5 times the distances, as the Matérn correlation takes them."""
    return np.sqrt(5 * np.maximum(squares[:, None] + other_squares - 2 * dots, 0))


def _polynomial(x: Array, coefficients: list[float]) -> Array:
    constant, linear, quadratic, cubic = coefficients
    return constant + x * (linear + x * (quadratic + x * cubic))
