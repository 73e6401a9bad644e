"""Sharing a budget between the search, the selection of the answer, and the final check."""

import math
from functools import cached_property

from simopt.problem import Allowance, Budget
from simopt.problem.budget import USUAL_DESIGNS, USUAL_SAMPLES
from simopt.run.history import History, Kind

CHECK_SHARE, SELECTION_SHARE = 0.1, 0.05
NOISELESS_SHARE = 0.03
"""The check's share where every run has repeated exactly, and only tests that guess once more."""
REPEATS = 30
"""Repeated runs that must agree before a design gets a single run, where the budget has samples to spare."""
SPARE_RUNS = 3
"""The check's least, once runs have failed: one failure by chance must not leave the answer without a value."""
FEWEST_FOR_SELECTION = 16
"""A smaller budget of samples cannot spare any to compare noisy designs."""


class Remaining:
    """What is left of ``budget`` after ``history`` and the open calls, at ``elapsed`` seconds into the run.

    If the simulator gives one number per run, each sample costs a whole run, so for as long as repeats have never
    differed, few are made. Other simulators get their samples, which may yet show a
    rare event, unless they are declared to be deterministic. ``lost`` is the share of fresh samples that will fail
    whatever the design.
    """

    def __init__(self, budget: Budget, history: History, elapsed: float, lost: float = 0.0) -> None:
        self.budget, self.history, self.meter = budget, history, history.meter
        self.single, self.elapsed, self.lost = history.single, elapsed, min(lost, 0.6)
        self.sparing = history.declared_deterministic or (history.single and history.noiseless)
        """Whether samples beyond one for each design would be wasted."""
        self.seconds = math.inf if budget.seconds is None else 0.97 * budget.seconds - elapsed - history.longest
        """The time in which a job may still start, and be expected to end within the budget."""
        self.selection_seconds = self.seconds - max(CHECK_SHARE * (budget.seconds or 0), 2 * history.longest)
        self.search_seconds = self.selection_seconds - SELECTION_SHARE * (budget.seconds or 0)

    @property
    def unspent(self) -> float:
        return math.inf if self.budget.samples is None else self.budget.samples - self.meter.committed_samples

    @property
    def new_designs(self) -> float:
        return math.inf if self.budget.designs is None else self.budget.designs - self.meter.committed_designs

    @cached_property
    def _whole(self) -> int:
        """The samples that shares are taken of."""
        return self.meter.samples if self.budget.samples is None else self.budget.samples

    @cached_property
    def _extension(self) -> float:
        """The samples that the run has had since it last ended."""
        return (self.budget.samples or math.inf) - self.history.samples_at.get(Kind.CHECK, 0)

    def check_samples(self, whole: int | None = None) -> int:
        """The samples kept for the check: a tenth of the ``whole`` budget, or a few runs if there is no noise."""
        whole, limited = whole or self._whole, self.budget.samples is not None
        fewest = int(min(SPARE_RUNS, max(1, self._extension / 5))) if self.meter.failures else 1
        if self.history.declared_deterministic:
            return fewest
        samples = max(5 if limited else 10, math.ceil(CHECK_SHARE * whole)) / (1 - self.lost)
        samples = max(2, min(samples, self._extension / 3))
        if self.sparing and len(self.history.values) > 1:
            samples = min(samples, min(max(fewest, NOISELESS_SHARE * whole), REPEATS) if limited else 10) / (
                1 - self.lost
            )
        return int(samples)

    def selection_samples(self, whole: int | None = None) -> int:
        """The samples kept for choosing the answer. Without noise, only two designs need running."""
        if self.sparing:
            return int(min(1 if self.history.declared_deterministic else 2, self._extension / 5))
        if self._extension < FEWEST_FOR_SELECTION:
            return 0
        least = 3 if self.budget.samples else 12
        samples = max(least, SELECTION_SHARE * (whole or self._whole)) / (1 - self.lost)
        return int(min(samples, self._extension / 5))

    def allowance(self) -> Allowance:
        """What the search may spend. A limit that the budget leaves open follows from the others."""
        budget, history = self.budget, self.history
        planned = max(USUAL_DESIGNS, 30 * history.problem.space.dimension)
        samples: float = self.unspent - self.check_samples() - self.selection_samples()
        if budget.designs is not None:
            # The recommendation may be a new design. A search that keeps going back to old ones must end too.
            designs: float = min(self.new_designs - 1, 3 * budget.designs - history.visits)
        elif budget.samples is not None:
            designs = min(samples, max(math.ceil(samples * planned / budget.samples), planned // 10))
        else:
            designs = planned
        designs = self._enough_for_workers(designs, samples)
        if budget.samples is None:
            usual = 1 if self.single else USUAL_SAMPLES
            samples = designs * usual
            if budget.designs is not None:  # the search may save some for its later designs
                samples = max(designs, (budget.designs - 1) * usual - self.meter.committed_samples)
        if history.declared_deterministic:
            samples = min(samples, designs)
        elif self.single and history.problem.deterministic is not False and not history.noise.seen:
            samples = min(samples, designs * (1 if history.noise.repeats >= REPEATS else 2))
        if budget.seconds is not None:
            in_time = self._in_time()
            samples, designs = min(samples, in_time[0]), min(designs, in_time[1])
        return Allowance(max(0, int(samples)), max(0, int(designs)))

    def _enough_for_workers(self, designs: float, samples: float) -> float:
        """Where a design is one job, a parallel run needs a design for each worker."""
        parallel = self.history.problem.parallel
        if parallel is None or self.budget.designs is not None:
            return designs
        return max(designs, min(samples, parallel) if self.budget.samples else parallel)

    def _in_time(self) -> tuple[float, float]:
        """The samples and designs that fit into the search's time, at the pace so far."""
        history, seconds = self.history, max(0.0, self.search_seconds)
        if history.problem.parallel and history.visits:
            pace = seconds / max(self.elapsed, 1e-6)
            return pace * self.meter.committed_samples, pace * self.meter.committed_designs
        last = history.last.get(Kind.SEARCH) or history.last[Kind.PROBE]
        repeats = seconds / max(last.seconds, 1e-6) * (history.problem.parallel or 1)
        # A call's time may go with its samples or with its designs, and the probe says little of either.
        return repeats * max(last.samples, 1), repeats * len(last.digests)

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
