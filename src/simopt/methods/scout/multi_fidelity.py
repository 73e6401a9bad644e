"""Scout-Nd with cheaper models of the simulator."""

from dataclasses import replace

import numpy as np

from simopt.errors import SimoptError
from simopt.methods.scout.estimator import allot, level_normals, multilevel
from simopt.methods.scout.search import Scout
from simopt.problem import Allowance, Array, Problem
from simopt.simulation.records import Request

MEMORY = 0.8


class MultiFidelityScout(Scout):
    """MF-Scout-Nd: the gradient at the cheapest fidelity, plus a correction for each step up to the real one.

    A correction runs its designs at two neighbouring fidelities on the same random numbers. Designs are
    allotted to the levels by their cost and by a running estimate of their variance. A step costs about as
    much as one of ``Scout`` with the same options at most, and less the better the cheaper models are.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        *,
        designs: int | None = None,
        samples: int | None = None,
        rate: float | None = None,
        sigma: float = 0.25,
    ) -> None:
        if not problem.fidelities:
            raise SimoptError(
                f"mf_scout needs a cheaper model of the simulator, and {problem.name} has none. Use scout, "
                "or declare one with its cost, by fidelities= in minimize or fidelities: in a problem file."
            )
        super().__init__(problem, rng, designs=designs, samples=samples, rate=rate, sigma=sigma)
        cheapest = len(problem.fidelities)
        self._levels = [(cheapest,), *((fine, fine + 1) for fine in reversed(range(cheapest)))]
        self._costs = np.array([sum(map(problem.cost_at, level)) for level in self._levels])
        self._variances = np.zeros(len(self._levels))
        self._counts: list[int] = []

    def draw(self, left: Allowance) -> list[Request]:
        counts = np.array(allot(self._variances, self._costs, self.size(left)))
        real, cost = counts[-1] + self.extra, counts @ self._costs + self.extra
        # The cheaper models use samples but no designs: thin the samples so that both run out together.
        samples = self.samples(Allowance(int(left.samples * real / cost), left.designs))
        calls = min(left.designs / real, left.samples / (samples * cost))
        while counts.max() > 2 and not self._fits(counts, samples, left):
            counts[counts.argmax()] -= 1
        self.steps_left, self._counts = max(1.0, calls), counts.tolist()
        self._normals = level_normals(self._counts, self.space.dimension, self.rng)
        runs = [
            (self.centre + self.sigma * z, fidelity)
            for level, normals in zip(self._levels, self._normals, strict=True)
            for fidelity in level
            for z in normals
        ]
        requests = self.requests([design for design, _ in runs], samples)
        return [replace(request, fidelity=run[1]) for request, run in zip(requests, runs, strict=True)]

    def gradient(self, scores: Array) -> Array:
        sizes = [count * len(level) for count, level in zip(self._counts, self._levels, strict=True)]
        cheapest, *pairs = np.split(scores, np.cumsum(sizes)[:-1])
        differences = [np.subtract(*np.split(pair, 2)) for pair in pairs]
        gradient, variances = multilevel(self._normals, self.sigma, [cheapest, *differences])
        if variances.any():
            self._variances = MEMORY * self._variances + (1 - MEMORY) * variances / variances.sum()
        return gradient

    def diagnostics(self) -> dict[str, float]:
        counts = {f"designs_at_level_{level}": float(count) for level, count in enumerate(self._counts)}
        return super().diagnostics() | counts

    def _fits(self, counts: Array, samples: int, left: Allowance) -> bool:
        cost = samples * (counts @ self._costs + self.extra)
        return bool(cost <= left.samples and counts[-1] + self.extra <= left.designs)
