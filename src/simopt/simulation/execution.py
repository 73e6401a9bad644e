"""Running jobs, here or on an executor."""

import math
import queue
import time
import traceback
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from itertools import islice
from typing import Any

from simopt.errors import OutputError, SimoptError
from simopt.problem import Problem
from simopt.simulation.outputs import Failure
from simopt.simulation.packing import Parcel
from simopt.simulation.records import Job

MAX_IN_FLIGHT = 2_000
MAX_ERROR_LENGTH = 8_000

Finished = tuple[Job, Any, float]
"""A job, its output or ``Failure``, and the seconds that it ran."""


class RunFailed(Exception):
    """One run of a simulator failed. The message is recorded as it is, without a traceback."""


def _perform(parcel: Parcel, job: Job) -> tuple[Any, float]:
    simulator, began = parcel.open(), time.monotonic()
    try:
        output = simulator(job.psi.copy(), job.x.copy(), job.rng)
    except (RunFailed, OutputError) as error:
        output = Failure(str(error)[:MAX_ERROR_LENGTH], malformed=isinstance(error, OutputError))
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
            output, seconds = _perform(Parcel(problem.simulator_at(job.fidelity)), job)
            if not isinstance(output, Failure):
                break
        yield job, output, seconds


def _run_on(executor: Executor, problem: Problem, jobs: Sequence[Job], deadline: float) -> Iterator[Finished]:
    parcels = [Parcel(problem.simulator_at(fidelity)) for fidelity in range(len(problem.fidelities) + 1)]
    waiting = iter(jobs)
    running: dict[Future[tuple[Any, float]], tuple[Job, int]] = {}
    ended: queue.SimpleQueue[Future[tuple[Any, float]]] = queue.SimpleQueue()
    fatal: SimoptError | None = None

    def submit(job: Job, tries: int) -> None:
        try:
            future = executor.submit(_perform, parcels[job.fidelity], job)
        except Exception as error:
            raise _unusable(error) from error
        running[future] = job, tries
        future.add_done_callback(ended.put)

    try:
        # Neither the deadline nor a broken executor may hide the jobs that have finished.
        while (going := not fatal and time.monotonic() < deadline) or not ended.empty():
            try:
                for job in islice(waiting, MAX_IN_FLIGHT - len(running) if going else 0):
                    submit(job, 0)
                if not running:
                    break
                future = ended.get(timeout=min(max(deadline - time.monotonic(), 0), 1.0))
                job, tries = running.pop(future)
                output, seconds = _collect(future)
                if isinstance(output, Failure) and tries < problem.retries:
                    if going:
                        submit(job, tries + 1)
                else:
                    yield job, output, seconds
            except queue.Empty:
                continue
            except SimoptError as error:
                fatal = fatal or error
        if fatal:
            raise fatal
    finally:
        for future in running:
            future.cancel()


def _collect(future: Future[tuple[Any, float]]) -> tuple[Any, float]:
    try:
        return future.result()
    except (BrokenExecutor, CancelledError) as error:
        raise _unusable(error) from error
    except SimoptError:  # the simulator never ran
        raise
    except Exception as error:  # the worker died or timed out: that is this job's failure
        message = str(error) if isinstance(error, RunFailed) else f"{type(error).__name__}: {error}"
        return Failure(message), 0.0


def _unusable(error: BaseException) -> SimoptError:
    if isinstance(cause := error.__cause__ or error, SimoptError):
        return SimoptError(str(cause))
    return SimoptError(
        f"The executor can run no more jobs ({type(error).__name__}: {error}). With a run folder, running "
        "again resumes from the finished evaluations. If the simulator crashes its process, use workers=N "
        "instead of an executor: those workers are replaced."
    )
