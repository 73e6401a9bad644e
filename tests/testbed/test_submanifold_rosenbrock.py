import numpy as np
import pytest
from scipy.optimize import approx_fprime, minimize

from simopt.testbed.rosenbrock import submanifold_rosenbrock


def test_only_ten_directions_matter():
    problem, rng = submanifold_rosenbrock(), np.random.default_rng(0)
    gradients = [approx_fprime(rng.normal(size=100), problem.exact) for _ in range(20)]
    assert np.linalg.matrix_rank(gradients, rtol=1e-5) == 10


def test_the_optimum_can_be_reached_from_the_start():
    problem = submanifold_rosenbrock()
    assert minimize(problem.exact, problem.space.start, method="L-BFGS-B").fun == pytest.approx(
        problem.optimum, abs=1e-4
    )


def test_samples_average_to_the_exact_value():
    problem, rng = submanifold_rosenbrock(), np.random.default_rng(0)
    y = problem.simulator(problem.space.start, problem.inputs.draw(20_000, rng), rng)
    assert y.mean() == pytest.approx(problem.exact(problem.space.start), abs=0.15)
