"""Records as rows of means with standard errors."""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from simopt.benchmark.runner import Results
from simopt.benchmark.trial import Record
from simopt.problem import Array

MEANS = ("solved", "calls", "samples", "designs", "value", "seconds")
AMO_CALLS = (1, 2, 5, 10, 20, 50)

Groups = dict[tuple[str, str], list[Record]]


def grouped(results: Results) -> Groups:
    """Records by problem and method, in the order of their first trials."""
    groups: Groups = defaultdict(list)
    for trial, record in results:
        groups[trial.problem, trial.name].append(record)
    return dict(groups)


def mean_and_error(values: Iterable[float]) -> tuple[float, float]:
    numbers = np.array(list(values), dtype=float)
    error = numbers.std(ddof=1) / math.sqrt(len(numbers)) if len(numbers) > 1 else math.nan
    return float(numbers.mean()), float(error)


def value_at(record: Record, column: int, budgets: Any, best: bool) -> Array:
    """The value, or the ``best`` so far, within each budget of calls (column 0) or samples (column 1).

    An episode that has ended keeps its last value. The papers drop it instead, which makes a method look
    worse the more of its episodes it solves.
    """
    curve = np.array(record.curve)
    values = (np.fmax if record.maximize else np.fmin).accumulate(curve[:, 3]) if best else curve[:, 3]
    return values[np.searchsorted(curve[:, column], budgets, side="right") - 1]


def rows(groups: Groups) -> list[dict[str, Any]]:
    """Per-episode means, each with its ``_error``. ``calls`` is the papers' ANC, and ``amo`` their AMO by calls.

    A policy's row has ``training_samples``, and ``payback``: the problems after which the samples that it saves
    over each other method have paid for its training, or None if it saves none.
    """
    table = []
    for (problem, method), records in groups.items():
        row: dict[str, Any] = {"problem": problem, "method": method, "episodes": len(records)}
        for name in MEANS:
            row[name], row[f"{name}_error"] = mean_and_error(getattr(record, name) for record in records)
        best = np.array([value_at(record, 0, AMO_CALLS, best=True) for record in records]).T
        for key, index in (("amo", 0), ("amo_error", 1)):
            row[key] = {str(calls): mean_and_error(v)[index] for calls, v in zip(AMO_CALLS, best, strict=True)}
        table.append(row | ({"training_samples": records[0].training_samples} if records[0].training_samples else {}))
    for row in table:
        if "training_samples" in row:
            rivals = [
                r for r in table if r["problem"] == row["problem"] and "training_samples" not in r and r["samples"]
            ]
            savings = {rival["method"]: rival["samples"] - row["samples"] for rival in rivals}
            row["payback"] = {m: math.ceil(row["training_samples"] / s) if s > 0 else None for m, s in savings.items()}
    return table


def with_interval(value: float, interval: Sequence[float], form: str = ".3g") -> str:
    low, high = interval
    return f"{value:{form}} ({low:{form}} to {high:{form}})"


def markdown(header: Sequence[str], body: Iterable[Sequence[object]]) -> str:
    """An aligned table that is also Markdown."""
    cells = [[str(cell).replace("|", "\\|") for cell in row] for row in (header, *body)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(c.ljust(w) for c, w in zip(row, widths, strict=True)) + " |" for row in cells)


def plus_minus(mean: float, error: float) -> str:
    first, second = (f"{v:,.0f}" if abs(mean) >= 1000 else f"{v:.{n}g}" for v, n in ((mean, 3), (error, 2)))
    return first if math.isnan(error) else f"{first} ± {second}"
