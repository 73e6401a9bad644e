import json
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest

import simopt
from simopt.report import write_report
from simopt.report.designs import Designs
from simopt.report.insight import Insight
from simopt.run.stored import StoredRun


class Page(HTMLParser):
    """The text that a reader sees, and the data that the plots are drawn from."""

    def __init__(self, path):
        super().__init__()
        self.text, self.data, self.inside = "", None, None
        self.feed(Path(path).read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.inside = dict(attributes).get("id", tag)

    def handle_data(self, data):
        if self.inside == "data" and data.strip():
            self.data = json.loads(data)
        elif self.inside not in ("script", "style"):
            self.text += data + " "


def insight_of(folder):
    run = StoredRun.read(folder)
    return Insight.of(run.space, Designs.of(run), run.recommended)


def test_the_page_opens_with_the_result_beside_the_start(finished, nasty):
    folder, result = finished
    text = Page(write_report(folder)).text
    assert all(f"{number:.6g}" in text for number in (result.value, *result.interval, *result.psi))
    assert text.index("95% interval") < text.index("Recommended design") < text.index("Progress")
    assert "against -1" in text
    assert f"ValueError: {nasty}" in text


def test_the_slices_are_the_objective_s_and_importance_covers_the_constraint(finished, nasty):
    slices = {each.parameter.name: each for each in insight_of(finished[0]).slices}
    assert list(slices)[-1] == "idle"
    strong = slices[nasty]
    assert strong.change == pytest.approx(4 * (strong.values**2 - strong.best**2), abs=0.05 * strong.effects[0])
    assert slices["weak"].effects[1] > 20 * strong.effects[1]
    assert strong.room(0.25)[[0, -1]] == pytest.approx([-0.25, 0.25], abs=0.1)
    assert slices["weak"].room(0.25)[0] == pytest.approx(0.5, abs=0.03)


def test_an_infeasible_run_recommends_nothing_and_gives_the_limit_in_its_own_units(cli):
    Path("model.py").write_text("def run(psi, x, rng):\n    return {'cost': psi[0], 'heat': 80 + psi[0]}")
    problem = {
        "parameters": {"gap": {"start": 2, "bounds": [1, 3]}},
        "simulator": {"function": "model:run"},
        "objective": {"minimize": "cost"},
        "constraints": [{"output": "heat", "max": 75}],
        "budget": {"samples": 20},
    }
    Path("problem.yaml").write_text(json.dumps(problem))
    cli("optimize", "--config", "problem.yaml", "--run_dir", "run", status=1)
    page = Page(write_report(Path("run")))
    assert "Recommended" not in page.text
    assert "heat at most 75 81 82 VIOLATED" in " ".join(page.text.split())
    assert "on a bound of gap" in page.text
    states = page.data["columns"][page.data["stateColumn"]]
    assert {states["labels"][state] for state in states["values"]} == {"infeasible"}


def test_categories_are_modelled_and_drawn_by_name(mixed):
    metal = next(each for each in insight_of(mixed).slices if each.parameter.name == "metal")
    assert metal.change == pytest.approx([3, 0, 1.5], abs=0.3)
    assert Page(write_report(mixed)).data["columns"][1]["labels"] == ["lead", "&lt;b&gt;steel", "tin"]


def test_a_calibration_shows_its_fit_and_residuals(calibrated):
    page = Page(write_report(calibrated))
    ([fit], [residuals]), times = page.data["figures"][:2], np.linspace(0, 3, 15)
    _, observed, simulated = (trace["y"] for trace in fit["traces"])
    assert simulated == pytest.approx(2 * np.exp(-0.7 * times), abs=0.03)
    assert residuals["traces"][0]["y"] == pytest.approx((np.array(simulated) - observed) / 0.02, abs=1e-3)


@pytest.mark.parametrize(("method", "advice"), [("scout", "is likely to help"), ("auto", "is unlikely")])
def test_it_says_whether_more_budget_would_help(tmp_path, method, advice):
    def simulate(psi, x, rng):
        return float(np.sum(np.arange(1, 6) * (psi - 1) ** 2))

    options = {"max_designs": 40, "deterministic": True, "method": method, "run_dir": tmp_path}
    simopt.minimize(simulate, [-2] * 5, [(-3, 3)] * 5, **options)
    assert f"More budget {advice}" in Page(write_report(tmp_path)).text


@pytest.mark.parametrize("calls", [0, 1, 4])
def test_an_interrupted_run_is_drawn_and_says_so(tmp_path, calls):
    with simopt.Optimizer([2, 2], constraints=[lambda psi, y: -1.0], run_dir=tmp_path) as optimizer:
        for _ in range(calls):
            for job in optimizer.ask():
                optimizer.tell(job, np.full(job.samples, job.psi @ job.psi))
    assert "unfinished" in Page(write_report(tmp_path)).text


def test_a_flat_run_is_drawn(tmp_path):
    simopt.minimize(lambda psi, x, rng: 1.0, [0], max_samples=40, run_dir=tmp_path)
    assert "is flat" in Page(write_report(tmp_path)).text


def test_an_exact_start_has_no_error_from_rounding(tmp_path):
    simopt.minimize(lambda psi, x, rng: np.full(len(x), 9.36 * psi[0] ** 2), [2], max_designs=12, run_dir=tmp_path)
    assert "against 37.44 at the start" in Page(write_report(tmp_path)).text


def test_runs_are_ranked_only_where_the_noise_allows(cli):
    for name, offset in (("first", 0), ("twin", 0), ("worse", 3)):
        options = {"max_samples": 300, "max_designs": 4, "seed": len(name), "run_dir": name, "method": "cma_es"}
        simopt.minimize(
            lambda psi, x, rng, offset=offset: offset + rng.normal(size=len(x)) + 5 * (psi[0] != 0), [0], **options
        )
    cli("report", "worse", "first")
    assert "first is the best by more than the noise" in Page("comparison.html").text
    cli("report", "first", "twin", "--out", "both.html")
    assert "level within the noise" in Page("both.html").text


def test_a_problem_s_own_pictures_are_shown(cli, tmp_path):
    cli("optimize", "--problem", "wireless_conference", "--budget.designs", 20, "--run_dir", "room")
    cli("report", "room")
    assert "own pictures" in Page(tmp_path / "room/report.html").text
    assert "not a run folder" in cli("report", ".", status=2)
