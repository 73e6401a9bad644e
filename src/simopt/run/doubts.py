"""The warnings of a result: everything in a run's samples that should make a user doubt its answer."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from simopt.problem import Space
from simopt.run import selection
from simopt.run.evidence.digest import Digest, differ
from simopt.run.evidence.intervals import AMPLE_EVENTS, Interval
from simopt.run.history import History, Kind
from simopt.simulation.records import Evaluation

NOT_FINITE = "The loss or a constraint was NaN or infinite."
LONE_NUMBER = (
    "The program never printed {name} by name, so a lone number in its output was taken for it. "
    "`simopt check` shows which."
)
MANY_FAILURES = 0.1
GAIN = 0.95
"""The confidence at which the answer counts as better than the start."""
DISAGREEMENT = 5.0
"""Standard errors between the check and the search. The search's best are lucky, so a few are to be expected."""
NEIGHBOURS = 5
TRUSTED_REPEATS = 3
"""Noise that turns up after this many exact repeats is a surprise."""
MOST_NAMES = 8
CAUSE_LENGTH = 300


def about_answer(history: History, check: Evaluation, limits: Interval, gain: float) -> Iterator[str]:
    """For a check with samples, whose signed objective lies within ``limits``."""
    count, problem = len(check.losses), history.problem
    if gain < GAIN:
        yield _no_gain(history, check)
    if not math.isfinite(limits.error):
        yield f"The final check's {_samples(count)} cannot bound the value: its interval is open. Allow more samples."
    elif limits.too_few_events:
        yield (
            f"The value depends on rare or extreme events, and the final check's {_samples(count)} held too few of "
            "them, so its interval is uncertain. Allow enough samples for the check to hold dozens of events."
        )
    if gain < GAIN and events_are_scarce(history) and history.flatness.flat:
        yield (
            "Most designs had too few events among their samples to be told apart. Allow more samples, or fewer "
            "designs, or choose an objective to which more of the samples contribute."
        )
    if note := _repeatability(history, check, limits) or _disagreement(history, check, limits):
        yield note
    psi = problem.space.to_psi(check.design)
    held = [p.name for p, value in zip(problem.space.parameters, psi, strict=True) if p.note(value) == "on a bound"]
    if held:
        names = ", ".join(held[:MOST_NAMES]) + f" and {len(held) - MOST_NAMES} more" * (len(held) > MOST_NAMES)
        yield f"The result is on a bound of {names}. A better design may lie beyond, if the bounds can be widened."


def about_space(space: Space, method: str) -> Iterator[str]:
    if space.size == 1:
        yield "Only one design is valid, so there was nothing to choose. Loosen the known constraints or the bounds."
    elif method != "auto" and space.discrete.any():
        yield (
            f"The method {method} does not model integers, listed values or categories: its designs were rounded, "
            "and its small steps may have changed nothing. The method auto models them."
        )


def about_failures(history: History, check: Evaluation, seeds_fail: bool) -> Iterator[str]:
    meter = history.meter
    cause = (history.commonest_error or NOT_FINITE).partition("\n")[0][:CAUSE_LENGTH]
    if seeds_fail:
        yield (
            "Runs failed because of their seed or their inputs, whatever the design, so those failures were kept "
            f"from steering the search. If the simulator limits its seeds, set max_seed. The commonest cause: {cause}"
        )
    elif meter.failures >= MANY_FAILURES * meter.samples > 0:
        yield f"Many samples failed: {meter.failures:,} of {meter.samples:,}. The commonest cause: {cause}"
    if check.failures and not check.failed:
        yield (
            f"The value leaves out the {check.failures:,} of the final check's "
            f"{_samples(check.failures + len(check.losses))} that failed, and is biased if those were not typical."
        )


def events_are_scarce(history: History) -> bool:
    """Whether nearly all the samples of a typical design were equal, although the simulator has noise."""
    digests = [digest for digest in history.digests(Kind.SEARCH) if digest.count > 1]
    scarce = sum(not digest.spread and digest.events < AMPLE_EVENTS for digest in digests)
    return history.noise.seen and 2 * scarce > len(digests) and any(digest.events for digest in digests)


