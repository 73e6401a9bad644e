"""Problems with integers, listed values and categories, and with constraints that are known in advance."""

import itertools
from dataclasses import replace

import numpy as np
from scipy.optimize import LinearConstraint

from simopt.problem import Array, Parameter, Problem, Space
from simopt.testbed.suite.limited import SLACK, Region
from simopt.testbed.suite.task import Function, Noise, Size, Task, apart, bowl


def _task(name: str, size: Size, rng: np.random.Generator, space: Space, function: Function) -> Task:
    """``function`` of ``psi``, whose least valid value is zero, under the noise of ``size``."""
    noise, opening = Noise(size.noise, size.dimension, rng), function(space.start)
    scale, base = 10 ** rng.uniform(-2, 2), rng.normal(0, 3)

    def exact(psi: Array) -> float:
        return scale * (base + function(psi) / opening)

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array | float:
        losses = exact(psi) + scale * size.deviation * noise(space.to_design(psi) / 3, len(x), noise.generator(rng))
        return float(losses[0]) if size.samples == 1 else losses

    problem = Problem(name, space, simulate, budget=size.budget, exact=exact, optimum=scale * base)
    return Task(problem, single=size.samples == 1)


def mixed(name: str, size: Size, rng: np.random.Generator, kinds: str) -> Task:
    """One parameter for each letter of ``kinds``: a real number, an integer, listed values, or a category.

    The ordered parameters share a valley. Each combination of categories moves it, and all but one raise it.
    """
    ordered, unordered = ([i for i, kind in enumerate(kinds) if (kind == "c") == wanted] for wanted in (False, True))
    best, start = apart(len(ordered), rng)
    parameters, scales = {}, []
    for place, index in enumerate(ordered):
        count = int(rng.integers(6, 25) if kinds[index] == "i" else rng.integers(5, 9))
        numbers = np.cumprod(rng.uniform(1.2, 1.6, count)).round(2) if kinds[index] == "l" else np.arange(1, count + 1)
        places = np.linspace(-1, 1, count)
        first = float(np.interp(start[place], places, numbers))
        if kinds[index] != "r":
            best[place], first = (
                places[np.abs(places - best[place]).argmin()],
                numbers[np.abs(numbers - first).argmin()],
            )
        scales.append((numbers, places))
        if kinds[index] == "l":
            parameters[index] = Parameter.among(f"size{index}", numbers, first)
        else:
            parameters[index] = Parameter(f"psi{index}", float(first), 1, count, integer=kinds[index] == "i")
    counts = rng.integers(3, 6, len(unordered))
    winner = tuple(int(rng.integers(count)) for count in counts)
    costs = [rng.uniform(0.1, 0.6, count) for count in counts]
    moves = [rng.normal(0, 0.2, (count, len(ordered))) for count in counts]
    for index, count, chosen, cost, move in zip(unordered, counts, winner, costs, moves, strict=True):
        cost[chosen], move[chosen] = 0, 0
        texts = [f"kind{number}" for number in range(count)]
        parameters[index] = Parameter.among(f"choice{index}", texts, texts[(chosen + rng.integers(1, count)) % count])
    synergy, valley = {each: rng.uniform(0.6, 1.4) for each in itertools.product(*map(range, counts))}, bowl(best, rng)

    def function(psi: Array) -> float:
        choice = tuple(round(psi[index]) for index in unordered)
        z = np.array([np.interp(psi[index], *scale) for index, scale in zip(ordered, scales, strict=True)])
        z -= sum(move[chosen] for move, chosen in zip(moves, choice, strict=True))
        return synergy[choice] * (valley(z) + sum(cost[chosen] for cost, chosen in zip(costs, choice, strict=True)))

    return _task(name, size, rng, Space([parameters[index] for index in range(len(kinds))]), function)


def _cube(start: Array, low: float = -1.0) -> list[Parameter]:
    return [Parameter(f"psi{index}", float(value), low, 1.0) for index, value in enumerate(start)]


def curved_region(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Two curved constraints, both active at the optimum."""
    region = Region.draw(size.dimension, 2, rng)
    space = Space(_cube(region.typical()), require=[region.limits])
    return replace(_task(name, size, rng, space, region.function), limits=region.limits, tolerance=SLACK)


def in_order(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Each parameter must be at least the one before. At the optimum, two pairs are equal."""
    rows = (np.eye(size.dimension) - np.eye(size.dimension, k=1))[:-1]
    while True:
        best, start = np.sort(rng.uniform(-0.9, 0.9, (2, size.dimension)))
        active = np.sort(rng.choice(len(rows), 2, replace=False))
        for row in active:
            best[row + 1] = best[row]
        if np.mean((best - start) ** 2) > 0.15:
            break
    valley, pull = bowl(best, rng), rng.uniform(0.3, 1, 2) @ rows[active]
    space = Space(_cube(start), require=[LinearConstraint(rows, -np.inf, 0)])
    task = _task(name, size, rng, space, lambda psi: valley(psi) - float(pull @ psi))
    return replace(task, limits=lambda psi: rows @ psi, tolerance=SLACK)


def mixture(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Shares that add up to 1. The best mixture leaves one ingredient out."""
    best = np.r_[0, rng.dirichlet(np.ones(size.dimension - 1))]
    valley, slope = bowl(3 * best, rng), rng.uniform(1, 3)
    space = Space(
        _cube(np.full(size.dimension, 1 / size.dimension), low=0.0),
        require=[LinearConstraint(np.ones(size.dimension), 1, 1)],
    )
    task = _task(name, size, rng, space, lambda psi: valley(3 * psi) + slope * (psi[0] + 1 - psi.sum()))
    return replace(task, limits=lambda psi: np.abs([psi.sum() - 1]), tolerance=SLACK)
