import numpy as np
import pytest
from scipy import integrate, special, stats

from simopt.simulation.bench import Bench
from simopt.simulation.records import Request
from simopt.testbed import built_in
from simopt.testbed.suite import KINDS, SIZE, suite_problem

NAMES = [name + kind for name in ("three_hump", "rosenbrock", "submanifold_hump") for kind in ("", "_family")]


def simulate(problem, design, samples):
    request = Request(design, problem.inputs.draw(samples, np.random.default_rng(1)), 2)
    return Bench(problem).evaluate([request])[0]


@pytest.mark.parametrize(
    ("name", "psi", "value"),
    [
        ("three_hump", [2, 0], -0.4993),
        ("three_hump", [0, 1.21], -0.858),
        ("three_hump", [0, -1.21], -0.858),
        ("rosenbrock", [2] * 10, 45),
        ("rosenbrock", [1] * 10, 0),
    ],
)
def test_known_values(name, psi, value):
    assert built_in(name).member(0).exact(np.array(psi, dtype=float)) == pytest.approx(value, abs=5e-4)


def test_the_hump_agrees_with_adaptive_quadrature():
    height = 2 - 1.05 + 1 / 6 + 0.5 + 0.25  # at (1, 0.5), where the first branch has probability 2/3

    def branch(low, high):
        def integrand(noise, x):
            return (special.expit(x * height + noise - 10) - special.expit(x * height + noise)) * density(noise)

        return integrate.dblquad(integrand, low, high, -10, 10, epsabs=1e-7)[0] / (high - low)

    def density(noise):
        return np.exp(-(noise**2) / 4) / np.sqrt(4 * np.pi)

    expected = 2 / 3 * branch(-2, 2) + 1 / 3 * branch(0, 5)
    assert built_in("three_hump").member(0).exact(np.array([1, 0.5])) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", NAMES)
def test_the_simulator_averages_to_the_exact_value(name):
    problem = built_in(name).member(3)
    design = np.random.default_rng(0).normal(-0.4, 0.5, problem.space.dimension)
    found = simulate(problem, design, 100_000)
    assert found.value == pytest.approx(problem.exact(problem.space.to_psi(design)), abs=4 * stats.sem(found.losses))


@pytest.mark.parametrize("name", NAMES[1::2])
def test_a_family_varies_and_every_member_can_be_solved(name):
    members = [built_in(name).member(seed) for seed in range(20)]
    assert len({member.optimum for member in members}) == 20
    assert all(member.optimum < member.paper_target for member in members)


def test_the_hump_optimum_is_the_least_value_on_a_grid():
    problem, axis = built_in("three_hump_family").member(1), np.linspace(-2, 2, 81)
    least = min(problem.exact(np.array([a, b])) for a in axis for b in axis)
    assert problem.optimum <= least < problem.optimum + 2e-3


@pytest.mark.parametrize("index", range(SIZE))
def test_a_suite_problem_averages_to_its_exact_value_and_none_is_below_its_optimum(index):
    problem = suite_problem("tune", index)
    space, rng = problem.space, np.random.default_rng(index)
    found, exact = simulate(problem, np.zeros(space.dimension), 4_000), problem.exact(space.start)
    assert found.value == pytest.approx(exact, abs=5 * stats.sem(found.losses) + 1e-9 * abs(exact))
    assert min(problem.exact(space.to_psi(rng.normal(0, 2, space.dimension))) for _ in range(50)) >= problem.optimum


def test_the_two_parts_of_the_suite_differ_and_hold_every_kind():
    parts = [[built_in(f"suite/{part}/{index}").member(0) for index in range(SIZE)] for part in ("tune", "report")]
    assert not {p.optimum for p in parts[0]} & {p.optimum for p in parts[1]}
    assert {p.name.split("_report")[0] for p in parts[1]} == set(KINDS)
