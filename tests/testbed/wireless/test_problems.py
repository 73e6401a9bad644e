import itertools
import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from simopt.errors import SimoptError
from simopt.simulation.bench import Bench
from simopt.simulation.records import Request
from simopt.testbed import built_in, wireless
from simopt.testbed.wireless import engine
from simopt.testbed.wireless.receivers import Receivers
from simopt.testbed.wireless.rooms import CONFERENCE, OFFICE

ROOMS = {"wireless_conference": CONFERENCE, "wireless_office": OFFICE}
both = pytest.mark.parametrize("name", ROOMS)


def best_on_grid(problem, low, high, points):
    x = problem.inputs.draw(1_000, np.random.default_rng(5))
    grid = [
        np.array([a, b, problem.space.parameters[2].low])
        for a, b in itertools.product(*np.linspace(low, high, points).T)
    ]
    grid.sort(key=lambda psi: np.median(problem.simulator(psi, x, None)))
    return max(problem.exact(psi) for psi in grid[-5:])


@pytest.mark.parametrize(
    ("name", "floor", "heights"),
    [("wireless_conference", (3, 3), (2.2, 2.5)), ("wireless_office", (8, 5), (3.0, 3.2))],
)
def test_the_rooms_have_the_papers_sizes(name, floor, heights):
    problem = built_in(name).member(0)
    x, y, z = problem.space.parameters
    assert problem.space.names == ("x", "y", "z")
    assert (x.low + x.high, y.low + y.high, z.low, z.high) == pytest.approx((*floor, *heights))
    receivers = problem.inputs.draw(5_000, np.random.default_rng(0))
    np.testing.assert_allclose(receivers.max(axis=0), (*floor, 1.5), atol=0.07)
    assert stats.kstest(receivers[:, 2], stats.uniform(1.3, 0.2).cdf).pvalue > 0.01


@both
def test_furniture_overlaps_no_receiver_no_antenna_and_no_other_piece(name):
    problem, furniture = built_in(name).member(0), ROOMS[name].furniture
    x = problem.inputs.draw(20_000, np.random.default_rng(0))
    for box in furniture:
        assert not ((x >= box.low) & (x <= box.high)).all(axis=1).any()
        assert box.high[2] < problem.space.parameters[2].low
    for a, b in itertools.combinations(furniture, 2):
        assert (np.minimum(a.high, b.high) <= np.maximum(a.low, b.low)).any()


@both
def test_exact_is_the_median_that_a_run_sees(name):
    problem = built_in(name).member(0)
    design = (problem.space.low + problem.space.high) / 2
    x = problem.inputs.draw(50_000, np.random.default_rng(0))
    (evaluation,) = Bench(problem).evaluate([Request(design, x, 0)])
    assert evaluation.failures == 0
    assert -evaluation.value == pytest.approx(problem.exact(problem.space.to_psi(design)), abs=0.2)


@both
def test_the_target_is_half_a_decibel_under_a_sweep_and_far_above_the_start(name):
    problem, size = built_in(name).member(0), np.array(ROOMS[name].size[:2])
    assert best_on_grid(problem, 0.1, size - 0.1, 11) - problem.paper_target == pytest.approx(0.5, abs=0.15)
    assert problem.exact(problem.space.start) < problem.paper_target - 3


@both
def test_family_members_differ_and_have_fair_targets(name):
    family, centres = built_in(f"{name}_family"), []
    for seed in range(2):
        member = family.member(seed)
        x = member.inputs.draw(2_000, np.random.default_rng(0))
        centres.append(x.mean(axis=0))
        best = best_on_grid(member, x.min(axis=0)[:2], x.max(axis=0)[:2], 8)
        assert best - member.paper_target == pytest.approx(0.5, abs=0.3)
        assert member.exact(member.space.start) < member.paper_target - 1
    assert np.linalg.norm(centres[0] - centres[1]) > 0.1
    assert family.member(1).paper_target == member.paper_target


