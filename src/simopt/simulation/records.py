"""What goes to the simulator and what comes back.

A method deals in a ``Request`` and its ``Evaluation``, one design each. In between, a request is split into
``Job``s, single runs of the simulator, each of which ends in an ``Outcome``.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from simopt.problem import Array, Objective, Problem


@dataclass(frozen=True)
class Estimate:
    """What a simulator returns when it has averaged for itself, alone or as a value in a dict.

    Attributes:
        mean: A number, or an array wherever the simulator could return one.
        error: The standard error of ``mean``, in the same units: not a variance, and not a relative error.
    """

    mean: Any
    error: Any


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

    If the simulator returned an ``Estimate``, ``errors``, ``loss_errors`` and ``constraint_errors`` are the standard
    errors of ``y``, ``losses`` and ``constraints``, in the same shapes. Otherwise they are None.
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
    errors: Array | None = None
    loss_errors: Array | None = None
    constraint_errors: Array | None = None

    @classmethod
    def of(cls, problem: Problem, request: Request, y: Array, errors: Array | None = None) -> "Evaluation":
        """Score outputs for the first ``len(y)`` inputs. A row with NaN or infinity anywhere has failed."""
        tried, x = len(y), request.x[: len(y)]
        if not y.size or not np.isfinite(y).all():
            finite = np.isfinite(y).all(axis=1) & (y.size > 0)
            x, y, errors = x[finite], y[finite], None if errors is None else errors[finite]
        losses: Array = np.empty(0)
        constraints = np.empty((len(y), len(problem.constraints)))
        scores = []
        if len(y):
            losses = problem.objective.losses(y)
            if problem.constraints:
                psi = problem.space.to_psi(request.design, clip=problem.space.contains(request.design))
                scores = [partial(constraint.values, psi) for constraint in problem.constraints]
            for column, score in enumerate(scores):
                constraints[:, column] = score(y)
        finite = np.isfinite(losses) & np.isfinite(constraints).all(axis=1)
        if not finite.all():
            x, y, losses, constraints = x[finite], y[finite], losses[finite], constraints[finite]
            errors = None if errors is None else errors[finite]
        value, spreads = problem.objective.value(losses), []
        if errors is not None and len(y) and not np.isnan(errors).all(axis=0).any():
            errors = np.where(np.isnan(errors), np.nanmax(errors, axis=0), errors)  # unknown: as large as any
            spread = np.array([propagate(score, y, errors) for score in scores]).reshape(-1, len(y)).T
            spreads = [errors, _loss_errors(problem.objective, y, errors), spread]
        failures = tried - len(y)
        return cls(request.design, x, y, losses, constraints, value, failures, request.seed, request.fidelity, *spreads)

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
        params: The same by name, with text for a category and an ``int`` for an integer.
        x: The inputs, (samples, k).
        seed: Seeds the run; below 2**31.
        fidelity: 0 for the real simulator, k for the k-th cheaper model.
    """

    id: str
    psi: Array
    params: dict[str, Any]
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
    named: bool | None = None
    """Whether a program printed the output's name, or else a lone number; None if the run shows neither."""
    errors: list[list[float]] | None = None
    """The standard errors of ``y``, if the simulator gave any, as lists for the ledger. NaN is unknown."""


def join_errors(outcomes: Sequence[Outcome], width: int) -> Array | None:
    """The standard errors (samples, width) of the outcomes' rows; None if none has any."""
    if all(outcome.errors is None for outcome in outcomes):
        return None
    return np.concatenate([o.errors or np.full((len(o.y), width), np.nan) for o in outcomes])


def propagate(function: Callable[[Array], Array], y: Array, errors: Array) -> Array:
    """The standard error (n,) of ``function(y)``, for independent ``errors`` (n, m) of its columns.

    Each column is moved by its error both ways (Kragten 1994). The root mean square of the two changes is exact
    for a linear function, and unlike a derivative it does not vanish at a minimum.
    """
    centre, variance = function(y), np.zeros(len(y))
    for column in np.flatnonzero((errors > 0).any(axis=0)):
        step = np.where(np.arange(y.shape[1]) == column, np.nan_to_num(errors), 0)
        with np.errstate(all="ignore"):
            squares = np.array([(function(y + sign * step) - centre) ** 2 for sign in (-1, 1)])
        defined = np.isfinite(squares)
        variance += np.where(defined, squares, 0).sum(axis=0) / np.maximum(defined.sum(axis=0), 1)
    return np.where(np.isnan(errors).any(axis=1), np.nan, np.sqrt(variance))


def _loss_errors(objective: Objective, y: Array, errors: Array) -> Array:
    if objective.sigma is not None:  # the variance of a non-central chi-square
        spread = errors[:, : len(objective.sigma)] / objective.sigma
        return np.sqrt((4 * (objective.residuals(y) * spread) ** 2 + 2 * spread**4).sum(axis=1))
    return errors[:, 0] if objective.loss is None else propagate(objective.losses, y, errors)
