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
from functools import partial
from typing import Any, NamedTuple

from simopt.errors import OutputError, SimoptError
from simopt.problem import Problem, Simulator
from simopt.simulation.outputs import Failure
from simopt.simulation.packing import Delivery, Parcel
from simopt.simulation.records import Job
from simopt.simulation.repeats import WARNING, Repeats, Trace

MAX_IN_FLIGHT = 2_000
MAX_ERROR_LENGTH = 8_000
MAX_INTERRUPTIONS = 3
"""A scheduler signals a job once. A run that meets SIGTERM more often than this brings it on itself."""
SIGTERM_CODES = (-signal.SIGTERM, 128 + signal.SIGTERM)
"""The exit status of a process that SIGTERM ended, as Python gives it and as a shell passes it on."""
MAX_REPEATS = 3
"""How often a job is run again for having drawn another's random numbers, before the run warns instead."""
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
    repeated: int = 0


class Report(NamedTuple):
    """How one run ended. Only a copy of the simulator leaves a ``trace``."""

    output: Any
    seconds: float = 0.0
    trace: Trace | None = None

    @property
    def interrupted(self) -> bool:
        return isinstance(self.output, _Interruption)


def _perform(parcel: Parcel | Delivery, job: Job, *, original: bool = False, fresh: bool = False) -> Report:
    """``fresh`` asks for random numbers that no other copy has, even if this one must make a first run for nothing."""
    if isinstance(parcel, Parcel):
        return Report(*_simulate(parcel.simulator, job))
    copy = parcel.open()
    copy.is_original |= original
    copy.generators.begin_run()
    output, seconds = _simulate(copy.simulator, job)
    streams = copy.generators.end_run(None if copy.is_original else copy.name)
    if fresh and streams and not copy.is_original:
        return _perform(parcel, job, fresh=True)
    return Report(output, seconds, Trace(copy.name, streams))


def _simulate(simulator: Simulator, job: Job) -> tuple[Any, float]:
    began = time.monotonic()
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

    The worker that gets the first job goes on with any generators of the simulator's own, so a single worker gives
    what this process would. If the run is ``resumed``, those streams are spent, and every worker leaves them.
    """

    def __init__(self, problem: Problem, executor: Executor | None = None, *, resumed: bool = False) -> None:
        self._problem, self._executor = problem, executor
        self._parcels = [Parcel(problem.simulator_at(fidelity)) for fidelity in range(len(problem.fidelities) + 1)]
        self._tries: dict[Job, _Tries] = {}
        self._waiting: deque[Job] = deque()
        self._in_flight: dict[Future[Any], Job] = {}
        self._ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._fatal: SimoptError | None = None
        self._repeats = Repeats()
        self._begun = set(range(len(self._parcels))) if resumed else set()

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the outputs that were returned. It tests the latest designs, so ask once a call at most."""
        return [WARNING] if self._repeats.test() else []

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
            fresh = self._tries[job].repeated > 0 and self._problem.timeout is None  # two runs might pass a timeout
            perform = partial(_perform, original=job.fidelity not in self._begun, fresh=fresh)
            self._begun.add(job.fidelity)
            try:
                future = self._executor.submit(perform, self._parcels[job.fidelity], job)
            except Exception as error:
                self._fatal = _unusable(error)
            else:
                self._in_flight[future] = job
                future.add_done_callback(self._ended.put)

    def _run_next(self) -> list[Finished]:
        job = self._waiting.popleft()
        return self._settle(job, _perform(self._parcels[job.fidelity], job))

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
                    found += self._settle(job, _collect(future))
                except SimoptError as error:
                    self._fatal = self._fatal or error
        return found

    def _settle(self, job: Job, report: Report) -> list[Finished]:
        """The job if it has ended for good. Otherwise it goes to the head of the queue."""
        tries, (output, seconds, trace) = self._tries[job], report
        if isinstance(output, _Interruption):
            tries.interrupted += 1
            again = tries.interrupted <= MAX_INTERRUPTIONS
            output = Failure(output.message)
        elif isinstance(output, Failure):
            tries.failed += 1
            again = tries.failed <= self._problem.retries
        else:
            again = trace is not None and self._is_repeat(job, trace, output)
        if again:
            self._waiting.appendleft(job)
            return []
        del self._tries[job]
        return [(job, output, seconds)]

    def _is_repeat(self, job: Job, trace: Trace, output: Any) -> bool:
        """Whether the run is void for repeating another. That can befall only a worker's first runs."""
        if not self._repeats.found and self._repeats.is_repeat(job, trace):
            self._tries[job].repeated += 1
            self._repeats.found = self._tries[job].repeated > MAX_REPEATS
            return not self._repeats.found
        self._repeats.add(job, trace, output)
        return False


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


def _collect(future: Future[Report]) -> Report:
    try:
        return future.result()
    except (BrokenExecutor, CancelledError) as error:
        raise _unusable(error) from error
    except SimoptError:  # the simulator never ran
        raise
    except RunInterrupted as error:
        return Report(_Interruption(str(error)))
    except Exception as error:  # the worker died or timed out: that is this job's failure
        message = str(error) if isinstance(error, RunFailed) else f"{type(error).__name__}: {error}"
        return Report(Failure(message))


def _unusable(error: BaseException) -> SimoptError:
    if isinstance(cause := error.__cause__ or error, SimoptError):
        return SimoptError(str(cause))
    return SimoptError(
        f"The executor can run no more jobs ({type(error).__name__}: {error}). With a run folder, running "
        "again resumes from the finished evaluations. If the simulator crashes its process, use workers=N "
        "instead of an executor: those workers are replaced."
    )
