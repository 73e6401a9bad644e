"""Choosing among a surrogate's good designs with a few fresh samples. Real runs and training episodes share this."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from simopt.problem import Allowance, Array
from simopt.transfer.belief import Belief, Discrepancy
from simopt.transfer.calibration import error_of
from simopt.transfer.landscape import Forecast, Landscape
from simopt.transfer.optima import ranking, scatter
from simopt.transfer.outlook import CAUTION, Outlook, failure_limit, judged, look_ahead

CANDIDATES = 120
RADII = (0.05, 3.0)
"""The nearest and furthest candidates, in the outlook's axes."""
RIVALS = 24
"""The candidates whose differences from the best one a call is to measure."""
MARGIN = 1.65
"""Standard deviations, of the model's error and the final check's, by which a constraint is to be met."""
STRATIFIED = 0.3
"""About the share of the inputs' variance that is left in the mean of a stratified check."""
CHECK_SHARE = 0.11
"""The final check's samples over the search's."""
NEAR, FAR_ERROR = 0.1, 0.3
"""A design is far if it is predicted or measured to be worse than the best by more than the first share of the opening
gap. The second share of the rest counts as noise: the surrogate is trained and calibrated near the optima, and a narrow
ridge that it misses elsewhere says nothing about its errors there."""
UNFIT, SURE = 8.0, 0.99
"""A surrogate is unfit if its errors are this many times the calibrated ones, with this probability."""
MANY_SEEN, UNFIT_THROUGHOUT, LIKELY = 50, 4.0, 0.5
"""Over this many designs no single one can mislead, so a smaller factor and less certainty do for the objective."""
MATTERS = 0.03
"""An error below this share of the opening gap, or of a constraint's range, never makes the surrogate unfit."""
SHARE_OF_RUN, FEWEST_DESIGNS = 0.1, 12
"""The budget that a refinement is planned for: a share of a run without a checkpoint, but at least these designs."""


class Step(NamedTuple):
    """A call: ``designs`` of the candidates, about ``width`` axes from the best, with ``samples`` each."""

    designs: int
    width: float
    samples: int


