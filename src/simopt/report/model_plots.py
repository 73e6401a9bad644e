"""Figures of the model of a run: slices, contours, importance, and how well it predicts."""

import itertools
from typing import Any

import numpy as np

from simopt.report import style
from simopt.report.insight import MOST_CONSTRAINTS, Insight, Slice
from simopt.report.plots import Plots
from simopt.report.style import Figure, axis, figure, label
from simopt.run.stored import StoredRun

MOST_PAIRED = 10
"""Every pair of this many parameters gets its own grid. Other pairs add their two slices."""
MOST_BARS = 20


def slice_figure(run: StoredRun, each: Slice) -> Figure:
    change, spread, x = run.objective.sign * each.change, 2 * each.spread, each.values
    broken = (each.constraints > 1e-3 * np.ptp(each.constraints, axis=0)).any(axis=1)
    hover = {"hovertemplate": "%{x}: %{y:+.4g}<extra></extra>"}
    if each.parameter.discrete:
        marker = {"color": np.where(broken, style.ORANGE, style.BLUE), "size": 8}
        marker["symbol"] = np.where(broken, "triangle-up-open", "circle")
        bars = {"array": spread, "color": style.GREY}
        traces: list[dict[str, Any]] = [
            {"x": x, "y": change, "mode": "markers", "marker": marker, "error_y": bars, **hover}
        ]
    else:
        band = {"x": np.r_[x, x[::-1]], "y": np.r_[change + spread, (change - spread)[::-1]], "fill": "toself"}
        traces = [
            band | {"fillcolor": style.BAND, "mode": "none", "hoverinfo": "skip"},
            {"x": x, "y": change, "mode": "lines", "line": {"color": style.BLUE}, **hover},
            {
                "x": x,
                "y": np.where(broken, change, np.nan),
                "mode": "lines",
                "line": {"color": style.ORANGE, "width": 4},
                **hover,
            },
        ]
    traces.append({"x": [each.best], "y": [0], "mode": "markers", "marker": style.RESULT, **hover})
    y = axis("change")
    return figure(traces, style.parameter_axis(each.parameter, x), y, 230, showlegend=False)


def importance(run: StoredRun, insight: Insight) -> Figure:
    """Each parameter's share of the change in the objective, and in each constraint."""
    effects = np.array([each.effects for each in insight.slices])
    shares, shown = effects / np.maximum(effects.sum(axis=0), 1e-300), insight.slices[:MOST_BARS]
    names = [run.objective.name, *(constraint.name for constraint in run.constraints[:MOST_CONSTRAINTS])]
    places = list(range(len(shown)))
    traces = [
        {"type": "bar", "orientation": "h", "x": column[:MOST_BARS], "y": places, "name": label(name)}
        | {"marker": {"color": colour}, "hovertemplate": "%{x:.0%}"}
        for name, column, colour in zip(names, shares.T, style.PALETTE, strict=False)
    ]
    y = axis("", tickvals=places, ticktext=[label(each.parameter.name, 20) for each in shown], autorange="reversed")
    return figure(traces, axis("share of the change", tickformat=".0%"), y, 110 + len(shown) * (12 + 10 * len(names)))


def contours(run: StoredRun, insight: Insight, plots: Plots) -> dict[str, Any]:
    """What ``report.js`` needs to draw any two parameters, which are numbered by their importance."""
    slices, free = insight.slices, np.flatnonzero(run.space.free)
    centre = insight.predict(insight.best[None])[0]
    # The objective has the user's sign, and constraints share a scale, so that their maximum has a smooth zero.
    spreads = np.max([each.effects for each in slices], axis=0)[1:]
    factors = np.r_[run.objective.sign, 1 / np.where(spreads > 0, spreads, 1.0)]
    axes = []
    for each in slices:
        values, line = insight.line(each.coordinate)
        limits = style.parameter_axis(each.parameter, values)
        ends = np.log10(values[[0, -1]]) if limits["type"] == "log" else values[[0, -1]]
        margin = np.ptp(ends) * (0.5 / max(len(values) - 1, 1) if each.parameter.discrete else 0.02)
        limits |= {"range": [ends[0] - margin, ends[1] + margin], "showgrid": False} if margin else {}
        axes.append(
            {"values": values, "line": line * factors, "axis": limits, "best": each.best}
            | {"column": free[each.coordinate], "discrete": each.parameter.discrete}
        )
    pairs = itertools.combinations(range(min(len(slices), MOST_PAIRED)), 2)
    name = label(run.objective.name, 16)
    shades = [[0, "#f7fbff"], [0.15, "#d5e5f4"], [1, "#6f8fb0"]]
    return {
        "axes": axes,
        "centre": centre * factors,
        "planes": {f"{a},{b}": insight.plane(slices[a].coordinate, slices[b].coordinate) * factors for a, b in pairs},
        "surface": {
            "colorscale": shades,
            "reversescale": run.objective.maximize,
            "colorbar": {"title": {"text": name, "side": "right"}, "thickness": 12},
            "line": {"color": style.GREY, "width": 0.5},
            "ncontours": 20,
            "hovertemplate": "%{x}, %{y}: about %{z:.5g}<extra></extra>",
        },
        "boundary": {
            "type": "contour",
            "name": "predicted to be infeasible",
            "contours": {"type": "constraint", "operation": "<", "value": 1e-3},
            "fillcolor": "rgba(217,104,15,0.25)",
            "line": {"color": style.ORANGE},
            "hoverinfo": "skip",
            "showlegend": True,
        },
        "designs": plots.markers(0, 0),
        "result": {"name": "result", "mode": "markers", "marker": style.RESULT, "hoverinfo": "x+y+name"},
        "layout": figure([], {}, {}, 480)["layout"],
    }


def agreement(run: StoredRun, insight: Insight) -> Figure:
    simulated, predicted = (run.objective.sign * values for values in insight.validation)
    ends = [simulated.min(), simulated.max()]
    traces: list[dict[str, Any]] = [
        {"x": ends, "y": ends, "mode": "lines", "line": {"color": style.GREY, "width": 1}, "hoverinfo": "skip"},
        {
            "x": simulated,
            "y": predicted,
            "mode": "markers",
            "marker": {"color": style.BLUE, "size": 5},
            "hoverinfo": "x+y",
        },
    ]
    x = axis(f"simulated {style.label_text(run.objective.name)}")
    return figure(traces, x, axis("predicted without that design"), 320, showlegend=False)
