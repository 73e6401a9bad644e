"""An executor on batch jobs of its own, which gives each task to a worker that has the time for it."""

import asyncio
import math
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError, Executor, Future
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.simulation.cluster_settings import ClusterSettings
from simopt.simulation.cluster_start import start_cluster
from simopt.simulation.execution import RunInterrupted
from simopt.simulation.fleet import Allocation, Fleet
from simopt.simulation.packing import pack
from simopt.simulation.supervision import end_task, run_supervised
from simopt.simulation.workers import import_path

RECENT_RUNS = 200
HEADROOM = 1.25
"""The next run may take this many times the longest of the recent ones."""
MARGIN_SECONDS = 30.0
"""Kept free before the wall time, or a twentieth of a shorter job, for clocks that differ and the result's way back."""
SETTLE_SECONDS = 1.0
"""After SIGTERM, no task is placed for so long, since the other jobs that it reached take a moment to go."""
_TICK_SECONDS = 0.25


def has_time(left: float, life: float, durations: Sequence[float]) -> bool:
    """Whether a worker with ``left`` of its ``life`` in seconds should start a run, after runs of these durations.

    A rare straggler costs a worker at most half of its life. A new worker takes any run, since none has more time.
    """
    if left == math.inf or life - left < max(life / 10, 2 * SETTLE_SECONDS):
        return True
    longest, usual = HEADROOM * np.quantile(durations or [0.0], [1.0, 0.9])
    return bool(left - min(MARGIN_SECONDS, life / 20) >= max(min(longest, life / 2), usual))


@dataclass(eq=False)
class _Task:
    future: Future[Any]
    packed: bytes
    name: str = field(default_factory=lambda: uuid.uuid4().hex)
    began: float = math.inf
    runner: asyncio.Task[None] | None = None


