"""The epidemic's mean squared error from its master equation, with no random numbers."""

from pathlib import Path

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import expm_multiply

BASELINE = {"infection": 0.8, "recovery": 0.2}
BEST = {"infection": 1.503, "recovery": 0.318}
PEOPLE, FIRST_CASES = 120, 3
OBSERVED = np.loadtxt(Path(__file__).with_name("counts.csv"), delimiter=",", skiprows=2)[:, 1]


def moments(infection, recovery):
    """The mean and the variance of the number of infected people on each day."""
    healthy, ill = np.nonzero(np.add.outer(np.arange(PEOPLE + 1), np.arange(PEOPLE + 1)) <= PEOPLE)
    state = np.zeros((PEOPLE + 1, PEOPLE + 2), dtype=int)
    state[healthy, ill] = here = np.arange(len(ill))
    infect, recover = infection * healthy * ill / PEOPLE, recovery * ill
    to = np.r_[state[healthy - 1, ill + 1], state[healthy, ill - 1], here]
    generator = sparse.csr_array((np.r_[infect, recover, -infect - recover], (to, np.tile(here, 3))))
    first = (here == state[PEOPLE - FIRST_CASES, FIRST_CASES]).astype(float)
    chances = expm_multiply(generator, first, start=0, stop=len(OBSERVED), num=len(OBSERVED) + 1)[1:]
    return chances @ ill, chances @ ill**2 - (chances @ ill) ** 2


def truth(infection, recovery):
    """The mean over outbreaks of the sum of squared errors, and whether the design is feasible."""
    mean, variance = moments(infection, recovery)
    return float(np.sum((mean - OBSERVED) ** 2 + variance)), True


def search():
    logs = optimize.fmin(lambda logs: truth(*np.exp(logs))[0], np.log([1.3, 0.35]), xtol=1e-3, ftol=0.1, disp=False)
    return dict(zip(BEST, np.exp(logs).tolist(), strict=True))


if __name__ == "__main__":
    print(best := search(), truth(**best))
