from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simopt
from simopt.benchmark.bias import exact_gradient, gradient_errors
from simopt.methods.surrogate.box import Box
from simopt.methods.surrogate.gates import Always
from simopt.methods.surrogate.local_model import Prediction
from simopt.methods.surrogate.papers import SMALL, box_search, lgso, trust_region
from simopt.policy.episode import Ending, Episode, Rules
from simopt.policy.side_by_side import run_together
from simopt.problem import Allowance, Parameter, Space
from simopt.simulation.bench import Bench
from simopt.testbed import built_in

PAPER = Allowance(3_000 * 10**6, 10**6)


@given(st.integers(1, 6), st.integers(2, 12), st.floats(0.01, 2))
def test_a_call_is_the_centre_and_a_latin_hypercube_inside_the_bounds(dimension, count, width):
    space = Space([Parameter(str(n), 0, -0.5, 9, step=1) for n in range(dimension)])
    designs = Box(space, count, np.random.default_rng(0)).sample(np.zeros(dimension), width, 99)
    low = max(-0.5, -width)
    strata = np.floor((designs[1:] - low) / (width - low) * (count - 1))
    assert not designs[0].any()
    assert np.array_equal(np.sort(strata, axis=0), np.tile(np.arange(count - 1)[:, None], dimension))


@pytest.mark.parametrize("method", ["lgso", "lgso_ensemble", "lgso_cramer", "lgso_ffjord"])
def test_the_gradient_agrees_with_the_exact_one(method):
    found = gradient_errors(method, 2.0, 1)
    assert found["exact"] == pytest.approx([18] + [14] * 8 + [-4], abs=1e-3)
    assert np.linalg.norm(found["errors"][0]) < 0.4 * np.linalg.norm(found["exact"])


@pytest.mark.parametrize("settings", [SMALL, replace(SMALL, target="loss", score="squared")])
def test_the_gradient_of_a_nonlinear_loss_agrees_with_the_exact_one(settings):
    problem = built_in("three_hump").member(0)
    problem = replace(problem, settings=replace(problem.settings, designs=12, epsilon=0.25))
    search = trust_region(problem, np.random.default_rng(0), settings)
    design = search.design = problem.space.to_design(np.array([0.4, 0.5]))
    search.tell(Bench(problem).evaluate(search.ask(PAPER)))
    prediction, exact = search.model.predict(design), exact_gradient(problem, design)
    assert prediction.gradient @ exact > 0.9 * np.linalg.norm(prediction.gradient) * np.linalg.norm(exact)
    assert prediction.value == pytest.approx(problem.exact(np.array([0.4, 0.5])), abs=0.04)
    assert search.model.predict(design + 5).uncertainty > 2 * prediction.uncertainty


def test_a_warm_surrogate_still_learns_after_many_fits():
    problem, rng, cosines = built_in("rosenbrock").member(0), np.random.default_rng(0), []
    search, bench = box_search(problem, rng, lambda *_: Always(), SMALL, warm=True), Bench(problem)
    for _ in range(30):
        design = search.design = rng.uniform(-4, 0, 10)
        search.tell(bench.evaluate(search.ask(PAPER)))
        found, exact = search.model.predict(design).gradient, exact_gradient(problem, design)
        cosines.append(found @ exact / np.linalg.norm(found) / np.linalg.norm(exact))
    assert np.mean(cosines[-10:]) > 0.85


def test_lgso_calls_at_every_step_and_reuses_the_history_in_its_box():
    problem, rng = built_in("three_hump").member(0), np.random.default_rng(0)
    episode = Episode(problem, lgso(problem, rng), Rules(calls=4), rng).run()
    search = episode.search
    inside = [e for e in search.history if np.abs(e.design - episode.path[-2]).max() <= 0.5]
    assert (episode.called, episode.meter.samples) == ([True] * 4, 4 * 15_000)
    assert search.model.evaluations == inside
    assert 5 < len(inside) < 20


@pytest.mark.parametrize("name", ["three_hump", "rosenbrock", "submanifold_hump"])
def test_trust_region_solves_and_calls_only_outside_its_box_or_when_overdue(name):
    problem, rng = built_in(name).member(0), np.random.default_rng(0)
    episode = Episode(problem, trust_region(problem, rng), Rules(), rng).run()
    assert episode.ending is Ending.SOLVED
    last = 0
    for step in range(1, episode.steps):
        outside = np.abs(episode.path[step] - episode.path[last]).max() > problem.settings.epsilon * (1 + 1e-9)
        assert episode.called[step] == (outside or step - last > 30)
        last = step if episode.called[step] else last


def test_a_step_like_loss_and_a_constraint_are_followed():
    result = simopt.minimize(
        lambda psi, x, rng: psi[0] + rng.standard_normal(len(x)),
        [0.5],
        [(-3, 3)],
        loss=lambda y: (y[:, 0] > 0).double(),
        constraints=[lambda psi, y: -1 - psi[0]],
        method="trust_region",
        max_samples=40_000,
        max_designs=40,
    )
    assert result.feasible
    assert result.psi[0] == pytest.approx(-1, abs=0.25)


def test_a_stale_surrogate_s_huge_gradient_does_not_freeze_the_search():
    def speed_after_a_spike(clip):
        problem = built_in("three_hump").member(0)
        search = trust_region(problem, np.random.default_rng(0), replace(SMALL, steps=2, clip_gradient=clip))
        search.tell(Bench(problem).evaluate(search.ask(PAPER)))

        def step(slope, design, refitted=False):
            search.model.predict = lambda _: Prediction(0.0, 0.0, np.array([slope, 0.0]), 0.0, 0.0)
            return search.stepper.step(design, refitted) - design

        step(13.0, np.zeros(2), refitted=True)
        step(15_000.0, np.full(2, 9.0))
        return [step(13.0, np.zeros(2)) for _ in range(100)][-1][0]

    assert speed_after_a_spike(clip=True) == pytest.approx(-0.1, rel=0.05)
    assert abs(speed_after_a_spike(clip=False)) < 0.002


@pytest.mark.parametrize("name", ["three_hump_family", "sphere_boundary"])
def test_episodes_side_by_side_take_the_steps_that_they_take_alone(name):
    def episodes():
        for seed in range(3):
            problem, rng = built_in(name).member(seed), np.random.default_rng(seed)
            yield Episode(problem, trust_region(problem, rng, replace(SMALL, steps=5)), Rules(steps=12), rng)

    together = list(episodes())
    run_together(together)
    for one, alone in zip(together, episodes(), strict=True):
        assert np.array(one.path) == pytest.approx(np.array(alone.run().path), abs=1e-4)


def test_a_rebuilt_search_goes_on_from_its_recommendation_with_the_stored_samples():
    problem, rng = built_in("three_hump").member(0), np.random.default_rng(0)
    first = Episode(problem, lgso(problem, rng), Rules(calls=2), rng).run().search
    rebuilt = trust_region(problem, rng)
    rebuilt.rebuild([first.history[:5], first.history[5:]], first.design)
    assert np.array_equal(rebuilt.recommend(), first.design)
    requests = rebuilt.ask(PAPER)
    assert np.array_equal(requests[0].design, first.design)
    rebuilt.tell(Bench(problem).evaluate(requests))
    assert len(rebuilt.model.evaluations) > 5
