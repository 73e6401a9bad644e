"""A shield before and after optimisation."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle

from simopt.problem import Array
from simopt.testbed.muon import geometry
from simopt.testbed.muon.shield import HALF_HEIGHT, U_HIGH, U_LOW, Shield
from simopt.testbed.muon.spectra import Spectrum

UP, DOWN, ACROSS = "#4477aa", "#ee7733", "#bbbbbb"
MUONS = 200_000


def profiles(before: Array, after: Array) -> Figure:
    """The cuts y = 0 and x ≈ 0 through ``after``, coloured by field, under the outline of ``before``."""
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    top, side = figure.subplots(2, sharex=True)
    for psi, outline in ((after, False), (before, True)):
        for magnet in geometry.magnets(psi):
            z, (dx, dy, gap) = (magnet.start, magnet.end), magnet.section(np.array([0, 1]))
            core, yoke = (UP, DOWN) if magnet.field > 0 else (DOWN, UP)
            bands = [(top, -dx, dx, core), (side, -dy, dy, core)]
            for sign in (-1, 1):
                bands += [(top, sign * (dx + gap), sign * (2 * dx + gap), yoke)]
                bands += [(side, sign * dy, sign * (dy + dx), ACROSS)]
            for axes, low, high, colour in bands:
                style = {"fc": "none", "ec": "black", "lw": 0.6} if outline else {"fc": colour, "lw": 0}
                axes.fill_between(z, low, high, **style)
    top.set(ylabel="x (m)", title=f"Start: {_size(before)}     Result: {_size(after)}")
    side.set(xlabel="z (m)", ylabel="y (m)")
    labels = {UP: "field along +y", DOWN: "field along -y", ACROSS: "top and bottom yokes"}
    handles = [Patch(fc=colour, label=label) for colour, label in labels.items()]
    handles.append(Patch(fc="none", ec="black", lw=0.6, label="start"))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def hits(before: Array, after: Array, simulator: Shield, spectrum: Spectrum) -> Figure:
    """The same muons at the detector plane behind each shield, μ⁺ mirrored; ± is a standard error."""
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    muons, weights = spectrum.stratified(MUONS, np.random.default_rng(2))
    panels: list[Axes] = list(figure.subplots(1, 2, sharex=True, sharey=True))
    edges, norm = [np.linspace(-8, 14, 89), np.linspace(-8, 8, 65)], LogNorm(weights.min(), 1e-3)
    for axes, title, psi in zip(panels, ("Start", "Result"), (before, after), strict=True):
        loss, x, y = simulator(psi, muons, np.random.default_rng(3)).T
        shares = np.histogram2d(-muons[:, 3] * x, y, edges, weights=weights)[0]
        mesh = axes.pcolormesh(*edges, np.ma.masked_equal(shares.T, 0), norm=norm, rasterized=True)
        axes.add_patch(Rectangle((U_LOW, -HALF_HEIGHT), U_HIGH - U_LOW, 2 * HALF_HEIGHT, fc="none", ec="red"))
        axes.set_title(f"{title}: loss {weights @ loss:.2g} ± {np.linalg.norm(weights * loss):.1g}")
        axes.set_xlabel("x for μ⁻, -x for μ⁺ (m)")
    panels[0].set_ylabel("y (m)")
    figure.colorbar(mesh, ax=panels, label="share of muons in a bin", extend="max")
    return figure


def _size(psi: Array) -> str:
    return f"{geometry.length(psi):.2f} m, {geometry.mass(psi):.3f} kt"
