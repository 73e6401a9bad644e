"""Deciding that a target is reached, however often the run looks."""

from simopt.run.evidence.digest import Digest
from simopt.run.history import History, Kind
from simopt.run.valuation import value_interval
from simopt.simulation.records import Evaluation

FALSE_ALARM = 0.01
"""The chance that any of a run's trials confirms a target that is not reached."""
CHECK_RISK = 0.1
FEWEST = 30


def seems_reached(history: History, evaluation: Evaluation | Digest) -> bool:
    """Whether the samples are feasible and good enough, noise aside."""
    problem = history.problem
    if problem.target is None or evaluation.failed:
        return False
    means = evaluation.constraints if isinstance(evaluation, Digest) else evaluation.constraints.mean(axis=0)
    return not history.feasibility.violation(means) and evaluation.value <= problem.objective.sign * problem.target


def is_confirmed(history: History, evaluation: Evaluation, risk: float) -> bool:
    """Whether the upper confidence limit, which is too low with the chance ``risk``, reaches the target."""
    if history.problem.target is None or not seems_reached(history, evaluation):
        return False
    high = value_interval(history, evaluation, 1 - 2 * risk).high
    return high <= history.problem.objective.sign * history.problem.target


def trial_passed(history: History) -> bool:
    """The k-th trial may err with the chance α / (k (k + 1)), and these add up to α (Lan and DeMets, 1983)."""
    looks = history.counts[Kind.TRIAL]
    return history.trial is not None and is_confirmed(history, history.trial, FALSE_ALARM / (looks * (looks + 1)))


def check_agrees(history: History, check: Evaluation) -> bool:
    """A small trial can miss a long tail altogether, so the final check must lean the same way."""
    return is_confirmed(history, check, CHECK_RISK)


def trial_samples(history: History) -> int:
    """How many samples the next trial should have: more, if the last one was promising and too small to tell."""
    samples = max(FEWEST, 4 * history.largest)
    if history.trial is not None and seems_reached(history, history.trial):
        samples = max(samples, 3 * (len(history.trial.losses) + history.trial.failures))
    return samples
