"""The calls of a run, and what follows from them. Their samples stay in the ledger."""

import enum
import re
from collections import Counter, deque
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from simopt.problem import Allowance, Array, Problem
from simopt.run.evidence.comparison import Referee, pool
from simopt.run.evidence.digest import Digest
from simopt.run.evidence.feasibility import Feasibility
from simopt.run.evidence.flatness import Flatness
from simopt.run.evidence.noise import Noise
from simopt.run.result import Stop
from simopt.simulation.call import Call
from simopt.simulation.meter import Meter
from simopt.simulation.records import Evaluation

LATEST = 64
"""The search's evaluations among which progress is looked for."""
MAX_CAUSES = 200


class Kind(enum.StrEnum):
    """Why a call was made."""

    EARLIER = "earlier"
    """Evaluations from elsewhere, which cost this run nothing."""
    PROBE = "probe"
    """One sample at the start, which shows at once whether the simulator runs and what it returns."""
    SEARCH = "search"
    REPEAT = "repeat"
    """A simulated design again, to test the guess that the simulator is deterministic."""
    TRIAL = "trial"
    """A test of whether the recommendation reaches the target."""
    POLL = "poll"
    """Designs around the recommendation of a search that says it has converged."""
    SELECTION = "selection"
    """A round of the comparison that chooses the answer."""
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


@dataclass(slots=True)
class Step:
    """A complete call. ``seconds`` is its wall time, the method's included."""

    number: int
    plan: Plan
    digests: Sequence[Digest]
    seconds: float
    recommended: Array | None = None
    """The design that the run recommended afterwards."""
    stuck: bool = False
    """Of a poll: whether it showed that the search had not converged."""

    @property
    def samples(self) -> int:
        return sum(digest.tried for digest in self.digests)


class History:
    """Steps in the order in which they ended, with running totals, so that no decision goes through them all.

    Attributes:
        visits: Designs that the search has had simulated, each as often as it asked for it.
        worked: Whether any sample of this run has succeeded.
        single: Whether the simulator gives one number per run.
        failing: The calls and designs in a row that have failed entirely.
        samples_at: The samples spent when a call of each kind last ended.
        last: The latest step of each kind.
        longest: The seconds of the slowest job.
        busy: The seconds of all the jobs together.
        largest: The most samples that the search has asked for at one design.
        values: The objective's distinct values, until there are two.
        best: The best simulated design by its samples alone, noise and all.
        trial: The latest trial's samples.
        ending: The rounds of selection, and then the check, of the latest attempt to end the run.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.meter = problem, Meter(problem)
        self.noise, self.feasibility = Noise(), Feasibility(len(problem.constraints))
        self.flatness = Flatness()
        self.referee = Referee(problem.objective, self.noise, self.feasibility)
        self.steps: list[Step] = []
        self.counts: Counter[Kind] = Counter()
        self.calls = self.visits = 0
        self.first_error: str | None = None
        self.worked = self.single = False
        self.failing = (0, 0)
        self.samples_at: dict[Kind, int] = {}
        self.last: dict[Kind, Step] = {}
        self.longest, self.busy, self.largest = 0.0, 0.0, 1
        self.values: set[float] = set()
        self.start: Array | None = None
        self.best: Digest | None = None
        self.latest: deque[Digest] = deque(maxlen=LATEST)
        self.trial: Evaluation | None = None
        self.ending: list[tuple[Plan, list[Evaluation]]] = []
        self._causes: Counter[str] = Counter()
        self._examples: dict[str, str] = {}

    def add(self, call: Call, seconds: float) -> Step:
        plan, evaluations = call.plan, call.evaluations()
        step = Step(call.number, plan, [Digest.of(evaluation) for evaluation in evaluations], seconds)
        self.steps.append(step)
        self.counts[plan.kind] += 1
        self.last[plan.kind] = step
        if plan.kind is Kind.EARLIER:
            return step
        self.meter.add(evaluations)
        self.calls, self.single = self.calls + 1, bool(call.layouts[0].single)
        self.samples_at[plan.kind] = self.meter.samples
        self._add_outcomes(call, step)
        for digest in step.digests:
            if not (digest.failed or digest.fidelity):
                self._add_working(digest, plan.kind)
        if plan.kind is Kind.PROBE:
            self.start = step.digests[0].design
        elif plan.kind is Kind.SEARCH:
            self.visits += sum(not digest.fidelity for digest in step.digests)
            self.flatness.add(evaluations)
        elif plan.stop is not None:
            self.ending = [*([] if self.checked else self.ending), (plan, evaluations)]
        elif plan.kind is Kind.TRIAL:
            self.trial = pool(evaluations, self.problem.objective)
        return step

    def _add_outcomes(self, call: Call, step: Step) -> None:
        for place in sorted(call.outcomes):
            outcome = call.outcomes[place]
            self.longest, self.busy = max(self.longest, outcome.seconds), self.busy + outcome.seconds
            if outcome.error:
                self.first_error = self.first_error or outcome.error
                cause = re.sub(r"\d+", "#", outcome.error.partition("\n")[0])
                if cause in self._examples or len(self._examples) < MAX_CAUSES:
                    self._examples.setdefault(cause, outcome.error)
                    self._causes[cause] += 1
        working = any(not digest.failed for digest in step.digests)
        self.worked |= working
        calls, designs = self.failing
        failed = sum(digest.failures > 0 for digest in step.digests)
        self.failing = (0, 0) if working or step.plan.kind is Kind.CHECK else (calls + 1, designs + failed)

    def _add_working(self, digest: Digest, kind: Kind) -> None:
        self.noise.add(digest, self.meter.key(digest.design))
        self.feasibility.add(digest.constraints)
        if len(self.values) < 2:
            self.values.add(digest.value)
        if kind is Kind.SEARCH:
            self.largest = max(self.largest, digest.tried)
        if kind in (Kind.PROBE, Kind.SEARCH, Kind.POLL):
            self.latest.append(digest)
            if self.best is None or self.rank(digest) < self.rank(self.best):
                self.best = digest

    def rank(self, digest: Digest) -> tuple[float, bool, float]:
        """Feasible before infeasible, working before mostly failing, and then the lower value."""
        return self.feasibility.violation(digest.constraints), digest.failure_rate > 0.5, digest.value

    def digests(self, *kinds: Kind) -> list[Digest]:
        """Those of the real simulator that have a value."""
        found = (digest for step in self.steps if step.plan.kind in kinds for digest in step.digests)
        return [digest for digest in found if not (digest.failed or digest.fidelity)]

    @property
    def declared_deterministic(self) -> bool:
        """Whether the user says that a design's value needs one sample, and nothing has shown otherwise."""
        return bool(self.problem.deterministic) and not self.problem.inputs.names and not self.noise.seen

    @property
    def noiseless(self) -> bool:
        """Whether a design always gives the same, by the user's word or by all the repeats so far."""
        return self.declared_deterministic or (self.problem.deterministic is not False and self.noise.absent)

    @property
    def checked(self) -> bool:
        """Whether the latest attempt to end the run has had its check."""
        return bool(self.ending) and self.ending[-1][0].kind is Kind.CHECK

    @property
    def commonest_error(self) -> str | None:
        return self._examples[self._causes.most_common(1)[0][0]] if self._causes else None
