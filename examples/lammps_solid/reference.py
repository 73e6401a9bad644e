"""The solid's energy from a sweep of long LAMMPS runs, with a spline between them. Run this file to repeat it."""

import subprocess
from pathlib import Path

import numpy as np
from scipy import interpolate

BASELINE = {"density": 0.95}
BEST = {"density": 1.085}
SWEEP = {
    0.9: -6.7195,
    0.95: -7.0445,
    0.98: -7.2043,
    1.0: -7.2941,
    1.02: -7.3754,
    1.04: -7.4305,
    1.06: -7.4738,
    1.08: -7.4931,
    1.1: -7.4872,
    1.12: -7.4553,
    1.15: -7.3485,
    1.2: -7.026,
    1.25: -6.515,
    1.3: -5.7966,
}
"""The mean potential energy per atom at each density."""


def truth(density):
    """The mean objective, and whether the design is feasible."""
    return float(interpolate.CubicSpline(list(SWEEP), list(SWEEP.values()))(density)), True


def measure(density, steps=20_000):
    """LAMMPS averages the energy itself here, so the sweep does not rest on simopt's reading of the log."""
    script = Path(__file__).with_name("solid.in").read_text()
    for name, value in {"density": density, "temperature": 0.4, "seed": 4711}.items():
        script = script.replace(f"{{{name}}}", str(value))
    script += f"reset_timestep 0\nfix mean all ave/time 10 {steps // 10} {steps} c_thermo_pe\nrun {steps}\n"
    script += 'print "MEAN $(f_mean/atoms)"\n'
    log = subprocess.run(["lmp", "-log", "none"], input=script, capture_output=True, text=True, check=True).stdout
    return round(float(log.rpartition("MEAN")[2].split()[0]), 4)


def search():
    return {"density": float(min(np.linspace(0.9, 1.3, 401), key=truth))}


if __name__ == "__main__":
    SWEEP = {density: measure(density) for density in SWEEP}
    print(SWEEP, best := search(), truth(**best))
