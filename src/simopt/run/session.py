"""A run in progress: it hands out jobs, stores their outcomes, and resumes from its ledger."""

import contextlib
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Budget, Problem
from simopt.problem.arrays import as_count
from simopt.run import ending, identity
from simopt.run.allowance import Purse
from simopt.run.history import History, Kind, Plan, Step
from simopt.run.methods import Method
from simopt.run.planner import Planner
from simopt.run.result import Result, Stop, from_json, to_json
from simopt.run.tables import Earlier, export_history
from simopt.run.threads import one_thread
from simopt.run.watchers import Progress, Watcher
from simopt.simulation.call import Call, new_layouts
from simopt.simulation.ledger import Ledger, StoredCall
from simopt.simulation.loop import Loop, Order, Protocol, Store
from simopt.simulation.records import Job, Outcome

MAX_EXPORT = 2_000_000
"""Cells of history.csv beyond which it waits for ``simopt export``."""


class Session(Protocol, Store):
    """Drives one method on one problem. Whoever holds it runs the ``jobs`` and ``record``s what they give."""

    def __init__(
        self,
        problem: Problem,
        budget: Budget,
        method: Method,
        seed: int = 0,
        folder: Path | None = None,
        earlier: Earlier | None = None,
        watchers: Sequence[Watcher] = (),
    ) -> None:
        self.problem, self.budget, self.watchers = problem, budget, list(watchers)
        self._began = self._call_began = time.monotonic()
        seed = as_count(seed, "The seed", least=0)
        self.history, self.loop = History(problem), Loop(problem, self, self)
        self.planner = Planner(self.history, lambda: method.search(problem, np.random.default_rng([seed, 0])), seed)
        self.result: Result | None = None
        self._waiting: list[Earlier] = []
        self.ledger = Ledger(folder)
        try:
            self._resume(identity.identify(problem, method, seed), earlier)
        except BaseException:
            self.ledger.close()
            raise

    def _resume(self, facts: dict[str, Any], earlier: Earlier | None) -> None:
        ledger, problem = self.ledger, self.problem
        mended = ledger.get("identity") != facts or not ledger.errors()
        if ledger.get("gave_up") or (mended and not ledger.get("worked")):  # there is nothing to lose
            ledger.forget()
        warm_start = earlier and identity.digest([a for r, y in earlier.rows for a in (r.design, r.x, y)])
        if (stored := ledger.get("identity")) is None:
            ledger.put(identity=facts, warm_start=warm_start, description=_describe(problem))
            self._waiting += [earlier] if earlier else []
        else:
            identity.check_same(stored, facts, ledger.folder)
            if earlier:
                identity.check_same({"warm start": ledger.get("warm_start")}, {"warm start": warm_start}, ledger.folder)
        self._began -= ledger.get("seconds", 0.0)
        for call in ledger.calls():
            if call.summary is None:
                self.loop.take_up(self._restore(call))
            else:
                step, self.loop.calls = _step(self._restore(call), call.summary["seconds"]), call.number + 1
                identity.check_scores(call.summary["evaluations"], step.evaluations, ledger.folder)
                self.history.add(step)
        result = ledger.get("result")
        if result is not None and not self._can_continue(from_json(result)):
            self.result = from_json(result)
            return
        self._check_budget()
        ledger.put(budget=vars(self.budget), target=problem.target, result=None)

    def _restore(self, stored: StoredCall) -> Call:
        # Earlier evaluations say nothing of how this simulator returns its output.
        layouts = new_layouts(self.problem) if stored.plan["kind"] == Kind.EARLIER else self.loop.layouts
        call = Call(self.problem, layouts, stored.requests, stored.number, Plan.from_json(stored.plan))
        for place, outcome in stored.outcomes.items():
            call.keep(place, outcome)
        return call

    def _can_continue(self, result: Result) -> bool:
        """Whether a finished run has been given a reason, and the means, to go on."""
        before, now, meter = self.ledger.get("budget"), vars(self.budget), self.history.meter
        larger = any(before[name] is not None and (now[name] or np.inf) > before[name] for name in now)
        retarget = result.stop is Stop.TARGET and self.ledger.get("target") != self.problem.target
        room = (self.budget.samples or np.inf) >= meter.samples + 4 and (self.budget.designs or np.inf) > meter.designs
        reason = retarget if result.stop is Stop.TARGET else larger or result.stop is Stop.FAILED
        return room and reason and self._purse().seconds > 0

    def _check_budget(self) -> None:
        before = self.ledger.get("budget") or {}
        for name in ("samples", "designs"):
            if (limit := getattr(self.budget, name)) is not None and limit < (before.get(name) or 0):
                raise SimoptError(
                    f"The run in {self.ledger.folder} was planned for {before[name]:,} {name}, and cannot go on "
                    f"with {limit:,}. Give at least as many, or use a new run folder."
                )

    @property
    def elapsed(self) -> float:
        """Seconds that the run has taken, over all the processes that have worked on it."""
        return time.monotonic() - self._began

    def _purse(self) -> Purse:
        return Purse(self.budget, self.history, self.elapsed, bool(self.loop.layouts[0].single))

    @property
    def deadline(self) -> float:
        """The ``time.monotonic`` after which the open call's jobs are to be given up."""
        purse = self._purse()
        searching = any(call.plan.kind is Kind.SEARCH for call in self.loop.open.values())
        return time.monotonic() + (purse.search_seconds if searching else purse.seconds)

    def jobs(self) -> list[Job]:
        """The jobs that can run now; none once there is a ``result``."""
        self.loop.advance()
        return list(self.loop.waiting.values())

    def record(self, job: Job, output: Any, seconds: float = 0.0) -> None:
        """Check and store what a job returned, or its ``Failure``."""
        self.loop.record(job, output, seconds)

    def job_ended(self, call: Call, job: Job, outcome: Outcome) -> None:
        worked = {} if self.history.worked or not np.isfinite(outcome.y).any() else {"worked": True}
        self.ledger.add_outcome(call.number, call.place(job), outcome, seconds=self.elapsed, **worked)
        for watcher in self.watchers:
            watcher.job_ended(job.samples * self.problem.cost_at(job.fidelity))

    def learn(self, earlier: Earlier) -> None:
        """Give the search evaluations from elsewhere, before its next call."""
        self._waiting.append(earlier)

    def order(self, loop: Loop) -> Order | None:
        if loop.open or self.result is not None:
            return None
        self._call_began = time.monotonic()
        ending_now = self.history.steps and self.history.steps[-1].plan.kind is Kind.TRIAL
        if self._waiting and not ending_now:
            self._add_earlier(self._waiting.pop(0))
            loop.settle()
            return self.order(loop)
        with one_thread():
            self.planner.catch_up()
            try:
                plan, requests = self.planner.next(self._purse())
            except ending.NothingWorked:
                self.ledger.put(gave_up=True)
                raise
        return Order(requests, plan)

    def _add_earlier(self, earlier: Earlier) -> None:
        requests = [request for request, _ in earlier.rows]
        call = Call(self.problem, new_layouts(self.problem), requests, self.loop.calls, Plan(Kind.EARLIER))
        for position, (_, y) in enumerate(earlier.rows):
            call.keep((position, 0), Outcome(y, earlier.names))
        self.call_began(call)
        self.loop.take_up(call)

    def call_began(self, call: Call) -> None:
        psi = [self.problem.space.to_psi(r.design, clip=call.plan.kind is not Kind.EARLIER) for r in call.requests]
        self.ledger.begin_call(StoredCall(call.number, call.plan.to_json(), None, call.requests, psi, call.outcomes))

    @one_thread()
    def call_ended(self, call: Call) -> None:
        if len(self.history.steps) > call.number:  # seen already, as the protocol
            return
        history, sign = self.history, self.problem.objective.sign
        step = _step(call, time.monotonic() - self._call_began)
        history.add(step)
        self.planner.catch_up()
        if step.plan.kind is Kind.CHECK:
            self.result = ending.conclude(history, self._purse().tightest)
        estimate = self.planner.estimate() if step.plan.kind is Kind.SEARCH else None
        psi = self.result.psi if self.result else self.problem.space.to_psi(self.planner.search.recommend())
        value = None if estimate is None else sign * estimate.value
        summary = {
            "seconds": step.seconds,
            "samples": history.meter.samples,
            "designs": history.meter.designs,
            "recommended": psi.tolist(),
            "estimate": value,
            "evaluations": [identity.summarise(evaluation) for evaluation in step.evaluations],
        }
        result = self.result and to_json(self.result)
        self.ledger.end_call(len(history.steps) - 1, summary, seconds=self.elapsed, result=result)
        diagnostics = self.planner.search.diagnostics if step.plan.kind is Kind.SEARCH else dict
        for watcher in self.watchers:
            watcher.call_ended(Progress(history.meter, self.problem.space.named(psi), value, diagnostics))

    def close(self) -> None:
        """Export the history, unless it is large, and give up the folder."""
        with contextlib.closing(self.ledger):
            for watcher in self.watchers:
                watcher.close()
            width = len(self.problem.space.names) + len(self.problem.inputs.names) + 5
            if self.ledger.folder and self.result and self.result.samples * width <= MAX_EXPORT:
                export_history(self.ledger, self.ledger.folder / "history.csv")


def _step(call: Call, seconds: float) -> Step:
    longest = max((outcome.seconds for outcome in call.outcomes.values()), default=0.0)
    return Step(call.plan, call.requests, call.evaluations(), seconds, longest, call.first_error)


def _describe(problem: Problem) -> dict[str, Any]:
    """What a reader of the ledger needs to know of the problem."""
    objective = problem.objective
    return {
        "name": problem.name,
        "parameters": {p.name: identity.describe_parameter(p) for p in problem.space.parameters},
        "inputs": problem.inputs.names,
        "objective": {"name": objective.name, "maximize": objective.maximize, "quantile": objective.quantile},
        "constraints": [constraint.name for constraint in problem.constraints],
    }
