"""Where the muons come from: the flat spectrum, the physical one, or a user's table."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import ndtri

from simopt.errors import SimoptError, unknown
from simopt.files.tables import read_table
from simopt.problem import Array
from simopt.testbed.muon.geometry import LEAD_IN
from simopt.testbed.muon.muons import MAX_MOMENTUM, MAX_THETA, NAMES, checked

_COLUMNS = (*NAMES, "pt", "weight")


@dataclass(frozen=True)
class Spectrum:
    """A distribution of muons. ``at(levels, rng)`` draws a muon (7,) at each quantile level of p."""

    name: str
    at: Callable[[Array, np.random.Generator], Array]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.at(rng.random(count), rng)

    def stratified(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Muons (count, 7) and weights that sum to 1, for a mean of lower variance than ``draw`` gives.

        There is one muon in each stratum of momentum. Most hits are fast muons, so three quarters of the
        strata are shared out in proportion to p³, and the rest evenly.
        """
        levels = np.r_[0, 1 - np.geomspace(0.999, 1e-6, 2_000), 1]
        cubes = np.r_[0, np.cumsum(self.at(levels[1:], rng)[:, 0] ** 3 * np.diff(levels))]
        measure = levels + 3 * cubes / cubes[-1]
        edges = np.interp(np.linspace(0, measure[-1], count + 1), measure, levels)
        weights = np.diff(edges)
        return self.at(edges[:-1] + weights * rng.random(count), rng), weights

    def stretched(self, momentum: float, angle: float) -> "Spectrum":
        """This spectrum with every p and θ multiplied by a factor, up to the engines' limits."""

        def at(levels: Array, rng: np.random.Generator) -> Array:
            muons = self.at(levels, rng)
            muons[:, 0] = np.minimum(muons[:, 0] * momentum, MAX_MOMENTUM)
            muons[:, 2] = np.minimum(muons[:, 2] * angle, MAX_THETA)
            return muons

        return Spectrum(f"{self.name}, p × {momentum:.6f}, θ × {angle:.6f}", at)


def load_spectrum(source: str | os.PathLike[str] | None) -> Spectrum:
    """The spectrum "flat" (also for None) or "physical", or that of the table at a path."""
    if source in (None, "flat"):
        return Spectrum("flat", _flat)
    if source == "physical":
        return Spectrum("physical", _physical)
    if not isinstance(source, str | os.PathLike) or not os.path.isfile(source):  # noqa: PTH113 (never raises)
        raise SimoptError(
            f"The spectrum {str(source)!r:.200} is not a file. Give flat, physical, or the path of a table of muons."
        )
    return _tabulated(Path(source))


def _flat(levels: Array, rng: np.random.Generator) -> Array:
    p = 10 + 340 * levels
    return _from_target(p, np.arcsin(rng.uniform(0, 3, len(p)) / p), rng)


def _physical(levels: Array, rng: np.random.Generator) -> Array:
    p = np.minimum(11 + 8.4 * np.exp(1.05 * ndtri(levels)), 400)
    return _from_target(p, np.arcsin(np.minimum(rng.gamma(2.3, 0.19, len(p)) / p, 0.8)), rng)


def _from_target(p: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Muons of either charge and any azimuth, from a ring of radius 3 ± 0.8 cm before the absorber."""
    count = len(p)
    phi, around = rng.uniform(-np.pi, np.pi, (2, count))
    radius, charge = rng.normal(0.03, 0.008, count), rng.choice([-1.0, 1.0], count)
    z = rng.uniform(-LEAD_IN, 0, count)
    return np.column_stack([p, phi, theta, charge, radius * np.cos(around), radius * np.sin(around), z])


def _tabulated(path: Path) -> Spectrum:
    """Rows drawn by weight, with replacement. Inputs that the table lacks come from ``_from_target``."""
    columns = _read(path)
    p, weights = columns["p"], columns.get("weight", np.ones_like(columns["p"]))
    if not (np.isfinite(weights).all() and weights.min() >= 0 and weights.max() > 0):
        raise SimoptError(f"{path}: the weights must be finite, not negative and not all zero. Correct them.")
    if "pt" in columns:
        if (wrong := (p > 0) & ~((columns["pt"] >= 0) & (columns["pt"] <= p))).any():
            raise SimoptError(f"{path}: muon {wrong.argmax() + 1} has a pt outside 0 to p. Give both in GeV.")
        columns["theta"] = np.arcsin(np.divide(columns["pt"], p, out=np.zeros_like(p), where=p > 0))
    given = [index for index, name in enumerate(NAMES) if name in columns]
    rows = _from_target(p, columns["theta"], np.random.default_rng(0))
    rows[:, given] = np.column_stack([columns[NAMES[index]] for index in given])
    order = np.flatnonzero(weights)[np.argsort(p[weights > 0], kind="stable")]
    rows, shares = checked(rows, str(path))[order], np.cumsum(weights[order] / weights.max())
    steps = shares[:-1] / shares[-1]

    def at(levels: Array, rng: np.random.Generator) -> Array:
        chosen = rows[np.searchsorted(steps, levels, side="right")]
        muons = _from_target(chosen[:, 0], chosen[:, 2], rng)
        muons[:, given] = chosen[:, given]
        return muons

    # Named by its content: a run may resume after the file has moved, but not after it has changed.
    digest = hashlib.sha256(bytes(given) + rows[:, given].tobytes() + steps.tobytes()).hexdigest()
    return Spectrum(f"table {digest[:16]}", at)


def _read(path: Path) -> dict[str, Array]:
    table = read_table(path, _COLUMNS)
    for name in table.names:
        if name.casefold() not in _COLUMNS:
            raise SimoptError(f"{path}: {unknown('column', name, _COLUMNS)}")
    if "p" not in table or ("pt" in table) == ("theta" in table):
        raise SimoptError(
            f"{path} needs the column p, and either pt or theta, but has {', '.join(table.names)}. Change its columns."
        )
    if not len(table):
        raise SimoptError(f"{path} has no muons. Put a row for each under the header.")
    names = [name for name in _COLUMNS if name in table]
    return dict(zip(names, table.numbers(names).T, strict=True))
