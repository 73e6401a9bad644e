"""Executors: local processes that are replaced when they fail, and a Dask cluster."""

import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future
from contextlib import contextmanager, suppress
from typing import Any, Literal

from simopt.errors import SimoptError, require
from simopt.problem.arrays import as_count
from simopt.simulation.execution import SIGTERM_CODES, RunFailed, RunInterrupted
from simopt.simulation.packing import pack
from simopt.simulation.processes import Child
from simopt.simulation.worker_loop import receive, send, working_folder

MAX_WORKERS = 512
CONNECT_SECONDS = 15.0
_EXIT_SECONDS = 5.0
_START = """
import sys
sys.path[:], sys.argv[1:] = sys.argv[1:], []
from simopt.simulation.worker_loop import serve
serve()
"""


class LocalWorkers(Executor):
    """``count`` processes, each of which runs one task at a time.

    A worker that crashes, or spends over ``timeout`` seconds on a task, is killed with all that it started
    and is replaced; only that task's future fails, with ``RunFailed``. Workers are new interpreters that
    never import the main script. ``shutdown(wait=False, cancel_futures=True)`` ends running tasks too.
    """

    def __init__(self, count: int, timeout: float | None = None) -> None:
        count = as_count(count, "The number of workers")
        if count > MAX_WORKERS:
            raise SimoptError(f"{count:,} local workers are over the limit of {MAX_WORKERS}. Use a Dask cluster.")
        self.count, self.timeout = count, timeout
        self._tasks: queue.SimpleQueue[tuple[Future[Any], Any] | None] = queue.SimpleQueue()
        self._lock = threading.Lock()
        self._workers: dict[int, Worker] = {}
        self._busy: dict[Future[Any], int] = {}
        self._closed = self._aborted = False
        self._threads = [threading.Thread(target=self._attend, args=(slot,), daemon=True) for slot in range(count)]
        for thread in self._threads:
            thread.start()

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        with self._lock:
            if self._closed:
                raise RuntimeError("cannot schedule new futures after shutdown")
            self._tasks.put((future, (fn, args, kwargs)))
        return future

    def abandon(self, futures: Iterable[Future[Any]]) -> None:
        """End running tasks, by replacing their workers."""
        for future in futures:
            with self._lock:  # so that the worker cannot go on to another task meanwhile
                if worker := self._workers.get(self._busy.pop(future, -1)):
                    worker.end()

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        with self._lock:
            self._closed = True
            self._aborted |= cancel_futures and not wait
        with suppress(queue.Empty):
            while cancel_futures:
                if (item := self._tasks.get_nowait()) and item[0].cancel():
                    item[0].set_running_or_notify_cancel()
        for _ in self._threads:
            self._tasks.put(None)
        if self._aborted:
            for worker in list(self._workers.values()):
                worker.end()
        if wait:
            for thread in self._threads:
                thread.join()

    def __exit__(self, kind: Any, error: Any, trace: Any) -> Literal[False]:
        try:
            if kind is None:
                self.shutdown()
        finally:
            self.shutdown(wait=False, cancel_futures=True)
        return False

    def _attend(self, slot: int) -> None:
        with suppress(SimoptError, CancelledError):  # the first task reports it
            self._worker(slot)
        while item := self._tasks.get():
            future, task = item
            self._busy[future] = slot
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(self._run(slot, pack(task), future))
                except BaseException as error:
                    future.set_exception(CancelledError() if self._aborted else error)
            with self._lock:
                self._busy.pop(future, None)
        if slot in self._workers:
            self._workers[slot].close()

    def _run(self, slot: int, task: bytes, future: Future[Any]) -> Any:
        for _ in range(2):  # a worker that died while idle is no fault of the task
            worker = self._worker(slot)
            if future not in self._busy:
                raise CancelledError
            if worker.load(task):
                return worker.run(self.timeout)
        raise SimoptError(f"A worker {worker.fate} while it loaded the simulator. See its standard error above.")

    def _worker(self, slot: int) -> "Worker":
        with self._lock:
            if self._aborted:
                raise CancelledError
            if slot in self._workers and self._workers[slot].ended.is_set():
                self._workers.pop(slot).close()
            if slot not in self._workers:
                try:
                    self._workers[slot] = Worker()
                except OSError as error:
                    raise SimoptError(f"Cannot start a worker: {error}. Use fewer workers.") from error
            return self._workers[slot]


def import_path() -> list[str]:
    """``sys.path`` in a form that holds in any working folder."""
    here = working_folder()
    return [str(here / entry if here else entry) for entry in sys.path]


class Worker(Child):
    """One process that runs tasks. It imports from this one's path, and then from ``more_path``."""

    def __init__(self, more_path: Sequence[str] = ()) -> None:
        self._more_path = list(more_path)
        arguments = [sys.executable, "-c", _START, *import_path()]
        super().__init__(arguments, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        assert self.process.stdin and self.process.stdout
        self._tasks, self._answers = self.process.stdin, self.process.stdout

    def load(self, task: bytes) -> bool:
        try:
            send(self._tasks, pickle.dumps(import_path() + self._more_path))
            send(self._tasks, task)
            receive(self._answers)
        except (EOFError, OSError):
            self.close()
            return False
        return True

    def run(self, timeout: float | None) -> Any:
        late = threading.Event()

        def expire() -> None:
            late.set()
            self.end()

        timer = threading.Timer(min(timeout or 0, threading.TIMEOUT_MAX), expire)
        if timeout is not None:
            timer.daemon = True
            timer.start()
        try:
            answer = receive(self._answers)
        except EOFError:
            self.close()
            fault = f"was ended at its timeout of {timeout:g} s" if late.is_set() else self.fate
            kind = RunInterrupted if self.process.returncode in SIGTERM_CODES else RunFailed
            raise kind(f"The simulator's process {fault}.") from None
        finally:
            timer.cancel()
            if timeout is not None:
                timer.join()  # a late kill must not hit the next task
        worked, value = pickle.loads(answer)
        if not worked:
            raise value
        return value

    def close(self) -> None:
        """Let it exit by itself, so that it flushes its files, and kill it if it does not."""
        with suppress(OSError):
            self._tasks.close()
        self.ended.wait(_EXIT_SECONDS)
        self.end()
        self._answers.close()


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    """An executor on the Dask scheduler at ``address``. Leaving disconnects, and the cluster goes on."""
    distributed = require("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise SimoptError(
            f"Cannot reach a Dask scheduler at {address}: {error}. Start one with `dask scheduler`, and "
            "give the address that it prints, of the form tcp://HOST:PORT."
        ) from error
    try:
        if not client.nthreads():
            print(f"The scheduler at {address} has no workers yet. Waiting for them.", file=sys.stderr)
        yield client.get_executor(pure=False)
    finally:
        client.close()
