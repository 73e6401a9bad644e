"""The opening of a report: the verdict, the warnings, and the design and its values beside the start's."""

import math

import numpy as np

from simopt.problem import Array
from simopt.report import markup
from simopt.report.markup import number, say, span, table
from simopt.run.result import UNUSABLE, Stop, advice
from simopt.run.stored import StoredRun

FAULTS = {
    Stop.INFEASIBLE: "This run found no feasible design. The one below breaks a constraint, and is not a solution.",
    Stop.FLAT: "This run found no design that differs from the others by more than the noise, so it has no solution.",
    Stop.FAILED: "The simulator kept failing, so this run has no solution.",
}
UNFINISHED = (
    "This run is unfinished: it was interrupted, or is still going. Its design has not been checked on fresh "
    "samples. To finish it, run the same command on the same folder."
)


def opening(run: StoredRun) -> str:
    result = run.result
    usable = result is not None and result.stop not in UNUSABLE and math.isfinite(result.value)
    parts = [say(sentence(run), "verdict" if usable else "verdict bad")]
    if result is not None:
        parts += [markup.warnings(result.warnings), say(advice(result).partition("\n")[0])]
    heading = (
        "Recommended design" if usable else "Last design (not a solution)" if result else "Design so far (not checked)"
    )
    return "\n".join([*parts, f"<h2>{heading}</h2>", _design(run), _constraints(run), _outputs(run)])


def sentence(run: StoredRun) -> str:
    """What the run found."""
    if (result := run.result) is None:
        return UNFINISHED
    if result.stop in FAULTS:
        return FAULTS[result.stop]
    if math.isnan(result.value):
        return "The time ran out before the final check, so the design below has no value."
    title, low, high = run.objective.title, *result.interval
    found = f"{title} is {number(result.value)}" + f" (95% interval {span(low, high)})" * (low < high)
    found += " at a design that meets the constraints" if run.constraints else " at the recommended design"
    if np.array_equal(result.psi, run.space.start):
        return f"{found}, which is the start."
    if (start := at_start(run)) is None:
        return f"{found}."
    means, count = start
    broken = ", which was infeasible" * bool((means[1:] > 0).any())
    samples = f" on {count:,} sample{'s' * (count != 1)}" * (low < high)
    return f"{found}, against {number(run.objective.sign * float(means[0]))}{samples} at the start{broken}."


def at_start(run: StoredRun) -> tuple[Array, int] | None:
    """The signed objective and the constraints at the start, and the samples that they rest on."""
    kinds = "probe", "search", "repeat", "selection", "check"
    return _pooled([e for e in run.evaluations(*kinds) if np.array_equal(e["psi"], run.space.start)])


def _pooled(evaluations: list[dict]) -> tuple[Array, int] | None:
    if not evaluations:
        return None
    counts = [e["samples"] - e["failures"] for e in evaluations]
    return np.average([[e["value"], *e["constraints"]] for e in evaluations], axis=0, weights=counts), sum(counts)


def _design(run: StoredRun) -> str:
    rows = []
    for parameter, value, start in zip(
        run.space.parameters, run.recommended.tolist(), run.space.start.tolist(), strict=True
    ):
        allowed = ", ".join(map(number, parameter.values)) if parameter.values else span(parameter.low, parameter.high)
        allowed += ", whole" * (parameter.integer and not parameter.values) + ", log scale" * parameter.log
        shown = (number(parameter.shown(each)) for each in (value, start))
        rows.append((parameter.name, *shown, allowed * (parameter.low < parameter.high), parameter.note(value)))
    required = run.about.get("require")
    known = say(f"Every simulated design met: {'; '.join(required)}.") if required else ""
    return table(["parameter", "result", "start", "allowed", ""], rows) + known


def _constraints(run: StoredRun) -> str:
    checks = [call for call in run.calls if call["kind"] == "check"] if run.result else []
    checked = _pooled([e for e in checks[-1]["evaluations"] if e["value"] is not None]) if checks else None
    if not run.constraints or checked is None or run.result is None:
        return ""
    start, rows = at_start(run), []
    for index, constraint in enumerate(run.constraints, 1):
        excess = float(checked[0][index])
        _, low, high = run.result.outputs.get(constraint.quantity or "", (0.0, 0.0, 0.0))
        met = excess <= 0 or run.result.feasible
        state = ("met" if met else "VIOLATED") + ", within noise of the limit" * (low < constraint.limit < high)
        rows.append(
            (
                constraint.quantity or constraint.name,
                f"at {'most' if constraint.side > 0 else 'least'} {number(constraint.limit)}",
                number(float(constraint.measured(excess))),
                span(low, high) if low < high else "",
                "" if start is None else number(float(constraint.measured(start[0][index]))),
                state,
            )
        )
    return table(["constraint", "limit", "result", "95% interval", "start", ""], rows)


def _outputs(run: StoredRun) -> str:
    if run.result is None:
        return ""
    matched = 0 if run.objective.observed is None else len(run.objective.observed)  # which are drawn instead
    outputs = list(run.result.outputs.items())[matched:]
    rows = [(name, number(mean), span(low, high) if low < high else "") for name, (mean, low, high) in outputs]
    return table(["output", "mean in the final check", "95% interval"], rows) if rows else ""
