"""Tasks that another executor's worker hands to a child process, which can be timed and ended."""

import math
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from simopt.errors import SimoptError
from simopt.simulation.execution import RunFailed
from simopt.simulation.packing import pack
from simopt.simulation.workers import Worker

IDLE_SECONDS = 3_600.0
"""A child that has been idle for so long belongs to a run that was killed, and is closed when another needs one."""


@dataclass
class _Child:
    run: str
    worker: Worker
    task: str | None
    idle_since: float = math.inf


_children: list[_Child] = []
_unwanted: set[str] = set()
_lock = threading.Lock()


def run_supervised(run: str, name: str, task: bytes, timeout: float | None, path: Sequence[str] = ()) -> Any:
    """Run a packed task in a child. A child serves one ``run``, so it keeps that run's simulator alive."""
    for _ in range(2):  # a child that died while idle is no fault of the task
        child = _take(run, name, path)
        try:
            if child.worker.load(task):
                return child.worker.run(timeout)
        finally:
            with _lock:
                child.task, child.idle_since = None, time.monotonic()
    raise SimoptError(f"A worker {child.worker.fate} while it loaded the simulator. See its standard error.")


def _take(run: str, name: str, path: Sequence[str]) -> _Child:
    _close(lambda child: child.worker.ended.is_set() or time.monotonic() - child.idle_since > IDLE_SECONDS)
    with _lock:
        if name in _unwanted:
            raise RunFailed("The run was given up.")
        child = next((child for child in _children if child.run == run and child.task is None), None)
        if child is None:
            try:
                _children.append(child := _Child(run, Worker(path), name))
            except OSError as error:
                raise SimoptError(f"A worker cannot start a process for the simulator: {error}.") from error
        child.task, child.idle_since = name, math.inf
        return child


def _close(wanted: Callable[[_Child], bool]) -> None:
    with _lock:
        closing = [child for child in _children if child.task is None and wanted(child)]
        _children[:] = [child for child in _children if child not in closing]
    for child in closing:
        child.worker.close()


def end_task(name: str) -> None:
    """Kill the child that runs this task, or refuse the task when it comes."""
    with _lock:
        _unwanted.add(name)
        for child in _children:
            if child.task == name:
                child.worker.end()


def end_run(run: str) -> None:
    """End the children of a run in this process."""
    for child in list(_children):
        if child.run == run and child.task is not None:
            end_task(child.task)
    _close(lambda child: child.run == run)


class Timed(Executor):
    """Another executor, whose tasks are ended after ``timeout`` seconds. Shutting down leaves that one running."""

    def __init__(self, executor: Executor, timeout: float) -> None:
        self.executor, self._timeout, self._run = executor, timeout, uuid.uuid4().hex

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        task = pack((fn, args, kwargs))
        return self.executor.submit(run_supervised, self._run, uuid.uuid4().hex, task, self._timeout)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        end_run(self._run)  # the children of a process pool end with it
        if client := getattr(self.executor, "_client", None):
            with suppress(Exception):  # the cluster may be gone
                client.run(end_run, self._run, on_error="ignore")
