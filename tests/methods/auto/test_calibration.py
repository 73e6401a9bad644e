"""The calibration search, against SciPy's least squares and against closed forms."""

import numpy as np
import pytest
from scipy import optimize

from simopt.methods.auto.calibration.archive import Archive
from simopt.methods.auto.calibration.process import MEAN_VARIANCE, Data, Kernel, Noise, Process, Rows
from simopt.methods.auto.calibration.region import separating_plane
from simopt.methods.auto.calibration.sampler import Sampler
from simopt.methods.auto.calibration.search import CalibrationSearch, suits
from simopt.problem import Allowance, Objective, Parameter, Problem, Space
from simopt.run.threads import one_thread
from simopt.simulation.records import Evaluation, Request

T = np.linspace(0, 4, 30)
BOUNDS, START, TRUTH = [(0.5, 5), (0.1, 3), (-1, 1)], [1, 2.5, 0], np.array([3, 0.8, 0.4])


def growth(p, t=T):
    return p[0] * (1 - np.exp(-p[1] * t)) + p[2] * np.sin(2 * t)


class Fit:
    """A search driven by hand. ``model(psi, rng)`` gives one series, which is NaN where the run fails."""

    def __init__(self, model, observed, start=START, bounds=BOUNDS, integers=(), require=(), seed=0):
        rows = enumerate(zip(start, bounds, strict=True))
        self.space = Space([Parameter(f"p{i}", s, *b, integer=i in integers) for i, (s, b) in rows], require)
        self.problem = Problem("fit", self.space, None, objective=Objective(observed=observed))
        self.model, self.seen = model, []
        self.search = CalibrationSearch(self.problem, np.random.default_rng(seed))

    def evaluate(self, request):
        rng, psi = np.random.default_rng(request.seed), self.space.to_psi(request.design)
        assert self.space.contains(request.design)
        self.seen.append(Evaluation.of(self.problem, request, np.array([self.model(psi, rng) for _ in request.x])))
        return self.seen[-1]

    @one_thread()
    def run(self, designs, samples=1):
        while (left := designs - len(self.seen)) and (requests := self.search.ask(Allowance(left * samples, left))):
            assert len(requests) <= left
            self.search.tell([self.evaluate(request) for request in requests])
        return self.space.to_psi(self.search.recommend())


def misfit(p):
    return np.sum((growth(p) - growth(TRUTH)) ** 2)


def exact(model):
    return lambda psi, rng: model(psi)


def test_a_thousand_residuals_that_cannot_all_vanish():
    t = np.linspace(0, 4, 1_000)
    observed = growth(TRUTH, t) + np.random.default_rng(0).normal(0, 0.1, len(t))
    best = optimize.least_squares(lambda p: growth(p, t) - observed, TRUTH).x
    assert Fit(lambda p, rng: growth(p, t), observed).run(20) == pytest.approx(best, abs=1e-3)


def test_an_exact_match_ends_the_search():
    fit = Fit(exact(growth), growth(TRUTH))
    assert fit.run(200) == pytest.approx(TRUTH, abs=1e-6)
    assert len(fit.seen) < 60


def test_a_bound_and_bounds_far_too_wide():
    bounds = [(0.5, 2.5), *BOUNDS[1:]]
    best = optimize.least_squares(lambda p: growth(p) - growth(TRUTH), START, bounds=np.transpose(bounds)).x
    assert Fit(exact(growth), growth(TRUTH), bounds=bounds).run(25) == pytest.approx(best, abs=1e-2)
    wide = [(-900, 2_000), (0, 1_500), (-1_000, 700)]
    assert Fit(exact(growth), growth(TRUTH), bounds=wide).run(80) == pytest.approx(TRUTH, abs=1e-2)


@pytest.mark.parametrize(
    "constraint",
    [optimize.LinearConstraint([1, -1, 0], -1.5, -1.5), optimize.NonlinearConstraint(lambda p: p[0] * p[1], 3, 10)],
)
def test_known_constraints(constraint):
    start, observed = [1.4, 2.9, 0], growth(TRUTH)
    best = optimize.minimize(misfit, start, bounds=BOUNDS, constraints=constraint)
    assert Fit(exact(growth), observed, start, require=[constraint]).run(25) == pytest.approx(best.x, abs=1e-2)


