"""The report's text. Everything that a user named or a simulator printed goes through ``escape``."""

import base64
import math
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from simopt.report import figures
from simopt.report.insight import LEAST, insight
from simopt.run.pictures import FOLDER
from simopt.run.result import UNUSABLE
from simopt.run.stored import StoredRun

MOST_PATHS = 60
MOST_ERRORS = 20
POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body {font: 16px/1.5 system-ui, sans-serif; color: #202124; max-width: 62rem; margin: 2rem auto; padding: 0 1rem}
h1, p, td {overflow-wrap: anywhere} h2 {margin-top: 2.2rem; border-bottom: 1px solid #dadce0}
img {max-width: 100%; display: block; margin: .8rem 0} table {border-collapse: collapse; font-size: .92rem}
th, td {padding: .15rem 1.4rem .15rem 0; text-align: left; vertical-align: top; border-bottom: 1px solid #eee}
.value {font-size: 1.3rem} .warning {background: #fdf0e4; border-left: 4px solid #d9680f; padding: .6rem 1rem}
.errors td:last-child {white-space: pre-wrap; font-family: monospace}
"""


def render(run: StoredRun) -> str:
    title = escape(f"simopt report: {run.folder.resolve().name}")
    sections = {
        "Recommended design": _recommendation(run),
        "Progress": _progress(run),
        "Each parameter's path": _paths(run),
        **_model(run),
        "Constraints": _constraints(run),
        "Failures": _failures(run),
        "The problem's own pictures": _pictures(run),
    }
    body = "".join(f"<h2>{name}</h2>\n{text}\n" for name, text in sections.items() if text)
    return (
        f'<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title><style>{STYLE}</style></head>\n<body><h1>{title}</h1>\n{body}</body></html>\n"
    )


def _say(text: str, style: str = "") -> str:
    return f'<p class="{style}">{escape(text)}</p>' if style else f"<p>{escape(text)}</p>"


def _table(header: Sequence[str], rows: Iterable[Sequence[object]], style: str = "") -> str:
    lines = [
        [f"<th>{escape(cell)}</th>" for cell in header],
        *([f"<td>{escape(str(c))}</td>" for c in r] for r in rows),
    ]
    return f'<table class="{style}">' + "\n".join(f"<tr>{''.join(line)}</tr>" for line in lines) + "</table>"


def _image(picture: Any, description: str) -> str:
    data = base64.b64encode(picture if isinstance(picture, bytes) else figures.png(picture)).decode()
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{data}">'


def _recommendation(run: StoredRun) -> str:
    result, parts = run.result, []
    if result is None:
        parts.append(
            _say(
                "This run is unfinished: it was interrupted, or is still going. The design below has not been checked "
                "on fresh samples. To finish it, run the same command on the same folder.",
                "warning",
            )
        )
    else:
        interval = f"95% interval {result.interval[0]:.6g} to {result.interval[1]:.6g}"
        parts.append(_say(f"{run.objective.title}: {result.value:.6g} ({interval})", "value"))
        parts += [_say(_gain(run, result.value)), _say(result.message, "warning" * (result.stop in UNUSABLE))]
    rows = []
    for parameter, value in zip(run.space.parameters, run.recommended, strict=True):
        limits = f"{parameter.low:g} to {parameter.high:g}" + ", log" * parameter.log
        rows.append((parameter.name, f"{value:.6g}", f"{parameter.first:.6g}", limits, parameter.note(value)))
    return "\n".join([*parts, _table(["parameter", "recommended", "start", "bounds", ""], rows)])


def _gain(run: StoredRun, value: float) -> str:
    start, sign = run.space.start, run.objective.sign
    found = [e for e in run.evaluations("probe", "search") if np.array_equal(e["psi"], start)]
    if not found or math.isnan(value):
        return "The gain over the start is unknown, since one of the two has no value."
    most = max(found, key=lambda e: e["samples"] - e["failures"])
    count, gain = most["samples"] - most["failures"], most["value"] - sign * value
    error = f" ± {1.96 * most['error']:.2g}" if most["error"] and run.objective.quantile is None else ""
    return (
        f"That is {abs(gain):.4g} {'better' if gain >= 0 else 'worse'} than the start, which gave "
        f"{sign * most['value']:.6g}{error} on {count:,} sample{'s' * (count != 1)}"
        + (" and was infeasible." if any(mean > 0 for mean in most["constraints"]) else ".")
    )


def _progress(run: StoredRun) -> str:
    last, identity = run.calls[-1] if run.calls else {"samples": 0, "designs": 0}, run.facts["identity"]
    spent = (
        f"Problem: {run.about['name']}. Method: {identity['method']}, with seed {identity['seed']}. It spent "
        f"{last['samples']:,} samples at {last['designs']:,} designs in {run.facts['seconds'] or 0:,.0f} s. "
        f"{'Higher' if run.objective.maximize else 'Lower'} is better."
    )
    return _say(spent) + _image(figures.progress(run), "The objective against samples spent")


def _paths(run: StoredRun) -> str:
    space = run.space
    free, moved = np.flatnonzero(space.free), np.abs(space.to_design(run.recommended))
    shown = sorted(free[np.argsort(-moved, kind="stable")[:MOST_PATHS]])
    which = f" These are the {MOST_PATHS} parameters that moved most." * (len(free) > MOST_PATHS)
    legend = "The line is the recommendation, the dots are simulated designs, and dashes are bounds."
    return _say(legend + which) + _image(figures.paths(run, shown), "Each parameter against samples spent")


def _model(run: StoredRun) -> dict[str, str]:
    found, name = insight(run), run.objective.name
    if found is None:
        return {"Which parameters matter": _say(f"A surrogate needs {LEAST} designs that worked; this run has fewer.")}
    spread = np.sum((found.simulated - found.simulated.mean()) ** 2)
    share = max(0.0, 1 - np.sum((found.simulated - found.predicted) ** 2) / spread) if spread else 0.0
    doubt = " That is little: read the slices above as guesses." * bool(share < 0.5)
    return {
        "Which parameters matter": _say("By an ensemble of five surrogates, moving one parameter at a time.")
        + _image(figures.effects(found, name), "The effect of each parameter")
        + _say(
            "Slices through the recommended design (the dot), for the parameters that matter most. Lines are "
            "the members, and the band is two standard deviations of the ensemble's spread. Constraints are ignored."
        )
        + _image(figures.slices(found, name), "Slices through the surrogate"),
        "Predicted against simulated": _say(
            f"Each design is predicted by a member that never saw it. They explain {share:.0%} of the variance.{doubt}"
        )
        + _image(figures.agreement(found.predicted, found.simulated, name), "Predicted against simulated values"),
    }


def _constraints(run: StoredRun) -> str:
    if not (names := run.about["constraints"]):
        return ""
    last = run.calls[-1]["evaluations"] if run.result else []
    checked, table = [e for e in last if e["value"] is not None], ""
    if checked:
        weights = [e["samples"] - e["failures"] for e in checked]
        means = np.average([e["constraints"] for e in checked], axis=0, weights=weights)
        rows = [
            (name, f"{mean:.4g}", "violated" if mean > 0 else "met") for name, mean in zip(names, means, strict=True)
        ]
        table = _table(["constraint", "mean in the final check", ""], rows)
    picture = _image(figures.constraints(run), "Each constraint against samples spent")
    return _say("A constraint is met at or below zero.") + table + picture


def _failures(run: StoredRun) -> str:
    failed = sum(e["failures"] for call in run.calls if call["kind"] != "earlier" for e in call["evaluations"])
    if not failed and not run.errors:
        return _say("No sample failed.")
    more = f" These are the first {MOST_ERRORS} of {len(run.errors):,} messages." * (len(run.errors) > MOST_ERRORS)
    rows = [(f"{count:,}", message[:2_000]) for message, count in run.errors[:MOST_ERRORS]]
    return _say(f"{failed:,} samples failed; `simopt export` lists each.{more}") + _table(
        ["runs", "message"], rows, "errors"
    )


def _pictures(run: StoredRun) -> str:
    files = [(title, run.folder / FOLDER / f"{n}.png") for n, title in enumerate(run.facts["pictures"] or ())]
    return "".join(_say(title) + _image(file.read_bytes(), title) for title, file in files if file.is_file())
