"""Parts that the papers' test functions share."""

from collections.abc import Callable, Iterable

import numpy as np

from simopt.problem import Array, Family, Inputs, Parameter, Problem, Space


def open_space(start: Iterable[float]) -> Space:
    """Unbounded parameters that are searched in their own units, as the papers' ε and rate assume."""
    return Space([Parameter(f"psi{index}", float(value), step=1.0) for index, value in enumerate(start)])


def uniform_inputs(bounds: Array) -> Inputs:
    """Independent uniform columns between ``bounds`` (k, 2)."""
    low, width = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
    names = tuple(f"x{index}" for index in range(len(bounds)))
    return Inputs(names, lambda count, rng: low + width * rng.random((count, len(low))))


def orthonormal_rows(rows: int, columns: int, rng: np.random.Generator) -> Array:
    """The transposed Q factor of a Gaussian matrix, with the signs that make it unique."""
    q, r = np.linalg.qr(rng.standard_normal((columns, rows)))
    return np.asarray((q * np.sign(np.diag(r))).T, dtype=np.float64)


def solvable_family(name: str, draw: Callable[[np.random.Generator], Problem], margin: float) -> Family:
    """The members of ``draw`` whose optimum is at least ``margin`` below the target.

    The papers' families also hold members that no design can solve. Those say nothing about a method, and
    their penalty swamps the differences of a call or two that a policy has to learn from.
    """

    def solvable(rng: np.random.Generator) -> Problem:
        while True:
            problem = draw(rng)
            assert problem.optimum is not None and problem.paper_target is not None
            if problem.optimum <= problem.paper_target - margin:
                return problem

    return Family(name, solvable)
