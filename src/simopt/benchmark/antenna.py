"""Measurements on the antenna problems: the tracer's speed, a grid sweep, and a check of two positions."""

import itertools
import math
import time
from dataclasses import dataclass

import numpy as np
from scipy import stats

from simopt.errors import SimoptError
from simopt.problem import Array, Problem, Simulator
from simopt.problem.arrays import as_count

SWEEP_POINTS = 160
"""About this many points of the floor plan: every 0.25 m in the conference room and 0.5 m in the office."""


@dataclass(frozen=True)
class Speed:
    """CPU seconds per sample."""

    engine: float
    built_in: float

    @property
    def ratio(self) -> float:
        return self.engine / self.built_in


@dataclass(frozen=True, eq=False)
class Sweep:
    """The best position, its median power on fresh receivers in dBm, and what choosing it cost."""

    psi: Array
    value: float
    samples: int
    designs: int


@dataclass(frozen=True)
class Comparison:
    """Two median powers in dBm, and the 95% interval of the first less the second, in dB."""

    first: float
    second: float
    interval: tuple[float, float]

    @property
    def difference(self) -> float:
        return self.first - self.second


def speed(problem: Problem, designs: int = 4, samples: int = 1_000, seed: int = 0) -> Speed:
    """Time Sionna and the built-in model in turn, on the same random antennas and receivers.

    ``problem`` is one of our rooms with the engine "sionna". Neither loading nor the first run is timed.
    """
    if problem.identity.get("engine") != "sionna" or not problem.fidelities:
        raise SimoptError("Comparing speeds needs both tracers. Use the engine sionna, without a scene file.")
    designs, samples = as_count(designs, "The number of designs"), as_count(samples, "The number of samples")
    rng, space = np.random.default_rng(seed), problem.space
    seconds = np.zeros((designs + 1, 2))
    for row in seconds:
        psi, x = space.to_psi(rng.uniform(space.low, space.high)), problem.inputs.draw(samples, rng)
        for fidelity in (0, 1):
            began = time.process_time()
            problem.simulator_at(fidelity)(psi, x, rng)
            row[fidelity] = time.process_time() - began
    return Speed(*(seconds[1:].mean(axis=0) / samples).tolist())


def sweep(problem: Problem, samples: int = 1_000, fresh: int = 100_000, seed: int = 0) -> Sweep:
    """Try a square grid over the floor plan at the lowest and the highest height, and keep the best.

    Every position gets the same ``samples`` receivers; 1,000 give a median to about 0.25 dB. The winner is
    scored on ``fresh`` others, which are not counted as spent.
    """
    samples, fresh = (
        as_count(samples, "The number of samples"),
        as_count(fresh, "The number of fresh samples"),
    )
    *plan, height = problem.space.parameters
    spacing = math.sqrt(math.prod(p.high - p.low for p in plan) / SWEEP_POINTS)
    lines = [np.linspace(p.low, p.high, max(2, round((p.high - p.low) / spacing))) for p in plan]
    grid = np.array(list(itertools.product(*lines, (height.low, height.high))))
    rng = np.random.default_rng(seed)
    x = problem.inputs.draw(samples, rng)
    best = grid[np.argmax([_median(problem.simulator, psi, x, rng) for psi in grid])]
    value = _median(problem.simulator, best, problem.inputs.draw(fresh, rng), rng)
    return Sweep(best, value, len(grid) * samples, len(grid))


def compare(problem: Problem, first: Array, second: Array, samples: int = 10_000, seed: int = 0) -> Comparison:
    """Two antenna positions on the same fresh receivers, with a paired bootstrap interval.

    They are traced by the problem's engine, so build it with "sionna" to confirm a result there.
    """
    rng = np.random.default_rng([seed, 1_000_003])  # never the receivers of a sweep or a run with this seed
    x = problem.inputs.draw(as_count(samples, "The number of samples", 10), rng)
    powers = [problem.simulator(psi, x, rng) for psi in (first, second)]
    low, high = stats.bootstrap(
        powers,
        lambda a, b, axis: np.median(a, axis=axis) - np.median(b, axis=axis),
        n_resamples=2_000,
        batch=100,
        paired=True,
        method="percentile",
        rng=rng,
    ).confidence_interval
    return Comparison(float(np.median(powers[0])), float(np.median(powers[1])), (float(low), float(high)))


def _median(simulator: Simulator, psi: Array, x: Array, rng: np.random.Generator) -> float:
    return float(np.median(simulator(psi, x, rng)))
