"""A generated suite of problems with exact values: one part to tune and train on, one to report on."""

import numpy as np

from simopt.problem import Budget, Family, Problem
from simopt.testbed.suite.functions import SHAPES, synthetic
from simopt.testbed.suite.operations import inventory, queues

KINDS = (*SHAPES, "queues", "inventory")
PARTS = ("tune", "report")
SIZE = 4 * len(KINDS)
# Each kind has one problem from each of these groups of dimensions.
DIMENSIONS = ((2, 3), (4, 5, 6), (8, 10, 12), (20, 40, 100))


def suite_problem(part: str, index: int, shift: int | None = None) -> Problem:
    """Problem ``index`` of a part; its kind is ``KINDS[index % len(KINDS)]``.

    Each ``shift`` gives a relative of the problem whose optimum has moved.
    """
    rng = np.random.default_rng([PARTS.index(part), index, 2026])
    kind, dimension = (
        KINDS[index % len(KINDS)],
        int(rng.choice(DIMENSIONS[index // len(KINDS) % len(DIMENSIONS)])),
    )
    if kind == "low_rank":
        dimension = min(100, 4 * dimension)
    designs = int(np.clip(dimension * rng.choice([10, 30, 60]), 40, 600))
    per_design = int(rng.choice([1, 10, 100, 1_666]))
    moved = None if shift is None else np.random.default_rng([PARTS.index(part), index, shift, 7])
    name = f"{kind}_{part}_{index}"
    if kind in SHAPES:
        return synthetic(name, kind, dimension, Budget(designs * per_design, designs), rng, moved)
    build = queues if kind == "queues" else inventory
    return build(name, dimension, Budget(designs * min(per_design, 100), designs), rng, moved)


def suite() -> Family:
    """Endless problems of the tuning part with up to 12 parameters that matter, for training policies."""

    def draw(rng: np.random.Generator) -> Problem:
        small = (len(DIMENSIONS) - 1) * len(KINDS)
        return suite_problem("tune", SIZE * int(rng.integers(1, 2**31)) + int(rng.integers(small)))

    return Family("suite", draw)
