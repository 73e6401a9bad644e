"""What comes next: how far each parameter can move, and whether more budget is likely to help."""

import math

import numpy as np

from simopt.report.insight import Insight, Slice
from simopt.report.markup import number, say, span, table
from simopt.report.verdict import at_start
from simopt.run.result import UNUSABLE, Result, Stop
from simopt.run.stored import StoredRun

NOTICEABLE = 0.01
"""A change in the objective matters if it is this share of the gain over the start, and more than the noise."""
LATE = 2 / 3
"""A search that was still gaining after this share of its samples is likely to gain more."""
TRUSTED = 0.5
"""The share of the variance that a model must explain for its advice to be given."""


def section(run: StoredRun, insight: Insight | None) -> str:
    result = run.result
    if result is None or result.stop in UNUSABLE or math.isnan(result.value):
        return ""
    start = at_start(run)
    gain = abs(float(start[0][0]) - run.objective.sign * result.value) if start else abs(result.value)
    noise = (result.interval[1] - result.interval[0]) / 2
    loss = max(NOTICEABLE * gain, noise if math.isfinite(noise) else 0.0)
    basis = "1% of the gain over the start, or the result's own uncertainty if that is larger"
    if (sigma := run.objective.sigma) is not None and np.any(sigma[np.isfinite(sigma)] != 1) and noise < 1:
        loss, basis = 1.0, "the rise in chi-square that marks one standard error, with the other parameters held"
    if insight is None or insight.explained < TRUSTED:
        unknown = "The run has too few designs, or too much noise, to say how far each parameter can move."
        return say(_budget(run, result, None, loss)) + say(unknown)
    rows = [
        (each.parameter.name, number(each.parameter.shown(float(each.best))), _room(each, loss))
        for each in insight.slices
    ]
    limits = " and no constraint breaks" * bool(run.constraints)
    return (
        say(_budget(run, result, insight, loss))
        + say(
            f"By the model, each parameter alone can move within the range below while {run.objective.name} gets at "
            f"most {loss:.2g} worse{limits}. That amount is {basis}."
        )
        + table(["parameter", "result", "can move within"], rows)
    )


def _room(each: Slice, loss: float) -> str:
    room, parameter = each.room(loss), each.parameter
    if parameter.categorical:
        return ", ".join(str(parameter.shown(value)) for value in room.tolist())
    if len(room) == 1:
        return "it cannot move"
    open_ends = (room[0] == each.values[0] > parameter.low) or (room[-1] == each.values[-1] < parameter.high)
    digits = int(np.clip(2 + np.log10(np.abs(room).max() / np.ptp(room)), 3, 9)) if np.ptp(room) else 6
    return span(room[0], room[-1], digits) + ", and perhaps beyond what was simulated" * bool(open_ends)


def _budget(run: StoredRun, result: Result, insight: Insight | None, loss: float) -> str:
    if result.stop is Stop.CONVERGED:
        return "More budget is unlikely to help: the search converged. Another start might find another valley."
    if result.stop is Stop.TARGET:
        return "The run stopped at its target, so a harder target may well give a better design."
    calls = [call for call in run.calls if call["kind"] == "search"]
    if insight is None or len(calls) < 3:
        return "More budget is likely to help: this run was too short, or too noisy, to map the objective."
    earlier = next(call for call in calls if call["samples"] >= LATE * calls[-1]["samples"])
    before, after = insight.predict(run.space.to_design(np.array([earlier["recommended"], result.psi])))
    if (before[1:] > 0).any() and (before[1:] > after[1:]).any() and before[0] < after[0] - loss:
        return "More budget may help: late in the run, the search was still making its way to the feasible designs."
    if (late := before[0] - after[0]) > loss:
        return f"More budget is likely to help: the last third of the search still gained about {late:.2g}."
    return (
        f"More budget is unlikely to give much more in this valley: the last third of the search gained less than "
        f"{loss:.2g}." + " It would narrow the interval." * (result.interval[0] < result.interval[1])
    )
