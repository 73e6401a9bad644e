"""Evaluating designs outside a run."""

from collections.abc import Sequence

from simopt.problem import Problem
from simopt.simulation.call import Call, new_layouts
from simopt.simulation.execution import run_jobs
from simopt.simulation.records import Evaluation, Request


class Bench:
    """Evaluates requests in this process, with no budget and no ledger: for episodes and studies."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.first_error: str | None = None
        self._layouts = new_layouts(problem)

    def evaluate(self, requests: Sequence[Request]) -> list[Evaluation]:
        call = Call(self.problem, self._layouts, requests)
        while jobs := call.jobs():
            for finished in run_jobs(self.problem, jobs):
                call.accept(*finished)
        self.first_error = self.first_error or call.first_error
        return call.evaluations()
