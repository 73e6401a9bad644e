"""How well a surrogate's samples match the simulator's (Shirobokov et al., 2020, appendix A.3)."""

import numpy as np
from scipy.spatial.distance import jensenshannon

from simopt.problem import Array

BINS = 20


def compare(simulated: Array, generated: Array) -> dict[str, float]:
    """Distances between two sets of numbers.

    The Jensen-Shannon divergence is in nats, over bins that hold equal shares of the pooled samples. The
    moments are the surrogate's less the simulator's: mean, then second and third central moment.
    """
    simulated, generated = np.sort(simulated), np.sort(generated)
    pooled = np.concatenate([simulated, generated])

    def below(samples: Array, points: Array) -> Array:
        return np.searchsorted(samples, points, side="right") / len(samples)

    edges = np.quantile(pooled, np.linspace(0, 1, BINS + 1)[1:])
    shares = [np.diff(below(samples, edges), prepend=0) for samples in (simulated, generated)]
    figures = {
        "jensen_shannon": jensenshannon(*shares) ** 2,
        "kolmogorov_smirnov": np.abs(below(simulated, pooled) - below(generated, pooled)).max(),
        "moment_1": generated.mean() - simulated.mean(),
    }
    for order in (2, 3):
        real, drawn = (np.mean((samples - samples.mean()) ** order) for samples in (simulated, generated))
        figures[f"moment_{order}"] = drawn - real
    return {name: float(value) for name, value in figures.items()}
