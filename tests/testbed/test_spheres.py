import numpy as np
import pytest
from scipy.optimize import minimize

from simopt.errors import SimoptError
from simopt.testbed.spheres import sphere_boundary, sphere_interior


@pytest.mark.parametrize("make", [sphere_boundary, sphere_interior])
@pytest.mark.parametrize("dimension", [2, 32])
def test_the_optimum_is_what_a_constrained_solver_finds(make, dimension):
    problem = make(dimension)
    slack = {"type": "ineq", "fun": lambda psi: -problem.constraints[0].function(psi, None)}
    found = minimize(problem.exact, problem.space.start, constraints=slack, method="SLSQP")
    assert found.fun == pytest.approx(problem.optimum, abs=1e-6)


def test_fidelities_share_their_noise_and_designs_do_not():
    problem, psi = sphere_boundary(3), np.array([1.0, 2.0, 2.0])

    def run(fidelity, psi):
        return problem.simulator_at(fidelity)(psi, np.empty((4000, 0)), np.random.default_rng(0))

    assert run(0, psi).mean() == pytest.approx(9, abs=0.01)
    assert run(0, psi).std() == pytest.approx(0.1, rel=0.05)
    assert run(0, psi) - run(1, psi) == pytest.approx(9 - 9 / 1.05**2)
    assert abs(np.corrcoef(run(0, psi), run(0, psi + 0.1))[0, 1]) < 0.06


@pytest.mark.parametrize("dimension", [1, 2.5, "eight"])
def test_a_bad_dimension_is_refused(dimension):
    with pytest.raises(SimoptError, match="at least 2"):
        sphere_interior(dimension)