def test_simulators_are_deterministic_and_picklable():
    problem = wireless.wireless_office()
    psi, x = problem.space.start, problem.inputs.draw(100, np.random.default_rng(0))
    for simulator in (problem.simulator, problem.fidelities[0].simulator):
        copy = pickle.loads(pickle.dumps(simulator))
        first, second = simulator(psi, x, np.random.default_rng(1)), copy(psi, x, np.random.default_rng(2))
        np.testing.assert_array_equal(first, second)
        assert simulator(psi, x[:0], None).shape == (0,)


@both
def test_the_cheaper_fidelity_ranks_positions_alike(name):
    problem, rng = built_in(name).member(0), np.random.default_rng(0)
    x, space = problem.inputs.draw(1_000, rng), problem.space
    positions = [space.to_psi(design) for design in rng.uniform(space.low, space.high, (20, 3))]
    full, cheap = ([np.median(problem.simulator_at(k)(psi, x, rng)) for psi in positions] for k in (0, 1))
    assert full != cheap
    assert stats.spearmanr(full, cheap).statistic > 0.9


def test_the_picture_shows_the_furniture_the_path_and_the_gain():
    problem = wireless.wireless_office()
    path = np.array([problem.space.start, [3, 3, 3.1], [4.8, 2.2, 3.0]])
    before, after, _ = problem.pictures(path)["Coverage"].axes
    assert len(after.patches) == len(OFFICE.furniture)
    np.testing.assert_array_equal(after.lines[0].get_xydata(), path[:, :2])
    for panel, psi in ((before, path[0]), (after, path[-1])):
        assert np.ma.median(panel.collections[0].get_array()) == pytest.approx(problem.exact(psi), abs=0.5)


def test_the_built_in_engine_loads_no_heavy_library():
    code = (
        "import sys; from simopt.testbed.wireless import wireless_office; p = wireless_office();"
        "p.simulator(p.space.start, [[1, 2, 1.4]], None);"
        "print(sorted({'torch', 'drjit', 'sionna', 'matplotlib'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "siona"}, "Did you mean 'sionna'"),
        ({"scene": "room.xml"}, "--engine sionna"),
        ({"engine": "sionna", "scene": "no-such-room.xml"}, "no-such-room.xml cannot be read"),
        ({"engine": "sionna", "scene": "."}, "cannot be read"),
        ({"engine": "sionna", "scene": 3}, "cannot be read"),
    ],
)
@pytest.mark.parametrize("build", [wireless.wireless_office, wireless.wireless_conference_family])
def test_bad_options_are_explained(build, options, message):
    with pytest.raises(SimoptError, match=message):
        build(**options)


@pytest.mark.parametrize(
    ("psi", "x", "message"),
    [
        ([1, 1], [[1, 1, 1]], "shape"),
        ([1, 1, 3], [1, 1, 1], "shape"),
        ([9, 1, 3], [[1, 1, 1]], r"antenna at \(9.0, 1.0, 3.0\) is not inside"),
        ([1, 1, 3], [[1, 1, 1], [1, np.nan, 1]], "receiver at .*nan"),
    ],
)
def test_bad_positions_are_explained(psi, x, message):
    with pytest.raises(SimoptError, match=message):
        wireless.wireless_office().simulator(psi, x, None)


def test_a_region_without_free_space_is_explained():
    solid = Receivers(np.zeros(3), np.ones(3), lambda points: np.zeros(len(points), dtype=bool))
    with pytest.raises(SimoptError, match="no free space"):
        solid.draw(5, np.random.default_rng(0))


def with_llvm(*version):
    return SimpleNamespace(detail=SimpleNamespace(llvm_version=lambda: version))


@pytest.mark.parametrize(
    ("drjit", "message"),
    [
        (None, r'pip install ".\[sionna\]"'),
        (with_llvm(15, 0, 6), "found LLVM 15.*apt-get install libllvm19"),
        (with_llvm(-1, -1, -1), "found none.*apt-get install libllvm19"),
    ],
)
def test_an_unusable_engine_is_explained_when_the_problem_is_built(monkeypatch, drjit, message):
    monkeypatch.setitem(sys.modules, "drjit", drjit)
    monkeypatch.setattr(engine, "_cached", engine._cached.__wrapped__)
    with pytest.raises(SimoptError, match=message):
        wireless.wireless_office("sionna")
