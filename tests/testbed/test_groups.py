"""The exact values, constraints and optima of the suite's groups, against their own simulators and random search."""

import numpy as np
import pytest

from simopt.errors import SimoptError
from simopt.simulation.bench import Bench
from simopt.simulation.records import Request
from simopt.testbed import built_in
from simopt.testbed.suite.groups import GROUPS, named_task, task, task_names
from simopt.testbed.suite.task import FLOOR, WORST, descend

NAMES = [name for group in GROUPS if group != "basic" for name in task_names("report", group)]


def simulated(task, design, runs, samples):
    """The mean loss and mean constraints of each of ``runs`` runs with a seed of its own."""
    requests = [Request(design, np.empty((1 if task.single else samples, 0)), seed) for seed in range(runs)]
    return np.array([[each.value, *each.constraints.mean(axis=0)] for each in Bench(task.problem).evaluate(requests)])


@pytest.mark.parametrize("name", NAMES)
def test_the_exact_value_is_the_mean_and_nothing_feasible_beats_the_optimum(name):
    task = named_task(name)
    problem, space = task.problem, task.problem.space
    designs = space.sample(1 if space.constrained else 30, np.random.default_rng(0))
    opening = (problem.exact(space.start) if task.baseline is None else task.baseline) - problem.optimum
    assert opening > 0
    psis = [psi for psi in space.to_psi(designs) if np.all(task.limits(psi) <= 1e-9)]
    assert all(problem.exact(psi) > problem.optimum - 1e-6 * opening for psi in psis)
    design = min(designs, key=lambda each: problem.exact(space.to_psi(each)))
    values = simulated(task, design, 40, 1 if "wild" in name else 200)[:, 0]
    if "wild" in name:
        values = values[np.abs(values - np.median(values)) < 5 * opening]
    error = values.std() / np.sqrt(len(values))
    assert values.mean() == pytest.approx(problem.exact(space.to_psi(design)), rel=1e-9, abs=4 * error)


@pytest.mark.parametrize("name", task_names("tune", "constrained") + task_names("tune", "known_constraints"))
def test_a_solver_on_the_exact_functions_reaches_the_constrained_optimum(name):
    task = named_task(name)
    problem, space = task.problem, task.problem.space
    opening = (problem.exact(space.start) if task.baseline is None else task.baseline) - problem.optimum
    flat = "equality" in problem.name or "mixture" in problem.name  # their limit is a distance, with a kink at zero

    def objective(design):
        psi = space.to_psi(design)
        return problem.exact(psi) / opening + (1e4 * task.limits(psi)[0] ** 2 if flat else 0)

    limits = None if flat else lambda design: task.limits(space.to_psi(design))
    found = descend(objective, np.zeros(space.dimension), np.c_[space.low, space.high], limits)
    assert task.gap(space.to_psi(found)) == FLOOR


@pytest.mark.parametrize("name", task_names("tune", "constrained"))
def test_the_simulated_constraints_agree_with_the_exact_ones(name):
    task = named_task(name)
    for design in task.problem.space.sample(6, np.random.default_rng(0)):
        exact = task.limits(task.problem.space.to_psi(design))
        if np.abs(exact).min() > 0.03:
            assert np.all(simulated(task, design, 1, 5_000)[0, 1:] <= 0) == np.all(exact <= 0)


def test_a_missing_or_infeasible_answer_scores_worst():
    limited = task("tune", "constrained", 0)
    assert not limited.feasible(limited.problem.space.start)
    assert limited.gap(limited.problem.space.start) == limited.gap(None) == limited.gap(np.full(4, np.nan)) == WORST


@pytest.mark.parametrize("index", [0, 2, 4])
def test_going_downhill_ends_in_the_wrong_valley(index):
    valleys = task("tune", "few_runs", index)
    space, gap = valleys.problem.space, valleys.gap
    design = np.zeros(space.dimension)
    for _ in range(150):
        moves = space.clip(design + 0.03 * np.vstack([np.eye(space.dimension), -np.eye(space.dimension)]))
        design = min([design, *moves], key=lambda each: gap(space.to_psi(each)))
    assert 0.25 < gap(space.to_psi(design)) < 1


def test_noise_that_ignores_the_seed_is_the_same_in_a_new_copy():
    def twice():
        problem = built_in("suite/tune/many_runs/0").member(0)
        return [problem.simulator(problem.space.start, np.empty((1, 0)), np.random.default_rng(0))[0] for _ in "ab"]

    assert twice() == twice()
    assert len(set(twice())) == 2


def test_the_parts_differ_and_a_wrong_group_is_named():
    assert task("tune", "wild", 0).problem.optimum != task("report", "wild", 0).problem.optimum
    with pytest.raises(SimoptError, match="few_runs"):
        built_in("suite/tune/few_run/0")
