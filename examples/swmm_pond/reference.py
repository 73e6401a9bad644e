"""The pond's two means from SWMM itself, by quadrature over the storms, and a sweep for the smallest feasible one."""

import tempfile
from pathlib import Path

import numpy as np
from scipy import optimize, stats
from swmm.toolkit import solver

BASELINE = {"area": 2500, "diameter": 0.2}
BEST = {"area": 549.5, "diameter": 0.2061}
MAX_FLOOD, MAX_PEAK = 0.05, 0.1
SCORES = np.linspace(-4, 4, 33)
"""The storms, in standard deviations. The flood has a kink, which suits an even grid better than Gauss's rule."""


def storm(area, diameter, rain):
    """The flood and the peak outflow, from SWMM's programming interface and not from its report."""
    text = Path(__file__).with_name("pond.inp").read_text()
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"pond.{ending}") for ending in ("inp", "rpt", "out")]
        files[0].write_text(text.format(area=area, diameter=diameter, rain=rain))
        solver.swmm_open(*map(str, files))
        solver.swmm_start(0)
        while solver.swmm_step():
            pass
        found = solver.system_get_routing_totals().flooding / 1000, solver.link_get_stats(0).maxFlow
        solver.swmm_end()
        solver.swmm_close()
    return found


def means(area, diameter):
    storms = [storm(area, diameter, 35 * np.exp(0.2 * score)) for score in SCORES]
    return np.average(storms, axis=0, weights=stats.norm.pdf(SCORES))


def truth(area, diameter):
    """The objective, and whether the design is feasible."""
    return area, bool((means(area, diameter) <= [MAX_FLOOD, MAX_PEAK]).all())


def search():
    """A wider outlet floods less, so each area takes the widest that the peak allows. The flood then sets the area."""

    def widest(area):
        return optimize.brentq(lambda diameter: means(area, diameter)[1] - MAX_PEAK, 0.05, 0.6, xtol=1e-5)

    area = optimize.brentq(lambda area: means(area, widest(area))[0] - MAX_FLOOD, 200, 3000, xtol=0.1)
    return {"area": area, "diameter": widest(area)}


if __name__ == "__main__":
    print(best := search(), means(**best))
