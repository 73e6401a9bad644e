"""The covariance function of the whole-box search, and the priors on its hyperparameters."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from simopt.problem import Array

LEVEL = 10.0
"""The variance of the constant term, for values of unit variance."""
SIGNAL = ("matern", "additive", "linear", "quadratic", "bowl")
"""The terms of the function, each with a variance."""
NOISE = ("nugget", "remainder", "white", "offset", "tilt")
"""The terms of the error that samples do not show, each with a variance."""
VARIANCES = len(SIGNAL) + len(NOISE)
"""The hyperparameters are the logarithms of these, of the additive term's length, and of a length per coordinate."""
COMMON_SPREAD, OWN_SPREAD = 0.6, 0.5
"""Of the lengths' logarithms, together and each by itself: few designs can fix a common length, but not all."""


@dataclass(frozen=True)
class Hyperprior:
    """A normal prior on the logarithms: the mean and standard deviation of each variance's, and the lengths' means."""

    variances: dict[str, tuple[float, float]]
    additive_length: float
    length: float

    def with_noise_of(self, logs: Array) -> "Hyperprior":
        """This prior, expecting the noise that another fit found. A few near designs cannot tell noise from signal."""
        found = dict(zip(SIGNAL + NOISE, logs.tolist(), strict=False))
        return replace(self, variances=self.variances | {name: (found[name], 1.0) for name in ("white", "offset")})

    def moments(self, dimension: int) -> tuple[Array, Array]:
        """The mean and the precision matrix."""
        means, spreads = np.array([self.variances[name] for name in SIGNAL + NOISE]).T
        precision = np.diag(np.r_[spreads, COMMON_SPREAD, np.full(dimension, OWN_SPREAD)] ** -2.0)
        precision[-dimension:, -dimension:] -= 1 / (dimension + (OWN_SPREAD / COMMON_SPREAD) ** 2) / OWN_SPREAD**2
        return np.r_[means, np.log([self.additive_length] + [self.length] * dimension)], precision


_ERRORS = {"white": (-6.0, 3.0), "offset": (-6.0, 4.0), "tilt": (-8.0, 3.0)}
WHOLE = Hyperprior(
    {"matern": (-0.5, 1.5), "additive": (-2, 2.5), "linear": (-2, 2), "quadratic": (-3, 2), "bowl": (-2, 2)}
    | {"nugget": (-7, 3), "remainder": (-25, 0.1), **_ERRORS},
    additive_length=0.6,
    length=0.7,
)
"""Over the whole box, scaled so that a random design lies about 1 from its middle: hills rather than a trend."""
NEAR = Hyperprior(
    {"matern": (-1, 2.5), "additive": (-3, 2.5), "linear": (0, 2), "quadratic": (0, 2), "bowl": (-1, 2)}
    | {"nugget": (-8, 3), "remainder": (-6, 3), **_ERRORS},
    additive_length=1.0,
    length=1.5,
)
"""About one design, scaled so that its neighbours lie within 1: mostly a quadratic."""


class Kernel:
    """Matérn 5/2 with a length per coordinate, an additive term, and a quadratic trend.

    The additive term is a sum of one-dimensional squared exponentials (Duvenaud et al. 2011, "Additive Gaussian
    Processes"): where parameters act separately, every design informs on every parameter. The trend is the sum of
    x·x', (x·x')² and |x|²|x'|². Two categories are a fixed distance apart, whichever they are, and count in
    x·x' as one-hot vectors do.
    """

    def __init__(self, categorical: NDArray[np.bool_], logs: Array) -> None:
        self.categorical, self.ordered = categorical, ~categorical
        self.share = 1 / len(categorical)
        """Each coordinate's share of a squared distance of 1."""
        self.variances = np.exp(logs[: len(SIGNAL)])
        self.lengths = np.exp(logs[VARIANCES + 1 :])
        self._matern_rates, self._additive_rate = 5 / self.lengths**2, np.exp(-2 * logs[VARIANCES]) / (2 * self.share)
        self._any_category = bool(categorical.any())

    def norms(self, points: Array) -> Array:
        """|x|² over the ordered coordinates."""
        return points**2 @ self.ordered

    def geometry(self, first: Array, second: Array) -> tuple[Array, Array, Array]:
        """What no hyperparameter changes: squared differences (m, n, d), x·x' and |x|²|x'|² (m, n)."""
        squares, dots = (first[:, None] - second) ** 2, (first * self.ordered) @ second.T
        if self._any_category:
            differ = squares[..., self.categorical] > 0.25
            squares[..., self.categorical] = 2 * self.share * differ
            dots += self.share * (~differ).sum(axis=2)
        return squares, dots, self.norms(first)[:, None] * self.norms(second)

    def __call__(self, first: Array, second: Array) -> Array:
        squares, dots, bowls = self.geometry(first, second)
        matern, additive, linear, quadratic, bowl = self.variances
        reach = np.sqrt(squares @ self._matern_rates)
        smooth = matern * (1 + reach * (1 + reach / 3)) * np.exp(-reach)
        smooth += np.exp(-self._additive_rate * squares) @ np.full(squares.shape[2], additive * self.share)
        return LEVEL + smooth + dots * (linear + quadratic * dots) + bowl * bowls

    def diagonal(self, points: Array) -> Array:
        matern, additive, linear, quadratic, bowl = self.variances
        norms = self.norms(points)
        dots = norms + self.share * self.categorical.sum()
        return LEVEL + matern + additive + dots * (linear + quadratic * dots) + bowl * norms**2

    def terms(self, squares: Array, dots: Array, bowls: Array) -> tuple[Array, Array]:
        """The terms (5, n, n), and their sum's derivatives (1 + d, n, n) by the logarithms of the lengths."""
        reach, apart = np.sqrt(squares @ self._matern_rates), self._additive_rate * squares
        decay, each, shares = np.exp(-reach), np.exp(-apart), np.full(squares.shape[2], self.share)
        terms = np.array([(1 + reach * (1 + reach / 3)) * decay, each @ shares, dots, dots**2, bowls])
        by_additive = 2 * self.variances[1] * ((apart * each) @ shares)
        by_lengths = np.moveaxis(squares * self._matern_rates, 2, 0) * (self.variances[0] / 3 * (1 + reach) * decay)
        return terms * self.variances[:, None, None], np.concatenate([by_additive[None], by_lengths])
