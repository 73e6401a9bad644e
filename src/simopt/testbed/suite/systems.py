"""Small simulations of real kinds of system, each with a mean that can also be computed exactly."""

import itertools

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, special

from simopt.problem import Array, Parameter, Problem, Simulator, Space
from simopt.testbed.suite.task import Function, Size, Task, descend

STEPS = 30
"""Events or time steps in one sample."""


def _task(name: str, size: Size, parameters: list[Parameter], simulate: Simulator, exact: Function) -> Task:
    """The optimum is the best of local descents on the exact mean, from the start and from across the box."""
    space, bounds = Space(parameters), np.array([(p.low, p.high) for p in parameters])
    starts = [space.start, *np.random.default_rng(0).uniform(bounds[:, 0], bounds[:, 1], (3, len(bounds)))]
    optimum = min(exact(descend(lambda psi: np.log(exact(psi)), start, bounds.tolist())) for start in starts)
    return Task(Problem(name, space, simulate, budget=size.budget, exact=exact, optimum=optimum))


def queue_network(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Choose the service rates in a network with rework, where capacity and waiting jobs both cost.

    A sample follows the uniformised Markov chain from its stationary state, in which the stations are
    independent M/M/1 queues (Jackson 1957).
    """
    count = size.dimension
    routes = rng.dirichlet(np.full(count + 1, 0.7), count) * 0.75  # the last column leaves the network
    routes[:, -1] += 0.25
    entering = rng.dirichlet(np.ones(count))
    loads = np.linalg.solve(np.eye(count) - routes[:, :-1].T, entering)
    price, top = 10 ** rng.uniform(0, 0.8, count) / loads, 4 * loads
    # An event is an arrival from outside, which is station ``count``, or a service at the highest rate.
    rates = np.vstack([top[:, None] * routes, np.r_[entering, 0]])
    thresholds = np.cumsum(rates.ravel())[:-1] / rates.sum()

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        rows, total = np.arange(len(x)), np.zeros(len(x))
        jobs = np.floor(np.log1p(-rng.random((len(x), count))) / np.log(loads / psi))
        jobs = np.column_stack([jobs, np.full(len(x), np.inf)])
        sources, targets = np.divmod(np.searchsorted(thresholds, rng.random((STEPS, len(x)))), count + 1)
        happen = rng.random((STEPS, len(x))) < np.r_[psi / top, 1][sources]
        for source, target, happens in zip(sources, targets, happen, strict=True):
            moved = happens & (jobs[rows, source] > 0)
            jobs[rows, source] -= moved
            jobs[rows, target] += moved
            total += jobs[:, :-1].sum(axis=1)
        return price @ psi + total / STEPS

    starts = loads * rng.uniform(2, 3.8, count)
    parameters = [Parameter(f"rate{i}", starts[i], 1.03 * loads[i], top[i]) for i in range(count)]
    return _task(name, size, parameters, simulate, lambda psi: float(price @ psi + np.sum(loads / (psi - loads))))


def project(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Choose the crew of each activity of a project, where crews and the time to finish both cost.

    Durations are exponential, so the mean time follows from a recursion over the sets of finished activities
    (Kulkarni and Adlakha 1986).
    """
    count = size.dimension
    before = [np.flatnonzero(rng.random(activity) < 0.35).tolist() for activity in range(count)]
    work, wage = rng.uniform(1, 5, count), rng.uniform(0.1, 0.4, count)
    ready: dict[int, list[int]] = {}  # the activities under way, by the bits of those that have finished
    for done in reversed(range(2**count - 1)):
        allowed = [all(done >> earlier & 1 for earlier in before[activity]) for activity in range(count)]
        if all(allowed[activity] for activity in range(count) if done >> activity & 1):
            ready[done] = [activity for activity in range(count) if allowed[activity] and not done >> activity & 1]

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        ends = rng.standard_exponential((len(x), count)) * work / psi**0.8
        for activity, earlier in enumerate(before):
            ends[:, activity] += ends[:, earlier].max(axis=1, initial=0)
        return wage @ psi + ends.max(axis=1)

    def exact(psi: Array) -> float:
        rates, left = (psi**0.8 / work).tolist(), {2**count - 1: 0.0}
        for done, running in ready.items():
            left[done] = (1 + sum(rates[a] * left[done | 1 << a] for a in running)) / sum(rates[a] for a in running)
        return float(wage @ psi + left[0])

    parameters = [Parameter(f"crew{i}", rng.uniform(1, 11), 0.5, 12) for i in range(count)]
    return _task(name, size, parameters, simulate, exact)


def reliability(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Choose the lives of components that wear out. The system fails when all those of any cut set have."""
    count = size.dimension
    order = rng.permutation(count)
    cuts = [order[:1], *(order[[i, i + 1]] for i in range(1, count - 1)), order[[1, -1]]]
    shapes, price, penalty = rng.uniform(1.2, 2.5, count), rng.uniform(0.5, 1.5, count), rng.uniform(60, 120)

    def down(broken: NDArray[np.bool]) -> NDArray[np.bool]:
        return np.any([broken[:, cut].all(axis=1) for cut in cuts], axis=0)

    states = np.array(list(itertools.product([False, True], repeat=count)))
    failing = states[down(states)]

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        return price @ psi + penalty * down(psi * rng.weibull(shapes, (len(x), count)) < 1)

    def exact(psi: Array) -> float:
        chances = -np.expm1(-(psi**-shapes))
        return float(price @ psi + penalty * np.where(failing, chances, 1 - chances).prod(axis=1).sum())

    parameters = [Parameter(f"life{i}", rng.uniform(1, 11), 0.7, 12) for i in range(count)]
    return _task(name, size, parameters, simulate, exact)


def control(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Choose the feedback gains that calm a chain of masses under random forces. Bad gains make it unstable.

    The equations are linear, so the state's covariance gives the mean cost.
    """
    masses, step = size.dimension // 2, 0.25
    springs = rng.uniform(0.5, 1.5) * (2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1))
    motion = np.zeros((2 * masses + 1, 2 * masses + 1))  # positions, speeds, and a force held over each step
    motion[:masses, masses:-1], motion[masses:-1, :masses], motion[masses, -1] = np.eye(masses), -springs, 1
    free, pushed = np.split(linalg.expm(step * motion)[:-1], [-1], axis=1)
    kicks, effort = np.r_[np.zeros(masses), rng.uniform(0.1, 0.3, masses)], rng.uniform(0.3, 1.5)

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        closed, state, total = free - pushed * psi, rng.standard_normal((len(x), 2 * masses)), np.zeros(len(x))
        for kick in kicks * rng.standard_normal((STEPS, len(x), 2 * masses)):
            state = state @ closed.T + kick
            total += np.sum(state**2, axis=1) + effort * (state @ psi) ** 2
        return total / STEPS

    def exact(psi: Array) -> float:
        closed, covariance, total = free - pushed * psi, np.eye(2 * masses), 0.0
        for _ in range(STEPS):
            covariance = closed @ covariance @ closed.T + np.diag(kicks**2)
            total += np.trace(covariance) + effort * psi @ covariance @ psi
        return float(total / STEPS)

    parameters = [Parameter(f"gain{i}", 0.0, -1.0, 3.0) for i in range(2 * masses)]
    return _task(name, size, parameters, simulate, exact)


def peak_backlog(name: str, size: Size, rng: np.random.Generator) -> Task:
    """Choose shared capacities, where they and the highest point of each of several random walks cost.

    The mean of a walk's maximum is Σ E[max(S_k, 0)] / k (Spitzer 1956).
    """
    count, steps = size.dimension, np.arange(1, STEPS + 1)
    shares = 0.7 * np.eye(count) + 0.3 * rng.dirichlet(np.ones(count), count)
    loads, spread, price = rng.uniform(1, 2, count), rng.uniform(0.3, 0.8, count), rng.uniform(1, 4, count)

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        walks = np.cumsum(loads - shares @ psi + spread * rng.standard_normal((len(x), STEPS, count)), axis=1)
        return price @ psi + walks.max(axis=1, initial=0).sum(axis=1)

    def exact(psi: Array) -> float:
        means, deviations = np.outer(loads - shares @ psi, steps), np.outer(spread, np.sqrt(steps))
        z = means / deviations
        above = means * special.ndtr(z) + deviations * np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
        return float(price @ psi + np.sum(above / steps))

    parameters = [Parameter(f"capacity{i}", rng.uniform(1, 4), 0.0, 5.0) for i in range(count)]
    return _task(name, size, parameters, simulate, exact)
