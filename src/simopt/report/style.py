"""What the report's Plotly figures have in common. A figure is a dict of ``traces`` and a ``layout``."""

from collections.abc import Sequence
from html import escape
from typing import Any

import numpy as np

from simopt.problem import Array, Parameter
from simopt.report.designs import FAILED, FEASIBLE, INFEASIBLE

Figure = dict[str, Any]
BLUE, ORANGE, RED, GREY, INK = "#1f5fa8", "#d9680f", "#b3261e", "#9aa0a6", "#202124"
BAND = "rgba(31,95,168,0.15)"
PALETTE = (BLUE, ORANGE, "#2e8b57", "#8e44ad", "#a6761d", "#17a2b8", "#e7298a", "#666666")
MARKERS: dict[str, dict[str, Any]] = {
    FEASIBLE: {"symbol": "circle", "color": BLUE, "size": 6, "opacity": 0.55},
    INFEASIBLE: {"symbol": "triangle-up-open", "color": ORANGE, "size": 7},
    FAILED: {"symbol": "x", "color": RED, "size": 7},
}
RESULT = {"symbol": "star", "color": "#ffd21f", "size": 16, "line": {"color": INK, "width": 1}}
LABEL_LENGTH = 32
MOST_TICKS = 12


def label(text: object, length: int = LABEL_LENGTH) -> str:
    """A user's name as a short label. Plotly reads tags and entities, so they are escaped."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(text))
    return escape(text if len(text) <= length else text[: length - 1] + "…", quote=False)


def axis(title: str, **more: Any) -> dict[str, Any]:
    plain = {"automargin": True, "zeroline": False, "gridcolor": "#eeeeee", "exponentformat": "e", "minexponent": 5}
    return {"title": {"text": label(title, 2 * LABEL_LENGTH), "standoff": 8}, **plain, **more}


def parameter_axis(parameter: Parameter, values: Array) -> dict[str, Any]:
    """Categories by name, listed values and few integers by their own ticks, and a log scale as one."""
    ticks = parameter.numbers if parameter.values else np.unique(np.rint(values)) if parameter.integer else ()
    more: dict[str, Any] = {"type": "log" if parameter.log and not parameter.categorical else "linear"}
    if parameter.categorical or 0 < len(ticks) <= MOST_TICKS:
        more |= {
            "tickvals": ticks,
            "ticktext": [label(_short(parameter.shown(tick))) for tick in np.asarray(ticks).tolist()],
        }
    return axis(label_text(parameter.name), **more)


def label_text(name: str) -> str:
    return name if len(name) <= LABEL_LENGTH else name[: LABEL_LENGTH - 1] + "…"


def _short(value: object) -> object:
    return f"{value:.4g}" if isinstance(value, float) else value


def figure(
    traces: Sequence[dict[str, Any]], x: dict[str, Any], y: dict[str, Any], height: int = 360, **more: Any
) -> Figure:
    layout = {
        "height": height,
        "margin": {"l": 10, "r": 10, "t": 28, "b": 10},
        "font": {"family": "system-ui, sans-serif", "color": INK},
        "legend": {"orientation": "h", "yanchor": "bottom", "y": 1.0, "x": 0},
        "hovermode": "closest",
        "hoverlabel": {"align": "left", "bgcolor": "white", "font": {"color": INK}},
        "xaxis": x,
        "yaxis": y,
    }
    return {"traces": list(traces), "layout": layout | more}


def rule(height: float, colour: str = INK) -> dict[str, Any]:
    """A dashed line across a figure."""
    line = {"color": colour, "width": 1, "dash": "dash"}
    return {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": height, "y1": height, "line": line}


def robust_range(values: Array, needed: Sequence[float]) -> list[float] | None:
    """Wide enough for the ``needed`` values and most others, so that a few wild designs do not flatten the rest."""
    values, kept = values[np.isfinite(values)], [value for value in needed if np.isfinite(value)]
    if not len(values):
        return None
    low, high = min([*kept, float(np.quantile(values, 0.1))]), max([*kept, float(np.quantile(values, 0.9))])
    low, high = max(min([values.min(), *kept]), 2 * low - high), min(max([values.max(), *kept]), 2 * high - low)
    return [low - 0.06 * (high - low), high + 0.06 * (high - low)] if high > low else None
