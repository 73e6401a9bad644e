"""Testing a search's claim to have converged, by a poll of the designs around its answer.

This is the stopping test of direct search (Kolda, Lewis and Torczon, 2003): at a minimum, no step along a coordinate
is downhill. A search that is merely stuck fails it.
"""

from collections.abc import Sequence

import numpy as np

from simopt.problem import Array
from simopt.run.history import History, Kind
from simopt.simulation.records import Evaluation

EXACT_STEPS = (1e-1, 1e-3, 1e-5)
"""In search units. Only a short step finds the way down a narrow valley."""
NOISY_STEPS = (1e-1,)
MOST_COORDINATES = 8
LEAST_SLOPE = 1e-4
"""A slope, per search unit, below this share of the gain over the start is not worth following."""
CONFIDENCE = 0.99


def poll_designs(history: History, centre: Array, rng: np.random.Generator) -> list[Array]:
    """The centre, and its valid neighbours. Without noise, those that have been simulated are left out."""
    space, meter = history.problem.space, history.meter
    designs = {meter.key(centre): centre}
    coordinates = rng.permutation(space.dimension)[:MOST_COORDINATES]
    for step in EXACT_STEPS if history.noiseless else NOISY_STEPS:
        for coordinate in coordinates:
            for side in (-1, 1):
                direction = side * (np.arange(space.dimension) == coordinate)
                moved = space.shift(centre, direction) if space.discrete[coordinate] else centre + step * direction
                design = space.snap(moved)
                designs.setdefault(meter.key(design), design)
    return [design for design in designs.values() if not (history.noiseless and meter.knows(design))]


def is_stuck(history: History, poll: Sequence[Evaluation]) -> bool:
    """Whether the poll found a better design or, under noise, could not show that most are worse."""
    if not history.noiseless:
        centre, *around = poll
        beats = history.referee.beats
        worse = sum(beats(centre, neighbour, CONFIDENCE) for neighbour in around)
        return any(beats(neighbour, centre, CONFIDENCE) for neighbour in around) or 2 * worse < len(around)
    polled = history.last[Kind.POLL].digests
    before = [d for d in history.digests(Kind.PROBE, Kind.SEARCH, Kind.POLL) if all(d is not p for p in polled)]
    if history.best is None or not before or all(history.best is not digest for digest in polled):
        return False
    best, known = history.best, min(before, key=history.rank)
    if history.rank(best)[:2] < history.rank(known)[:2]:
        return history.rank(best)[0] == 0
    distance = max(float(np.linalg.norm(best.design - known.design)), EXACT_STEPS[-1])
    return known.value - best.value > LEAST_SLOPE * distance * abs(before[0].value - best.value)