def chance_of_gain(history: History, check: Evaluation) -> float:
    """The confidence that the checked design is better than the start; 1 if the start is infeasible or fails."""
    start, key = history.start, history.meter.key
    if start is None or check.failed or key(start) == key(check.design):
        return 0.0
    at_start = [d for d in history.digests(*Kind) if np.array_equal(d.design, start)]
    if not at_start:
        return 1.0
    counts = np.array([digest.count for digest in at_start])
    means = counts @ np.array([[digest.value, *digest.constraints] for digest in at_start]) / counts.sum()
    if history.feasibility.violation(means[1:]):
        return 1.0
    ours, theirs = (selection.samples_of(history, design) for design in (check.design, start))
    raced = ours and theirs and not (ours.failed or theirs.failed)
    paired = history.referee.chance_lower(ours, theirs) if ours and theirs and raced else 0.0
    freedom, variance = len(check.losses) - 1, _variance(history, check)
    own = sum(digest.squares for digest in at_start) / max(1, counts.sum() - len(counts))
    error = math.sqrt(variance / len(check.losses) + max(own, variance * (counts.max() < NEIGHBOURS)) / counts.sum())
    if not error > 0:
        return float(means[0] > check.value and differ(means[0], check.value))
    return max(paired, float(special.stdtr(max(freedom, 1), (means[0] - check.value) / error)))


def _variance(history: History, check: Evaluation) -> float:
    """Of one sample at the checked design."""
    if check.loss_errors is not None and check.loss_errors.any():
        return float(np.mean(check.loss_errors**2))
    if len(check.losses) > 1:
        return float(np.var(check.losses - check.losses[0], ddof=1))
    return float(history.noise.variances(check.design)[0][0])


def _no_gain(history: History, check: Evaluation) -> str:
    if history.start is not None and history.meter.key(history.start) == history.meter.key(check.design):
        return "Nothing beat the start, so the result is the start itself. It may be the best, or the budget too small."
    return (
        "The result is not shown to be better than the start: any gain is within the noise. The start may be about "
        "the best, or the budget too small."
    )


def _repeatability(history: History, check: Evaluation, limits: Interval) -> str | None:
    noise, problem = history.noise, history.problem
    declared = problem.deterministic and not problem.inputs.names
    if (
        noise.surprise
        and differ(*noise.surprise)
        and (declared or (noise.independent >= TRUSTED_REPEATS and history.single))
    ):
        first, later = (problem.objective.sign * value for value in noise.surprise)
        taken = "was declared to be deterministic" if declared else "had seemed to be deterministic"
        return (
            f"A value did not repeat: one design gave {first:.6g} and then {later:.6g}, although the simulator "
            f"{taken}. It has noise or rare events that the search did not allow for. Set deterministic to false."
        )
    if declared or noise.seen or limits.low < limits.high:
        return None
    # The rule of three: n trials without an event bound its chance by 3 / n, at 95%.
    repeats = max(noise.independent, len(check.losses) - 1)
    unseen = f"an event that comes less than once in {repeats // 3:,} runs" if repeats >= 6 else "an occasional event"
    setting = " If the simulator has no randomness, set deterministic to true, and otherwise to false."
    return (
        f"The interval has no width because no repeated run differed. {repeats:,} repeat{'s' * (repeats != 1)} cannot "
        f"rule out {unseen}." + setting * (problem.deterministic is None)
    )


def _disagreement(history: History, check: Evaluation, limits: Interval) -> str | None:
    """The check against the search's samples of the same design, or if it has none, of all the nearest ones."""
    digests = [d for d in history.digests(Kind.SEARCH) if not history.feasibility.violation(d.constraints)]
    if not digests or not math.isfinite(limits.error) or limits.too_few_events:
        return None
    distances = np.linalg.norm(np.array([digest.design for digest in digests]) - check.design, axis=1)
    near = [digests[index] for index in np.argsort(distances, kind="stable")[:NEIGHBOURS]]
    near = near[: int(np.sum(distances == 0))] or near
    values = np.array([digest.value for digest in near])

    def margin(digest: Digest) -> float:
        return DISAGREEMENT * limits.error * math.sqrt(1 + len(check.losses) / digest.count)

    slack = float(np.ptp(values))  # for the slope between the designs
    worse = all(check.value - d.value > margin(d) + slack and differ(check.value, d.value) for d in near)
    better = not distances.min() and all(
        d.value - check.value > margin(d) and differ(check.value, d.value) for d in near
    )
    if not (better or (worse and (not distances.min() or len(near) == NEIGHBOURS))):
        return None
    sign, place = history.problem.objective.sign, "near" if distances.min() else "at"
    return (
        f"The final check disagrees with the search: it gave {sign * check.value:.6g}, where the search had found "
        f"{sign * np.median(values):.6g} {place} the same design. The simulator may have changed during the run, or "
        "the search was misled by noise or a wild value."
    )


def _samples(count: int) -> str:
    return f"{count:,} sample{'s' * (count != 1)}"
