"""Running a session's jobs until it has a result."""

import contextlib
import os
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path

from simopt.errors import SimoptError
from simopt.problem import Budget, Problem
from simopt.problem.arrays import as_count
from simopt.run.identity import digest
from simopt.run.methods import Method
from simopt.run.pictures import save_pictures
from simopt.run.result import Result
from simopt.run.session import Session
from simopt.run.stored import StoredRun
from simopt.run.tables import read_earlier
from simopt.run.watchers import Bar, Board
from simopt.simulation.execution import Dispatcher
from simopt.simulation.loop import turn

PathLike = str | os.PathLike[str]


def open_session(
    problem: Problem,
    budget: Budget,
    method: Method,
    seed: int = 0,
    run_dir: PathLike | None = None,
    warm_start: PathLike | None = None,
    progress: bool = False,
    prior: PathLike | Sequence[PathLike] | None = None,
) -> Session:
    """A new or resumed session, watched by TensorBoard if it has a folder and by a bar if ``progress``."""
    budget, folder = budget.or_else(problem.budget), None if run_dir is None else Path(run_dir)
    earlier = None if warm_start is None else read_earlier(warm_start, problem)
    if prior:
        method = _with_prior(method, problem, [prior] if isinstance(prior, str | os.PathLike) else prior, folder)
    watchers: Sequence[Board] = [Board(folder / "tensorboard")] if folder else []
    session = Session(problem, budget, method, seed, folder, earlier, watchers)
    if progress and session.result is None:
        session.watchers.append(Bar(budget, problem.objective.name, session.history.meter.samples))
    return session


def _with_prior(method: Method, problem: Problem, folders: Sequence[PathLike], own: Path | None) -> Method:
    if method.name != "auto":
        raise SimoptError(f"Only the method auto takes a prior, not {method.name}. Leave out one or the other.")
    # A pattern such as runs/* takes in the run's own folder once that exists.
    paths = [path for path in map(Path, folders) if own is None or path.resolve() != own.resolve()]
    found = [StoredRun.read(path).experience(problem.space) for path in paths]
    return Method(method.name, method.options | {"prior": found}, {"prior": [digest([e.values]) for e in found]})


def drive(session: Session, executor: Executor | None = None, workers: int | None = None) -> Result:
    """Run the session to its end, on ``executor``, on ``workers`` local processes, or here. Closes it."""
    with contextlib.closing(session), _executor(session.problem, executor, workers) as pool:
        loop, dispatcher = session.loop, Dispatcher(session.problem, pool)
        try:
            while loop.advance():
                turn({loop: dispatcher}, deadline := session.deadline)
                if time.monotonic() >= deadline:
                    dispatcher.cancel()
                    for call in list(loop.open.values()):
                        loop.give_up(call)
        finally:
            dispatcher.cancel()
        save_pictures(session.problem, session.ledger)
    assert session.result is not None
    return session.result


@contextlib.contextmanager
def _executor(problem: Problem, executor: Executor | None, workers: int | None) -> Iterator[Executor | None]:
    if executor is not None:
        if workers is not None or problem.timeout is not None:
            raise SimoptError(
                "simopt cannot count or time the workers of another executor. Leave out the executor (or "
                "scheduler), or else the workers and the function's timeout."
            )
        if not hasattr(executor, "submit"):
            raise SimoptError(f"The executor must be a concurrent.futures.Executor, but got {executor!r:.80}.")
        yield (executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor)  # a Dask client
    elif workers is None and problem.timeout is None:
        yield None
    else:
        from simopt.simulation.workers import LocalWorkers

        pool = LocalWorkers(as_count(1 if workers is None else workers, "The number of workers"), problem.timeout)
        try:
            yield pool
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
