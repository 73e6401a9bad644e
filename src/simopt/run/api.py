"""``minimize``, and the same search as ``ask`` and ``tell``."""

import sys
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from itertools import islice
from typing import Any, Self

from simopt.errors import SimoptError
from simopt.problem import Array, Budget, Simulator
from simopt.run.arguments import build_problem
from simopt.run.driver import PathLike, drive, open_session
from simopt.run.methods import choose_method
from simopt.run.result import Result
from simopt.run.summary import interruption
from simopt.run.threads import one_thread
from simopt.run.watchers import Callback, Snapshot
from simopt.simulation.execution import describe
from simopt.simulation.outputs import Failure
from simopt.simulation.records import Job

Start = Sequence[float | str | None] | Mapping[str, float | str | None]
Range = tuple[float | None, float | None] | None
Bounds = Sequence[Range] | Mapping[str, Range] | None
Values = Mapping[Any, Sequence[float] | Sequence[str]] | None
Steps = Mapping[Any, float] | Sequence[float | None] | float | None


def minimize(
    simulate: Simulator,
    start: Start,
    bounds: Bounds = None,
    *,
    log: Sequence[str | int] = (),
    integers: Sequence[str | int] = (),
    values: Values = None,
    step: Steps = None,
    require: Sequence[Any] = (),
    inputs: Any = None,
    outputs: Sequence[str] | None = None,
    loss: Callable[[Any], Any] | None = None,
    observed: Any = None,
    sigma: Any = None,
    maximize: bool = False,
    quantile: float | None = None,
    constraints: Sequence[Callable[[Any, Any], Any]] = (),
    target: float | None = None,
    deterministic: bool | None = None,
    max_seed: int | None = None,
    parallel: int | None = None,
    fidelities: Sequence[tuple[Simulator, float]] = (),
    max_samples: int | None = None,
    max_designs: int | None = None,
    max_seconds: float | None = None,
    method: str = "auto",
    policy: Any = None,
    seed: int = 0,
    run_dir: PathLike | None = None,
    warm_start: PathLike | None = None,
    prior: Sequence[PathLike] = (),
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    retries: int = 0,
    progress: bool | None = None,
    callback: Callable[[Snapshot], object] | None = None,
) -> Result:
    """Find the design with the best expected loss, and check it on fresh samples.

    Args:
        simulate: ``simulate(psi, x, rng)`` takes NumPy arrays (d,) and (n, k) and a ``Generator``, and returns
            (n,), (n, m), or a dict of (n,) columns. If it returns one number, it is run once per sample.
        start: The first design, as a list or by name. None is the middle of a parameter's bounds.
        bounds: ``(low, high)`` per parameter, as a list or by name. None is an open side; equal bounds fix it.
        log: The names or indices of parameters to search on a log scale.
        integers: The names or indices of parameters that are whole numbers.
        values: By name or index, the only values that a parameter may take; its bounds are then None. Numbers are
            ordered. Texts are categories: ``psi`` holds the index, and ``params`` the text.
        step: By name or index, a change that matters. By default, a sixth of the range.
        require: Constraints known in advance, which no simulated design breaks: functions of ``psi`` that must be
            at most 0, or SciPy's ``LinearConstraint`` and ``NonlinearConstraint``, equalities included.
        inputs: ``draw(n, rng) -> (n, k)``, a table of rows, or ``scipy.stats`` distributions by name.
        outputs: Names for the columns of the output; from a dict, these are picked in this order.
        loss: From a torch tensor of outputs (n, m) to (n,). Without it, the first output.
        observed: Data to calibrate against. A run returns as many numbers, and the loss is
            ``sum(((y - observed) / sigma)**2)``. A dict matches outputs by name.
        sigma: The errors of ``observed``: one number, or one for each value.
        maximize: Look for the highest value instead.
        quantile: Optimise this quantile of the loss instead of its mean; 0.5 is the median.
        constraints: Functions ``c(psi, y)`` of arrays, giving a number or one per sample. Each means E[c] <= 0.
        target: Stop once fresh samples confirm that the objective is this good.
        deterministic: Whether the same design and inputs always give the same output. By default, it is guessed.
        max_seed: The largest seed that the simulator takes.
        parallel: Keep this many jobs running, and plan from whatever has finished.
        fidelities: Cheaper models for ``auto`` or ``mf_scout``, each ``(simulate, cost)``. A real sample costs 1.
        max_samples: A hard limit, the final check included. With no limit at all: 30,000 samples, 300 designs.
        max_designs: A hard limit on distinct designs.
        max_seconds: A limit on wall time, summed over resumptions.
        method: See docs/methods.md.
        policy: A checkpoint's path, or what ``load_policy`` returned.
        seed: Decides the whole run, however many workers it has.
        run_dir: A folder that stores every evaluation. The same call resumes there; a larger budget continues.
        warm_start: A CSV file of earlier evaluations, such as another run's ``history.csv``.
        prior: Run folders of related problems with the same parameters, for ``auto`` to start from.
        executor: Any ``concurrent.futures`` executor, or a Dask client, to run the simulator on.
        workers: Run the simulator in this many local processes, which are replaced if they crash.
        timeout: Seconds after which one run of the simulator is ended and counts as failed. Uses a worker.
        retries: How often a run that raised, crashed or timed out is tried again.
        progress: Show a progress bar. By default, on a terminal.
        callback: Called after each call of the search with the ``psi``, ``params``, ``value``, ``samples`` and
            ``designs`` so far. If it raises ``StopIteration`` the search ends, and its answer is still checked.

    Raises:
        SimoptError: An argument or the simulator's output is wrong, or every sample failed.
    """
    problem = build_problem(
        simulate,
        start=start,
        bounds=bounds,
        log=log,
        integers=integers,
        values=values,
        step=step,
        require=require,
        inputs=inputs,
        outputs=outputs,
        loss=loss,
        observed=observed,
        sigma=sigma,
        maximize=maximize,
        quantile=quantile,
        constraints=constraints,
        target=target,
        deterministic=deterministic,
        max_seed=max_seed,
        parallel=parallel,
        fidelities=fidelities,
        timeout=timeout,
        retries=retries,
    )
    budget, show = (
        Budget(max_samples, max_designs, max_seconds),
        sys.stderr.isatty() if progress is None else progress,
    )
    if callback is not None and not callable(callback):
        raise SimoptError(f"The callback must be a function of one argument, but got {callback!r:.80}.")
    session = open_session(problem, budget, choose_method(method, policy), seed, run_dir, warm_start, show, prior)
    if callback is not None:
        session.watchers.append(Callback(callback, session.stop))
    try:
        return drive(session, executor, workers)
    except KeyboardInterrupt:
        print(interruption(problem, session.snapshot, session.ledger.folder, command=False), file=sys.stderr)
        raise


