import numpy as np
import pytest

import simopt


def ellipse(centre, noise=0.0, dimension=6):
    turn = np.linalg.qr(np.random.default_rng(0).standard_normal((dimension, dimension)))[0]

    def exact(psi):
        return np.sum((np.geomspace(1, 20, dimension) * (turn @ (psi - centre))) ** 2)

    return exact, lambda psi, x, rng: exact(psi) + noise * rng.standard_normal(len(x))


def test_an_ill_conditioned_bowl_is_solved_through_shared_noise_far_better_than_by_pycma():
    exact, simulate = ellipse(np.ones(6), noise=50)
    ours, theirs = (
        exact(simopt.minimize(simulate, [0] * 6, [(-3, 3)] * 6, max_samples=3_000, max_designs=150, method=m).psi)
        for m in ("auto", "cma_es")
    )
    assert ours < 1e-3 * exact(np.zeros(6))
    assert ours < theirs / 2


def test_the_units_of_parameters_and_loss_make_no_difference():
    def first_designs(unit, scale, offset):
        seen = []

        def simulate(psi, x, rng):
            seen.append(psi / unit)
            return offset + scale * (np.abs(psi / unit - 1).sum() + 0.1 * rng.standard_normal(len(x)))

        simopt.minimize(simulate, 2 * unit, [(-3 * u, 3 * u) for u in unit], max_samples=500, max_designs=34)
        return np.array(seen)

    assert first_designs(np.array([1e-6, 1e5]), 1e-8, 3e-7) == pytest.approx(first_designs(np.ones(2), 1, 0), abs=1e-3)


def test_a_deterministic_simulator_converges_early():
    result = simopt.minimize(lambda psi, x, rng: float((psi[0] - 1) ** 2 + psi[1] ** 2), [2, 2], max_samples=30_000)
    assert result.stop is simopt.Stop.CONVERGED
    assert result.samples < 700
    assert result.psi == pytest.approx([1, 0], abs=1e-3)
    assert result.interval == (result.value, result.value)


@pytest.mark.parametrize("sentinel", [1e6, 1e30, 1e300])
def test_a_huge_value_for_invalid_designs_does_not_drown_the_rest(sentinel):
    def simulate(psi, x, rng):
        return sentinel if psi[0] < 0.8 or psi[1] > 2.2 else float(np.sum((psi - 1) ** 2))

    assert simopt.minimize(simulate, [2, 2, 2], [(-3, 3)] * 3, max_samples=130).value < 0.02


def test_it_leaves_a_plateau():
    result = simopt.minimize(
        lambda psi, x, rng: min(float(np.sum((psi + 1) ** 2)), 3.0), [2, 2], [(-3, 3)] * 2, max_samples=200
    )
    assert result.psi == pytest.approx([-1, -1], abs=0.05)


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    folders = [tmp_path_factory.mktemp("earlier") for _ in range(3)]
    for seed, folder in enumerate(folders):
        simulate = ellipse(1 + np.random.default_rng(seed).normal(0, 0.2, 6))[1]
        simopt.minimize(simulate, [-2] * 6, [(-3, 3)] * 6, max_designs=150, max_samples=400, run_dir=folder)
    return folders


def test_a_prior_pays_on_a_related_problem(earlier):
    exact, simulate = ellipse(1 + np.random.default_rng(9).normal(0, 0.2, 6))
    cold, warm = (
        exact(simopt.minimize(simulate, [-2] * 6, [(-3, 3)] * 6, max_designs=26, prior=prior).psi)
        for prior in ((), earlier)
    )
    assert warm < cold / 10


def test_a_misleading_prior_is_dropped(earlier):
    result = simopt.minimize(
        lambda psi, x, rng: float(np.sum((psi + 1.5) ** 2)),
        [-2] * 6,
        [(-3, 3)] * 6,
        max_designs=80,
        prior=earlier,
    )
    assert result.value < 1e-2


def test_a_prior_of_another_problem_is_refused(earlier, tmp_path):
    for prior, method, cause in (
        (earlier, "auto", "same names"),
        ([tmp_path], "auto", "not a run folder"),
        (earlier, "scout", "Only"),
    ):
        with pytest.raises(simopt.SimoptError, match=cause):
            simopt.minimize(lambda psi, x, rng: 0.0, [0, 0], prior=prior, method=method)
