"""The suite's two small simulations from operations research, both with closed forms."""

import numpy as np
from scipy import special

from simopt.problem import Array, Budget, Inputs, Parameter, Problem, Space

CUSTOMERS = 20


def queues(
    name: str, dimension: int, budget: Budget, rng: np.random.Generator, moved: np.random.Generator | None
) -> Problem:
    """Choose the service rates of M/M/1 stations: capacity costs money, and so does time in the system.

    A sample follows 20 customers at each station by Lindley's recursion, from the stationary state, so its
    mean is exactly Σ price·μ + 1 / (μ - λ).
    """
    arrivals, price = 10 ** rng.uniform(-0.3, 0.3, dimension), 10 ** rng.uniform(-0.5, 0.5, dimension)
    start = arrivals + rng.uniform(0.3, 5, dimension)
    if moved is not None:
        price = price * np.exp(moved.normal(0, 0.3, dimension))

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        gaps, services = rng.standard_exponential((2, CUSTOMERS, len(x), dimension))
        stays = [services[0] / (psi - arrivals)]
        for gap, service in zip(gaps[1:], services[1:], strict=True):
            stays.append(np.maximum(stays[-1] - gap / arrivals, 0) + service / psi)
        return price @ psi + np.mean(stays, axis=0).sum(axis=1)

    def exact(psi: Array) -> float:
        return float(price @ psi + np.sum(1 / (psi - arrivals)))

    space = Space([Parameter(f"rate{i}", start[i], a + 0.1, a + 6) for i, a in enumerate(arrivals)])
    return Problem(name, space, simulate, budget=budget, exact=exact, optimum=exact(arrivals + price**-0.5))


def inventory(
    name: str, dimension: int, budget: Budget, rng: np.random.Generator, moved: np.random.Generator | None
) -> Problem:
    """Choose the stock of items whose gamma-distributed demand is the input: leftovers and shortages both cost."""
    shape, scale = rng.uniform(2, 8, dimension), 10 ** rng.uniform(0, 2, dimension)
    holding = 10 ** rng.uniform(-0.3, 0.3, dimension) / scale
    shortage, top = holding * rng.uniform(1, 6, dimension), 4 * shape * scale
    start = top * rng.uniform(0.05, 0.95, dimension)
    if moved is not None:
        scale = scale * np.exp(moved.normal(0, 0.1, dimension))

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        return np.maximum(psi - x, 0) @ holding + np.maximum(x - psi, 0) @ shortage

    def exact(psi: Array) -> float:
        short = shape * scale * special.gammaincc(shape + 1, psi / scale) - psi * special.gammaincc(shape, psi / scale)
        return float(holding @ (psi - shape * scale) + (holding + shortage) @ short)

    return Problem(
        name,
        Space([Parameter(f"stock{i}", start[i], 0.0, top[i]) for i in range(dimension)]),
        simulate,
        Inputs.from_function(lambda count, rng: rng.gamma(shape, scale, (count, dimension))),
        budget=budget,
        exact=exact,
        optimum=exact(scale * special.gammaincinv(shape, shortage / (holding + shortage))),
    )
