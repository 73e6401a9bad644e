import importlib.util
import json
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate, optimize
from scipy.special import expn

from simopt.problem_file import read_problem, write_starter
from simopt.simulation.bench import Bench
from simopt.simulation.records import Request

EXAMPLES = Path(__file__).parents[1] / "examples"
DAMPER = EXAMPLES / "tuned_damper" / "problem.yaml"


@pytest.fixture(scope="module")
def slab(tmp_path_factory):
    if not (shutil.which("make") and shutil.which("cc")):
        pytest.skip("needs make and a C compiler")
    folder = shutil.copytree(EXAMPLES / "slab_shield", tmp_path_factory.mktemp("examples") / "slab shield")
    subprocess.run(["make", "-B", "-C", folder], check=True, capture_output=True)
    return folder / "problem.yaml"


def evaluate(path, psi, samples):
    problem = read_problem(path)
    x = problem.inputs.draw(samples, np.random.default_rng(0))
    return Bench(problem).evaluate([Request(problem.space.to_design(np.array(psi)), x, 0)])[0]


def simopt(*arguments, cwd):
    done = subprocess.run([sys.executable, "-m", "simopt", *arguments], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def slab_dose(polyethylene, panel, cells=150):
    """The same transport problem by collision probabilities, with no random numbers."""
    widths = np.repeat([polyethylene, panel], cells) / cells
    total = np.repeat([[0.2, 0.2], [1.0, 6.0]], cells, axis=1)
    scattered = 1 - np.repeat([[0, 0.02], [0.02, 0.95]], cells, axis=1)
    slowed = np.repeat([0.3, 0.02], cells)

    def fates(group):
        """For a neutron that leaves a cell in any direction: where it next collides, and its escape."""
        edges = np.r_[0, np.cumsum(widths * total[group])]
        e3, depth = expn(3, abs(edges[:, None] - edges)), np.diff(edges)
        collides = np.eye(2 * cells) + np.diff(np.diff(e3, axis=0), axis=1) / (-2 * depth)
        return collides, np.diff(e3[-1]) / (2 * depth), edges

    (fast, fast_escape, edges), (slow, slow_escape, _) = fates(0), fates(1)
    stays = scattered[0] * (1 - slowed)
    collisions = np.linalg.solve(np.eye(2 * cells) - fast * stays, -np.diff(np.exp(-edges)))
    emitted = np.linalg.solve(np.eye(2 * cells) - scattered[1][:, None] * slow, collisions * scattered[0] * slowed)
    return 100 * (np.exp(-edges[-1]) + fast_escape @ (collisions * stays) + 0.3 * slow_escape @ emitted)


@pytest.mark.parametrize("psi", [(4, 1), (12, 0.4)])
def test_the_slab_agrees_with_deterministic_transport(slab, psi):
    found = evaluate(slab, psi, 2000)
    assert found.value == pytest.approx(slab_dose(*psi), abs=4 * found.losses.std() / np.sqrt(2000))
    assert found.constraints.mean() == pytest.approx(0.94 * psi[0] + 2.5 * psi[1] - 15)


def test_the_damper_agrees_with_its_frequency_response():
    found = evaluate(DAMPER, [0.9, 0.1, 0.03], 3)
    for (frequency, own), sway in zip(found.x, found.losses, strict=True):

        def power(w, frequency=frequency, own=own):
            link = 0.9**2 + 2j * 0.1 * 0.9 * w
            return abs(frequency**2 - w**2 + 2j * own * frequency * w - 0.03 * w**2 * link / (link - w**2)) ** -2

        assert sway**2 == pytest.approx(integrate.quad(power, 0, 200, points=[0.8, 1, 1.2, 3])[0] / np.pi, 1e-5)


def test_the_damper_has_the_known_optimum():
    simulate, mu = runpy.run_path(str(DAMPER.with_name("damper.py")))["simulate"], 0.03
    best = optimize.fmin(lambda p: simulate([*p, mu], np.array([[1.0, 0]]), None)["sway"][0], [0.9, 0.1], disp=0)
    known = np.sqrt(1 + mu / 2) / (1 + mu), np.sqrt(mu * (1 + 0.75 * mu) / (4 * (1 + mu) * (1 + mu / 2)))
    assert best == pytest.approx(known, abs=1e-3)


def test_the_starter_throws_as_in_a_vacuum_when_the_ball_is_heavy(tmp_path):
    assert evaluate(write_starter(tmp_path), [45, 2, 50], 500).value == pytest.approx(-50 / 9.81, rel=0.02)


def test_init_then_optimize(tmp_path):
    simopt("init", "demo", cwd=tmp_path)
    result = json.loads(simopt("optimize", "--config", "demo/problem.yaml", "--json", cwd=tmp_path))
    assert result["value"] > 55 and result["designs"] <= 100  # from 50 m at the start, of at most 57 m


def test_optimize_the_damper(tmp_path):
    result = json.loads(simopt("optimize", "--config", DAMPER, "--json", cwd=tmp_path))
    assert evaluate(DAMPER, result["psi"], 4000).value < 1.05 * evaluate(DAMPER, [0.94, 0.1, 0.03], 4000).value


def test_optimize_the_slab(slab, tmp_path):
    result = json.loads(simopt("optimize", "--config", slab, "--workers", "2", "--json", cwd=tmp_path))
    polyethylene, panel = result["psi"]
    assert result["feasible"] and 0.94 * polyethylene + 2.5 * panel <= 15.001
    best = min(slab_dose((15 - 2.5 * s) / 0.94, s, cells=60) for s in np.linspace(0.05, 0.5, 10))
    assert slab_dose(polyethylene, panel) < 1.25 * best


ENGINES = {
    "ngspice_filter": "ngspice",
    "lammps_solid": "lmp",
    "ciw_clinic": "ciw",
    "swmm_pond": "swmm",
    "gillespy2_epidemic": "gillespy2",
}


def reference_of(example):
    if not (shutil.which(ENGINES[example]) or importlib.util.find_spec(ENGINES[example])):
        pytest.skip(f"the real engine {ENGINES[example]} is not installed")
    return runpy.run_path(str(EXAMPLES / example / "reference.py"))


@pytest.mark.parametrize(
    ("example", "samples"),
    [("ngspice_filter", 20), ("lammps_solid", 5), ("ciw_clinic", 15), ("gillespy2_epidemic", 300)],
)
def test_an_engine_agrees_with_its_reference(example, samples):
    reference, space = reference_of(example), read_problem(EXAMPLES / example).space
    assert reference["BASELINE"].items() <= space.named(space.start).items()
    found = evaluate(EXAMPLES / example, list((space.named(space.start) | reference["BEST"]).values()), samples)
    error = found.losses.std(ddof=1) / np.sqrt(samples)
    assert not found.failures and found.value == pytest.approx(
        reference["truth"](**reference["BEST"])[0], abs=4 * error
    )


def test_the_pond_s_report_agrees_with_swmm_s_own_totals():
    reference, found = reference_of("swmm_pond"), evaluate(EXAMPLES / "swmm_pond", [400, 0.2], 4)
    expected = np.array([reference["storm"](400, 0.2, rain) for rain in found.x[:, 0]])
    assert expected[:, 0].max() > 0.05
    np.testing.assert_allclose(found.constraints + np.array([0.05, 0.1]), expected, atol=6e-4)  # it has three decimals
    assert reference["truth"](**reference["BASELINE"])[1] and reference["truth"](**reference["BEST"])[1]


@pytest.mark.parametrize("example", ENGINES)
def test_optimize_on_a_real_engine(example):
    reference_of(example)
    measure = runpy.run_path(str(EXAMPLES / "measure.py"))
    result = measure["optimise"](example, seed=0)
    gap, feasible = measure["scorer"](example)(result["params"])
    assert result["feasible"] and feasible and not result["failures"] and gap < measure["PASS_MARK"]
