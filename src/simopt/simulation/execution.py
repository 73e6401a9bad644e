"""Running jobs, here or on an executor."""

import math
import queue
import signal
import subprocess
import time
import traceback
from collections import deque
from collections.abc import Collection, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from dataclasses import dataclass
from typing import Any

from simopt.errors import OutputError, SimoptError
from simopt.problem import Problem
from simopt.simulation.outputs import Failure
from simopt.simulation.packing import Parcel
from simopt.simulation.records import Job

MAX_IN_FLIGHT = 2_000
MAX_ERROR_LENGTH = 8_000
MAX_INTERRUPTIONS = 3
"""A scheduler signals a job once. A run that meets SIGTERM more often than this brings it on itself."""
SIGTERM_CODES = (-signal.SIGTERM, 128 + signal.SIGTERM)
"""The exit status of a process that SIGTERM ended, as Python gives it and as a shell passes it on."""
_WAKE_SECONDS = 1.0  # on Windows, Ctrl-C does not end a wait

Finished = tuple[Job, Any, float]
"""A job, its output or ``Failure``, and the seconds that it ran."""


class RunFailed(Exception):
    """One run of a simulator failed. The message is recorded as it is, without a traceback."""


class RunInterrupted(RunFailed):
    """SIGTERM reached a run before it reached simopt. The run is made again, and fails only if that keeps happening."""


@dataclass(frozen=True)
class _Interruption:
    message: str


@dataclass
class _Tries:
    failed: int = 0
    interrupted: int = 0


def _perform(parcel: Parcel, job: Job) -> tuple[Any, float]:
    simulator, began = parcel.open(), time.monotonic()
    try:
        output = simulator(job.psi.copy(), job.x.copy(), job.rng)
    except RunInterrupted as error:
        output = _Interruption(str(error)[:MAX_ERROR_LENGTH])
    except subprocess.CalledProcessError as error:
        output = (_Interruption if error.returncode in SIGTERM_CODES else Failure)(describe(error))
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


class Dispatcher:
    """Runs the jobs that it is given on ``executor``, or without one in this process, and returns them as they end.

    A failed job has up to ``problem.retries`` more tries with the same seed before it is returned.
    """

    def __init__(self, problem: Problem, executor: Executor | None = None) -> None:
        self._problem, self._executor = problem, executor
        self._parcels = [Parcel(problem.simulator_at(fidelity)) for fidelity in range(len(problem.fidelities) + 1)]
        self._tries: dict[Job, _Tries] = {}
        self._waiting: deque[Job] = deque()
        self._in_flight: dict[Future[Any], Job] = {}
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._fatal: SimoptError | None = None

    @property
    def running(self) -> Collection[Job]:
        """The jobs that were submitted and have been neither returned nor given up, the oldest first."""
        return self._tries.keys()

    def submit(self, job: Job) -> None:
        self._tries[job] = _Tries()
        self._waiting.append(job)
        self._launch()

    def finished(self, deadline: float = math.inf) -> list[Finished]:
        """The jobs that have ended, after waiting for one until ``deadline``, a value of ``time.monotonic``.

        The list is empty only if the deadline has passed or nothing is running.

        Raises:
            SimoptError: The executor can run no more jobs. Every job that had ended was returned before.
        """
        while not (found := self._gather(0.0)):
            if self._fatal:
                raise self._fatal
            if not self._tries or (left := deadline - time.monotonic()) <= 0:
                break
            self._launch()
            if found := self._run_next() if self._executor is None else self._gather(min(left, _WAKE_SECONDS)):
                break
        if time.monotonic() < deadline:
            self._launch()
        return found

    def cancel(self, jobs: Iterable[Job] | None = None) -> None:
        """Give up these jobs, or all that are running. Local workers end them at once; others may let them run on."""
        unwanted = set(self._tries if jobs is None else jobs)
        self._waiting = deque(job for job in self._waiting if job not in unwanted)
        futures = [future for future, job in self._in_flight.items() if job in unwanted]
        for job in unwanted:
            self._tries.pop(job, None)
        for future in futures:
            del self._in_flight[future]
        begun = [future for future in futures if not future.cancel()]
        if abandon := getattr(self._executor, "abandon", None):
            abandon(begun)

    def _launch(self) -> None:
        limit = max(MAX_IN_FLIGHT, self._problem.parallel or 0)
        while self._executor is not None and self._waiting and len(self._in_flight) < limit and not self._fatal:
            job = self._waiting.popleft()
            try:
                future = self._executor.submit(_perform, self._parcels[job.fidelity], job)
            except Exception as error:
                self._fatal = _unusable(error)
            else:
                self._in_flight[future] = job
                future.add_done_callback(self._ended.put)

    def _run_next(self) -> list[Finished]:
        job = self._waiting.popleft()
        return self._settle(job, *_perform(self._parcels[job.fidelity], job))

    def _gather(self, seconds: float) -> list[Finished]:
        """Wait up to ``seconds`` for a future, and take all that are done."""
        found: list[Finished] = []
        while seconds or not self._ended.empty():
            try:
                future, seconds = self._ended.get(timeout=seconds), 0.0
            except queue.Empty:
                break
            if job := self._in_flight.pop(future, None):
                try:
                    found += self._settle(job, *_collect(future))
                except SimoptError as error:
                    self._fatal = self._fatal or error
        return found

    def _settle(self, job: Job, output: Any, seconds: float) -> list[Finished]:
        """The job if it has ended for good. Otherwise it goes to the head of the queue."""
        tries = self._tries[job]
        if isinstance(output, _Interruption):
            tries.interrupted += 1
            again = tries.interrupted <= MAX_INTERRUPTIONS
            output = Failure(output.message)
        else:
            tries.failed += 1
            again = isinstance(output, Failure) and tries.failed <= self._problem.retries
        if again:
            self._waiting.appendleft(job)
            return []
        del self._tries[job]
        return [(job, output, seconds)]


def run_jobs(
    problem: Problem, jobs: Sequence[Job], executor: Executor | None = None, deadline: float = math.inf
) -> Iterator[Finished]:
    """Yield each job as it ends. Those that have not ended by ``deadline`` are given up."""
    dispatcher = Dispatcher(problem, executor)
    try:
        for job in jobs if time.monotonic() < deadline else ():
            dispatcher.submit(job)
        while finished := dispatcher.finished(deadline):
            yield from finished
    finally:
        dispatcher.cancel()


def _collect(future: Future[tuple[Any, float]]) -> tuple[Any, float]:
    try:
        return future.result()
    except (BrokenExecutor, CancelledError) as error:
        raise _unusable(error) from error
    except SimoptError:  # the simulator never ran
        raise
    except RunInterrupted as error:
        return _Interruption(str(error)), 0.0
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
