"""Running jobs, here or on an executor."""

import math
import time
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from itertools import islice
from typing import Any

import cloudpickle

from simopt.errors import OutputError, SimoptError
from simopt.problem import Problem, Simulator
from simopt.simulation.call import Call, new_layouts
from simopt.simulation.outputs import Failure
from simopt.simulation.records import Evaluation, Job, Request

MAX_IN_FLIGHT = 2_000
MAX_ERROR_LENGTH = 8_000

Finished = tuple[Job, Any, float]
"""A job, its output or ``Failure``, and the seconds that it ran."""


class RunFailed(Exception):
    """One run of a simulator failed. The message is recorded as it is, without a traceback."""


class _Task:
    """A job with its simulator. Crosses to other processes by cloudpickle, so lambdas and closures do too."""

    def __init__(self, simulator: Simulator, job: Job) -> None:
        self.simulator, self.job = simulator, job

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpack, (cloudpickle.dumps((self.simulator, self.job)),)


def _unpack(packed: bytes) -> _Task:
    return _Task(*cloudpickle.loads(packed))


def _perform(task: _Task) -> tuple[Any, float]:
    job, began = task.job, time.monotonic()
    try:
        output = task.simulator(job.psi.copy(), job.x.copy(), job.rng)
    except (RunFailed, OutputError) as error:
        output = Failure(str(error)[-MAX_ERROR_LENGTH:], malformed=isinstance(error, OutputError))
    except (Exception, SystemExit) as error:
        output = Failure(describe(error))
    return output, time.monotonic() - began


def describe(error: BaseException) -> str:
    """An exception and the line that raised it."""
    text = "".join(traceback.format_exception_only(error)).strip()[:MAX_ERROR_LENGTH]
    frames = traceback.extract_tb(error.__traceback__)[1:]
    return f"{text} ({frames[-1].filename}, line {frames[-1].lineno})" if frames else text


def run_jobs(
    problem: Problem, jobs: Sequence[Job], executor: Executor | None = None, deadline: float = math.inf
) -> Iterator[Finished]:
    """Yield each job as it ends, after up to ``problem.retries`` more tries with the same seed.

    Jobs that have not ended by ``deadline``, a value of ``time.monotonic``, are given up.
    """
    if executor is not None:
        yield from _run_on(executor, problem, jobs, deadline)
        return
    for job in jobs:
        if time.monotonic() >= deadline:
            return
        for _ in range(problem.retries + 1):
            output, seconds = _perform(_Task(problem.simulator_at(job.fidelity), job))
            if not isinstance(output, Failure):
                break
        yield job, output, seconds


def _run_on(executor: Executor, problem: Problem, jobs: Sequence[Job], deadline: float) -> Iterator[Finished]:
    waiting = iter(jobs)
    running: dict[Future[tuple[Any, float]], tuple[Job, int]] = {}

    def submit(job: Job, tries: int) -> None:
        try:
            running[executor.submit(_perform, _Task(problem.simulator_at(job.fidelity), job))] = job, tries
        except Exception as error:
            raise _unusable(error) from error

    try:
        while (left := deadline - time.monotonic()) > 0:
            for job in islice(waiting, MAX_IN_FLIGHT - len(running)):
                submit(job, 0)
            if not running:
                return
            done, _ = wait(running, timeout=min(left, 1.0), return_when=FIRST_COMPLETED)
            # Results first: a broken executor must not hide the jobs that it finished.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                job, tries = running.pop(future)
                output, seconds = _collect(future)
                if isinstance(output, Failure) and tries < problem.retries:
                    submit(job, tries + 1)
                else:
                    yield job, output, seconds
    finally:
        for future in running:
            future.cancel()


def _collect(future: Future[tuple[Any, float]]) -> tuple[Any, float]:
    try:
        return future.result()
    except (BrokenExecutor, CancelledError) as error:
        raise _unusable(error) from error
    except Exception as error:  # the worker died or timed out: that is this job's failure
        return Failure(
            str(error) if isinstance(error, RunFailed) else f"{type(error).__name__}: {error}"
        ), 0.0


def _unusable(error: BaseException) -> SimoptError:
    return SimoptError(
        f"The executor can run no more jobs ({type(error).__name__}: {error}). With a run folder, running again "
        "resumes from the finished evaluations. If the simulator crashes its process, use workers=N instead of "
        "an executor: those workers are replaced."
    )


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