def test_an_integer_whose_best_value_needs_the_others_to_follow():
    def model(p):
        return p[0] * (1 + p[1] * T / p[2]) ** -p[2]

    fit = Fit(exact(model), model([3, 0.8, 3]), [1, 2.5, 9], [*BOUNDS[:2], (1, 12)], integers=[2])
    assert fit.run(35) == pytest.approx([3, 0.8, 3], abs=1e-3)
    assert len({each.design.tobytes() for each in fit.seen}) == len(fit.seen)


def test_a_small_grid_is_not_simulated_twice():
    fit = Fit(exact(lambda p: p[0] * T + p[1]), 2.2 * T + 0.4, [0, 0], [(0, 3), (0, 2)], integers=[0, 1])
    assert fit.run(100).tolist() == [2, 1]
    assert len(fit.seen) <= 12


def test_it_slides_along_a_region_that_fails():

    def fails(p):
        return p[0] - p[1] > 1.5

    edge = optimize.minimize(misfit, START, bounds=BOUNDS, constraints=optimize.LinearConstraint([1, -1, 0], ub=1.5))
    found = Fit(lambda p, rng: growth(p) * (np.nan if fails(p) else 1), growth(TRUTH)).run(60)
    assert not fails(found)
    assert misfit(found) - edge.fun < 0.003 * misfit(START)


def test_a_start_that_fails_with_all_around_it():
    def model(p, rng):
        return growth(p) * (np.nan if p[0] < 2 else 1)

    assert Fit(model, growth(TRUTH)).run(40) == pytest.approx(TRUTH, abs=1e-3)


def test_runs_that_fail_or_go_wild_at_random():
    def model(p, rng):
        return growth(p) * rng.choice([1, np.nan, 1e6], p=[0.8, 0.1, 0.1])

    assert Fit(model, growth(TRUTH)).run(45) == pytest.approx(TRUTH, abs=1e-2)


def test_a_restart_finds_the_right_frequency():
    wave, start, bounds = lambda p: p[0] * np.sin(p[1] * T), [1, 1.5], [(0.5, 3), (0.5, 9)]
    observed = wave([2, 7])
    assert optimize.least_squares(lambda p: wave(p) - observed, start, bounds=np.transpose(bounds)).cost > 10
    assert Fit(exact(wave), observed, start, bounds).run(70) == pytest.approx([2, 7], abs=1e-3)


def test_noise_is_averaged_over_all_designs():
    """A fit to one design's mean series would leave 3 σ² / n in the loss: a term for each parameter."""
    fits = [Fit(lambda p, rng: rng.normal(growth(p), 0.5), growth(TRUTH), seed=seed) for seed in range(2)]
    assert np.mean([misfit(fit.run(45, 2)) for fit in fits]) < 0.25 * 3 * 0.5**2 / 2


@pytest.mark.parametrize("charged", [True, False])
def test_a_large_budget_goes_to_few_designs_only_if_its_samples_are_counted(charged):
    problem = Fit(None, growth(TRUTH)).problem
    archive, spent, designs = Archive(problem.objective), 0, 0
    archive.noisy = True
    sampler = Sampler(problem, archive, np.random.default_rng(0))
    while (left := Allowance(6_000 - (spent if charged else 2 * designs), 3_000 - designs)).samples:
        spent, designs = spent + len(sampler.request(np.zeros(3), True, left).x), designs + 1
    assert (spent, designs < 150) == (6_000, True) if charged else spent < 7_000


def test_runs_that_die_out_are_part_of_the_mean_loss():
    """With a chance of 0.3 that a run is all zero, the best curve is still the observed one, not 1 / 0.7 times it."""
    fits = [Fit(lambda p, rng: growth(p) * (rng.random() > 0.3), growth(TRUTH), seed=seed) for seed in range(3)]
    assert np.median([growth(fit.run(35, 40))[-1] for fit in fits]) == pytest.approx(growth(TRUTH)[-1], rel=0.1)


