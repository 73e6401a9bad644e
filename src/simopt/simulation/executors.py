"""Choosing where a run's jobs go."""

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from simopt.errors import SimoptError
from simopt.problem import Problem
from simopt.simulation.cluster_settings import read_cluster
from simopt.simulation.signals import ending_cleanly
from simopt.simulation.supervision import Timed
from simopt.simulation.workers import LocalWorkers, dask_executor


@contextmanager
def open_executor(
    problem: Problem,
    executor: Any = None,
    workers: int | None = None,
    scheduler: str | None = None,
    folder: Path | None = None,
) -> Iterator[Executor | None]:
    """The executor for a run, or None to run its jobs in this process. Inside, SIGTERM acts as Ctrl-C does.

    One of ``executor`` (or a Dask client), a number of local ``workers`` and the address of a Dask ``scheduler``
    may be given. With none, ``problem.cluster`` starts, and keeps its logs in the run's ``folder``. Without that,
    ``problem.parallel`` local workers start, or one for the sake of ``problem.timeout``. Only what was started here is
    shut down afterwards.
    """
    if sum(given is not None for given in (executor, workers, scheduler)) > 1:
        raise SimoptError(
            "simopt cannot count the workers of another executor. Leave out the executor (or scheduler), or else the "
            "workers."
        )
    with ending_cleanly(), ExitStack() as stack:
        if scheduler is not None:
            executor = stack.enter_context(dask_executor(scheduler))
        if executor is not None:
            if not hasattr(executor, "submit"):
                raise SimoptError(f"The executor must be a concurrent.futures.Executor, but got {executor!r:.80}.")
            executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
            yield executor if problem.timeout is None else stack.enter_context(Timed(executor, problem.timeout))
        elif workers is None and problem.cluster is not None:
            from simopt.simulation.cluster import ClusterWorkers

            logs = folder / "workers" if folder else Path("simopt-workers")
            yield stack.enter_context(
                ClusterWorkers(read_cluster(problem.cluster, problem.parallel), logs, problem.timeout)
            )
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
    if isinstance(executor, Timed):
        return worker_count(executor.executor)
    if client := getattr(executor, "_client", None):
        return sum(client.nthreads().values()) or None
    count = getattr(executor, "count", None) or getattr(executor, "_max_workers", None)  # the standard library's pools
    return count if isinstance(count, int) else None
