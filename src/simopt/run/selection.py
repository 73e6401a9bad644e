"""Choosing the answer among the method's guess, the best simulated designs and the start.

The candidates race on fresh common random numbers, and those that are clearly beaten drop out after each round
(Maron and Moore, 1994; Kim and Nelson, 2001). The guess has the method's whole model behind it, so it stays the
answer unless another candidate is shown to be better.
"""

import math
from collections.abc import Sequence

import numpy as np

from simopt.problem import Array
from simopt.run.evidence.comparison import SAFE_ERRORS, pool
from simopt.run.evidence.digest import Digest
from simopt.run.history import History, Kind
from simopt.simulation.records import Evaluation

ROUNDS = 3
MOST_CANDIDATES = 5
DROP, DISPLACE = 0.999, 0.99
"""The confidence at which a candidate leaves the race, and at which one takes the guess's place. With less, one of
several nearly equal challengers would often win by luck."""
INFEASIBLE = 0.9
"""The confidence that the guess breaks a constraint at which it gives way to a design that does not."""
ANOTHER_VALLEY = 1.0
"""The distance, in search units, beyond which a good design may lie in a valley of its own."""


def candidates(history: History, guess: Array, new_designs: float, most: int) -> list[Array]:
    """The guess first, then its challengers, the strongest first. At most ``new_designs`` are not yet simulated."""
    space, meter = history.problem.space, history.meter
    digests = history.digests(Kind.PROBE, Kind.SEARCH, Kind.POLL)
    digests += [digest for digest in history.digests(Kind.EARLIER) if space.contains(digest.design)]
    if history.noiseless:  # every value but the guess's is known, and the best is run again to make sure
        wanted = [
            guess,
            *(best.design for best in (min(digests, key=history.rank, default=None), history.best) if best),
        ]
    else:
        ranked = _by_promise(history, digests, guess, 1.0)
        apart = (d for d in ranked if min(np.linalg.norm(d - near) for near in (guess, ranked[0])) > ANOTHER_VALLEY)
        safe = _by_promise(history, digests, guess, SAFE_ERRORS)[:1] if history.problem.constraints else []
        starts = [] if history.start is None else [history.start]
        elsewhere = next(apart, None)
        wanted = [guess, *ranked[:1], *starts, *safe, *([] if elsewhere is None else [elsewhere]), *ranked[1:2]]
    chosen: dict[bytes, Array] = {}
    for design in wanted:
        if meter.key(design) not in chosen and (meter.knows(design) or (new_designs := new_designs - 1) >= 0):
            chosen[meter.key(design)] = design
    return list(chosen.values())[: min(most, MOST_CANDIDATES)] or [guess if history.start is None else history.start]


def _by_promise(history: History, digests: Sequence[Digest], guess: Array, caution: float) -> list[Array]:
    """The designs by their values and constraints plus ``caution`` standard errors, which discounts lucky ones."""
    if not digests:
        return []
    deviations = (
        np.sqrt(history.noise.variances(guess)[0]) if history.worked else np.zeros(1 + len(digests[0].constraints))
    )
    deviations[1:] *= ~history.feasibility.equalities

    def rank(digest: Digest) -> tuple[float, bool, float]:
        margins = deviations / math.sqrt(digest.count)
        cautious = np.where(digest.constraints == 0, 0.0, digest.constraints + caution * margins[1:])
        return history.feasibility.violation(cautious), digest.failure_rate > 0.5, digest.value + margins[0]

    return [digest.design for digest in sorted(digests, key=rank)]


def samples_of(history: History, design: Array) -> Evaluation | None:
    """A candidate's samples from all the rounds; None if it was not one."""
    rounds = (evaluations for plan, evaluations in history.ending if plan.kind is Kind.SELECTION)
    parts = [e for evaluations in rounds for e in evaluations if np.array_equal(e.design, design)]
    return pool(parts, history.problem.objective) if parts else None


def standings(history: History) -> list[Evaluation]:
    """The candidates of the latest round."""
    return [found for last in history.ending[-1][1] if (found := samples_of(history, last.design))]


def survivors(history: History) -> list[Array]:
    """The candidates that none has clearly beaten, in their order."""
    field, beats = standings(history), history.referee.beats
    kept = [one for one in field if not any(beats(other, one, DROP) for other in field if other is not one)]
    return [evaluation.design for evaluation in kept or [_leader(history, field)]]


def winner(history: History) -> Array:
    leader = _leader(history, standings(history))
    if history.noiseless and (best := history.best) is not None:  # which may not have been run again
        known = [d for d in history.last[Kind.SELECTION].digests if np.array_equal(d.design, leader.design)]
        if leader.failed or history.rank(best) < history.rank(known[0]):
            return best.design
    return leader.design


def _leader(history: History, field: Sequence[Evaluation]) -> Evaluation:
    leader = field[0]
    for challenger in sorted(field[1:], key=lambda e: math.inf if e.failed else e.value):
        if history.referee.beats(challenger, leader, DISPLACE, INFEASIBLE):
            leader = challenger
    return leader