class Optimizer:
    """The search of ``minimize``, for those who run the jobs themselves. It takes the same arguments.

    ::

        with simopt.Optimizer([2.0, 0.0], max_samples=5_000) as optimizer:
            while jobs := optimizer.ask():
                for job in jobs:
                    optimizer.tell(job, simulate(job.psi, job.x, job.rng))
        print(optimizer.result)

    With a ``run_dir``, a later process can open it again and ``tell`` a job by its ``id``.
    """

    def __init__(
        self,
        start: Start,
        bounds: Bounds = None,
        *,
        log: Sequence[str | int] = (),
        integers: Sequence[str | int] = (),
        values: Values = None,
        step: Steps = None,
        require: Sequence[Any] = (),
        inputs: Any = None,
        outputs: Sequence[str] | None = None,
        loss: Callable[[Any], Any] | None = None,
        observed: Any = None,
        sigma: Any = None,
        maximize: bool = False,
        quantile: float | None = None,
        constraints: Sequence[Callable[[Any, Any], Any]] = (),
        target: float | None = None,
        deterministic: bool | None = None,
        max_seed: int | None = None,
        parallel: int | None = None,
        max_samples: int | None = None,
        max_designs: int | None = None,
        method: str = "auto",
        policy: Any = None,
        seed: int = 0,
        run_dir: PathLike | None = None,
        warm_start: PathLike | None = None,
        prior: Sequence[PathLike] = (),
    ) -> None:
        problem = build_problem(
            _run_by_the_user,
            start=start,
            bounds=bounds,
            log=log,
            integers=integers,
            values=values,
            step=step,
            require=require,
            inputs=inputs,
            outputs=outputs,
            loss=loss,
            observed=observed,
            sigma=sigma,
            maximize=maximize,
            quantile=quantile,
            constraints=constraints,
            target=target,
            deterministic=deterministic,
            max_seed=max_seed,
            parallel=parallel,
        )
        budget = Budget(max_samples, max_designs)
        self._session = open_session(
            problem, budget, choose_method(method, policy), seed, run_dir, warm_start, prior=prior
        )
        self._given_up: set[str] = set()
        self._closed = False

    def ask(self) -> list[Job]:
        """Every job that is waiting to be told, in any order; an empty list once the run is over.

        A job has ``psi``, ``params``, ``x``, ``samples``, ``seed``, ``rng`` and ``id``. Asking twice gives the same
        ones. New jobs come when all of these have been told; with ``parallel``, as soon as any has, and the list
        then holds at most that many.
        """
        loop = self._session.loop
        if self._closed:
            if self._session.result is None:
                raise SimoptError("This Optimizer is closed. Make a new one; with the same run_dir it resumes.")
        elif loop.advance():
            return list(islice(loop.waiting.values(), loop.problem.parallel))
        self.close()
        return []

    def tell(self, job: Job | str, output: Any) -> None:
        """Report what a job's run returned. For a run that failed, give its exception, or None.

        Raises:
            SimoptError: The job is not waiting, or the output has the wrong form; the job can be told again.
        """
        name, loop = job.id if isinstance(job, Job) else job, self._session.loop
        if isinstance(name, str) and name in self._given_up:
            return self._given_up.remove(name)
        if self._closed or not loop.waiting:
            self.ask()
        if self._closed or not isinstance(name, str) or name not in loop.waiting:
            raise SimoptError(f"Job {name!r:.80} is not waiting: it was told already, or did not come from ask().")
        if output is None or isinstance(output, BaseException):
            output = Failure("The run failed." if output is None else describe(output))
        loop.record(loop.waiting[name], output)

    @property
    def recommendation(self) -> Array:
        """``psi`` of the best design so far. It has not been checked until the run is over."""
        session = self._session
        if not self._closed:
            session.loop.settle()
            if session.result is None:
                with one_thread():
                    return session.problem.space.to_psi(session.planner.recommendation())
        known = session.result or session.snapshot
        return (session.problem.space.start if known is None else known.psi).copy()

    def finish(self) -> None:
        """End the search now: the next jobs are the final check of the ``recommendation``.

        Jobs of the search that are still out are no longer needed. Telling one does no harm.
        """
        if not self._closed:
            self._session.loop.settle()
            waiting = set(self._session.loop.waiting)
            self._session.finish()
            self._session.loop.advance()
            self._given_up |= waiting - set(self._session.loop.waiting)

    @property
    def done(self) -> bool:
        return not self.ask()

    @property
    def result(self) -> Result:
        """The result, once the final check has been told."""
        if self.ask() or self._session.result is None:
            raise SimoptError("The run is not over. Tell every job until ask() returns none.")
        return self._session.result

    def close(self) -> None:
        """Give up the run folder. A finished run does so by itself."""
        if not self._closed:
            self._closed = True
            self._session.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _run_by_the_user(*arguments: Any) -> Any:
    raise AssertionError("an Optimizer never runs the simulator")
