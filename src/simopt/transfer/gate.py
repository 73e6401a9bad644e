"""When, where and how much a refinement simulates: by a hand-written rule, or by an actor that adjusts it."""

import math
from collections.abc import Callable

import numpy as np

from simopt.problem import Allowance, Array
from simopt.transfer.refinement import Refinement, Step

OBSERVATIONS = 8
SIZES = 2
"""An action says whether to go on, and gives the logarithms of factors on the rule's width and samples."""
Choose = Callable[[Array], Array]
"""From an observation to an action."""

ENOUGH = 1e-4
"""The rule stops once no candidate promises more than this share of the opening gap."""
FEWEST_CALLS = 2
CALLS = 4
"""The rule spreads its designs over about this many calls."""
FEWEST_IN_CALL = 3
WIDTH = 1.0
LARGEST_FACTOR = 2.5
"""On a logarithmic scale."""
SURPRISE_UNIT, MOST_SURPRISE = 3.0, 4.0
"""The scale and the limit of the observed surprise, which is a logarithm."""


def observe(refinement: Refinement, whole: Allowance, left: Allowance) -> Array:
    """Whether the call is the first, which is forced; the expected improvement; how far the surrogate's errors seem to
    exceed their calibration; the best design's prior error; the noise of a usual design's mean; the shares of the
    designs and of the samples that are left; and whether the best design has moved. Each varies by about 1."""
    setting, best = refinement.setting, refinement.best
    error, noise = (
        setting.error(refinement.candidates[[best]])[0, 0],
        math.sqrt(refinement.noise(whole.per_design)[best]),
    )
    decades = np.log10(np.array([refinement.promise, error / setting.outlook.gap, noise / setting.outlook.gap]) + 1e-6)
    shares = np.array([left.designs / whole.designs, left.samples / whole.samples])
    surprise = min(SURPRISE_UNIT * refinement.belief.surprise, MOST_SURPRISE)
    return np.r_[not refinement.calls, decades[0] + 3.5, surprise, decades[1:] + 2.5, 3 * shares - 1.5, best > 0]


def rule(refinement: Refinement) -> Array:
    """The hand-written action."""
    return np.array([refinement.calls < FEWEST_CALLS or refinement.promise > ENOUGH, 0.0, 0.0])


def step_of(action: Array, whole: Allowance, left: Allowance) -> Step | None:
    """The call that an action stands for; None to stop. The last call takes all the samples that are left."""
    if action[0] < 0.5 or left.designs < 1 or left.samples < 1:
        return None
    width, samples = np.exp(np.clip(action[1:], -LARGEST_FACTOR, LARGEST_FACTOR))
    designs = min(max(FEWEST_IN_CALL, math.ceil(whole.designs / CALLS)), left.designs, left.samples)
    most = left.samples // designs
    each = most if designs == left.designs else min(most, max(1, round(left.per_design * samples)))
    return Step(designs, WIDTH * float(width), each)
