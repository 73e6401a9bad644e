"""The report of one run, section by section."""

import numpy as np

from simopt.report import calibration, model_plots, outlook, timeline, verdict
from simopt.report.designs import Designs
from simopt.report.insight import LEAST, MOST_CONSTRAINTS, Insight
from simopt.report.markup import Page, image, menu, say, table
from simopt.report.plots import MOST_HOVERED, Plots
from simopt.run.pictures import FOLDER
from simopt.run.stored import StoredRun

MOST_DRAWN = 3_000
"""Designs. A browser draws this many in a moment, and more would hide each other."""
MOST_SLICES = 12
MOST_ERRORS = 20


def render(run: StoredRun) -> str:
    page, designs = Page(f"simopt report: {run.folder.resolve().name}"), Designs.of(run)
    insight, free = Insight.of(run.space, designs, run.recommended), np.flatnonzero(run.space.free)
    order = free if insight is None else free[[each.coordinate for each in insight.slices]]
    plots = Plots(run, designs.thinned(MOST_DRAWN), order.tolist())
    page.data |= plots.table()
    sections = {"The fit to the data": calibration.section(run, page), "What comes next": outlook.section(run, insight)}
    if len(designs):
        sections |= {
            "Progress": _progress(run, page, plots, len(designs)),
            "Constraints": _constraints(run, page, plots),
            **_model(run, page, plots, insight),
            "Parallel coordinates": _parallel_coordinates(page, plots),
            "Each parameter's path": page.choice("Parameter", plots.paths()),
        }
    sections |= {
        "Workers": timeline.section(run, page),
        "Failures": _failures(run),
        "The problem's own pictures": _pictures(run),
    }
    return page.render(verdict.opening(run), sections)


def _progress(run: StoredRun, page: Page, plots: Plots, designs: int) -> str:
    last, identity = run.calls[-1], run.facts["identity"]
    text = (
        f"The method {identity['method']}, with seed {identity['seed']}, spent {last['samples']:,} samples at "
        f"{last['designs']:,} designs in {run.facts['seconds'] or 0:,.0f} s. "
        f"{'Higher' if run.objective.maximize else 'Lower'} is better. Point at a design to see its values, drag to "
        "zoom, and double-click to see every design."
    )
    text += f" The plots show {len(plots.designs):,} of the {designs:,} evaluations." * (len(plots.designs) < designs)
    return say(text) + page.choice("Scale", plots.progress())


def _constraints(run: StoredRun, page: Page, plots: Plots) -> str:
    if not run.constraints:
        return ""
    text = "The dashed line is the limit. A design is marked infeasible if its samples broke any constraint."
    return say(text) + page.choice("Constraint", plots.limits())


def _model(run: StoredRun, page: Page, plots: Plots, insight: Insight | None) -> dict[str, str]:
    if insight is None:
        return {"Which parameters matter": say(f"A model needs {LEAST} designs that worked, and this run has fewer.")}
    doubt = say(
        f"The model explains only {insight.explained:.0%} of the variation between designs, so its plots are guesses.",
        "warning",
    ) * (insight.explained < outlook.TRUSTED)
    left_out = f" Only the first {MOST_CONSTRAINTS} constraints are modelled." * (
        len(run.constraints) > MOST_CONSTRAINTS
    )
    broken = " Orange marks where a constraint is predicted to break." * bool(run.constraints)
    panels = "".join(page.plot(model_plots.slice_figure(run, each)) for each in insight.slices[:MOST_SLICES])
    return {
        "Which parameters matter": doubt
        + say(
            "A Gaussian process was fitted to the run's designs. The bars show what changes in it when one parameter "
            f"moves over the range that was simulated.{left_out}"
        )
        + page.plot(model_plots.importance(run, insight)),
        "Slices": say(
            f"The change in {run.objective.name} when one parameter moves from the result, which is the star. The band "
            f"is two standard deviations of the model's uncertainty.{broken}"
        )
        + f'<div class="panels">{panels}</div>',
        "Contours": _contours(run, page, plots, insight),
        "How well the model predicts": say(
            "Each design is predicted by a model that never saw it. The predictions explain "
            f"{insight.explained:.0%} of the variance."
        )
        + page.plot(model_plots.agreement(run, insight)),
    }


def _contours(run: StoredRun, page: Page, plots: Plots, insight: Insight) -> str:
    if len(names := [each.parameter.name for each in insight.slices]) < 2:
        return ""
    page.data["contours"] = model_plots.contours(run, insight, plots)
    others = " The other parameters are as in the result, though the marked designs differ in those too."
    return (
        say("The model over two parameters." + others * (len(names) > 2))
        + f'<figure id="contours">{menu("Across", names)}{menu("Up", names, 1)}<div class="plot"></div></figure>'
        + '<p id="added" hidden>For this pair the two slices are added, so their interaction is not shown.</p>'
    )


def _parallel_coordinates(page: Page, plots: Plots) -> str:
    which = f" These are the {MOST_HOVERED} parameters that matter most." * (len(plots.order) > MOST_HOVERED)
    text = f"Each line is a design. The best ones gather where a parameter matters.{which}"
    return say(text) + page.plot(plots.parallel_coordinates())


def _failures(run: StoredRun) -> str:
    failed = sum(e["failures"] for call in run.calls if call["kind"] != "earlier" for e in call["evaluations"])
    if not failed and not run.errors:
        return say("No sample failed.")
    more = f" These are the first {MOST_ERRORS} of {len(run.errors):,} messages." * (len(run.errors) > MOST_ERRORS)
    rows = [(f"{count:,}", message[:2_000]) for message, count in run.errors[:MOST_ERRORS]]
    text = f"{failed:,} samples failed, and `simopt export` lists each.{more}"
    return say(text) + table(["runs", "message"], rows, "errors")


def _pictures(run: StoredRun) -> str:
    files = [(title, run.folder / FOLDER / f"{n}.png") for n, title in enumerate(run.facts["pictures"] or ())]
    return "".join(say(title) + image(file.read_bytes(), title) for title, file in files if file.is_file())
