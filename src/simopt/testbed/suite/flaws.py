"""Simulators that now and then give a wild value, and cheap models that are faithful or misleading."""

from dataclasses import replace

import numpy as np

from simopt.problem import Array, Fidelity
from simopt.testbed.suite.landscapes import one_valley
from simopt.testbed.suite.task import Noise, Size, Task, noisy_task

WILD_RUNS = 3
"""The wild values to be expected in a whole budget."""
CHEAP = 0.1
"""What a sample of a cheap model costs."""


def wild(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Rare samples are off by 10 to 10,000 opening gaps, up or down, whatever the seed and the design."""
    task = noisy_task(name, one_valley(size.dimension, rng), size, rng)
    problem, own = task.problem, Noise("own", size.dimension, rng)
    assert problem.exact is not None and problem.optimum is not None
    opening, chance = problem.exact(problem.space.start) - problem.optimum, WILD_RUNS / (size.designs * size.samples)

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array | float:
        losses, (struck, sign, power) = problem.simulator(psi, x, rng), own.generator(rng).random((3, len(x)))
        losses = losses + (struck < chance) * np.sign(sign - 0.5) * opening * 10 ** (1 + 3 * power)
        return float(losses[0]) if task.single else losses

    return replace(task, problem=replace(problem, simulator=simulate))


def faithful(name: str, size: Size, rng: np.random.Generator) -> Task:
    """The cheap model has another scale and offset, and its optimum is off by about 1% of the range."""
    return _with_model(name, size, rng, rng.normal(0, 0.01, size.dimension))


def misleading(name: str, size: Size, rng: np.random.Generator) -> Task:
    """The cheap model looks alike from afar, but its optimum is off by a quarter of the range in each parameter."""
    return _with_model(name, size, rng, rng.choice([-0.25, 0.25], size.dimension))


def _with_model(name: str, size: Size, rng: np.random.Generator, shift: Array) -> Task:
    task = noisy_task(name, one_valley(size.dimension, rng), size, rng)
    problem, gain, offset = task.problem, rng.uniform(0.7, 1.3), rng.normal(0, 0.3)
    assert problem.exact is not None and problem.optimum is not None
    opening = problem.exact(problem.space.start) - problem.optimum
    moved = shift * np.array([p.high - p.low for p in problem.space.parameters])

    def model(psi: Array, x: Array, rng: np.random.Generator) -> Array | float:
        return gain * problem.simulator(psi + moved, x, rng) + offset * opening

    return replace(task, problem=replace(problem, fidelities=(Fidelity(model, CHEAP),)))