@dataclass(frozen=True, eq=False)
class Setting:
    """All that a refinement knows before its first sample. The candidates begin with the optima and the start.

    Attributes:
        variance: (scores,) of one sample at the best design, as a stratified check meets it.
        ranges: (scores,) the differences that matter: the opening gap, and each constraint's range.
    """

    landscape: Landscape
    outlook: Outlook
    candidates: Forecast
    prior: Discrepancy
    variance: Array
    ranges: Array
    most_failures: float
    horizon: Allowance

    @classmethod
    def of(cls, landscape: Landscape, rng: np.random.Generator) -> "Setting":
        model, space, outlook = landscape.model, landscape.space, look_ahead(landscape, rng)
        others = outlook.optima[1:]
        counts = [CANDIDATES - len(others) * (CANDIDATES // 10), *[CANDIDATES // 10] * len(others)]
        clouds = [
            scatter(space, optimum, outlook.axes, np.geomspace(*RADII, count), rng)
            for optimum, count in zip(outlook.optima, counts, strict=True)
        ]
        designs = np.vstack([outlook.optima, np.zeros(space.dimension), *clouds])
        candidates = landscape.forecast(designs[np.sort(np.unique(designs, axis=0, return_index=True)[1])])
        mean, deviation = landscape.at_samples(outlook.optima[0], landscape.x)
        signature = model.signature
        count = max(FEWEST_DESIGNS, round(SHARE_OF_RUN * signature.designs))
        return cls(
            landscape,
            outlook,
            replace(candidates, places=np.arange(len(candidates))),
            Discrepancy.among(candidates, landscape.errors, outlook.axes),
            STRATIFIED * mean.var(axis=0) + np.mean(deviation**2, axis=0),
            np.r_[outlook.gap, 10 * candidates.mean[:, 1:].std(axis=0)],
            failure_limit(landscape),
            Allowance(max(count, round(SHARE_OF_RUN * signature.samples)), count),
        )

    def error(self, at: Forecast) -> Array:
        """The standard deviation of the surrogate's own error, (n, scores)."""
        return error_of(self.prior.errors, at.slope, at.spread)


class Refinement:
    """The belief about a ``Setting``'s candidates, the ``best`` of them, and which to simulate next."""

    def __init__(self, setting: Setting, check_samples: float = math.inf) -> None:
        self.setting, self.candidates, self.check_samples = setting, setting.candidates, check_samples
        self.calls, scores = 0, len(setting.ranges)
        self.failed: list[Array] = []
        """Designs at which most samples have failed."""
        self.believe(setting.candidates[:0], np.empty((0, scores)), np.empty((scores, 0, 0)))

    def believe(self, seen: Forecast, residuals: Array, noise: Array) -> None:
        """Take all the measurements so far."""
        self._measured = seen, residuals, noise
        self.belief = self._belief(NEAR)
        self._rank()

    def _belief(self, near: float) -> Belief:
        """Designs count as far from the share ``near`` of the opening gap on."""
        seen, residuals, noise = self._measured
        values, noise = seen.mean[:, 0] + np.outer([0, 1], residuals[:, 0]), noise.copy()
        excess = (values - values.min(axis=1, keepdims=True, initial=np.inf)).max(axis=0)
        noise[0] += np.diag((FAR_ERROR * np.maximum(excess - near * self.setting.outlook.gap, 0)) ** 2)
        return Belief(self.setting.prior, seen, residuals, noise)

    def add(self, candidate: Forecast) -> None:
        if not (self.candidates.designs == candidate.designs).all(axis=1).any():
            self.candidates = Forecast.joined([self.candidates, candidate])
            self._rank()

    def cautious(self, at: Forecast) -> Array:
        """The objective and the constraints by which designs are ranked, failure included."""
        setting, (means, variances) = self.setting, self.belief.moments(at)
        margins = MARGIN * np.sqrt(variances + setting.variance / self.check_samples) * (setting.landscape.slack == 0)
        # The spread counts against a design only as far as fresh samples have not taken its place.
        unmeasured = np.minimum(1, np.sqrt(variances[:, 0]) / (setting.error(at)[:, 0] + 1e-300))
        margins[:, 0] = CAUTION * at.spread[:, 0] * unmeasured
        failure = at.failure
        for design in self.failed:
            distances = np.linalg.norm((at.designs - design) @ setting.prior.whitening, axis=1)
            failure = np.maximum(failure, np.exp(-((distances / RADII[0] / 4) ** 2)))
        return judged(setting.landscape, replace(at, failure=failure), means + margins, setting.most_failures)

    def _rank(self) -> None:
        candidates, belief = self.candidates, self.belief
        scores = self.cautious(candidates)
        self.best = int(ranking(scores)[0])
        self.feasible = bool((scores[self.best, 1:] <= 0).all())
        means, variances = belief.moments(candidates)
        shared = belief.covariances(candidates, candidates[[self.best]])[0, :, 0]
        deviations = np.sqrt(np.maximum(variances[:, 0] + variances[self.best, 0] - 2 * shared, 1e-300))
        z = np.clip((means[self.best, 0] - means[:, 0]) / deviations, -40, 40)
        room = (self.setting.landscape.slack - means)[:, 1:] / np.sqrt(variances[:, 1:] + 1e-300)
        self._allowed = scores[:, -1] <= 0
        self._gains = deviations * (z * ndtr(z) + np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
        self._gains *= ndtr(room).prod(axis=1) * self._allowed
        self._variances = variances

    @property
    def design(self) -> Array:
        return self.candidates.designs[self.best]

    @property
    def promise(self) -> float:
        """The largest expected improvement on the best candidate (Jones et al., 1998), over the opening gap."""
        return float(self._gains.max()) / self.setting.outlook.gap

    @property
    def unfit(self) -> bool:
        """Whether the measurements show errors that are both beyond the calibration and large enough to matter."""
        many = len(self.belief.seen) >= MANY_SEEN
        belief = self._belief(0.0 if many else math.inf)  # a short run has little but its far designs to go by
        doubted = belief.chance_beyond(UNFIT, UNFIT) > SURE
        doubted[0] |= many and belief.chance_beyond(UNFIT_THROUGHOUT, UNFIT)[0] > LIKELY
        large = np.abs(belief.correction(belief.seen)).max(axis=0, initial=0) > MATTERS * self.setting.ranges
        return bool((large & doubted).any())

    def noise(self, samples: int) -> Array:
        """(candidates,): the variance of the objective's mean that common random numbers do not cancel."""
        return self.candidates.noise[:, 0] ** 2 * (1 - self.setting.prior.errors[2, 0]) / samples

    def choose(self, step: Step, again: bool = True) -> list[int]:
        """The candidates of a call. The first call has the best, the start and another valley, to test the surrogate.

        The others are chosen one by one to lower the variance of the rivals' differences from the best as much as they
        can (Bayesian L-optimal design). Without ``again``, none has been simulated before.
        """
        candidates, belief, optima = self.candidates, self.belief, len(self.setting.outlook.optima)
        open_ = self._allowed.copy()
        if not again:
            open_ &= ~(candidates.designs[:, None] == belief.seen.designs).all(axis=2).any(axis=1)
        start = np.flatnonzero(~candidates.designs.any(axis=1)).tolist()
        radii = np.linalg.norm((candidates.designs - self.design) @ self.setting.prior.whitening, axis=1)
        others = [row for row in range(optima) if radii[row] > RADII[1]]
        leading = [self.best] + ([] if self.calls else [*start * (again or step.designs > 2), *others[:1]])
        covariance, noise = belief.covariances(candidates, candidates)[0], self.noise(step.samples)
        rivals = np.argsort(-self._gains)[:RIVALS]
        weights = np.sqrt(self._gains[rivals] / (self._gains.max() + 1e-300)) + 1e-3
        preferred = np.maximum(np.exp(-(np.log(radii / step.width + 1e-9) ** 2)), self._gains == self._gains.max())
        chosen: list[int] = []
        while len(chosen) < step.designs and open_.any():
            total = np.maximum(np.diag(covariance), 0) + noise + 1e-6 * np.diag(covariance).max() + 1e-300
            worth = weights @ (covariance[rivals] - covariance[self.best]) ** 2 / total * (preferred + 1e-6)
            chosen.append(next((row for row in leading if open_[row]), int(np.where(open_, worth, -1).argmax())))
            open_[chosen[-1]] = False
            covariance = covariance - np.outer(covariance[chosen[-1]], covariance[chosen[-1]]) / total[chosen[-1]]
        return chosen
