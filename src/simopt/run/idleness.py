"""Saying once that workers stand idle, and what keeps them busy."""

import sys
from concurrent.futures import Executor

from simopt.run.history import Kind
from simopt.run.session import Session
from simopt.run.watchers import Progress, Watcher
from simopt.simulation.executors import worker_count

CALLS = 4
"""The search's calls over which the workers are watched."""
IDLE = 0.5
NOTICEABLE = 0.05
"""Seconds that a job must take for uneven run times to matter more than the cost of handing it out."""


class IdleWorkers(Watcher):
    """Looks at the first calls of a run in which each call waits for its slowest job."""

    def __init__(self, session: Session, executor: Executor) -> None:
        self.session, self.executor = session, executor
        self._calls = self._jobs = 0
        self._busy, self._seconds = session.history.busy, 0.0

    def job_ended(self, samples: float) -> None:
        self._jobs += 1

    def call_ended(self, progress: Progress) -> None:
        history = self.session.history
        if not self._calls and not progress.searching:
            self._jobs, self._busy = 0, history.busy
        if not progress.searching or self._calls == CALLS:
            return
        self._calls, self._seconds = self._calls + 1, self._seconds + history.last[Kind.SEARCH].seconds
        if self._calls == CALLS and (workers := worker_count(self.executor) or 1) > 1:
            busy = history.busy - self._busy
            uneven = busy > NOTICEABLE * self._jobs and busy < IDLE * workers * self._seconds
            if uneven or self._jobs <= IDLE * workers * CALLS:
                print(self._advice(workers), file=sys.stderr)

    def _advice(self, workers: int) -> str:
        cause = f"The {workers} workers are idle much of the time, because each call waits for its slowest job."
        if self.session.problem.parallel:
            return f"{cause} This method cannot plan while jobs are pending; with parallel, the method auto does."
        return f"{cause} To keep them busy, give --parallel {workers}, or parallel={workers} in Python."
