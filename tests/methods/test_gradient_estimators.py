"""Each estimator against the closed form for L(ψ) = Σ aᵢψᵢ² + 5, where U = Σ aᵢ(μᵢ² + σᵢ²) + 5."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime

from simopt.methods.baselines.finite_difference import FiniteDifference
from simopt.methods.baselines.guided_es import antithetic_gradient, perturbations
from simopt.methods.baselines.score_function import ControlVariate, Lax, LearningToSimulate
from simopt.methods.gaussian import score
from simopt.methods.scout import MultiFidelityScout, Scout
from simopt.methods.scout.estimator import allot, gradient_terms
from simopt.problem import Allowance, Fidelity, Parameter, Problem, Space

A, MU, SIGMA = np.array([1.0, 2.0, 0.5]), np.array([1.0, -0.5, 2.0]), 0.5
EXACT = np.r_[2 * A * MU, 2 * A * SIGMA**2]
MODELS = [
    lambda psi: psi**2 @ A + 5,
    lambda psi: 0.8 * psi**2 @ A + psi[..., 0],
    lambda psi: 0.5 * psi**2 @ A - psi[..., 1],
]
PLENTY = Allowance(10**9, 10**9)


def problem(high=np.inf):
    space = Space([Parameter(f"p{i}", start, high=high, step=1.0) for i, start in enumerate(MU)])
    return Problem("bowl", space, None, fidelities=(Fidelity(None, 0.2), Fidelity(None, 0.02)))


def estimate(search):
    return search.gradient(np.array([MODELS[r.fidelity](MU + r.design) for r in search.ask(PLENTY)]))


def assert_unbiased(estimates, exact, precision=0.12):
    error = np.std(estimates, axis=0) / np.sqrt(len(estimates))
    assert error.max() < precision
    assert np.all(np.abs(np.mean(estimates, axis=0) - exact) < 4 * error)


def test_central_differences_are_exact_on_a_quadratic():
    assert estimate(FiniteDifference(problem(), np.random.default_rng(0))) == pytest.approx(EXACT[:3])


def test_a_difference_at_a_bound_is_one_sided():
    gradient = estimate(FiniteDifference(problem(high=2.0), np.random.default_rng(0), step=0.1))
    assert gradient == pytest.approx(EXACT[:3] - [0, 0, 0.1 * A[2]])


def test_the_score_function_is_unbiased_and_the_baseline_only_lowers_its_variance():
    draws = np.random.default_rng(0).standard_normal((8000, 4, 3))
    plain = [MODELS[0](MU + SIGMA * z) @ score(z, SIGMA) / 4 for z in draws]
    centred = [gradient_terms(z, SIGMA, MODELS[0](MU + SIGMA * z)).mean(axis=0) for z in draws]
    assert_unbiased(plain, EXACT)
    assert_unbiased(centred, EXACT, precision=0.04)


def test_scout_on_sobol_points():
    search = Scout(problem(), np.random.default_rng(0), designs=256, sigma=SIGMA)
    assert np.mean([estimate(search) for _ in range(20)], axis=0) == pytest.approx(EXACT, abs=0.06)


def test_three_fidelities_give_the_gradient_of_the_real_simulator():
    search = MultiFidelityScout(problem(), np.random.default_rng(0), designs=24, sigma=SIGMA)
    assert_unbiased([estimate(search) for _ in range(300)], EXACT, precision=0.08)
    runs = np.bincount([request.fidelity for request in search.ask(PLENTY)])
    assert runs[0] < runs[1] < runs[2]


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.lists(st.tuples(st.floats(0.01, 100), st.floats(0.01, 2)), min_size=2, max_size=5))
def test_no_shift_of_cost_between_levels_beats_the_allotment(levels):
    variances, costs = np.array(levels).T
    counts = np.array(allot(variances, costs, 10**7), dtype=float)
    assert counts @ costs <= 1.001e7
    for sign in (-1, 1):
        shifted = counts.copy()
        shifted[:2] += sign * 0.1 * (counts * costs)[:2].min() * np.array([1, -1]) / costs[:2]
        assert (variances / shifted).sum() > (variances / counts).sum()


def test_guided_es_estimates_the_gradient_times_its_covariance():
    rng, guide = np.random.default_rng(0), np.array([[3.0, 0.0, 4.0]])
    covariance = 0.5 * np.eye(3) / 3 + 0.5 * guide.T @ guide / 25
    estimates = []
    for _ in range(500):
        offsets = perturbations(guide, 8, rng)
        scores = MODELS[0](MU + SIGMA * np.vstack([offsets, -offsets]))
        estimates.append(antithetic_gradient(offsets, scores, SIGMA))
    assert_unbiased(estimates, covariance @ EXACT[:3], precision=0.05)


def test_learning_to_simulate():
    search = LearningToSimulate(problem(), np.random.default_rng(0), sigma=SIGMA)
    assert_unbiased([estimate(search) for _ in range(500)], EXACT[:3])


def test_lax_stays_unbiased_while_its_control_variate_lowers_the_variance():
    search = Lax(problem(), np.random.default_rng(0), designs=16, sigma=SIGMA)
    estimates = [estimate(search) for _ in range(500)]
    draws = np.random.default_rng(1).standard_normal((300, 16, 3))
    uncontrolled = [gradient_terms(z, SIGMA, MODELS[0](MU + SIGMA * z)).mean(axis=0) for z in draws]
    assert_unbiased(estimates, EXACT, precision=0.05)
    assert np.var(estimates[200:], axis=0).sum() < 0.5 * np.var(uncontrolled, axis=0).sum()


def test_the_control_variate_descends_the_true_gradient_of_the_variance():
    rng = np.random.default_rng(0)
    control, z, values = ControlVariate(3, rng), rng.normal(size=(5, 3)), rng.normal(size=5)
    control.weights = weights = 0.3 * rng.normal(size=control.weights.shape)
    analytic = control.variance_gradient(z, values)

    def variance(flat):
        control.weights = flat.reshape(weights.shape)
        return (control.terms(z, values) ** 2).sum() / (2 * len(z))

    assert analytic.ravel() == pytest.approx(approx_fprime(weights.ravel(), variance), abs=1e-4)
