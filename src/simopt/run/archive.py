"""A run's storage: the ledger as the loop writes it, and as a later process reads it back."""

import contextlib
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from simopt.problem import Problem
from simopt.run import identity, rounding
from simopt.run.history import Kind, Plan
from simopt.run.tables import Earlier, export_history
from simopt.simulation.call import Call, new_layouts
from simopt.simulation.ledger import Ledger, StoredCall
from simopt.simulation.loop import Store
from simopt.simulation.outputs import Layout
from simopt.simulation.records import Job, Outcome

MAX_EXPORT = 2_000_000
"""Cells of history.csv beyond which it waits for ``simopt export``."""

Summary = tuple[dict[str, Any], dict[str, Any]]
"""What is stored with a complete call, and the facts that change with it."""


class Archive(Store):
    """Holds the run folder, or a temporary ledger, and the run's clock."""

    def __init__(self, problem: Problem, folder: Path | None) -> None:
        self.problem, self._began, self._worked = problem, time.monotonic(), False
        self.ledger = Ledger(folder)
        self.fractions = False
        """Whether the ledger holds fractions for a parameter that the simulator only ever saw rounded."""

    @property
    def elapsed(self) -> float:
        """Seconds that the run has taken, over all the processes that have worked on it."""
        return time.monotonic() - self._began

    def claim(self, facts: dict[str, Any], earlier: Earlier | None) -> bool:
        """Make sure that the ledger is this run's, whose identity is ``facts``. Returns whether the run is new."""
        ledger = self.ledger
        mended = ledger.get("identity") != facts or not (ledger.errors() or ledger.get("finishing"))
        if ledger.get("gave_up") or (mended and not ledger.get("worked")):  # there is nothing to lose
            ledger.forget()
        warm_start = earlier and identity.digest([a for r, y in earlier.rows for a in (r.design, r.x, y)])
        if (stored := ledger.get("identity")) is None:
            ledger.put(identity=facts, warm_start=warm_start, description=identity.describe(self.problem))
            return True
        identity.check_same(stored, facts, ledger.folder)
        self.fractions = rounding.holds_fractions(ledger.get("description"), self.problem.space)
        if earlier and not self.fractions:
            identity.check_same({"warm start": ledger.get("warm_start")}, {"warm start": warm_start}, ledger.folder)
        self._began -= ledger.get("seconds", 0.0)
        return False

    def calls(self, layouts: list[Layout]) -> Iterator[tuple[Call, dict[str, Any] | None]]:
        """The complete calls with their summaries, in the order in which they ended, and then the open ones."""
        early: dict[int | None, tuple[Call, dict[str, Any]]] = {}
        turn, unfinished = 0, []
        for stored in self.ledger.calls():
            call = self._restore(stored, layouts)
            if stored.summary is None:
                unfinished.append((call, None))
                continue
            identity.check_scores(
                stored.summary["evaluations"], call.evaluations(), self.ledger.folder, not self.fractions
            )
            early[stored.turn] = call, stored.summary
            while turn in early:
                yield early.pop(turn)
                turn += 1
        yield from unfinished

    def recall(self, number: int, layouts: list[Layout]) -> Call:
        return self._restore(self.ledger.call(number), layouts)

    def _restore(self, stored: StoredCall, layouts: list[Layout]) -> Call:
        stored = rounding.rounded_call(stored, self.problem.space) if self.fractions else stored
        plan = Plan.from_json(stored.plan)
        if plan.kind is Kind.EARLIER:  # which says nothing of how this simulator returns its output
            layouts = new_layouts(self.problem)
        call = Call(self.problem, layouts, stored.requests, stored.number, plan)
        for place, outcome in stored.outcomes.items():
            call.keep(place, outcome)
        return call

    def call_began(self, call: Call) -> None:
        designs = np.array([request.design for request in call.requests])
        psi = list(self.problem.space.to_psi(designs, clip=call.plan.kind is not Kind.EARLIER))
        self.ledger.begin_call(StoredCall(call.number, call.plan.to_json(), None, call.requests, psi, call.outcomes))

    def job_ended(self, call: Call, job: Job, outcome: Outcome) -> None:
        news = {} if self._worked or not np.isfinite(outcome.y).any() else {"worked": True}
        self.ledger.add_outcome(call.number, call.place(job), outcome, seconds=self.elapsed, **news)
        self._worked |= bool(news)

    def call_ended(self, call: Call, summary: Summary) -> None:
        self.ledger.end_call(call.number, summary[0], seconds=self.elapsed, **summary[1])

    def close(self, samples: int | None, outputs: int) -> None:
        """Give up the folder. A run that ended after ``samples`` first exports its history, unless that is large."""
        with contextlib.closing(self.ledger):
            width = len(self.problem.space.names) + len(self.problem.inputs.names) + outputs + 4
            if self.ledger.folder and samples is not None and samples * width <= MAX_EXPORT:
                export_history(self.ledger, self.ledger.folder / "history.csv")
