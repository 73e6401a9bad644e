"""How many samples each design gets, and on which random numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from simopt.methods.auto.calibration.archive import UNSHARED, Archive
from simopt.methods.auto.calibration.model import capacity
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request

BLOCK = 1
"""A seed serves at most this many designs more than a linear model needs, in case its noise is taken for signal."""
RAMP = 0.3
"""Over this share of the planned designs, the samples rise to their even share: early designs are far from the end."""
OVERDRAFT = 1.1
"""A budget of designs alone does not charge for extra samples. They end when the total has grown by this factor."""


class Sampler:
    """Under noise, it spreads all the samples over no more designs than one model can hold."""

    def __init__(self, problem: Problem, archive: Archive, rng: np.random.Generator) -> None:
        self._problem, self._archive, self._rng = problem, archive, rng
        self.asked = self._spent = self._total = 0
        self._block: list[Request] = []
        """The latest requests, which share their random numbers."""

    def count(self, evaluations: Sequence[Evaluation]) -> None:
        """Take the designs of a search that is being rebuilt as asked."""
        self.asked += len(evaluations)
        self._spent += sum(len(each.losses) + each.failures for each in evaluations)

    def _even(self, left: Allowance) -> int:
        archive, planned = self._archive, capacity(self._problem.space.dimension, noisy=True)
        if not archive.noisy:  # a second sample is there to look for noise, and is saved once repeats have agreed
            return 1 if (self._problem.deterministic or archive.repeated) and left.per_design <= 2 else left.per_design
        if self.asked >= planned or self._spent + left.samples > OVERDRAFT * self._total:
            return left.per_design
        return max(left.per_design, left.samples // (planned - self.asked))

    def samples(self, left: Allowance) -> int:
        """For the next design. It keeps to the last one's where it can, since only equal requests share a seed."""
        rise = min(1.0, self.asked / (RAMP * capacity(self._problem.space.dimension, noisy=True)))
        even = self._even(left)
        wanted = max(min(even, left.per_design), int(rise * even))
        last = len(self._block[0].x) if self._block else 0
        return last if self.seed(last) != UNSHARED and wanted / 2 < last < min(2 * wanted, left.samples) else wanted

    def room(self, left: Allowance) -> int:
        """The designs that are left; at least one."""
        return max(1, min(left.designs, left.samples // self._even(left)))

    def seed(self, samples: int) -> int:
        """The last seed, if a request for ``samples`` may use it again."""
        block = self._block
        usable = 0 < len(block) <= self._problem.space.dimension + BLOCK and len(block[0].x) == samples
        return block[0].seed if usable else UNSHARED

    def request(self, design: Array, reuse: bool, left: Allowance) -> Request:
        samples = self.samples(left)
        if reuse and self.seed(samples) != UNSHARED:
            self._block.append(replace(self._block[0], design=design))
        else:
            x = self._problem.inputs.draw(samples, self._rng)
            self._block = [Request(design, x, int(self._rng.integers(1, 2**63)))]
        if self._archive.noisy and not self._total:  # a run allows few samples until it has seen noise
            self._total = self._spent + left.samples
        self.asked, self._spent = self.asked + 1, self._spent + samples
        return self._block[-1]
