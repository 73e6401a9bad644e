"""Models to be fitted to an observed series. With noise, the exact loss has the series' variance in it too."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from simopt.problem import Array, Objective, Parameter, Problem, Space
from simopt.problem.calibration import series
from simopt.testbed.suite.task import Noise, Size, Task, apart

Curve = Callable[[Array], Array]
Draw = Callable[[Array, int, np.random.Generator], Array]
MISFIT = 0.02
"""The error of the observations, as a share of the series' spread, so that no design matches them exactly."""


def _task(
    name: str,
    size: Size,
    rng: np.random.Generator,
    bounds: Sequence[tuple[float, float]],
    mean: Curve,
    variance: Curve | None = None,
    draw: Draw | None = None,
) -> Task:
    """Without a ``draw`` of its own, a noisy series is Gaussian, with ``size.level`` times the data's spread."""
    low, high = np.transpose(bounds)
    truth, start = (low + (high - low) * (1 + z) / 2 for z in apart(len(bounds), rng))
    clean, noise = mean(truth), Noise(size.noise, len(bounds), rng)
    observed, deviation = clean + MISFIT * clean.std() * rng.standard_normal(len(clean)), size.deviation * clean.std()

    def residuals(psi: Array) -> Array:
        spread = len(clean) * deviation**2 if variance is None or size.noise == "none" else variance(psi).sum()
        return np.r_[mean(psi) - observed, np.sqrt(spread)]

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        rng = noise.generator(rng)
        if draw is None or size.noise == "none":
            y = mean(psi) + deviation * rng.standard_normal((len(x), len(clean)))
        else:
            y = draw(psi, len(x), rng)
        return y[0] if size.samples == 1 else y

    starts = [truth, start, *rng.uniform(low, high, (3, len(low)))]
    fits = [optimize.least_squares(residuals, each, bounds=(low, high), x_scale=high - low) for each in starts]
    problem = Problem(
        name,
        Space([Parameter(f"psi{i}", *row) for i, row in enumerate(np.c_[start, low, high].tolist())]),
        simulate,
        objective=Objective(observed=observed),
        outputs=series("y", len(observed)),
        budget=size.budget,
        exact=lambda psi: float(np.sum(residuals(psi) ** 2)),
        optimum=2 * min(fit.cost for fit in fits),
    )
    return Task(problem, single=size.samples == 1)


def ringing(name: str, size: Size, rng: np.random.Generator) -> Task:
    """The step response of a damped oscillator with a drift. A wrong frequency is a valley of its own."""
    t = np.linspace(0, rng.uniform(5, 7), 60)

    def mean(psi: Array) -> Array:
        gain, damping, frequency, chirp, drift = psi
        return gain * (1 - np.exp(-damping * t) * np.cos(frequency * t + chirp * t**2)) + drift * t

    return _task(name, size, rng, [(0.5, 3), (0.1, 0.9), (1, 5), (-0.1, 0.1), (-0.1, 0.1)], mean)


def compartments(name: str, size: Size, rng: np.random.Generator) -> Task:
    """A dose that is absorbed, exchanged with tissue and cleared, seen in the blood and in the tissue.

    The noise is proportional to the level, and lasts over several readings.
    """
    t = np.geomspace(0.1, rng.uniform(12, 24), 20)
    lasting = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(*2 * [np.arange(2 * len(t))])))

    def mean(psi: Array) -> Array:
        absorbed, cleared, to_tissue, back, volume = psi
        rates = [[-absorbed, 0, 0], [absorbed, -cleared - to_tissue, back], [0, to_tissue, -back]]
        decays, modes = np.linalg.eig(rates)
        amounts = (modes * np.linalg.solve(modes, [1, 0, 0])) @ np.exp(np.outer(decays, t))
        return amounts[1:].real.ravel() / volume

    def draw(psi: Array, count: int, rng: np.random.Generator) -> Array:
        return mean(psi) * (1 + size.deviation * rng.standard_normal((count, len(lasting))) @ lasting.T)

    bounds = [(0.2, 4), (0.03, 1), (0.05, 2), (0.05, 2), (0.3, 3)]
    return _task(name, size, rng, bounds, mean, lambda psi: (size.deviation * mean(psi)) ** 2, draw)


def spectrum(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Two overlapping peaks on a falling background, in a thousand channels. The noise is that of counting."""
    channels, exposure = np.linspace(0, 1, 1_000), rng.uniform(5, 10)

    def mean(psi: Array) -> Array:
        heights, centres, widths = psi[:6].reshape(3, 2, 1)
        peaks = heights / (1 + ((channels - centres) / widths) ** 2)
        return exposure * (peaks.sum(axis=0) + psi[6] * np.exp(-psi[7] * channels))

    def draw(psi: Array, count: int, rng: np.random.Generator) -> Array:
        return rng.poisson(mean(psi), (count, len(channels))).astype(float)

    bounds = [(0.5, 4), (0.5, 4), (0.1, 0.5), (0.5, 0.9), (0.02, 0.15), (0.02, 0.15), (0.2, 2), (0, 4)]
    return _task(name, size, rng, bounds, mean, mean, draw)


def outbreak(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Cases by generation in a branching process whose rate falls after a while. A noisy run may die out early."""
    generations, seeds = np.arange(int(rng.integers(20, 28))), 3

    def rates(psi: Array) -> Array:
        early, late, turn, speed = psi
        return late + (early - late) / (1 + np.exp(speed * (generations - turn)))

    def mean(psi: Array) -> Array:
        return seeds * np.cumprod(rates(psi))

    def variance(psi: Array) -> Array:
        means = mean(psi)
        return means**2 * np.cumsum(1 / means)

    def draw(psi: Array, count: int, rng: np.random.Generator) -> Array:
        cases = [np.full(count, seeds)]
        for rate in rates(psi):
            cases.append(rng.poisson(rate * cases[-1]))
        return np.transpose(cases[1:]).astype(float)

    return _task(name, size, rng, [(1.2, 1.8), (0.5, 0.95), (6, 13), (0.4, 2)], mean, variance, draw)
