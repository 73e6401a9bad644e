"""The calls that end a run: the rounds of the selection, and the final check."""

from collections.abc import Sequence

from simopt.problem import Array
from simopt.run import selection
from simopt.run.allowance import Remaining
from simopt.run.fresh import Fresh
from simopt.run.history import History, Kind, Plan
from simopt.run.result import Stop
from simopt.simulation.loop import Order

CHECK_PARTS = 8
"""A check is at least this many requests, so that workers share it."""
FEWEST_IN_ROUND = 5
"""Samples per candidate, where there are as many: fewer give no variance to go by."""


class Closing:
    """Orders one call of a run that is ending for the reason ``stop``."""

    def __init__(self, history: History, remaining: Remaining, stop: Stop, fresh: Fresh) -> None:
        self.history, self.remaining, self.stop, self.fresh = history, remaining, stop, fresh
        self.rounds = [] if history.checked else history.ending
        self.used = sum(len(e.losses) + e.failures for _, evaluations in self.rounds for e in evaluations)
        self.whole = max(1, history.meter.samples - self.used) if stop is Stop.STOPPED else None
        """A search that the user cut short gets an end in proportion to what it has spent."""
        budget = remaining.budget
        self.timed = budget.seconds is not None
        self.spends_all = stop is Stop.BUDGET and budget.samples is not None and not (self.timed or remaining.sparing)
        """Whether any samples that the search has left over are to be used."""

    def begin(self, guess: Array) -> Order:
        """The first round, or the check if there is nothing to select from or with."""
        history, remaining, samples = self.history, self.remaining, self._selection_samples()
        designs = selection.candidates(history, guess, remaining.new_designs, max(1, samples))
        if history.noiseless and history.best is not None:
            if history.declared_deterministic:
                designs = [design for design in designs if not history.meter.knows(design)]
            if not (samples and designs) or (len(designs) == 1 and history.meter.knows(designs[0])):
                return self.check(history.best.design)
            if remaining.sparing:
                return Order(self.fresh.requests(designs, 1), Plan(Kind.SELECTION, stop=self.stop))
        elif len(designs) < 2:
            return self.check(designs[0])
        return self._round(designs, samples)

    def go_on(self) -> Order:
        history, (plan, evaluations) = self.history, self.rounds[-1]
        if plan.kind is not Kind.SELECTION:  # the trial with which a run of format 1 began its end
            failed = all(evaluation.failed for evaluation in evaluations)
            return self.check(history.best.design if history.best and failed else evaluations[0].design)
        designs, samples = selection.survivors(history), self._selection_samples()
        if self._rounds_left > 0 and samples >= len(designs) > 1 and not history.noiseless:
            return self._round(designs, samples)
        return self.check(selection.winner(history))

    def check(self, design: Array) -> Order:
        history, remaining = self.history, self.remaining
        samples = remaining.unspent if self.spends_all else min(remaining.check_samples(self.whole), remaining.unspent)
        parts = max(CHECK_PARTS, history.problem.parallel or 0)
        if self.timed:  # no job longer than those that have been timed
            samples = min(samples, parts * history.largest)
        if not (history.meter.knows(design) or remaining.new_designs >= 1) and history.best is not None:
            design = history.best.design
        return Order(self.fresh.requests([design], max(1, int(samples)), parts), Plan(Kind.CHECK, stop=self.stop))

    @property
    def _rounds_left(self) -> int:
        """Each round waits for its slowest job, so where time counts there is only one."""
        return (1 if self.history.problem.parallel or self.timed else selection.ROUNDS) - len(self.rounds)

    def _selection_samples(self) -> int:
        """What the selection may still spend: its share, or half of what the search has left over."""
        remaining = self.remaining
        spare = remaining.unspent - remaining.check_samples(self.whole)
        samples: float = remaining.selection_samples(self.whole)
        if self.spends_all:
            samples = max(samples, (spare + self.used) / 2)
        if self.timed:
            samples = min(samples, selection.MOST_CANDIDATES * self.history.largest) * (remaining.selection_seconds > 0)
        return int(max(0, min(samples - self.used, spare)))

    def _round(self, designs: Sequence[Array], samples: int) -> Order:
        """The rounds that are left share ``samples``, each twice as long as the one before."""
        each = samples // len(designs)
        each = min(each, max(FEWEST_IN_ROUND, each // (2**self._rounds_left - 1)))
        return Order(self.fresh.requests(designs, each), Plan(Kind.SELECTION, stop=self.stop))
