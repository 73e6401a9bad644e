"""The coverage map."""

from typing import TYPE_CHECKING

import numpy as np

from simopt.problem import Array, Simulator
from simopt.testbed.wireless.receivers import Receivers
from simopt.testbed.wireless.rooms import Room
from simopt.testbed.wireless.simulators import BuiltIn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

CELLS_IN_ROOM = 40_000
CELLS_IN_SCENE = 1_500
"""Fewer, because only Sionna can trace a user's scene."""


def coverage(simulator: Simulator, room: Room | None, receivers: Receivers, path: Array) -> dict[str, "Figure"]:
    """The power at the receivers' middle height from the first and the last antenna of ``path`` (steps, 3).

    One of our rooms is drawn with the built-in model, whatever the engine. Cells in furniture stay blank.
    """
    from matplotlib.colors import Normalize
    from matplotlib.figure import Figure

    low, high = receivers.low, receivers.high
    width, depth = (high - low)[:2]
    spacing = np.sqrt(width * depth / (CELLS_IN_SCENE if room is None else CELLS_IN_ROOM))
    xs, ys = (np.linspace(low[i], high[i], max(2, round((high[i] - low[i]) / spacing))) for i in (0, 1))
    height = (low[2] + high[2]) / 2
    points = np.stack(np.meshgrid(xs, ys, [height]), axis=-1).reshape(-1, 3)
    free = receivers.free(points)
    model = simulator if room is None else BuiltIn(room)
    maps = np.full((2, len(points)), np.nan)
    maps[:, free] = [model(psi, points[free], np.random.default_rng(0)) for psi in path[[0, -1]]]

    shape = depth / width if room is None else room.size[1] / room.size[0]
    figure = Figure(figsize=(10, 1.2 + 4.2 * np.clip(shape, 0.3, 1.5)), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True, sharey=True)
    scale = Normalize(*np.nanpercentile(maps, [2, 99.5]))
    for panel, power, title in zip(panels, maps, ("Start", "Result"), strict=True):
        mesh = panel.pcolormesh(xs, ys, power.reshape(len(ys), len(xs)), norm=scale, rasterized=True)
        panel.set(title=f"{title}: median {np.nanmedian(power):.1f} dBm", xlabel="x (m)", aspect="equal")
        if room is not None:
            _furnish(panel, room, height)
    panels[0].set_ylabel("y (m)")
    _draw_path(panels, path)
    figure.colorbar(mesh, ax=panels, label=f"power at z = {height:.1f} m (dBm)", extend="both", shrink=0.9)
    figure.legend(*panels[1].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return {"Coverage": figure}


def _furnish(panel: "Axes", room: Room, height: float) -> None:
    from matplotlib.patches import Rectangle

    labels = {True: "furniture", False: "low furniture"}
    for low, high in room.corners():
        tall = bool(high[2] > height)
        patch = Rectangle((low[0], low[1]), *(high - low)[:2].tolist(), label=labels.pop(tall, None))
        patch.set(facecolor="0.7" if tall else "none", edgecolor="0.15", linestyle="-" if tall else "--")
        panel.add_patch(patch)
    panel.set(xlim=(0, room.size[0]), ylim=(0, room.size[1]))


def _draw_path(panels: "list[Axes]", path: Array) -> None:
    panels[1].plot(path[:, 0], path[:, 1], color="crimson", linewidth=1.8, label="antenna's path")
    for panel in panels:
        panel.plot(*path[0, :2], "o", color="white", markeredgecolor="black", markersize=8, label="start")
    panels[1].plot(*path[-1, :2], "*", color="crimson", markeredgecolor="black", markersize=16, label="result")
