"""simopt as a ``gest-api`` generator, for Xopt, optimas and libEnsemble. Needs the extra ``gest``."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from simopt.errors import SimoptError, require
from simopt.gest.vocs import Refusal, check_vocs, choices_of, outputs_of, problem_arguments, with_observed_constraints
from simopt.problem.arrays import Array, as_count
from simopt.run.api import Optimizer
from simopt.run.driver import PathLike
from simopt.run.history import Kind
from simopt.run.result import Result, Stop
from simopt.run.tables import gather
from simopt.simulation.records import Job

if TYPE_CHECKING:
    import gest_api
else:
    gest_api = require("gest_api", "gest")

__all__ = ["Generator"]

UNCHECKED = (
    "The host stopped before the final check, so the value is only that of the nearest recent design, and has no "
    "interval. Let the host make max_evaluations evaluations, or call finish() and let it make a few more."
)
Point = dict[str, Any]


class Generator(gest_api.Generator):
    """``auto`` on continuous and discrete variables with one objective, and any constraints and constants.

    A point is one run of the simulator. Give the host ``max_evaluations`` as its own limit, and the last of them are
    the final check. The search plans for ``parallel`` points at once: by default, as many as are first asked for.

    A host gets as many points as it wants. Those that the search has no use for lie near its own and teach it as well,
    as do results that it never suggested. Once the run is over, they repeat the recommendation.

    A copy is independent of the original, and takes over its ``run_dir``. Xopt works on a copy: ``xopt.generator``.
    """

    returns_id = True

    def __init__(
        self,
        vocs: Any,
        max_evaluations: int = 300,
        seed: int = 0,
        run_dir: PathLike | None = None,
        *,
        parallel: int | None = None,
    ) -> None:
        super().__init__(vocs)
        self.vocs, self._budget, self._seed, self._parallel = vocs, max_evaluations, seed, parallel
        self._given_parallel, self._copied = parallel, False
        self._folder = None if run_dir is None else Path(run_dir).absolute()
        self._outputs, self._choices = outputs_of(vocs), choices_of(vocs)
        with self._build(None) as trial:  # refuses bad arguments now
            self._problem = trial._session.problem
        self._reset()

    def _reset(self) -> None:
        self._optimizer: Optimizer | None = None
        self._rng = np.random.default_rng([self._seed, 3])
        self._out: dict[int, str | None] = {}
        """The job of each point that is with the host, or None for a spare point."""
        self._suggested = self._spares = 0
        self._lessons: list[list[float]] = []
        self._finalized = False
        self._calls: list[tuple[str, tuple[Any, ...]]] = []
        """What a copy repeats to reach the same state, if there is no folder to resume from."""

    def _validate_vocs(self, vocs: Any) -> None:
        check_vocs(vocs)

    def _build(self, folder: Path | None) -> Optimizer:
        return Optimizer(
            **problem_arguments(self.vocs),
            parallel=self._parallel,
            max_samples=self._budget,
            max_designs=self._budget,
            seed=self._seed,
            run_dir=folder,
        )

    @property
    def optimizer(self) -> Optimizer:
        """The ``simopt.Optimizer`` underneath. It opens on first use, and again after giving up its folder."""
        if self._optimizer is None or (self._optimizer._closed and self._optimizer._session.result is None):
            self._optimizer = self._build(self._folder)
        return self._optimizer

    @property
    def recommendation(self) -> Point:
        """The best design so far."""
        return self._point(self.result.psi)

    @property
    def result(self) -> Result:
        """The checked result, or if the host has stopped before the check, the best design so far with a warning."""
        if self._copied and not self._suggested and self._folder is None:
            raise SimoptError("This generator has suggested nothing. Xopt works on a copy: ask xopt.generator.")
        optimizer = self._optimizer or self.optimizer
        psi, session = optimizer.recommendation, optimizer._session
        meter, value = session.history.meter, session.snapshot.value if session.snapshot else math.nan
        spent = meter.samples, meter.designs, session.history.calls, meter.failures
        unchecked = psi, self._point(psi), value, (-math.inf, math.inf), False, *spent, Stop.STOPPED
        return session.result or Result(*unchecked, "The host stopped.", warnings=[UNCHECKED])

    def _point(self, psi: Array) -> Point:
        named = self._problem.space.named(psi)
        return {name: self._choices[name][value] if name in self._choices else value for name, value in named.items()}

    def suggest(self, num_points: int | None = None) -> list[Point]:
        """``num_points`` points, or all that the search wants now: none once the run is over."""
        count = None if num_points is None else as_count(num_points, "num_points", least=0)
        if not self._suggested and self._parallel is None and count and count > 1:
            if self._optimizer is not None:
                self._optimizer.close()
            self._parallel, self._optimizer = count, None
        if self._lessons:
            psi, y = np.hsplit(np.array(self._lessons), [len(self._problem.space.names)])
            self._lessons = []
            self.optimizer._session.learn(gather(self._problem, psi, psi[:, :0], y, self._outputs, "The results"))
        waiting, taken = self.optimizer.ask(), set(self._out.values())
        if self._parallel and (self._spares or sum(job.id not in taken for job in waiting) < (count or 0)):
            self._end_in_time(self._budget - self._suggested - (count or 0))
            waiting = self.optimizer.ask()
        if count and not waiting and self._finalized:
            raise Refusal("The run is over: see its result. For more points, raise max_evaluations.")
        jobs: list[Job | None] = [job for job in waiting if job.id not in taken]
        constants, points = {name: constant.value for name, constant in self.vocs.constants.items()}, []
        for job in jobs if count is None else (jobs + [None] * count)[:count]:
            points.append(self._point(job.psi if job else self._spare(waiting)) | constants | {"_id": self._suggested})
            self._out[self._suggested] = job.id if job else None
            self._suggested, self._spares = self._suggested + 1, self._spares + (job is None)
        self._record("_suggest_again", count, [dict(point) for point in points])
        return points

    def _suggest_again(self, count: int | None, points: list[Point]) -> None:
        if self.suggest(count) != points:
            raise SimoptError("This generator cannot be copied now that its optimizer was used. Give it a run_dir.")

    def _end_in_time(self, left: int) -> None:
        """The host counts spare points too, so it has only ``left`` evaluations to come, fewer than the run expects."""
        session = self.optimizer._session
        if session.result is None and left < session.remaining().check_samples():
            if any(call.plan.kind is Kind.SELECTION for call in session.loop.open.values()):
                session.abandon(())
            self.optimizer.finish()

    def _spare(self, waiting: list[Job]) -> Array:
        space = self._problem.space
        if not waiting:
            return self.result.psi
        designs = np.array([space.to_design(job.psi) for job in waiting])
        spread = np.where(np.ptp(designs, axis=0) > 0, designs.std(axis=0), 0.5)
        return space.to_psi(self._rng.normal(designs.mean(axis=0), spread))

    def ingest(self, results: list[Point]) -> None:
        """Take evaluated points. A result that lacks a value, or has NaN, is a failed run."""
        numbers = [_id_of(result) for result in results]
        for number in numbers:
            if number is not None and (number not in self._out or numbers.count(number) > 1):
                raise Refusal(f"_id {number} was never suggested, or is ingested twice. Leave _id out of other data.")
        outputs = [self._outputs_of(result) for result in results]
        designs = [None if self._out.get(n) else self._psi_of(r) for n, r in zip(numbers, results, strict=True)]  # type: ignore[arg-type]
        self._record("_take", numbers, designs, outputs)
        self._take(numbers, designs, outputs)

    def _take(self, numbers: list[Any], designs: list[list[float] | None], outputs: list[list[float]]) -> None:
        for number, psi, y in zip(numbers, designs, outputs, strict=True):
            job = self._out.pop(number, None)
            if psi is not None:
                self._lessons.append(psi + y)
            elif (session := self.optimizer._session).result is None and job in session.loop.waiting:
                self.optimizer.tell(str(job), dict(zip(self._outputs, y, strict=True)))
        if self._optimizer is not None and not self._optimizer._closed:
            self._optimizer._session.loop.settle()
            self._conclude(self._optimizer, early=self._suggested >= self._budget and not self._out)

    @staticmethod
    def _conclude(optimizer: Optimizer, *, early: bool) -> None:
        """Close a run that is over, since optimas never calls ``finalize``. If ``early``, part of the check will do."""
        session = optimizer._session
        if early and sum(len(call.outcomes) for call in session.loop.open.values() if call.plan.kind is Kind.CHECK) > 1:
            session.abandon(())
        if session.result is not None:
            optimizer.close()

    def _outputs_of(self, result: Point) -> list[float]:
        of_optimas = "_status" in result and self._outputs[0] in result  # a failed trial has no outputs at all
        if of_optimas and (lost := [name for name in self._outputs if name not in result]):
            raise Refusal(f"optimas passed no {lost[0]!r}, as it drops constraints. Give it generator.for_optimas().")
        return [_number(result.get(name), name) for name in self._outputs]

    def _psi_of(self, result: Point) -> list[float]:
        psi = []
        for name in self._problem.space.names:
            value, listed = result.get(name), self._choices.get(name, {})
            if any(isinstance(label, str) for label in listed):
                value = next((place for place, choice in enumerate(listed.values()) if choice == value), None)
            if not math.isfinite(number := _number(value, name)):
                raise Refusal(f"A result has {result.get(name)!r:.60} for {name}. Give a value of every variable.")
            psi.append(number)
        return psi

    def add_data(self, data: Any) -> None:
        """Xopt's name for ingesting a DataFrame, which may hold the ``_id`` of another generator's points."""
        self.ingest([row if _id_of(row) in self._out else row | {"_id": None} for row in data.to_dict("records")])

    generate = suggest
    """``AsynchronousXopt``'s name for it."""

    def for_optimas(self) -> Any:
        """This as a generator of optimas, which passes on observables but not constraints, so they are made both."""
        vocs = with_observed_constraints(self.vocs)
        return require("optimas.generators", "hosts").ExternalGenerator(ext_gen=self, vocs=vocs)

    def finish(self) -> None:
        """End the search now: the next points are the final check."""
        self._record("finish")
        self.optimizer.finish()

    def finalize(self) -> None:
        """Conclude from as much of the check as has come in, and give up the run folder."""
        self._record("finalize")
        self._finalized = True
        if self._optimizer is not None and not self._optimizer._closed:
            self._conclude(self._optimizer, early=True)
            if self._folder is not None:
                self._optimizer.close()

    def _record(self, method: str, *arguments: Any) -> None:
        if self._folder is None:
            self._calls.append((method, arguments))

    def __getstate__(self) -> dict[str, Any]:
        """For copying and pickling. An open run can bear neither, so it is rebuilt."""
        if self._folder is not None and self._optimizer is not None:
            self._optimizer.close()
        self._copied = True
        return vars(self) | {"_optimizer": None, "_problem": None, "_copied": False}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        with self._build(None) as trial:
            self._problem = trial._session.problem
        if self._folder is None:
            calls, self._parallel = self._calls, self._given_parallel
            self._reset()
            for method, arguments in calls:
                getattr(self, method)(*arguments)
            self._calls = list(calls)


def _number(value: Any, name: str) -> float:
    try:
        return math.nan if value is None else float(np.asarray(value).item())
    except (TypeError, ValueError):
        raise Refusal(f"A result has {value!r:.60} for {name}. Give one number.") from None


def _id_of(result: Point) -> int | None:
    """Tables fill a missing ``_id`` with NaN, and turn the others into floats."""
    number = result.get("_id")
    return None if number is None or number != number else number
