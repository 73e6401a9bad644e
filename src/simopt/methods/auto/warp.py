"""A rising map of the objective's values under which the model fits them best."""

from dataclasses import dataclass

import numpy as np

from simopt.methods.auto.estimates import Mask
from simopt.methods.auto.process import Process
from simopt.problem import Array

FACTOR = 2.5
"""The ratio between the bends that are compared."""
EVIDENCE = 2.0
"""The log-likelihood by which a bend must beat no bend."""
NOISE_RANGE = 15.0
"""The map stays nearly straight over this many standard deviations of the noise, or it would shift the mean."""
SHARPEST = 10.0, 1.0
"""The largest bend down and up, times the spread of the values."""
LINKED = 2.0
"""Noise counts as growing with the value if it grows by this many times its least."""
LEAST_LINKED = 8
"""Designs."""
LARGEST_EXPONENT = 200.0


@dataclass(frozen=True)
class Warp:
    """With t the height above ``anchor``: log(1 + bend·t) / bend, or for a negative bend, t - bend·t² / 2.

    The first makes a quadratic of a cost that grows exponentially, and the second of one that grows like a
    distance or levels off. Both have slope 1 at the anchor, and below it nothing changes.
    """

    anchor: float = 0.0
    bend: float = 0.0

    def __call__(self, values: Array) -> tuple[Array, Array]:
        """The warped values, and the map's slope at each."""
        heights = np.maximum(values - self.anchor, 0)
        bent, base = abs(self.bend) * heights, np.minimum(values, self.anchor)
        if self.bend > 0:
            return base + np.log1p(bent) / self.bend, 1 / (1 + bent)
        return base + heights * (1 + bent / 2), 1 + bent

    def inverse(self, warped: Array) -> Array:
        heights = np.maximum(warped - self.anchor, 0)
        bent, base = abs(self.bend) * heights, np.minimum(warped, self.anchor)
        if self.bend > 0:
            return base + np.expm1(np.minimum(bent, LARGEST_EXPONENT)) / self.bend
        return base + 2 * heights / (1 + np.sqrt(1 + 2 * bent))


def stabilising(anchor: float, values: Array, deviations: Array) -> Warp | None:
    """If the noise grows with the value, as beside a pole, the warp that evens it out (Bartlett 1947).

    Without it a design that is very bad is also so noisy that the model takes no notice of it. The warp lowers
    the mean of every noisy value by the same amount, so it leaves the optimum where it is.
    """
    values, deviations = values[deviations > 0], deviations[deviations > 0]
    if len(values) < LEAST_LINKED:
        return None
    heights, lowest = np.maximum(values - anchor, 0), np.argsort(values)[: len(values) // 3]
    ratios = deviations / max(np.median(deviations[lowest]), 1e-9 * deviations.max())
    # The deviation is taken as 1 + bend·height times that at the anchor.
    bend = float(np.sum((ratios - 1) * (heights > 0)) / (heights.sum() or np.inf))
    bend = min(bend, SHARPEST[0] / (float(np.median(heights)) or np.inf))
    return Warp(anchor, bend) if bend * heights.max() > LINKED and np.sort(ratios)[-2] > 1 + LINKED else None


def likeliest(process: Process, values: Array, expected: Array, trusted: Mask, now: Warp) -> Warp:
    """Among the bends next to that of ``now``, the one under which ``values`` are likeliest, with the Jacobian.

    This is a warped Gaussian process (Snelson, Rasmussen and Ghahramani 2004). ``process`` holds the values as
    warped ``now``, and is left with them as warped by the result. Values that are not ``trusted`` have no say.
    Sampling errors are stretched by the slope at the ``expected`` values.
    """
    noise = float(np.sqrt(np.median(process.error_variances())))
    high = max(float(np.quantile(values[trusted], 0.9)) - now.anchor, process.scale)
    most, least = (
        sign / max(NOISE_RANGE * noise, process.scale / s) for sign, s in zip((1, -1), SHARPEST, strict=True)
    )
    bends = [now.bend * FACTOR, now.bend / FACTOR, 0.0] if now.bend else [1 / high, -1 / high]
    before, added = process.values, process.added

    def take(warp: Warp) -> float:
        warped, slopes = warp(values)[0], warp(expected)[1]
        process.condition(np.where(trusted, warped, before), added, slopes if warp.bend else None)
        return score(warp)

    def score(warp: Warp) -> float:
        return process.log_likelihood() + np.log(warp(values[trusted])[1]).sum() + EVIDENCE * (not warp.bend)

    scores = {now: score(now)} if least <= now.bend <= most else {}
    for bend in bends:
        if (warp := Warp(now.anchor, float(np.clip(bend, least, most)))) not in scores:
            scores[warp] = take(warp)
    take(best := max(scores, key=scores.__getitem__))
    return best
