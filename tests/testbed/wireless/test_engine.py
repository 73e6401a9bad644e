import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from simopt.errors import SimoptError
from simopt.testbed.wireless import wireless_conference, wireless_office, wireless_office_family
from simopt.testbed.wireless.engine import open_scene, write_scene
from simopt.testbed.wireless.rooms import CONFERENCE, METAL, OFFICE, Box, Room
from simopt.testbed.wireless.tracer import tracer

pytestmark = pytest.mark.engine("sionna")


@pytest.mark.parametrize(("build", "room"), [(wireless_conference, CONFERENCE), (wireless_office, OFFICE)])
def test_the_built_in_model_agrees_with_sionna(build, room):
    problem, rng = build("sionna"), np.random.default_rng(0)
    space = problem.space
    for psi in (space.start, space.to_psi((space.low + space.high) / 2)):
        x = problem.inputs.draw(400, rng)
        real, ours = open_scene(room).paths(psi, x), tracer(room).paths(psi, x)
        assert np.median(ours.power()) == pytest.approx(np.median(real.power()), abs=0.5)
        assert np.percentile(np.abs(ours.summed_power() - real.summed_power()), 90) < 0.1
        assert np.median(np.abs(ours.power() - real.power())) < 0.01
        assert len(real.gain) == pytest.approx(len(ours.gain), rel=0.02)


def test_sionna_is_the_simulator_and_the_built_in_model_its_cheap_fidelity():
    problem, default = wireless_office("sionna"), wireless_office()
    psi, x = problem.space.start, problem.inputs.draw(130, np.random.default_rng(0))
    power = problem.simulator(psi, x, None)
    np.testing.assert_array_equal(power, open_scene(OFFICE).paths(psi, x).power())
    assert problem.fidelities[0].simulator == default.simulator
    assert problem.identity != default.identity
    copy = pickle.loads(pickle.dumps(problem.simulator))
    with ThreadPoolExecutor(2) as pool:
        other, again = pool.map(lambda at: copy(at, x, None), [psi + np.array([3, -2, 0]), psi])
    np.testing.assert_array_equal(again, power)
    assert np.median(other) > np.median(power) + 3


def test_new_positions_reuse_the_compiled_kernels():
    """A new one takes longer than the tracing, and stays in the user's home folder. A few follow the count of paths."""
    import drjit

    problem, rng, kernels = wireless_office("sionna"), np.random.default_rng(1), []
    for psi, count in ((problem.space.start, 100), (np.array([3.3, 2.2, 3.05]), 37)):
        with drjit.scoped_set_flag(drjit.JitFlag.KernelHistory):
            problem.simulator(psi, problem.inputs.draw(count, rng), rng)
        kernels.append({kernel["hash"] for kernel in drjit.kernel_history() if "hash" in kernel})
    assert len(kernels[1] - kernels[0]) <= 4 < len(kernels[1])


def test_a_users_scene_gives_the_bounds_and_keeps_receivers_out_of_furniture(tmp_path):
    problem = wireless_conference("sionna", str(write_scene(OFFICE, tmp_path)))
    bounds = [(p.low, p.high) for p in problem.space.parameters]
    np.testing.assert_allclose(bounds, [(0.1, 7.9), (0.1, 4.9), (2.55, 3.3)])
    assert (problem.exact, problem.paper_target, problem.fidelities) == (None, None, ())
    x = problem.inputs.draw(5_000, np.random.default_rng(0))
    for box in OFFICE.furniture:
        assert not ((x >= box.low) & (x <= box.high)).all(axis=1).any()
    everywhere = wireless_office().inputs.draw(5_000, np.random.default_rng(1))
    assert open_scene(tmp_path / "room.xml", problem.identity["scene"]).free(everywhere).all()
    psi = np.array([4.7, 2.4, 3.0])
    difference = problem.simulator(psi, x[:100], None) - tracer(OFFICE).paths(psi, x[:100]).power()
    assert np.median(np.abs(difference)) < 0.01


def test_a_scene_away_from_the_origin_has_a_family_and_a_picture(monkeypatch):
    open_scene(OFFICE)
    import sionna.rt

    monkeypatch.setattr("simopt.testbed.wireless.pictures.CELLS_IN_SCENE", 90)
    member = wireless_office_family("sionna", sionna.rt.scene.box).member(0)
    np.testing.assert_allclose([(p.low, p.high) for p in member.space.parameters[:2]], [(-4.9, 4.9)] * 2)
    assert (np.abs(member.inputs.draw(100, np.random.default_rng(0))[:, :2]) < 5).all()
    panel = member.pictures(member.space.start[None])["Coverage"].axes[1]
    assert -55 < np.ma.median(panel.collections[0].get_array()) < -35


def test_a_changed_scene_is_loaded_again_and_may_leave_no_path(tmp_path):
    first = wireless_office("sionna", write_scene(replace(OFFICE, furniture=()), tmp_path))
    walled = Room(OFFICE.size, (METAL,) * 6, (Box((3, 0, 0), (4, 5, 3.4), METAL),))
    second = wireless_office("sionna", write_scene(walled, tmp_path))
    assert first.identity != second.identity
    assert second.simulator(np.array([1, 1, 3]), np.array([[6, 2, 1.4]]), None) == pytest.approx([-95])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_text("no XML"), "could not load"),
        (lambda path: path.write_bytes(b"\xff\xfe\x00"), "could not load"),
        (lambda path: path.write_text('<scene version="2.1.0"/>'), "no shapes"),
        (lambda path: path.with_name("mesh0.obj").unlink(), "could not load"),
        (lambda path: path.write_text(path.read_text().replace("glass", "floorboard")), "2.4 GHz"),
        (lambda path: write_scene(Room((8, 5, 1), OFFICE.shell), path.parent), "8 × 5 × 1 m"),
    ],
)
def test_a_bad_scene_is_explained(tmp_path, capfd, spoil, message):
    path = write_scene(OFFICE, tmp_path)
    spoil(path)
    with pytest.raises(SimoptError, match=message):
        wireless_office("sionna", path)
    assert capfd.readouterr().out == ""


def test_a_fresh_process_gets_the_same_powers_and_prints_nothing_else():
    simulator, arguments = wireless_office("sionna").simulator, ([4, 2, 3.1], [[1, 2, 1.4], [7, 4, 1.3]])
    code = f"import pickle, sys; print(pickle.load(sys.stdin.buffer)(*{arguments}).tolist())"
    run = subprocess.run([sys.executable, "-c", code], input=pickle.dumps(simulator), capture_output=True)
    assert (run.returncode, run.stdout.decode()) == (0, f"{simulator(*arguments).tolist()}\n")
