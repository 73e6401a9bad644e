"""The muon shield as a problem: Shirobokov et al. (2020), section 4.1 and appendix D."""

import functools
import os

import numpy as np

from simopt.errors import unknown
from simopt.problem import Array, Budget, CallSettings, Constraint, Family, Fidelity, Inputs, Problem
from simopt.testbed.muon import geometry
from simopt.testbed.muon.geant4 import Geant4
from simopt.testbed.muon.muons import NAMES
from simopt.testbed.muon.shield import OUTPUTS, Shield
from simopt.testbed.muon.spectra import Spectrum, load_spectrum
from simopt.testbed.muon.tracker import BLOCK, Tracker

ENGINES = ("builtin", "geant4")
TARGET_SHARE = 0.75
"""The paper's design had a loss 25% under the baseline's."""
REFERENCE_MUONS = 4 * BLOCK
MAX_HIT_SHARE = 0.2
"""The estimate is withheld if a single hit could move it by this share of the baseline's loss."""

TRACKER, COARSE = Shield(Tracker()), Shield(Tracker(slices=3))
# Measured ratios of CPU time, the tracker's at the size of a Geant4 job. Constants, so that runs repeat.
COARSE_COST, TRACKER_COST = 0.4, 0.003
GEANT4_CHUNK = 500

_MASS, _LENGTH = geometry.mass(geometry.BASELINE), geometry.length(geometry.BASELINE)
_CONSTRAINTS = (
    Constraint(lambda psi, y: 100 * (geometry.mass(psi) / _MASS - 1), "mass over the baseline's (%)"),
    Constraint(lambda psi, y: 100 * (geometry.length(psi) / _LENGTH - 1), "length over the baseline's (%)"),
)


def muon_shield(engine: str | None = None, spectrum: str | os.PathLike[str] | None = None) -> Problem:
    """Keep muons off a detector with six magnets (42 parameters), no heavier or longer than the baseline.

    ``exact`` is an estimate, not a closed form: the built-in tracker on a fixed, stratified set of muons,
    whichever the engine. ``paper_target`` is 25% under that estimate at the baseline. Both are None where
    hits are too rare for that set to measure, as with the physical spectrum.

    Args:
        engine: "builtin", the default, or "geant4".
        spectrum: "flat", the default, "physical", or the path of a table of muons.
    """
    return _problem("muon_shield", _simulator(engine), load_spectrum(spectrum))


def muon_shield_family(engine: str | None = None, spectrum: str | os.PathLike[str] | None = None) -> Family:
    """``muon_shield`` with the spectrum stretched: momenta by 0.95 to 1.15, and angles by 0.8 to 1.3."""
    simulator, base = _simulator(engine), load_spectrum(spectrum)

    def draw(rng: np.random.Generator) -> Problem:
        stretched = base.stretched(rng.uniform(0.95, 1.15), rng.uniform(0.8, 1.3))
        return _problem("muon_shield_family", simulator, stretched)

    return Family("muon_shield_family", draw)


def _simulator(engine: str | None) -> Shield:
    if engine not in (None, *ENGINES):
        raise unknown("engine", engine, ENGINES)
    return Shield(Geant4()) if engine == "geant4" else TRACKER


def _problem(name: str, simulator: Shield, spectrum: Spectrum) -> Problem:
    real = simulator is not TRACKER
    muons, weights = spectrum.stratified(REFERENCE_MUONS, np.random.default_rng(0))

    def exact(psi: Array) -> float:
        return float(weights @ TRACKER(psi, muons, np.random.default_rng(1))[:, 0])

    baseline = exact(geometry.BASELINE)
    resolved = weights.max() < MAX_HIT_SHARE * baseline
    return Problem(
        name,
        geometry.shield_space(),
        simulator,
        Inputs(NAMES, spectrum.draw),
        constraints=_CONSTRAINTS,
        outputs=OUTPUTS,
        fidelities=(Fidelity(TRACKER, TRACKER_COST) if real else Fidelity(COARSE, COARSE_COST),),
        chunk=GEANT4_CHUNK if real else 4 * BLOCK,
        paper_target=TARGET_SHARE * baseline if resolved else None,
        budget=Budget(200_000, 200) if real else Budget(1_000_000, 500),
        settings=CallSettings(epsilon=0.5, designs=40, samples=2_000, rate=0.1),
        exact=exact if resolved else None,
        pictures=functools.partial(_pictures, spectrum),
        identity={"engine": ENGINES[real], "spectrum": spectrum.name},
    )


def _pictures(spectrum: Spectrum, path: Array) -> dict[str, object]:
    from simopt.testbed.muon import pictures

    return {
        "The shield's profiles": pictures.profiles(path[0], path[-1]),
        "Muons at the detector (built-in tracker)": pictures.hits(path[0], path[-1], TRACKER, spectrum),
    }
