"""The hand-written gate of ``auto``."""

import math

import numpy as np

from simopt.methods.auto.ellipsoid import BATCH, MAX_AXIS, Ellipsoid
from simopt.methods.auto.model import KernelModel
from simopt.methods.auto.stepper import ModelStepper
from simopt.methods.surrogate.search import Decision, SurrogateSearch
from simopt.problem import Allowance

CALLS = 50
"""About how many calls a large budget is cut into."""
STEP = 0.6
"""The length of step, in radii, at which the width stays as it is."""
PACE = 8.0
"""The width shrinks by at most this many powers of e over a whole budget, so early calls see past ripples."""
WIDEN_BELOW, SAVE_ABOVE = 0.4, 1.2
"""Clarities below which the region widens to outgrow the noise, and above which designs get fewer samples."""


class AdaptiveGate:
    """Calls before every step. The width follows the steps' lengths and success, and the samples follow the noise.

    The constants were set on the tuning part of the generated suite, where none of them is critical.
    """

    def __init__(self, region: Ellipsoid, model: KernelModel, stepper: ModelStepper, follows_noise: bool) -> None:
        self.region, self.model, self.stepper, self.follows_noise = region, model, stepper, follows_noise
        self.widest = math.sqrt(len(region.centre))
        self.first_width = 1.4 * model.problem.settings.epsilon * self.widest
        self.clarity = 0.0
        """The logarithm of signal over noise at the samples per design that the budget allows, smoothed."""

    @property
    def is_clear(self) -> bool:
        """Whether the model has a slope or a bowl that stands far above the noise."""
        return self.clarity > 3

    def decide(self, search: SurrogateSearch, left: Allowance) -> Decision:
        region, model, seen = self.region, self.model, len(search.history)
        most = max(400, 30 * search.space.dimension)  # a model holds no more, so further samples go into repeats
        planned = min(seen + left.designs, most)
        region.count = BATCH * max(1, round(planned / BATCH / CALLS))
        even = max(1, left.samples // min(left.designs, max(most - seen % most, region.count)))
        self.stepper.check_samples = max(2.0, (sum(len(e.losses) for e in search.history) + left.samples) / 9)
        level = search.problem.objective.level
        least = 2 if level is None else math.ceil(10 / min(level, 1 - level))  # few samples bias a quantile
        few = min(even, max(least, even // 8)) if self.follows_noise else even
        if not search.calls:
            return Decision(self.first_width, max(few, even // 3))
        if model.objective is None:  # look further for a design that works, or closer to the last that did
            return Decision(min(region.width * (2 if self.stepper.length else 0.5), MAX_AXIS * self.widest), few)
        tiny = 1e-9 * model.objective.scale
        noise = model.noise * math.sqrt(model.samples / even)
        now = float(np.clip(math.log((model.signal + tiny) / (noise + tiny)), -2, 4))
        self.clarity = now if search.calls == 1 else (self.clarity + now) / 2
        if model.signal <= 1e3 * tiny:  # a plateau
            return Decision(min(1.6 * region.width, 2 * self.widest), few)
        shrink = float(np.clip(PACE * region.count / planned, 0.05, 0.5))
        wish = math.log(max(self.stepper.length, 1e-3) / STEP) + min(self.stepper.kept - 0.25, 0)
        change = float(np.clip(0.4 * wish, -shrink, 0.4))
        change = max(change, min(0.2 * (WIDEN_BELOW - self.clarity), 0.15))
        width = float(np.clip(region.width * math.exp(change), 1e-9, self.widest))
        wanted = int(np.clip(even * math.exp(2 * (SAVE_ABOVE - self.clarity)), few, even))
        return Decision(width, wanted)
