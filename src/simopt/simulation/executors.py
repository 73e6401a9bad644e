"""Choosing where a run's jobs go."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from typing import Any

from simopt.errors import SimoptError
from simopt.problem import Problem
from simopt.simulation.signals import ending_cleanly
from simopt.simulation.workers import LocalWorkers, dask_executor


@contextmanager
def open_executor(
    problem: Problem, executor: Any = None, workers: int | None = None, scheduler: str | None = None
) -> Iterator[Executor | None]:
    """The executor for a run, or None to run its jobs in this process. Inside, SIGTERM acts as Ctrl-C does.

    One of ``executor`` (or a Dask client), a number of local ``workers`` and the address of a Dask ``scheduler``
    may be given. With none, ``problem.parallel`` local workers start, or one for the sake of ``problem.timeout``.
    Only what was started here is shut down afterwards.
    """
    if sum(given is not None for given in (executor, workers, scheduler)) > 1 or (
        (executor or scheduler) and problem.timeout is not None
    ):
        raise SimoptError(
            "simopt cannot count or time the workers of another executor. Leave out the executor (or "
            "scheduler), or else the workers and the function's timeout."
        )
    with ending_cleanly(), ExitStack() as stack:
        if scheduler is not None:
            yield stack.enter_context(dask_executor(scheduler))
        elif executor is not None:
            if not hasattr(executor, "submit"):
                raise SimoptError(f"The executor must be a concurrent.futures.Executor, but got {executor!r:.80}.")
            yield executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        elif workers is None and problem.parallel is None and problem.timeout is None:
            yield None
        else:
            pool = LocalWorkers((problem.parallel or 1) if workers is None else workers, problem.timeout)
            stack.callback(pool.shutdown, wait=False, cancel_futures=True)
            yield pool


def worker_count(executor: Executor | None) -> int | None:
    """How many jobs the executor can run at once, or None if it does not say. It may ask a Dask scheduler."""
    if executor is None:
        return 1
    if client := getattr(executor, "_client", None):
        return sum(client.nthreads().values()) or None
    count = getattr(executor, "count", None) or getattr(executor, "_max_workers", None)  # the standard library's pools
    return count if isinstance(count, int) else None
