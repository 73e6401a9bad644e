import contextlib
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from simopt.simulation.execution import RunFailed
from simopt.testbed.muon import geant4, muon_shield
from simopt.testbed.muon.geometry import BASELINE, Magnet
from simopt.testbed.muon.tracker import Tracker

pytestmark = pytest.mark.engine("geant4_pybind")


@pytest.fixture(scope="module")
def problem():
    return muon_shield("geant4")


def run(problem, seed=1, psi=BASELINE, count=10):
    return problem.simulator(psi, problem.inputs.draw(count, np.random.default_rng(0)), np.random.default_rng(seed))


@pytest.mark.parametrize(("p", "count"), [(15, 800), (50, 1_000), (300, 1_500)])
def test_the_tracker_matches_in_five_metres_of_iron(p, count):
    def figures(engine, count):
        slab, muon = Magnet(0, 5, (10, 10), (10, 10), (1, 1), 1.7), [p, 0, 0, -1, 1, 0, -0.1]
        exits = engine([slab], np.tile(muon, (count, 1)), np.random.default_rng(0))
        x, _, bend, scatter, left = exits[exits[:, 4] > 0].T
        losses = [np.mean(p - left), *np.quantile(p - left, [0.5, 0.9])]
        return [*losses, np.median(bend), np.median(x - 1), np.quantile(np.abs(scatter), 0.68)]

    assert figures(Tracker(), 20_000) == pytest.approx(figures(geant4.Geant4(), count), rel=0.1)


def test_both_engines_see_the_same_field_all_over_a_tapered_frame():
    rng, frame = (
        np.random.default_rng(0),
        Magnet(0, 1, (1, 1.1), (1, 0.9), (0.5, 0.6), -10),
    )  # outdoes scattering
    muons = np.tile([200.0, 0, 0, 1, 0, 0, -0.1], (400, 1))
    muons[:, 4:6] = rng.uniform(-3, 3, (400, 2))
    ours, real = (engine([frame], muons, rng)[:, 2:4] for engine in (Tracker(), geant4.Geant4()))
    full_bend = 0.3 * 10 / 200
    assert (np.abs(real).max(axis=1) > full_bend / 2).mean() > 0.4
    assert (np.abs(ours - real).max(axis=1) < full_bend / 4).mean() > 0.98


def test_both_engines_rank_clearly_different_shields_alike(problem):
    muons = problem.inputs.draw(250, np.random.default_rng(0))
    shields = [np.r_[BASELINE[:6] * share, BASELINE[6:]] for share in (1, 0.75, 0.5)]
    real, ours = (
        [problem.simulator_at(fidelity)(psi, muons, np.random.default_rng(1))[:, 0].mean() for psi in shields]
        for fidelity in (0, 1)
    )
    assert real == sorted(real) and ours == sorted(ours)
    assert ours == pytest.approx(real, rel=0.1, abs=0.02)


def test_reruns_are_identical_in_any_child_and_silent(problem, capfd):
    first = run(problem)
    assert not np.array_equal(first, run(problem, seed=2))
    run(problem, psi=BASELINE + 5)
    with ThreadPoolExecutor(2) as pool:  # the used child, and a new one
        assert all(np.array_equal(first, y) for y in pool.map(run, [problem] * 2))
    assert pickle.loads(pickle.dumps(problem.simulator)) == problem.simulator
    assert capfd.readouterr() == ("", "")


def test_a_crash_fails_one_run_and_the_next_succeeds(problem):
    first = run(problem)
    geant4._idle[os.getpid()][-1].process.kill()
    with pytest.raises(RunFailed, match="Geant4 ended with exit code -9"):
        run(problem)
    assert np.array_equal(first, run(problem))


def test_a_child_is_replaced_after_its_last_run(problem, monkeypatch):
    run(problem)
    child = geant4._idle[os.getpid()][-1]
    monkeypatch.setattr(geant4, "MAX_RUNS", 1)
    run(problem)
    assert child.process.poll() is not None and child not in geant4._idle[os.getpid()]


def test_a_busy_child_ends_with_its_parent_and_leaves_no_files(tmp_path):
    code = """if True:
        import numpy as np, threading
        from simopt.testbed.muon import muon_shield
        problem, rng = muon_shield("geant4"), np.random.default_rng(0)
        problem.simulator(problem.space.start, problem.inputs.draw(1, rng), rng)
        threading.Timer(0.5, lambda: print("busy", flush=True)).start()
        problem.simulator(problem.space.start, problem.inputs.draw(50_000, rng), rng)
    """
    environment = os.environ | {"HOME": str(tmp_path), "TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, env=environment) as parent:
        try:
            assert parent.stdout.readline() == b"busy\n"
            (child,) = psutil.Process(parent.pid).children()
        finally:
            parent.kill()
    with contextlib.suppress(psutil.NoSuchProcess):
        for _ in range(300):
            if child.status() == psutil.STATUS_ZOMBIE:
                break
            time.sleep(0.1)
        else:
            child.kill()
            pytest.fail("The child outlived its parent.")
    assert not list(tmp_path.iterdir())
