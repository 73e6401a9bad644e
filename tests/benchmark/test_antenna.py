import itertools
from dataclasses import replace

import numpy as np
import pytest

from simopt.benchmark import antenna
from simopt.errors import SimoptError
from simopt.problem import Fidelity
from simopt.testbed.wireless import wireless_conference, wireless_office


def test_a_sweep_finds_a_known_peak_and_counts_what_it_spent():
    peak, sizes = np.array([6.0, 1.0, 3.2]), []

    def hill(psi, x, rng):
        sizes.append(len(x))
        return x[:, 2] - np.linalg.norm(psi - peak)

    found = antenna.sweep(replace(wireless_office(), simulator=hill), samples=10, fresh=5_000)
    np.testing.assert_allclose(found.psi, peak, atol=0.27)
    assert found.psi[2] == 3.2
    assert found.value == pytest.approx(1.4 - np.linalg.norm(found.psi - peak), abs=0.01)
    assert (found.samples, found.designs, sizes[-1]) == (sum(sizes[:-1]), len(sizes) - 1, 5_000)


@pytest.mark.parametrize("build", [wireless_conference, wireless_office])
def test_a_sweep_reaches_the_target_for_ten_default_budgets(build):
    problem = build()
    found = antenna.sweep(problem, fresh=20_000)
    assert found.value > problem.paper_target
    assert found.samples >= 10 * problem.budget.samples


def test_the_interval_of_a_comparison_covers_the_true_difference():
    problem = replace(wireless_office(), simulator=lambda psi, x, rng: psi[0] * x[:, 2])
    results = [antenna.compare(problem, np.full(3, 3.0), np.ones(3), 100, seed) for seed in range(40)]
    assert sum(r.interval[0] < 2 * 1.4 < r.interval[1] for r in results) >= 35
    assert np.mean([r.difference for r in results]) == pytest.approx(2.8, abs=0.01)
    # The median of n uniform values has the standard error width / (2 √n).
    assert np.mean([np.ptp(r.interval) for r in results]) == pytest.approx(2 * 1.96 * 0.4 / 20, rel=0.2)


@pytest.mark.engine("sionna")
def test_sionna_confirms_that_the_middle_beats_the_start():
    problem = wireless_office("sionna")
    result = antenna.compare(problem, np.array([4.8, 2.2, 3.0]), problem.space.start, samples=200)
    assert 3 < result.interval[0] < result.difference < result.interval[1]


def test_speed_leaves_out_the_first_run(monkeypatch):
    clock = [0.0]

    def taking(seconds):
        durations = itertools.chain([100.0], itertools.repeat(seconds))
        return lambda psi, x, rng: clock.append(clock[-1] + next(durations))

    monkeypatch.setattr(antenna.time, "process_time", lambda: clock[-1])
    fidelities = (Fidelity(taking(0.25), 0.1),)
    problem = replace(wireless_office(), simulator=taking(8.0), fidelities=fidelities, identity={"engine": "sionna"})
    speed = antenna.speed(problem, samples=10)
    assert (speed.engine, speed.built_in, speed.ratio) == pytest.approx((0.8, 0.025, 32))


def test_speed_needs_both_tracers():
    with pytest.raises(SimoptError, match="engine sionna"):
        antenna.speed(wireless_office())
