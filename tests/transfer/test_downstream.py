"""Runs that start from a checkpoint's surrogate, on members that it has not seen."""

import re

import numpy as np
import pytest

import simopt

TENTH, WHOLE = {"max_samples": 150, "max_designs": 15}, {"max_samples": 700, "max_designs": 70}


@pytest.mark.parametrize(("load", "gust"), [(1.3, -0.7), (2.4, 0.6)])
def test_a_tenth_of_the_budget_finds_the_optimum_and_keeps_every_limit(policy, mast, load, gust):
    seen = []

    def simulate(psi, x, rng):
        seen.append(psi)
        return mast.simulate(psi, x, rng)

    result = simopt.minimize(simulate, **mast.arguments(load, gust), **TENTH, policy=policy)
    assert mast.gap(result.psi, load, gust) < 0.01
    assert result.psi[0] >= load + 0.3 and result.samples <= 150
    assert all(size + angle <= 5 and ribs == round(ribs) for size, angle, ribs, *_ in seen)
    assert result.guidance["trusted"] and "surrogate chose where to begin" in result.message
    assert result.guidance["value"] == pytest.approx(0.18, abs=0.06)


@pytest.mark.parametrize(("sign", "shift", "angle"), [(-1, 0, -0.6), (1, -0.8, 1.4)])
def test_a_changed_simulator_is_noticed_and_the_run_still_finds_its_optimum(policy, mast, sign, shift, angle):
    def changed(psi, x, rng):
        return mast.simulate(psi * [1, sign, 1, 1, 1] + [0, shift, 0, 0, 0], x, rng)

    result = simopt.minimize(changed, **mast.arguments(), **WHOLE, policy=policy)
    assert not result.guidance["trusted"] and "does not fit" in result.warnings[0]
    assert result.psi[:4] == pytest.approx([2.7, angle, 3, 1], abs=0.2)


@pytest.mark.parametrize(("load", "gust", "name"), [(2, 3.5, "the input wind"), (0.2, 0, "load")])
def test_a_member_outside_the_training_is_named(policy, mast, load, gust, name):
    result = simopt.minimize(mast.simulate, **mast.arguments(load, gust), **TENTH, policy=policy)
    assert f"{name} lies outside the range of the training" in result.warnings[0]


def test_other_names_warn_and_give_the_run_without_a_checkpoint(policy):
    def solve(**more):
        return simopt.minimize(lambda psi, x, rng: (psi[0] - 1) ** 2, {"depth": 0}, max_designs=15, **more)

    with pytest.warns(UserWarning, match="surrogate is not used"):
        result = solve(policy=policy)
    assert result.psi == solve().psi and result.guidance is None and "depth" in " ".join(result.warnings)


def test_another_objective_of_the_same_outputs_is_served(policy, mast):
    other = mast.arguments() | {"loss": lambda y: y[:, 0] + 1.2 * y[:, 1]}  # which is least at size = load + 0.6
    result = simopt.minimize(mast.simulate, **other, **TENTH, policy=policy)
    assert result.guidance["trusted"] and result.psi[0] == pytest.approx(3.0, abs=0.2)


def test_an_interrupted_run_resumes_to_the_same_answer(policy, mast, tmp_path):
    calls = iter(range(6, -99, -1))

    def interrupted(psi, x, rng):
        if not next(calls):
            raise KeyboardInterrupt
        return mast.simulate(psi, x, rng)

    arguments = mast.arguments() | TENTH | {"policy": policy}
    with pytest.raises(KeyboardInterrupt):
        simopt.minimize(interrupted, **arguments, run_dir=tmp_path)
    resumed, whole = (simopt.minimize(mast.simulate, **arguments, run_dir=folder) for folder in (tmp_path, None))
    assert (resumed.params, resumed.samples, resumed.guidance) == (whole.params, whole.samples, whole.guidance)


def test_the_advice_after_an_early_stop_lets_the_search_go_on(policy, mast, tmp_path):
    def solve(samples, designs):
        budget = {"max_samples": samples, "max_designs": designs}
        return simopt.minimize(mast.simulate, **mast.arguments(), **budget, policy=policy, run_dir=tmp_path)

    first = solve(300, 30)
    advised = map(int, re.search(r"at least (\d+) samples and (\d+) designs", first.message).groups())
    assert first.designs < 30 < solve(*advised).designs


def test_ask_and_tell_take_a_checkpoint(policy, mast):
    optimizer = simopt.Optimizer(**mast.arguments(), **TENTH, policy=policy)
    while jobs := optimizer.ask():
        for job in jobs:
            optimizer.tell(job, mast.simulate(job.psi, job.x, np.random.default_rng(job.seed)))
    assert mast.gap(optimizer.result.psi, 2.4, 0.6) < 0.01


def test_the_command_line_says_what_the_checkpoint_contributed(cli, stored, mast):
    mast.write(".", mast.member(1.5, 0.2), "problem.yaml")
    flags = ["optimize", "--config", "problem.yaml", "--policy", stored, "--budget.samples", 150, "--run_dir", "run"]
    assert "surrogate chose where to begin" in " ".join(cli(*flags).split())
    guidance = cli(*flags, "--json")["guidance"]
    assert guidance["trusted"] and guidance["params"]["angle"] == pytest.approx(0.2, abs=0.2)


def test_a_prior_guides_a_run_through_the_same_surrogate(tmp_path):
    def solve(centre, **more):
        def simulate(psi, x, rng):
            return (psi[0] - x[:, 0]) ** 2 + (psi[1] + x[:, 0]) ** 2 + rng.normal(0, 0.1, len(x))

        inputs = np.random.default_rng(0).normal(centre, 0.4, 500)
        return simopt.minimize(simulate, [2, 2], [(-3, 3)] * 2, inputs=inputs, **more)

    folders = [tmp_path / name for name in "abc"]
    for centre, folder in zip((-1, 0, 1), folders, strict=True):
        solve(centre, max_samples=1_000, max_designs=40, run_dir=folder)
    result = solve(0.5, max_samples=100, max_designs=6, prior=folders)
    assert result.guidance["source"] == "prior" and result.psi == pytest.approx([0.5, -0.5], abs=0.15)


@pytest.mark.parametrize(("load", "gust"), [(1.3, -0.7), (2.9, -0.3)])
def test_a_whole_budget_on_the_same_simulator_raises_no_false_alarm(policy, mast, load, gust):
    arguments = mast.arguments(load, gust)
    result = simopt.minimize(mast.simulate, **arguments, max_samples=1500, max_designs=150, policy=policy)
    assert result.guidance["trusted"] and mast.gap(result.psi, load, gust) < 0.005
