"""Whole runs on discrete and constrained spaces, calibrations, and the rarer forms of output."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import simopt
from simopt.problem import Budget
from simopt.problem_file import read_problem
from simopt.run.driver import drive, open_session
from simopt.run.methods import choose_method
from simopt.run.stored import StoredRun

pytestmark = pytest.mark.filterwarnings("ignore:The start breaks", "ignore:.*was rounded")
BLEND = {
    "start": {"bags": 2, "sand": 0.9, "clay": 0.9, "mesh": 1, "binder": "lime"},
    "bounds": {"bags": (1, 9), "sand": (0, 1), "clay": (0, 1)},
    "integers": ["bags"],
    "values": {"mesh": [0.5, 1, 2.5], "binder": ["lime", "resin"]},
    "require": [LinearConstraint([0.1, 1, 1, 0, 0], 1, 1), lambda psi: psi[0] * psi[3] - 6],
}


def blend(bags, sand, clay, mesh, binder):
    assert type(bags) is int and mesh in (0.5, 1, 2.5) and bags * mesh <= 6
    assert abs(0.1 * bags + sand + clay - 1) < 1e-10
    return (bags - 4) ** 2 / 4 + (sand - 0.4) ** 2 + (mesh - 1) ** 2 + {"lime": 1, "resin": 0}[binder]


def test_a_mixed_space_is_kept_through_ask_tell_and_resume(tmp_path):
    told = []
    for limit in (15, 1000):
        with simopt.Optimizer(**BLEND, max_samples=45, deterministic=True, run_dir=tmp_path) as optimizer:
            while len(told) < limit and (jobs := optimizer.ask()):
                told.append(jobs[0].params)
                optimizer.tell(jobs[0], blend(**jobs[0].params))
            result = optimizer.result if optimizer.done else None
    assert result.params in told and result.value == blend(**result.params) < 0.1 and result.samples == len(told)
    assert "start breaks require[0]" in result.warnings[0]
    stored = StoredRun.read(tmp_path)
    assert stored.result.params == result.params and stored.space.named(stored.space.start) == told[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"require": [lambda psi: psi[0] - 7]}, "known constraints"),
        ({"integers": []}, "parameter psi0"),
        ({"values": {1: [1, 2, 5]}}, "parameter psi1"),
        ({"observed": [1, 3]}, "observed data"),
        ({"sigma": 2}, "sigma"),
    ],
)
def test_a_changed_problem_does_not_resume(tmp_path, change, cause):
    run = {"start": [2, 2], "bounds": [(0, 9), None], "integers": [0], "values": {1: [1, 2, 4]}, "observed": [1, 2]}
    run |= {"require": [lambda psi: psi[0] - 8], "max_samples": 20, "run_dir": tmp_path}
    with simopt.Optimizer(**run) as optimizer:
        optimizer.tell(optimizer.ask()[0], [0, 0])
    with pytest.raises(simopt.SimoptError, match=cause):
        simopt.Optimizer(**run | change)


def test_a_folder_of_format_1_with_a_rounded_parameter_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "stored/rounded-1", tmp_path / "run")
    problem, before = read_problem(folder), StoredRun.read(folder).result
    finished, longer = (drive(open_session(problem, Budget(n), choose_method("auto"), 0, folder)) for n in (30, 55))
    assert before.params["pumps"] % 1 and finished.params == before.params | {"pumps": round(before.params["pumps"])}
    assert longer.params == {"pumps": 3, "speed": pytest.approx(1, abs=0.02)} and 30 < longer.samples <= 55
    assert [c.measured(-1) for c in StoredRun.read(folder).constraints] == [3.5]


def test_a_long_series_beside_a_constrained_output(tmp_path):
    times = np.linspace(0, 1, 1500)

    def simulate(psi, x, rng):
        return {"energy": psi[0], "level": psi[0] * times}

    options = {"outputs": ["level", "energy"], "observed": 2 * times, "sigma": 0.5, "max_samples": 16}
    result = simopt.minimize(simulate, [0.2], [(0, 3)], **options, constraints=[lambda psi, y: y[:, -1] - 1.5])
    assert result.value == pytest.approx(np.sum(((result.psi[0] - 2) * times / 0.5) ** 2))
    assert result.psi[0] == pytest.approx(1.5, abs=0.05)


def test_an_array_of_one_element_is_run_once_for_each_sample(tmp_path):
    calls = []

    def simulate(psi, x, rng):
        calls.append(len(x))
        if rng.random() < 0.1:
            raise RuntimeError("diverged")
        return (psi - 1) ** 2 + rng.normal(0, 0.1)

    for budget in (200, 260):
        result = simopt.minimize(
            simulate, [-1], [(-3, 3)], max_samples=budget, max_designs=budget // 10, run_dir=tmp_path
        )
    rows = list(csv.DictReader((tmp_path / "history.csv").open()))
    worked = [row["y0"] for row in rows if not row["run.error"]]
    assert len(rows) == result.samples <= 260 and len(set(worked)) == len(worked) < len(calls)
    assert result.psi == pytest.approx([1], abs=0.2)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"integers": ["nurse"]}, "Unknown parameter 'nurse'"),
        ({"integers": [2]}, "Unknown parameter 2"),
        ({"values": {0: [1, 2]}, "bounds": [(0, 3), None]}, "both values and bounds"),
        ({"values": {0: [1, 3]}}, "Unknown value 2"),
        ({"values": {0: [2, "lead"]}}, "all finite numbers or all text"),
        ({"values": {0: {"lead", "tin"}}}, "must be a list"),
        ({"values": {0: ["a", "b", "c"]}, "log": [0]}, "no order"),
        ({"step": {1: 0}}, "above zero"),
        ({"sigma": 1}, "Give `observed` too"),
        ({"observed": [1, 2], "sigma": [1, 2, 3]}, "one for each value"),
        ({"observed": [1, 2], "maximize": True}, "Remove `loss` and `maximize`"),
        ({"observed": []}, "finite numbers"),
        ({"constraints": [LinearConstraint([1, 1], 0, 1)]}, "as `require`"),
        ({"deterministic": "yes"}, "True, False or None"),
        ({"parallel": 0}, "parallel must be"),
        ({"max_seed": 0.5}, "max_seed must be"),
    ],
)
def test_a_bad_argument_is_named(arguments, cause):
    with pytest.raises(simopt.SimoptError, match=cause):
        simopt.Optimizer([2, 1], **arguments)


def test_the_manual_s_examples():
    page, names = (Path(__file__).parents[2] / "docs/spaces-and-objectives.md").read_text(encoding="utf-8"), {}
    for block in re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL):
        exec(block, names)
    assert names["design"].params == {"layers": 4, "gauge": 1.5, "metal": "steel"}
    assert names["mixture"].psi == pytest.approx([0.15, 0.5, 0.35], abs=0.01)
    assert names["fit"].psi == pytest.approx([2, 0.7], abs=0.02)
    assert names["shield"].psi == pytest.approx([3], abs=0.2)
