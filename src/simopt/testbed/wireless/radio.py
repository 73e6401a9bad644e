"""The radio link that both engines simulate, and how building materials reflect it.

The antennas are isotropic and vertically polarised. The transmitter sends 1 mW, so a received power in dBm
is also the link's gain in dB.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.constants import epsilon_0, speed_of_light

from simopt.problem import Array

FREQUENCY = 2.4e9
WAVELENGTH = speed_of_light / FREQUENCY
REFLECTIONS = 2
NOISE_FLOOR_DBM = -95.0
"""Thermal noise in 20 MHz with a noise figure of 6 dB. No receiver reports less."""

# ITU-R P.2040, table 3: the relative permittivity, and c and d of the conductivity c (f / GHz)^d in S/m
_ITU = {
    "brick": (3.91, 0.0238, 0.16),
    "ceiling_board": (1.48, 0.0011, 1.075),
    "chipboard": (2.58, 0.0217, 0.78),
    "concrete": (5.24, 0.0462, 0.7822),
    "glass": (6.31, 0.0036, 1.3394),
    "metal": (1.0, 1e7, 0.0),
    "plasterboard": (2.73, 0.0085, 0.9395),
    "wood": (1.99, 0.0047, 1.0718),
}


@dataclass(frozen=True)
class Material:
    """A slab of an ITU material in air, ``thickness`` metres thick."""

    name: str
    thickness: float

    def reflection(self, cosine: Array) -> NDArray[np.complex128]:
        """The coefficients (TE, TM) at cosines of the angle of incidence, (n,) -> (2, n).

        R = r (1 - e) / (1 - r² e), with Fresnel's r and e = exp(-4πi d √(η - sin²θ) / λ): equation 43 of
        ITU-R P.2040. A perfect conductor has (-1, 1).
        """
        permittivity, c, d = _ITU[self.name]
        eta = permittivity - 1j * c * (FREQUENCY / 1e9) ** d / (2 * np.pi * FREQUENCY * epsilon_0)
        root = np.sqrt(eta - 1 + cosine**2)
        outside = np.stack([cosine, eta * cosine])
        fresnel = (outside - root) / (outside + root)
        echo = np.exp(-4j * np.pi * self.thickness * root / WAVELENGTH)
        return fresnel * (1 - echo) / (1 - fresnel**2 * echo)


@dataclass(frozen=True, eq=False)
class Paths:
    """The propagation paths to ``count`` receivers: each one's receiver and complex gain, phase included."""

    count: int
    receiver: NDArray[np.intp]
    gain: NDArray[np.complex64]

    def power(self) -> Array:
        """20 log₁₀ |Σ gain| at each receiver, in dBm and at least the noise floor."""
        return _dbm(self._sum(self.gain.real) ** 2 + self._sum(self.gain.imag) ** 2)

    def summed_power(self) -> Array:
        """10 log₁₀ Σ |gain|² at each receiver: the power without the paths' interference."""
        return _dbm(self._sum(np.abs(self.gain) ** 2))

    def _sum(self, values: NDArray[np.floating]) -> Array:
        return np.bincount(self.receiver, values, self.count).astype(np.float64)


def _dbm(milliwatts: Array) -> Array:
    return 10 * np.log10(np.maximum(milliwatts, 10 ** (NOISE_FLOOR_DBM / 10)))
