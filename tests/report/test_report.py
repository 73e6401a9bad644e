from html.parser import HTMLParser

import numpy as np
import pytest

import simopt
from simopt.report import write_report
from simopt.report.insight import insight
from simopt.run.stored import StoredRun

NASTY = '<script>alert("x")</script> $\\frac{$ 温度'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def simulate(psi, x, rng):
    if psi[0] > 2.3:
        raise ValueError(NASTY)
    return 5 - 4 * psi[0] ** 2 - 0.5 * psi[1] ** 2 + 0.1 * rng.standard_normal(len(x))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder, start = tmp_path_factory.mktemp("run"), {NASTY: 2, "weak": 2, "idle": 1, "fixed": 1}
    bounds, constraints = [(-3, 3)] * 3 + [(1, 1)], [lambda psi, y: 0.5 - psi[1]]
    options = {"maximize": True, "outputs": [NASTY], "max_designs": 80, "run_dir": folder}
    return folder, simopt.minimize(simulate, start, bounds, constraints=constraints, **options)


def test_the_page_is_whole_offline_and_users_text_stays_text(finished):
    folder, result = finished
    page = Page(write_report(folder))
    assert all(f"{number:.6g}" in page.text for number in (result.value, *result.interval, *result.psi))
    assert f"ValueError: {NASTY}" in page.text
    assert "better than the start, which gave -1" in page.text
    assert not {"script", "link", "a", "iframe"} & {tag for tag, _ in page.tags}
    assert [attributes["src"][:22] for tag, attributes in page.tags if tag == "img"] == ["data:image/png;base64,"] * 6


def test_the_slices_are_the_objective_s(finished):
    found = insight(StoredRun.read(finished[0]))
    assert [each.name for each in found.slices] == [NASTY, "weak", "idle"]
    first = found.slices[0]
    assert first.mean == pytest.approx(-4 * (first.values**2 - first.best**2), abs=0.05 * first.effect)
    assert np.corrcoef(found.predicted, found.simulated)[0, 1] > 0.99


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
    assert "which gave 37.44 on" in Page(write_report(tmp_path)).text


def test_a_problem_s_own_pictures_are_shown(cli, tmp_path):
    cli("optimize", "--problem", "wireless_conference", "--budget.designs", 20, "--run_dir", "room")
    cli("report", "room")
    assert "own pictures" in Page(tmp_path / "room/report.html").text
    assert "not a run folder" in cli("report", ".", status=2)