@one_thread()
def test_results_may_come_in_any_order():
    fit, rng, pending = Fit(exact(growth), growth(TRUTH)), np.random.default_rng(1), []
    while (left := 60 - len(fit.seen) - len(pending)) > 0:
        requests = fit.search.ask_ahead(Allowance(left, left), pending, 6 - len(pending))
        if requests is None:
            break
        pending += requests
        assert len(pending) == 6 or len(fit.seen) > 20
        fit.search.tell([fit.evaluate(pending.pop(rng.integers(len(pending))))])
    assert fit.space.to_psi(fit.search.recommend()) == pytest.approx(TRUTH, abs=1e-3)


def test_a_rebuilt_search_goes_on_where_it_was():
    first, second = Fit(exact(growth), growth(TRUTH)), Fit(exact(growth), growth(TRUTH), seed=1)
    before = np.abs(first.run(10) - TRUTH).max()
    second.search.rebuild([[each] for each in first.seen], first.search.recommend())
    assert np.abs(second.run(4) - TRUTH).max() < before / 5


def test_what_it_leaves_to_other_searches():
    plain, categories = Space([Parameter("a", 0.0)]), Space([Parameter.among("a", ["x", "y"])])
    assert suits(Problem("", plain, None, objective=Objective(observed=[1])))
    assert not suits(Problem("", categories, None, objective=Objective(observed=[1])))
    assert not suits(Problem("", plain, None, objective=Objective(observed=[1], quantile=0.5)))
    assert not suits(Problem("", plain, None))


def test_samples_in_parts_give_the_mean_loss_of_all():
    fit, y = Fit(None, growth(TRUTH)), np.random.default_rng(0).normal(size=(9, len(T)))
    archive = Archive(fit.problem.objective)
    archive.add(Evaluation.of(fit.problem, Request(np.zeros(3), part, 0), part) for part in np.split(y, [1, 5]))
    assert archive.points[0].loss == pytest.approx(np.sum((y - growth(TRUTH)) ** 2, axis=1).mean())


@pytest.mark.parametrize("smooth", [True, False])
def test_the_process_against_direct_solves_and_differences(smooth):
    rng = np.random.default_rng(0)
    designs, at, kernel = rng.normal(size=(15, 2)), rng.normal(size=(1, 2)), Kernel(np.array([1.0, 2.0]), smooth)
    rows = Rows(designs, rng.uniform(0.5, 2, 15), np.arange(15) // 3 + 1)
    data = Data(rows, np.sin(designs) + rng.normal(0, 0.1, (15, 2)), *np.zeros((2, 2)), Noise(0.6, kernel))
    correlation = kernel(designs, designs)[0] - MEAN_VARIANCE
    noise = (0.4 * np.eye(15) + 0.6 * np.kron(np.eye(5), np.ones((3, 3))) * correlation) * np.sqrt(
        np.outer(rows.weights, rows.weights)
    )
    process, cross = Process(data, kernel), kernel(at, designs)[0][0]
    for j in range(2):
        solved = np.linalg.solve(kernel(designs, designs)[0] + process.ratios[j] * noise, cross)
        assert process.mean(at)[0, j] == pytest.approx(solved @ data.outputs[:, j])
        variance = process.variances[j] * (kernel(at, at)[0].item() - solved @ cross)
        assert process.variance(at)[0, j] == pytest.approx(variance)
    differences = optimize.approx_fprime(at[0], lambda design: process.mean(design[None])[0], 1e-6)
    assert process.linearised(at[0])[1] == pytest.approx(differences, abs=1e-4)


def test_the_plane_between_working_and_failing():
    working, failing = np.array([[0.0, 0], [0, 2], [-1, 1]]), np.array([[1.0, 1], [3, 0]])
    normal, offset = separating_plane(working, failing)
    assert [*normal, offset] == pytest.approx([1, 0, 0.5], abs=1e-3)
    assert separating_plane(working, np.array([[-0.2, 1], [3, 0]])) is None
