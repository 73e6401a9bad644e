"""The complete calls of a run, and what follows from them."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simopt.problem import Allowance, Problem
from simopt.run.result import Stop
from simopt.simulation.meter import Meter
from simopt.simulation.records import Evaluation, Request


class Kind(enum.StrEnum):
    """Why a call was made."""

    EARLIER = "earlier"
    """Evaluations from elsewhere, which cost this run nothing."""
    PROBE = "probe"
    """One sample at the start, which shows at once whether the simulator runs and what it returns."""
    SEARCH = "search"
    TRIAL = "trial"
    """A test of the recommendation: does it reach the target, or does it run and meet the constraints?"""
    CHECK = "check"
    """The fresh samples that give the result its value."""


@dataclass(frozen=True)
class Plan:
    """A call's kind, the allowance that the search was asked with, and the reason if the run is ending."""

    kind: Kind
    left: Allowance | None = None
    stop: Stop | None = None

    def to_json(self) -> dict[str, Any]:
        return {"kind": self.kind, "left": self.left and vars(self.left), "stop": self.stop}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Plan":
        left, stop = fields["left"], fields["stop"]
        return cls(Kind(fields["kind"]), left and Allowance(**left), stop and Stop(stop))


@dataclass(frozen=True)
class Step:
    """A complete call. ``seconds`` is its wall time, the method's included; ``longest`` is its slowest job's."""

    plan: Plan
    requests: Sequence[Request]
    evaluations: Sequence[Evaluation]
    seconds: float
    longest: float
    error: str | None

    @property
    def samples(self) -> int:
        return sum(len(e.losses) + e.failures for e in self.evaluations)


class History:
    """Steps in order, with running totals, so that no decision has to go through them all again."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.meter = problem, Meter(problem)
        self.steps: list[Step] = []
        self.calls = 0
        self.visits = 0
        """Designs that the real simulator has run, each as often as it was asked for."""
        self.first_error: str | None = None
        self.worked = False
        """Whether any sample of this run has succeeded."""
        self.failing = (0, 0)
        """The calls and designs in a row that have failed entirely."""
        self.samples_at: dict[Kind, int] = {}
        """The samples spent when a call of each kind last ended."""
        self.repeats = 0
        """Samples beyond the first at a design, for as long as none of them has differed from it."""
        self.noisy = False
        self.longest = 0.0
        self.largest = 1
        """The most samples that the search has asked for at one design."""
        self.values: set[float] = set()
        """The objective's distinct values, until there are two."""

    def add(self, step: Step) -> None:
        self.steps.append(step)
        if step.plan.kind is Kind.EARLIER:
            return
        self.meter.add(step.evaluations)
        self.calls += 1
        self.visits += sum(not e.fidelity for e in step.evaluations) * (step.plan.kind is Kind.SEARCH)
        self.samples_at[step.plan.kind] = self.meter.samples
        self.first_error, self.longest = self.first_error or step.error, max(self.longest, step.longest)
        working = [e for e in step.evaluations if not e.failed]
        self.worked |= bool(working)
        calls, designs = self.failing
        failed = sum(e.failures > 0 for e in step.evaluations)
        self.failing = (0, 0) if working or step.plan.kind is Kind.CHECK else (calls + 1, designs + failed)
        for evaluation in working:
            self.noisy |= bool(np.ptp(evaluation.losses) or np.ptp(evaluation.constraints, axis=0).any())
            self.repeats += len(evaluation.losses) - 1
            if len(self.values) < 2:
                self.values.add(evaluation.value)
            if step.plan.kind is Kind.SEARCH and not evaluation.fidelity:
                self.largest = max(self.largest, len(evaluation.losses) + evaluation.failures)

    def evaluations(self, *kinds: Kind) -> list[Evaluation]:
        return [e for step in self.steps if step.plan.kind in kinds for e in step.evaluations]

    def pooled(self) -> Evaluation:
        """The last call, a trial or a check, as one evaluation: its requests are all at one design."""
        parts = self.steps[-1].evaluations
        rows: dict[str, Any] = {
            n: np.concatenate([getattr(e, n) for e in parts]) for n in ("x", "y", "losses", "constraints")
        }
        value = self.problem.objective.value(rows["losses"])
        return replace(parts[0], **rows, value=value, failures=sum(e.failures for e in parts))
