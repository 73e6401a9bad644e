"""What goes to the simulator and what comes back.

A method deals in a ``Request`` and its ``Evaluation``, one design each. In between, a request is split into
``Job``s, single runs of the simulator, each of which ends in an ``Outcome``.
"""

from dataclasses import dataclass, field

import numpy as np

from simopt.problem import Array, Problem


@dataclass(frozen=True, eq=False)
class Request:
    """Samples wanted at one design. Requests with the same ``x`` and ``seed`` share their random numbers."""

    design: Array
    x: Array
    seed: int
    fidelity: int = 0


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The samples of one request that succeeded, and the count of those that failed.

    ``losses`` (n,) and their statistic ``value`` are signed, so lower is better; ``value`` is NaN if every
    sample failed. ``constraints`` is (n, number of constraints).
    """

    design: Array
    x: Array
    y: Array
    losses: Array
    constraints: Array
    value: float
    failures: int = 0
    seed: int = 0
    fidelity: int = 0

    @classmethod
    def of(cls, problem: Problem, request: Request, y: Array) -> "Evaluation":
        """Score outputs for the first ``len(y)`` inputs. A row with NaN or infinity anywhere has failed."""
        tried, x = len(y), request.x[: len(y)]
        if not y.size or not np.isfinite(y).all():
            finite = np.isfinite(y).all(axis=1) & (y.size > 0)
            x, y = x[finite], y[finite]
        losses: Array = np.empty(0)
        constraints = np.empty((len(y), len(problem.constraints)))
        if len(y):
            losses = problem.objective.losses(y)
            for column, constraint in enumerate(problem.constraints):
                psi = problem.space.to_psi(request.design, clip=problem.space.contains(request.design))
                constraints[:, column] = constraint.values(psi, y)
        finite = np.isfinite(losses) & np.isfinite(constraints).all(axis=1)
        if not finite.all():
            x, y, losses, constraints = x[finite], y[finite], losses[finite], constraints[finite]
        value = problem.objective.value(losses)
        return cls(request.design, x, y, losses, constraints, value, tried - len(y), request.seed, request.fidelity)

    @property
    def failed(self) -> bool:
        """Whether no sample succeeded."""
        return not len(self.losses)

    @property
    def failure_rate(self) -> float:
        return self.failures / (self.failures + len(self.losses)) if len(self.losses) else 1.0

    @property
    def violation(self) -> float:
        """The sum of the constraints' means above zero; infinite if no sample succeeded."""
        return float("inf") if self.failed else float(np.maximum(self.constraints.mean(axis=0), 0).sum())


@dataclass(frozen=True, eq=False)
class Job:
    """One run of the simulator: ``simulate(job.psi, job.x, job.rng)``.

    Attributes:
        id: Names the job within its run, also after a resume.
        psi: Every parameter in the user's units, (d,).
        params: The same by name.
        x: The inputs, (samples, k).
        seed: Seeds the run; below 2**31.
        fidelity: 0 for the real simulator, k for the k-th cheaper model.
    """

    id: str
    psi: Array
    params: dict[str, float]
    x: Array = field(repr=False)
    seed: int
    fidelity: int = 0

    @property
    def samples(self) -> int:
        return len(self.x)

    @property
    def rng(self) -> np.random.Generator:
        """A new generator, seeded with ``seed``."""
        return np.random.default_rng(self.seed)


@dataclass(frozen=True, eq=False)
class Outcome:
    """How a job ended. ``y`` is (samples, m), with no columns if the run failed as a whole."""

    y: Array
    names: tuple[str, ...] = ()
    single: bool = False
    """Whether the simulator gave one number per run instead of a row per sample."""
    error: str | None = None
    seconds: float = 0.0
