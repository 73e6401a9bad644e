"""The report's pictures, as PNG bytes."""

import io
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogLocator, MaxNLocator, NullFormatter

from simopt.problem import Array
from simopt.report.insight import Insight
from simopt.run.stored import StoredRun

BLUE, ORANGE, GREY = "#1f5fa8", "#d9680f", "#9aa0a6"
WIDTH = 9.0
MOST_SLICES = 12


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):  # a name may hold letters that the font lacks
        figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def _plain(text: str) -> str:
    """A user's name as a short label in which dollar signs are not mathematics."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return (text if len(text) <= 32 else text[:31] + "…").replace("$", r"\$")


def _grid(count: int, height: float, columns: int = 4) -> tuple[Figure, Sequence[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(WIDTH, height * rows + 0.3), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in panels:
        axes.spines[["top", "right"]].set_visible(False)
        axes.tick_params(labelsize=8)
    return figure, panels


def _by_samples(axes: Any) -> None:
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))


def _scale(axes: Any, name: str, log: bool) -> None:
    """Matplotlib's own labels on a log axis overlap when it spans a decade or less."""
    if log:
        axes.set(**{f"{name}scale": "log"})
        axis = getattr(axes, f"{name}axis")
        low, high = axis.get_view_interval()
        if high < 100 * low:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if high > 5 * low else MaxNLocator(4))
            axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def _simulated(run: StoredRun) -> list[tuple[int, dict[str, Any]]]:
    """The search's evaluations that have a value, each with the samples spent by the end of its call."""
    pairs = ((call["samples"], e) for call in run.calls if call["kind"] == "search" for e in call["evaluations"])
    return [(samples, e) for samples, e in pairs if e["value"] is not None and not e["fidelity"]]


def progress(run: StoredRun) -> Figure:
    figure, (axes,) = _grid(1, 3.2)
    values = np.array([e["value"] for _, e in _simulated(run)]) * run.objective.sign
    axes.plot([samples for samples, _ in _simulated(run)], values, ".", color=GREY, ms=4, label="simulated designs")
    near = [(call["samples"], call["estimate"]) for call in run.calls if call["estimate"] is not None]
    axes.plot(*np.reshape(near, (-1, 2)).T, color=BLUE, label="the one nearest the recommendation")
    shown = [value for _, value in near]
    if (result := run.result) and np.isfinite(result.value):
        bars = np.nan_to_num(np.abs(np.array(result.interval) - result.value), posinf=0)[:, None]
        axes.errorbar(result.samples, result.value, bars, fmt="o", color=ORANGE, capsize=4, label="final check")
        shown += [result.value - bars[0, 0], result.value + bars[1, 0]]
    if len(values):  # a few wild designs should not flatten the rest
        low, high = min([*shown, np.quantile(values, 0.05)]), max([*shown, np.quantile(values, 0.95)])
        if high > low:
            axes.set_ylim(low - 0.1 * (high - low), high + 0.1 * (high - low))
    axes.set(xlabel="samples spent", ylabel=_plain(run.objective.name))
    _by_samples(axes)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    return figure


def paths(run: StoredRun, indices: Sequence[int]) -> Figure:
    space, simulated = run.space, _simulated(run)
    figure, panels = _grid(len(indices), 2.4 if len(indices) < 4 else 1.4, 4 if len(indices) < 25 else 6)
    spent = [0, *(call["samples"] for call in run.calls)]
    path = np.array([space.start, *(call["recommended"] for call in run.calls)])
    for axes, index in zip(panels, indices, strict=True):
        parameter = space.parameters[index]
        axes.plot([s for s, _ in simulated], [e["psi"][index] for _, e in simulated], ".", color=GREY, ms=1.5)
        axes.plot(spent, path[:, index], color=BLUE)
        for bound in filter(np.isfinite, (parameter.low, parameter.high)):
            axes.axhline(bound, color=ORANGE, linestyle="--", linewidth=0.8)
        _scale(axes, "y", parameter.log)
        axes.set_title(_plain(parameter.name), fontsize=9)
        _by_samples(axes)
    figure.supxlabel("samples spent", fontsize=10)
    return figure


def effects(found: Insight, objective: str) -> Figure:
    slices = found.slices[:50][::-1]
    figure, (axes,) = _grid(1, 0.6 + 0.18 * len(slices))
    axes.barh(range(len(slices)), [each.effect for each in slices], color=BLUE)
    axes.set_yticks(range(len(slices)), [_plain(each.name) for each in slices])
    axes.set(
        xlabel=f"change in {_plain(objective)} over the parameter's simulated range",
        ylim=(-0.7, len(slices) - 0.3),
    )
    return figure


def slices(found: Insight, objective: str) -> Figure:
    shown = found.slices[:MOST_SLICES]
    figure, panels = _grid(len(shown), 2.6 if len(shown) < 4 else 1.9)
    for axes, each in zip(panels, shown, strict=True):
        axes.fill_between(
            each.values, *(each.mean + side * each.spread for side in (-2, 2)), color=BLUE, alpha=0.15, lw=0
        )
        axes.plot(each.values, each.members.T, color=BLUE, linewidth=0.7)
        axes.plot(each.best, 0, "o", color=ORANGE)
        _scale(axes, "x", each.log)
        axes.set_xlabel(_plain(each.name), fontsize=9)
    figure.supylabel(f"change in {_plain(objective)}", fontsize=10)
    return figure


def agreement(predicted: Array, simulated: Array, objective: str) -> Figure:
    figure = Figure(figsize=(4.6, 4.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(simulated, predicted, ".", color=BLUE, ms=4)
    axes.axline((simulated[0], simulated[0]), slope=1, color=GREY, linewidth=1)
    axes.set(xlabel=f"simulated {_plain(objective)}", ylabel="predicted without that design")
    return figure


def constraints(run: StoredRun) -> Figure:
    names, simulated = run.about["constraints"], _simulated(run)
    figure, panels = _grid(len(names), 2.3, 3)
    for column, (axes, name) in enumerate(zip(panels, names, strict=True)):
        spent, values = np.reshape([(samples, e["constraints"][column]) for samples, e in simulated], (-1, 2)).T
        axes.scatter(spent, values, s=6, c=[ORANGE if value > 0 else BLUE for value in values])
        axes.axhline(0, color="black", linewidth=0.8)
        axes.set_title(_plain(name), fontsize=9)
        axes.set_xlabel("samples spent")
        _by_samples(axes)
    return figure
