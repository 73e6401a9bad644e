import io
import pickle
import subprocess
import sys

import numpy as np
import pytest

from simopt.errors import SimoptError
from simopt.simulation.bench import Bench
from simopt.simulation.records import Request
from simopt.testbed import built_in
from simopt.testbed.muon import muon_shield
from simopt.testbed.muon.shield import Shield

PROBLEM = muon_shield()
START = PROBLEM.space.start


def evaluate(design, count=50, fidelity=0):
    muons = PROBLEM.inputs.draw(count, np.random.default_rng(0))
    return Bench(PROBLEM).evaluate([Request(design, muons, 1, fidelity)])[0]


@pytest.mark.parametrize(
    ("charge", "x", "y", "loss"),
    [
        (-1, -2.99, 0, 0.9991),
        (-1, 1.2, 4.9, 0.5),
        (1, -1.2, 0, 0.5),
        (-1, 2.7, 0, 0),
        (1, 3.1, 0, 0),
        (1, 0, -5.1, 0),
    ],
)
def test_the_loss_is_the_papers(charge, x, y, loss):
    shield = Shield(lambda magnets, muons, rng: np.array([[0, 0, x / 60.7, y / 60.7, 20]]))
    assert shield(START, [[50, 0, 0, charge, 0, 0, 0]], None)[0] == pytest.approx([loss, x, y], abs=1e-4)


def test_a_stopped_muon_costs_nothing():
    assert PROBLEM.simulator(START, [[3, 0, 0, -1, 0, 0, 0]], np.random.default_rng(0)).tolist() == [[0, 20, 0]]


def test_the_baseline_is_feasible_and_more_iron_is_not():
    assert evaluate(np.zeros(42)).violation == 0
    longer, wider = (evaluate(np.eye(42)[index]).constraints[0] for index in (0, 6))
    assert longer[0] > 0 and longer[1] == pytest.approx(100 * 0.3 / 35.44)
    assert wider[0] > 0 and wider[1] == 0


@pytest.mark.parametrize("fidelity", [0, 1])
def test_exact_agrees_with_plain_sampling(fidelity):
    assert evaluate(np.zeros(42), 100_000, fidelity).value == pytest.approx(PROBLEM.exact(START), rel=0.1)
    assert PROBLEM.paper_target == 0.75 * PROBLEM.exact(START)


def test_no_estimate_is_offered_where_hits_are_too_rare():
    physical = muon_shield(spectrum="physical")
    assert physical.exact is None and physical.paper_target is None


def test_the_simulator_repeats_after_pickling():
    muons = PROBLEM.inputs.draw(100, np.random.default_rng(0))
    first, copy, other = (
        simulator(START, muons, np.random.default_rng(seed))
        for simulator, seed in (
            (PROBLEM.simulator, 1),
            (pickle.loads(pickle.dumps(PROBLEM.simulator)), 1),
            (PROBLEM.simulator, 2),
        )
    )
    assert np.array_equal(first, copy) and not np.array_equal(first, other)


def test_members_of_the_family_differ_and_each_has_its_own_target():
    family = built_in("muon_shield_family")
    first, again, other = (family.member(seed) for seed in (0, 0, 1))
    assert (first.identity, first.paper_target) == (again.identity, again.paper_target)
    assert first.identity != other.identity and first.paper_target != other.paper_target
    rng = np.random.default_rng(0)
    sampled = other.simulator(START, other.inputs.draw(100_000, rng), rng)[:, 0].mean()
    assert other.paper_target == pytest.approx(0.75 * sampled, rel=0.15)


def test_pictures_state_both_shields():
    profiles, hits = PROBLEM.pictures(np.array([START, PROBLEM.space.to_psi(-np.eye(42)[0])])).values()
    assert "35.44 m, 1.276 kt" in profiles.axes[0].get_title() and "35.14 m" in profiles.axes[0].get_title()
    before, after = (float(axes.get_title().split()[2]) for axes in hits.axes[:2])
    assert before == pytest.approx(PROBLEM.exact(START), rel=0.1) and after > before
    for figure in (profiles, hits):
        figure.savefig(io.BytesIO(), format="png", dpi=30)


def test_building_the_problem_imports_no_heavy_library():
    code = "import sys, simopt.testbed.muon as m; m.muon_shield(); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not {"torch", "matplotlib", "geant4_pybind"} & set(loaded.split())


def test_an_unknown_engine_is_refused():
    with pytest.raises(SimoptError, match="Did you mean 'geant4'"):
        muon_shield("Geant")


@pytest.mark.parametrize("name", ["muon_shield", "muon_shield_family"])
def test_a_missing_engine_gives_the_install_command(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "geant4_pybind", None)
    with pytest.raises(SimoptError, match=r'pip install "\.\[geant4\]"'):
        built_in(name, engine="geant4")


@pytest.mark.parametrize(
    ("muons", "message"), [(np.ones((2, 3)), r"shape \(n, 7\)"), ([[np.nan, 0, 0, 1, 0, 0, 0]], "p = nan")]
)
def test_impossible_muons_are_refused(muons, message):
    with pytest.raises(SimoptError, match=message):
        PROBLEM.simulator(START, muons, np.random.default_rng(0))
