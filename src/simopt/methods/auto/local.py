"""The local search of ``auto``."""

from collections import deque
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from simopt.methods.auto.ellipsoid import Ellipsoid
from simopt.methods.auto.gate import AdaptiveGate
from simopt.methods.auto.hindsight import Experience
from simopt.methods.auto.inputs import InputPool
from simopt.methods.auto.model import KernelModel
from simopt.methods.auto.prior import Prior
from simopt.methods.auto.stepper import ModelStepper
from simopt.methods.search import best_of
from simopt.methods.surrogate.search import SurrogateSearch
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Evaluation, Request

SETTLED = 1e-5
"""The search has converged when the steps and recommendations of six calls in a row lie this close, in search units."""


class LocalSearch(SurrogateSearch):
    """An adaptive ellipsoid, a kernel model with a quadratic member, and trust-region steps to its minimum.

    ``prior`` holds what related runs found. ``without`` switches features off, to measure what they are worth:
    "shape", "common", "inputs" (stratified, with control variates), "samples" (that follow the noise) or
    "caution" (recommend the last step instead).
    """

    region: Ellipsoid
    model: KernelModel
    stepper: ModelStepper

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        prior: Sequence[Experience] = (),
        without: Collection[str] = (),
    ) -> None:
        pool = InputPool(problem.inputs, rng) if problem.inputs.names and "inputs" not in without else None
        if pool is not None:
            problem = replace(problem, inputs=replace(problem.inputs, source=lambda count, _: pool.draw(count)))
        region = Ellipsoid(problem.space, rng, common="common" not in without, adapts="shape" not in without)
        model = KernelModel(problem, region, pool)
        stepper = ModelStepper(model, region, rng, cautious="caution" not in without)
        self.rule = AdaptiveGate(region, model, stepper, follows_noise="samples" not in without)
        super().__init__(problem, rng, region, model, self.rule, stepper)
        self._recent: deque[Array] = deque(maxlen=12)
        self._cold_width, self._on_trial = self.rule.first_width, bool(prior)
        if prior:
            known = Prior.of(prior)
            self.design, region.shape = self.space.clip(known.centre), known.shape
            self.rule.first_width = float(np.clip(known.width or np.inf, self._cold_width / 30, self._cold_width))

    def ask(self, left: Allowance) -> list[Request] | None:
        if len(self._recent) == 12 and np.ptp(self._recent, axis=0).max() < SETTLED and self.rule.is_clear:
            return None
        requests = super().ask(left)
        if self._on_trial and requests and len(requests) > 2:  # the user's start runs beside the prior's designs
            requests[1] = replace(requests[1], design=self.start)
        return requests

    def tell(self, evaluations: Sequence[Evaluation]) -> None:
        best = best_of(evaluations)
        if self._on_trial and (best is None or np.array_equal(best.design, self.start)):  # the prior misleads
            self.design = self.region.centre = self.start
            self.region.shape, self.region.width = np.eye(len(self.start)), self._cold_width
        self._on_trial = False
        super().tell(evaluations)
        if evaluations:
            self._recent.extend([self.design, self.recommend()])
