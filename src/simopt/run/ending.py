"""The honest end of a run: when to stop, which design to check, and the result."""

import math

import numpy as np

from simopt.errors import SimoptError
from simopt.methods.search import best_of
from simopt.problem import Array, Problem
from simopt.run.history import History, Kind
from simopt.run.result import Result, Stop
from simopt.run.statistics import interval, is_flat
from simopt.simulation.records import Evaluation

ADVICE = {
    Stop.BUDGET: "The budget's {limit} are spent. To go on, run again on the same run folder with more.",
    Stop.TIME: "The time is up. To go on, run again on the same run folder with more seconds.",
    Stop.TARGET: "Fresh samples confirmed that the target is reached. To go on, set a harder target.",
    Stop.CONVERGED: "The method has converged. To look for a better optimum elsewhere, try another start.",
    Stop.FLAT: "The objective is flat: no design differed from another by more than the noise. Check that the "
    "simulator uses the parameters and that the objective names the right output; else widen the bounds, "
    "start elsewhere, or allow more samples.",
    Stop.INFEASIBLE: "No feasible design was found: the final check is infeasible. Check that the constraints can "
    "hold within the bounds, start from a feasible design, or allow a larger budget.",
    Stop.FAILED: "The simulator kept failing. Mend it, then run again on the same run folder.",
}


def early_stop(history: History) -> Stop | None:
    """A reason, other than the budget, not to go on searching."""
    calls, designs = history.failing
    if calls >= 3 and designs >= (32 if history.worked else 16):
        return Stop.FAILED
    problem = history.problem
    constant = len(history.values) == 1 and not problem.constraints
    return Stop.FLAT if constant and history.meter.designs >= 100 + 10 * problem.space.dimension else None


class NothingWorked(SimoptError):
    """Every sample has failed. Such a run has nothing to resume, and starts again."""


def nothing_worked(history: History) -> NothingWorked:
    return NothingWorked(
        f"All {history.meter.failures} samples failed, at {history.meter.designs} designs, so the run stopped "
        f"early. Mend the simulator and run again. The first error:\n{first_error(history)}"
    )


def first_error(history: History) -> str:
    return history.first_error or "The loss or a constraint was NaN or infinite."


def meets_target(problem: Problem, evaluation: Evaluation, confidence: float | None = None) -> bool:
    """Whether the value, or with ``confidence`` the whole of its interval, is feasible and reaches the target."""
    if problem.target is None or evaluation.violation > 0:
        return False
    worst = interval(evaluation.losses, problem.objective.level, confidence)[1] if confidence else evaluation.value
    return worst <= problem.objective.sign * problem.target


def is_risky(history: History) -> bool:
    """Whether a recommendation might fail or be infeasible, and so deserves a trial before the check."""
    return bool(history.problem.constraints or history.meter.failures)


def after_trial(history: History) -> Array:
    """The design on trial, unless it failed or is clearly infeasible and a simulated design did better."""
    trial, best = history.pooled(), best_of(history.evaluations(Kind.PROBE, Kind.SEARCH))
    if best is None or trial.failed:
        return trial.design if best is None else best.design
    columns = trial.constraints.T
    violated = any(column.min() > 0 if len(column) < 2 else interval(column)[0] > 0 for column in columns)
    return best.design if violated and best.violation < trial.violation else trial.design


def _flat(history: History) -> bool:
    constant = len(history.values) == 1 and history.meter.designs > 2
    return constant or is_flat([step.evaluations for step in history.steps if step.plan.kind is Kind.SEARCH])


def conclude(history: History, limit: str) -> Result:
    """The result of a history that ends with its check. ``limit`` names what the budget ran short of."""
    problem, meter, check = history.problem, history.meter, history.pooled()
    stop, objective = history.steps[-1].plan.stop, problem.objective
    assert stop is not None
    notes = []
    if check.failed:
        stop = Stop.FAILED if check.failures else Stop.TIME
        notes.append("No sample of the final check succeeded, so the design has no value.")
    elif check.violation > 0:
        stop = Stop.INFEASIBLE
    elif stop not in (Stop.FAILED, Stop.TARGET) and _flat(history):
        stop = Stop.FLAT
    for constraint, column in zip(problem.constraints, check.constraints.T, strict=True):
        low, high = interval(column)
        if len(column) and (column.mean() > 0 or high > 0):
            doubt = ", within noise of the limit" if low <= 0 < high else ""
            side = "violated" if column.mean() > 0 else "met"
            notes.append(f"{constraint.name} is {side} by {abs(column.mean()):.3g}{doubt}.")
    if problem.target is not None and stop in (Stop.BUDGET, Stop.TIME, Stop.CONVERGED):
        reached = meets_target(problem, check, 0.95)
        notes.append(f"The final check {'confirms' if reached else 'does not confirm'} the target.")
    if check.failures and not check.failed:
        notes.append(f"The value leaves out the {check.failure_rate:.0%} of the check's samples that failed.")
    if meter.failures:
        notes.append(f"{meter.failures:,} samples failed in all. The first error: {first_error(history)}")
    low, high = sorted(objective.sign * end for end in interval(check.losses, objective.level))
    value = objective.sign * check.value
    psi = problem.space.to_psi(check.design)
    return Result(
        psi=psi,
        params=problem.space.named(psi),
        value=value if math.isnan(value) else float(np.clip(value, low, high)),
        interval=(low, high),
        feasible=check.violation == 0,
        samples=meter.samples,
        designs=meter.designs,
        calls=history.calls,
        failures=meter.failures,
        stop=stop,
        message=" ".join([ADVICE[stop].format(limit=limit), *notes]),
    )
