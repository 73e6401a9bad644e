"""Sharing a budget between the search and the final check."""

import math

from simopt.problem import Allowance, Budget
from simopt.run.history import History, Kind

CHECK_SHARE = 0.1
REPEATS = 30
"""Repeated runs that must agree before a simulator is taken to be deterministic."""
USUAL_DESIGNS = 300
USUAL_SAMPLES = 100
"""Per design, where the budget does not say."""


class Purse:
    """What is left of ``budget`` after ``history``, at ``elapsed`` seconds into the run.

    ``single`` is whether the simulator gives one number per run. Each sample then costs a whole run, so for as
    long as repeats have never differed, few are made. Other simulators always get their samples, which may
    yet show a rare event.
    """

    def __init__(self, budget: Budget, history: History, elapsed: float, single: bool) -> None:
        self.single = single
        self.quiet = single and not history.noisy
        self.budget, self.history, self.meter = budget, history, history.meter
        self.seconds = math.inf if budget.seconds is None else 0.97 * budget.seconds - elapsed - history.longest
        """The time in which a job may still start, and be expected to end within the budget."""
        kept = max(CHECK_SHARE * (budget.seconds or 0), 2 * history.longest)
        self.search_seconds = self.seconds - kept

    @property
    def unspent(self) -> float:
        return math.inf if self.budget.samples is None else self.budget.samples - self.meter.samples

    @property
    def reserve(self) -> int:
        """The samples kept for the end: a tenth, or just ten runs of a deterministic simulator."""
        history, limit = self.history, self.budget.samples
        if limit is None:
            samples = max(10, math.ceil(CHECK_SHARE * self.meter.samples))
        else:
            extension = limit - history.samples_at.get(Kind.CHECK, 0)
            samples = max(2, min(max(5, math.ceil(CHECK_SHARE * limit)), extension // 3))
        return min(samples, 10) if self.quiet and history.repeats >= REPEATS and len(history.values) > 1 else samples

    def allowance(self) -> Allowance:
        """What the search may spend. A limit that the budget leaves open follows from the others."""
        budget, meter, usual = self.budget, self.meter, 1 if self.single else USUAL_SAMPLES
        planned = max(USUAL_DESIGNS, 30 * self.history.problem.space.dimension)
        samples: float = self.unspent - self.reserve
        if budget.designs is not None:
            # The recommendation may be a new design. A search that keeps going back to old ones must end too.
            designs: float = min(budget.designs - meter.designs - 1, 3 * budget.designs - self.history.visits)
        elif budget.samples is not None:
            designs = min(samples, max(math.ceil(samples * planned / budget.samples), planned // 10))
        else:
            designs = planned
        if budget.samples is None:
            samples = designs * usual
        if self.quiet:
            samples = min(samples, designs * (1 if self.history.repeats >= REPEATS else 2))
        if budget.seconds is not None:
            last = next(step for step in reversed(self.history.steps) if step.plan.kind is not Kind.EARLIER)
            repeats = max(0.0, self.search_seconds) / max(last.seconds, 1e-6)
            # A call's time may go with its samples or with its designs, and the probe says little of either.
            samples = min(samples, repeats * max(last.samples, 1))
            designs = min(designs, repeats * len(last.evaluations))
        return Allowance(max(0, int(samples)), max(0, int(designs)))

    @property
    def _used(self) -> dict[str, float]:
        return {
            "samples": self.meter.samples / (self.budget.samples or math.inf),
            "designs": self.meter.designs / (self.budget.designs or math.inf),
        }

    @property
    def tightest(self) -> str:
        """The limit of which the largest share is spent, or both if they are about level."""
        used = self._used
        return " and ".join(name for name, share in used.items() if share >= 0.9 * max(used.values()))

    @property
    def pressed_for_time(self) -> bool:
        """Whether it is the time, more than samples or designs, that is running out."""
        seconds = self.budget.seconds
        return seconds is not None and 1 - self.search_seconds / seconds > max(self._used.values())
