"""Pictures of a benchmark."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from simopt.benchmark.contest import SHARES, Runs, data_profile
from simopt.benchmark.summary import Groups, mean_and_error, value_at
from simopt.benchmark.trial import Record

TOLERANCES = (0.1, 0.01)
"""The gaps at which a data profile counts a run as solved."""


def save_plots(groups: Groups, folder: Path, paper: bool) -> list[Path]:
    """Convergence curves, the Pareto plot and data profiles. Under the paper protocol, curves are the AMO."""
    with matplotlib.rc_context({"axes.grid": True, "grid.alpha": 0.3}):
        figures = {
            "convergence": _convergence(groups, paper),
            "pareto": _pareto(groups),
            "profiles": _profiles(groups),
        }
        for name, figure in figures.items():
            figure.savefig(folder / f"{name}.png", dpi=110)
    return [folder / f"{name}.png" for name in figures]


def save_data_profiles(panels: Mapping[str, Mapping[str, Runs]], path: Path) -> None:
    """Moré and Wild's data profiles: a row for each set of problems, with the runs of each entrant on them."""
    figure = Figure(figsize=(4.2 * len(TOLERANCES) + 1.4, 3.3 * len(panels)), layout="constrained")
    grid = figure.subplots(len(panels), len(TOLERANCES), sharey=True, squeeze=False)
    names, lines = list(dict.fromkeys(name for entrants in panels.values() for name in entrants)), {}
    for row, (title, entrants) in zip(grid, panels.items(), strict=True):
        for axes, tolerance in zip(row, TOLERANCES, strict=True):
            for name, runs in entrants.items():
                style = {"color": f"C{names.index(name)}", "linewidth": 2.4 if name == names[0] else 1.3}
                (lines[name],) = axes.plot(SHARES, data_profile(runs, tolerance), marker=".", **style)
            axes.set(xlabel="share of the budget", ylim=(-0.03, 1.03))
            axes.set_title(f"{title}\ngap of at most {tolerance:g}", fontsize="medium")
            axes.grid(alpha=0.3)
        row[0].set_ylabel("share of the runs")
    figure.legend(lines.values(), lines, loc="outside right upper")
    figure.savefig(path, dpi=90)


def _style(groups: Groups, method: str) -> dict[str, Any]:
    index = list(dict.fromkeys(name for _, name in groups)).index(method)
    return {"color": f"C{index % 10}", "linestyle": ("-", "--", ":")[index // 10 % 3], "label": method}


def _panels(figure: Figure, groups: Groups) -> Iterator[tuple[Any, dict[str, list[Record]]]]:
    """Axes for each problem, with its records by method."""
    problems = list(dict.fromkeys(problem for problem, _ in groups))
    columns = min(3, len(problems))
    rows = -(-len(problems) // columns)
    figure.set_size_inches(4.4 * columns + 1.8, 3.6 * rows)
    for index, problem in enumerate(problems):
        axes = figure.add_subplot(rows, columns, index + 1)
        axes.set_title(problem, parse_math=False)
        yield axes, {method: records for (name, method), records in groups.items() if name == problem}
    drawn = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in figure.axes)
    handles = {label: handle for pairs in drawn for handle, label in pairs}
    figure.legend(handles.values(), handles, loc="outside right upper")


def _convergence(groups: Groups, paper: bool) -> Figure:
    figure = Figure(layout="constrained")
    for axes, methods in _panels(figure, groups):
        curves = np.vstack([record.curve for records in methods.values() for record in records])
        column = 0 if paper else 1
        budgets = np.unique(np.linspace(0, max(1, curves[:, column].max()), 200).round())
        for method, records in methods.items():
            values = np.array([value_at(record, column, budgets, best=paper) for record in records])
            mean, error = np.array([mean_and_error(each) for each in np.where(np.isinf(values), np.nan, values).T]).T
            (line,) = axes.plot(budgets, mean, drawstyle="steps-post", **_style(groups, method))
            axes.fill_between(budgets, mean - error, mean + error, step="post", color=line.get_color(), alpha=0.2, lw=0)
        axes.set(
            xlabel="calls" if paper else "samples",
            ylabel="best value so far" if paper else "recommended value",
        )
        if np.all(curves[:, 3] > 0) and curves[0, 3] > 30 * curves[:, 3].min():
            axes.set_yscale("log")
    return figure


def _pareto(groups: Groups) -> Figure:
    figure = Figure(layout="constrained")
    for axes, methods in _panels(figure, groups):
        points = []
        for method, records in methods.items():
            (x, across), (y, up) = (mean_and_error(getattr(r, name) for r in records) for name in ("calls", "solved"))
            axes.errorbar(x, y, up, across, marker="o", capsize=3, **_style(groups, method) | {"linestyle": ""})
            points.append((x, y))
        calls, solved = np.array(sorted(points)).T
        axes.step(calls, np.maximum.accumulate(solved), where="post", color="grey", linewidth=0.8, zorder=0)
        axes.set(xlabel="calls per episode", ylabel="solved fraction", ylim=(-0.05, 1.05))
    return figure


def _profiles(groups: Groups) -> Figure:
    """Moré and Wild's data profiles, over all problems and episodes."""
    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes, costs = figure.subplots(), dict[str, list[float]]()
    for (_, method), records in groups.items():
        spent = [np.inf if r.cost_to_target is None else max(r.cost_to_target / (len(r.psi) + 1), 1) for r in records]
        costs.setdefault(method, []).extend(spent)
    finite = [cost for each in costs.values() for cost in each if np.isfinite(cost)] or [1]
    budgets = np.geomspace(min(finite) / 2, max(finite) * 2, 300)
    for method, each in costs.items():
        axes.plot(budgets, np.mean(np.array(each)[:, None] <= budgets, axis=0), **_style(groups, method))
    axes.set(xscale="log", xlabel="samples / (parameters + 1)", ylabel="fraction at the target", ylim=(-0.03, 1.03))
    figure.legend(loc="outside right upper")
    return figure
