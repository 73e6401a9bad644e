"""How a muon loses energy in iron, in GeV and metres.

Collisions that take an energy T come at the rate n(T) dT per metre, the sum of

    knock-on electrons   ξ / T² · (1 - β² T / T_max + T² / 2E²)
    bremsstrahlung       ∝ (4/3 - 4v/3 + v²) Φ(v) / T,   v = T / E, with a screened logarithm Φ
    pair production      ∝ 1 / (T (a + v)²), scaled to Geant4's mean

In a step of length L, the largest collision T solves L ∫_T n = e with e ~ Exp(1). The step's loss is that T
plus the mean of all the smaller ones. So one random number gives the exact mean and the hard tail.
"""

import functools
import math

import numpy as np
from numpy.typing import NDArray

from simopt.problem import Array
from simopt.testbed.muon.geometry import DENSITY

MUON_MASS = 0.105658
RADIATION_LENGTH = 0.01757
SCATTERING = 0.015
"""In GeV: each metre adds (SCATTERING / p)² / RADIATION_LENGTH to the variance of the angle in a plane."""

# The table's axes: ln(p / GeV) from 0, and ln(e / L) from _LEAST_LOG_RATE.
_MOMENTUM_BINS, _BINS_PER_LOG_MOMENTUM = 224, 32
_RATE_BINS, _BINS_PER_LOG_RATE, _LEAST_LOG_RATE = 320, 12, -18.0

_ELECTRON_MASS = 0.510999e-3
_Z, _A, _EXCITATION = 26, 55.845, 286e-9
_XI = 0.5 * 0.307075e-3 * _Z / _A * DENSITY * 100
_BREMSSTRAHLUNG = 4 / 137.036 * (_Z * 2.81794e-13 * _ELECTRON_MASS / MUON_MASS) ** 2 * 6.02214e25 * DENSITY / _A


def step_loss(p: NDArray[np.float32], length: float, log_e: NDArray[np.float32]) -> NDArray[np.float32]:
    """The loss over ``length``, from 5 mm to 50 m, at a constant p from 1 to 1,000 GeV.

    ``log_e`` is the logarithm of a draw from Exp(1) for each muon, between -14 and 3.
    """
    cell = np.log(p)
    cell *= _BINS_PER_LOG_MOMENTUM
    np.floor(cell, out=cell)
    cell *= _RATE_BINS / _BINS_PER_LOG_RATE
    cell += log_e
    cell -= math.log(min(max(length, 0.005), 50)) + _LEAST_LOG_RATE
    cell *= _BINS_PER_LOG_RATE
    largest, smaller = _table().take(cell.astype(np.intp), axis=0, mode="clip").T
    return smaller * length + largest


@functools.cache
def _table() -> NDArray[np.float32]:
    """(momenta · rates, 2): the largest collision, and the mean loss per metre in smaller ones."""
    log_rates = _LEAST_LOG_RATE + (np.arange(_RATE_BINS) + 0.5) / _BINS_PER_LOG_RATE
    momenta = np.exp((np.arange(_MOMENTUM_BINS) + 0.5) / _BINS_PER_LOG_MOMENTUM)
    return np.concatenate([_row(p, log_rates) for p in momenta.tolist()]).astype(np.float32)


def _row(p: float, log_rates: Array) -> Array:
    energy = float(np.hypot(p, MUON_MASS))
    edges = np.geomspace(energy - MUON_MASS, 1e-4, 600)
    taken, widths = np.sqrt(edges[1:] * edges[:-1]), -np.diff(edges)
    radiated = (_bremsstrahlung(taken, energy) + _pairs(taken, energy)) * widths
    rates = _knock_on(taken, p, energy) * widths + radiated
    mean = _ionisation(p, energy) + radiated @ taken
    harder = np.log(np.cumsum(rates) + 1e-30)
    largest = np.exp(np.interp(log_rates, harder, np.log(edges[1:])))
    return np.column_stack([largest, mean - np.interp(log_rates, harder, np.cumsum(rates * taken))])


def _largest_knock_on(p: float, energy: float) -> float:
    return 2 * _ELECTRON_MASS * p**2 / (MUON_MASS**2 + 2 * _ELECTRON_MASS * energy + _ELECTRON_MASS**2)


def _ionisation(p: float, energy: float) -> float:
    """The Bethe formula for spin 1/2, with Sternheimer's density effect."""
    beta2, decades, most = (p / energy) ** 2, np.log10(p / MUON_MASS), _largest_knock_on(p, energy)
    density = 2 * np.log(10) * decades - 4.2911 + 0.1468 * max(3.1531 - decades, 0) ** 2.9632
    logarithm = np.log(2 * _ELECTRON_MASS * (p / MUON_MASS) ** 2 * most / _EXCITATION**2)
    return float(_XI / beta2 * (logarithm - 2 * beta2 + (most / energy) ** 2 / 4 - density))


def _knock_on(taken: Array, p: float, energy: float) -> Array:
    beta2, most = (p / energy) ** 2, _largest_knock_on(p, energy)
    return (taken < most) * _XI / beta2 / taken**2 * (1 - beta2 * taken / most + (taken / energy) ** 2 / 2)


def _bremsstrahlung(taken: Array, energy: float) -> Array:
    """Kelner, Kokoulin and Petrukhin's cross-section on the nucleus, with its finite size."""
    v, root_e = taken / energy, np.sqrt(np.e)
    transfer = MUON_MASS**2 * v / (2 * (energy - taken))
    screening, size = 183 * _Z ** (-1 / 3), (1.54 * _A**0.27) ** (1 - 1 / _Z)
    ratio = (MUON_MASS + transfer * (size * root_e - 2)) / (_ELECTRON_MASS + transfer * root_e * screening)
    logarithm = np.maximum(np.log(screening / size * ratio), 0)
    return _BREMSSTRAHLUNG * (1 + 1 / _Z) * (4 / 3 - 4 / 3 * v + v**2) * logarithm / taken


def _pairs(taken: Array, energy: float) -> Array:
    knee = 4e-3
    mean = energy * np.interp(np.log10(energy), [0, 1, 2, 3], [0.2e-3, 1.2e-3, 2.5e-3, 3.3e-3])
    return mean / energy * knee * (1 + knee) / (taken * (knee + taken / energy) ** 2)