class ClusterWorkers(Executor):
    """Nothing starts before the first task. Shutting down gives up all tasks, and cancels every batch job.

    A task whose worker is lost fails with ``RunInterrupted``. Everything but ``submit``, ``abandon`` and ``shutdown``
    happens in one thread's event loop, which also holds the Dask scheduler.
    """

    def __init__(self, settings: ClusterSettings, logs: Path, timeout: float | None = None) -> None:
        self.count, self._timeout = settings.jobs * settings.slots, timeout
        self._settings, self._logs, self._path = settings, logs.absolute(), import_path()
        self._waiting: deque[_Task] = deque()
        self._abandoned: deque[Future[Any]] = deque()
        self._durations: deque[float] = deque(maxlen=RECENT_RUNS)
        self._settled = 0.0
        self._lock = threading.Lock()
        self._fault: BaseException | None = None
        self._loop: asyncio.AbstractEventLoop | None = None
        self._news, self._closing = asyncio.Event(), asyncio.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._stopped = threading.Event()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        task = _Task(Future(), pack((fn, args, kwargs)))
        with self._lock:
            if self._fault:
                raise self._fault
            self._waiting.append(task)
            if self._loop is None:
                self._loop = asyncio.new_event_loop()
                self._thread.start()
        self._signal(self._news)
        return task.future

    def abandon(self, futures: Iterable[Future[Any]]) -> None:
        """End running tasks. Their workers stay."""
        self._abandoned.extend(futures)
        self._signal(self._news)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._fault = self._fault or RuntimeError("cannot schedule new futures after shutdown")
        self._signal(self._closing)
        while wait and self._thread.is_alive() and not self._stopped.wait(_TICK_SECONDS):
            pass

    def _signal(self, event: asyncio.Event) -> None:
        if self._loop is not None:
            with suppress(RuntimeError):  # the loop has ended
                self._loop.call_soon_threadsafe(event.set)

    def _serve(self) -> None:
        loop = self._loop
        assert loop is not None
        try:
            with asyncio.Runner(loop_factory=lambda: loop) as runner:
                asyncio.set_event_loop(loop)
                runner.run(self._work())
        finally:
            self._stopped.set()

    async def _work(self) -> None:
        async with AsyncExitStack() as stack:
            fleet, fault = None, None
            try:
                client, fleet = await start_cluster(self._settings, self._logs, stack)
                placing = asyncio.create_task(self._keep_placing(client, fleet))
                stack.callback(placing.cancel)
                while not self._closing.is_set():
                    await fleet.tend(any(not task.future.cancelled() for task in self._waiting.copy()), self._closing)
                    await _wait(self._closing)
                    if placing.done():
                        placing.result()
            except Exception as error:
                known = isinstance(error, SimoptError)
                fault = error if known else SimoptError(f"The cluster stopped: {type(error).__name__}: {error}")
            with self._lock:
                self._fault = fault or self._fault
            running = [task for allocation in (fleet.allocations if fleet else ()) for task in allocation.tasks]
            for task in [*running, *self._waiting]:
                if task.runner:
                    task.runner.cancel()
                if task.runner or task.future.set_running_or_notify_cancel():
                    _fail(task, fault or CancelledError())
            self._waiting.clear()

    async def _keep_placing(self, client: Any, fleet: Fleet) -> None:
        endings: set[asyncio.Future[Any]] = set()
        while True:
            self._news.clear()
            fleet.look()
            abandoned = {self._abandoned.popleft() for _ in range(len(self._abandoned))}
            for allocation in fleet.allocations:
                for task in allocation.tasks if abandoned else ():
                    if task.future in abandoned:
                        ending = client.run(end_task, task.name, workers=[allocation.address], on_error="ignore")
                        endings.add(pending := asyncio.ensure_future(ending))
                        pending.add_done_callback(endings.discard)
                self._place(client, allocation)
            await _wait(self._news)

    def _place(self, client: Any, allocation: Allocation) -> None:
        now = time.monotonic()
        if allocation.gone or allocation.retiring or allocation.ends is None or now < self._settled:
            return
        if len(allocation.tasks) == self._settings.slots:
            return
        durations = [*self._durations, *(now - task.began for task in allocation.tasks)]
        allocation.retiring = not has_time(allocation.ends - now, allocation.ends - allocation.connected, durations)
        while self._waiting and len(allocation.tasks) < self._settings.slots and not allocation.retiring:
            if (task := self._waiting.popleft()).future.set_running_or_notify_cancel():
                task.began, task.runner = now, asyncio.create_task(self._run(client, allocation, task))
                allocation.tasks.add(task)

    async def _run(self, client: Any, allocation: Allocation, task: _Task) -> None:
        try:
            result = await self._outcome(client, allocation, task)
            if getattr(result, "interrupted", False):
                self._settled = time.monotonic() + SETTLE_SECONDS
            task.future.set_result(result)
        except Exception as error:
            if isinstance(error, RunInterrupted):
                self._settled = time.monotonic() + SETTLE_SECONDS
            _fail(task, error)
        self._durations.append(time.monotonic() - task.began)
        allocation.tasks.discard(task)
        self._news.set()

    async def _outcome(self, client: Any, allocation: Allocation, task: _Task) -> Any:
        arguments = "cluster", task.name, task.packed, self._timeout, self._path
        remote = client.submit(run_supervised, *arguments, key=f"run-{task.name}", workers=[allocation.address])
        answer = asyncio.ensure_future(remote.result())
        try:
            while not answer.done() and not allocation.gone:  # Dask would wait for that worker to come back
                await asyncio.wait([answer], timeout=SETTLE_SECONDS / 2)
            if answer.done() and not (allocation.gone and answer.exception()):
                return answer.result()
        finally:
            answer.cancel()
            remote.release()
        raise RunInterrupted(
            "The batch job ended during the run, each time that this was tried. If it met its walltime or memory, "
            "raise that under cluster, or lower the chunk to make runs smaller."
        )


def _fail(task: _Task, error: BaseException) -> None:
    if not task.future.done():
        task.future.set_exception(error)


async def _wait(event: asyncio.Event) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(_TICK_SECONDS):
            await event.wait()
