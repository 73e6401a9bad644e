"""The ways to a confident wrong answer, each closed: the choice of the answer, verdicts, and warnings."""

import itertools
import json
import os
import zlib

import numpy as np
import pytest

import simopt
from simopt import Stop
from simopt.methods.search import Search
from simopt.run import methods

BOX = [(-3, 3), (-3, 3)]


def own(psi, rng):
    """Random numbers that designs do not share."""
    return np.random.default_rng([rng.integers(2**32), zlib.crc32(psi.tobytes())])


def height(psi):
    return (psi[0] - 1) ** 2 + (psi[1] + 0.5) ** 2


def bowl(psi, x, rng):
    return height(psi) + 0.3 * own(psi, rng).standard_normal(len(x))


def warned(result, words):
    return any(words in warning for warning in result.warnings)


@pytest.fixture
def scripted(monkeypatch):
    """Puts a method in place of ``auto`` that simulates the given designs and recommends a fixed one."""

    def install(designs, guess, samples=1, converges=False):
        class Scripted(Search):
            told = 0

            def ask(self, left):
                if converges and self.told:
                    return None
                fresh = [self.rng.uniform(2, 3, 2) for _ in range(min(3, left.designs))]
                return self.requests(
                    [self.space.to_design(np.array(p)) for p in (fresh if self.told else designs)], samples
                )

            def tell(self, evaluations):
                self.told += 1

            def recommend(self):
                return self.space.to_design(np.array(guess)) if not self.start.any() else self.start

        monkeypatch.setattr(methods.Method, "search", lambda self, problem, rng: Scripted(problem, rng))

    return install


@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize(
    ("start", "simulated", "answer"),
    [([0.9, -0.5], [[0, 2], [2, 2]], [0.9, -0.5]), ([-2, 2], [[0, 2], [1, -0.4]], [1, -0.4])],
)
def test_a_bad_guess_loses_to_the_start_or_to_the_best_simulated_design(scripted, noise, start, simulated, answer):
    scripted(simulated, guess=[-1, 1])
    result = simopt.minimize(
        lambda psi, x, rng: float(height(psi) + noise * own(psi, rng).normal()),
        start,
        BOX,
        max_samples=200,
        max_designs=12,
    )
    assert result.psi == pytest.approx(answer)
    assert warned(result, "Nothing beat the start") == (answer == start)


def test_a_lucky_design_does_not_displace_a_good_guess(scripted):
    scripted([[0.5, 0], [1.5, 0], [1, 0.2]], guess=[1, -0.5])
    lucky = iter([-50.0])

    def simulate(psi, x, rng):
        return float(bowl(psi, x, rng)[0]) + (next(lucky, 0) if psi[0] == 1.5 else 0)

    assert simopt.minimize(simulate, [-2, 2], BOX, max_samples=300, max_designs=12).psi == pytest.approx([1, -0.5])


@pytest.mark.parametrize("guess", [[1, -0.5], [2.9, 0]])
def test_an_infeasible_or_failing_guess_loses_to_a_worse_design_that_works(scripted, guess):
    scripted([[0, 0], [0.9, -0.5]], guess)

    def simulate(psi, x, rng):
        return 1 / 0 if psi[0] > 2 else np.c_[bowl(psi, x, rng), psi[0] - 0.5 + bowl(psi, x, rng) - height(psi)]

    result = simopt.minimize(
        simulate, [-2, 2], BOX, constraints=[lambda psi, y: y[:, 1]], max_samples=600, max_designs=9
    )
    assert (result.feasible, result.psi.tolist()) == (True, pytest.approx([0, 0]))


def test_a_cheaper_design_that_breaks_a_limit_only_now_and_then_does_not_displace_the_guess(scripted):
    """The pond overflows in 8% of the storms at 1.4, and in 0.6% at 2.5. The limit is 3%."""
    scripted([[1.4, 0], [0, 0]], guess=[2.5, 0], samples=4)
    for seed in range(8):
        result = simopt.minimize(
            lambda psi, x, rng: np.c_[np.full(len(x), psi[0]), rng.standard_normal(len(x)) > psi[0]],
            [3, 0],
            BOX,
            constraints=[lambda psi, y: y[:, 1] - 0.03],
            max_samples=80,
            max_designs=5,
            seed=seed,
        )
        assert result.psi[0] > 2


@pytest.mark.parametrize(("scale", "room", "feasible"), [(1, 0, True), (2.4, 0, True), (1, 0.5, False)])
def test_only_an_equality_may_be_missed_by_rounding(scripted, scale, room, feasible):
    scripted([[0, 1], [1, 1], [2, 1]], guess=[1, -0.5 + 1e-9])
    limits = [lambda psi, y: psi.sum() - 0.5, lambda psi, y: scale * (0.5 - room - psi.sum())]
    result = simopt.minimize(lambda psi, x, rng: height(psi), [-1.5, 2], BOX, constraints=limits, max_designs=9)
    assert (result.feasible, result.value < 1e-9) == (True, feasible)


def test_samples_left_when_the_designs_run_out_go_into_the_answer(scripted):
    scripted([[0, 0]], guess=[1, -0.5], samples=2)
    result = simopt.minimize(bowl, [-2, 2], BOX, max_samples=10_000, max_designs=12)
    assert result.samples == 10_000
    assert result.interval[1] - result.interval[0] < 2 * 1.96 * 0.3 / np.sqrt(5_000)


def test_the_check_is_not_flattered_by_the_selection(scripted):
    """Five candidates are equally good, so the one that wins the race has been lucky."""
    scripted([[1, 0.5], [2, -0.5], [0, -0.5]], guess=[1, -1.5], samples=2)
    start = [1 + 0.5**0.5, -0.5 + 0.5**0.5]
    values = [simopt.minimize(bowl, start, BOX, max_samples=120, max_designs=5, seed=s).value for s in range(80)]
    assert np.mean(values) == pytest.approx(1, abs=3 * np.std(values) / np.sqrt(80))


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(("guess", "stuck"), [([1, -0.5], False), ([0, 0], True)])
def test_a_search_that_is_stuck_is_not_called_converged(scripted, noise, guess, stuck):
    scripted([[0, 0], guess], guess, samples=3, converges=True)

    def simulate(psi, x, rng):
        return float(height(psi) + noise * own(psi, rng).normal() / 10)

    result = simopt.minimize(simulate, [-2, 2], BOX, max_samples=400, max_designs=45)
    assert (result.stop is Stop.CONVERGED) != stuck
    assert height(result.psi) < (1 if stuck else 1e-9)


@pytest.mark.parametrize("size", [1, 250])
@pytest.mark.parametrize(("target", "reached"), [(2e-4, False), (0.05, True)])
def test_a_target_on_rare_events_is_confirmed_only_if_it_is_true(size, target, reached):
    def simulate(psi, x, rng):
        return size * (rng.random(len(x)) < 0.003 + 0.03 * height(psi))

    for seed in range(3):
        options = {"target": size * target, "max_samples": 8_000, "max_designs": 40, "seed": seed}
        assert (simopt.minimize(simulate, [-1, 1], BOX, **options).stop is Stop.TARGET) == reached


def test_a_deterministic_target_is_reached():
    result = simopt.minimize(lambda psi, x, rng: height(psi), [-2, 2], BOX, target=0.01, max_samples=200)
    assert (result.stop, result.value <= 0.01, result.samples < 100) == (Stop.TARGET, True, True)


def test_a_guess_of_determinism_is_tested_and_owned_up_to():
    seen = []
    result = simopt.minimize(lambda psi, x, rng: seen.append(tuple(psi)) or height(psi), [-2, 2], BOX, max_samples=60)
    assert result.interval[0] == result.interval[1]
    assert warned(result, "cannot rule out")
    assert 2 <= len(seen) - len(set(seen)) <= 12


@pytest.mark.parametrize("method", ["auto", "cma_es"])
def test_a_deterministic_simulator_runs_no_design_twice_before_the_check(method):
    seen = []
    result = simopt.minimize(
        lambda psi, x, rng: seen.append(tuple(psi)) or np.full(len(x), height(psi)),
        [-2, 2],
        BOX,
        integers=[0, 1],
        deterministic=True,
        method=method,
        max_samples=2_000,
    )
    assert len(set(seen)) == len(seen) - 1 == result.samples - 1
    assert (result.value, result.interval) == (0.25, (0.25, 0.25))
    assert ["were rounded" in warning for warning in result.warnings] == [True] * (method != "auto")


def test_a_false_declaration_of_determinism_is_found_out():
    result = simopt.minimize(bowl, [-2, 2], BOX, deterministic=True, max_samples=30)
    assert warned(result, "did not repeat")
    assert result.interval[0] < result.interval[1]


def test_a_simulator_that_is_declared_noisy_gets_its_repeats():
    def rare(psi, x, rng):
        return height(psi) + 500.0 * (rng.random() < 0.02)

    result = simopt.minimize(rare, [-2, 2], BOX, deterministic=False, max_samples=3_000, max_designs=25)
    assert result.samples == 3_000
    assert result.interval[0] < height(result.psi) + 10 < result.interval[1]


@pytest.mark.parametrize("level", [0.1, 0.95])
def test_a_quantile_that_moves_while_the_mean_does_not_is_not_flat(level):
    def simulate(psi, x, rng):
        return (0.2 + height(psi)) * rng.uniform(-1, 1, len(x))

    options = {"quantile": level, "maximize": level < 0.5, "max_samples": 20_000, "max_designs": 40}
    result = simopt.minimize(simulate, [-2, 2], BOX, **options)
    assert (result.stop, height(result.psi) < 0.3) == (Stop.BUDGET, True)


def test_too_few_hits_are_not_blamed_on_the_simulator():
    def shield(psi, x, rng):
        rng = own(psi, rng)
        return rng.random(len(x)) * (rng.random(len(x)) < 0.004 * (1 + 0.05 * height(psi)))

    for seed in range(3):
        result = simopt.minimize(shield, [-1, 1], BOX, max_samples=3_000, max_designs=40, seed=seed)
        assert result.stop is not Stop.FLAT
        assert warned(result, "too few")
        assert 0 <= result.interval[0] < result.interval[1]


def test_a_clean_run_has_no_warning_and_an_interval_for_every_output(tmp_path):
    def simulate(psi, x, rng):
        return {"cost": bowl(psi, x, rng), "heat": rng.normal(40, 2, len(x)), "mass": np.full(len(x), 2.5)}

    results = [
        simopt.minimize(simulate, [-2, 2], BOX, max_samples=4_000, max_designs=30, run_dir=tmp_path) for _ in "12"
    ]
    for result in results:
        assert (result.warnings, result.outputs["mass"]) == ([], (2.5, 2.5, 2.5))
        assert result.outputs["cost"] == (result.value, *result.interval)
        assert result.outputs["heat"] == pytest.approx((40, 39.85, 40.15), abs=0.3)


def test_a_result_on_a_bound_is_named():
    result = simopt.minimize(bowl, {"gap": 2.5, "tilt": 1}, [(2, 3), (-3, 3)], max_samples=30_000, max_designs=40)
    assert warned(result, "on a bound of gap.")


def test_a_simulator_that_changes_before_the_check_is_noticed():
    drift = []

    def watch(progress):
        if progress.designs >= 30:
            drift.append(20)
            raise StopIteration

    result = simopt.minimize(lambda psi, x, rng: bowl(psi, x, rng) + sum(drift), [-2, 2], BOX, callback=watch)
    assert warned(result, "disagrees with the search")


def test_many_failures_are_reported_with_their_commonest_cause():
    count = itertools.count()

    def simulate(psi, x, rng):
        if (run := next(count)) % 3 == 1:
            raise OSError("disk full" if run == 1 else f"licence {run} was refused")
        return float(bowl(psi, x, rng)[0])

    result = simopt.minimize(simulate, [-2, 2], BOX, max_samples=90)
    assert any("Many samples failed" in warning and "was refused" in warning for warning in result.warnings)


def picky(psi, x, rng):
    """Fails on half of all seeds, at any design."""
    if rng.random() < 0.5:
        raise ValueError("seed out of range")
    return float(height(psi) + 0.02 * rng.normal())


@pytest.mark.parametrize("method", ["auto", "cma_es"])
@pytest.mark.parametrize(("samples", "designs"), [(150, 150), (900, 90)])
def test_failures_that_follow_the_seed_are_named_and_do_not_steer(method, samples, designs):
    for seed in range(3):
        options = {"max_samples": samples, "max_designs": designs, "method": method, "seed": seed}
        result = simopt.minimize(picky, [-2, 2], BOX, **options)
        assert height(result.psi) < 0.1
        assert any("max_seed" in warning and "seed out of range" in warning for warning in result.warnings)


def test_failures_that_follow_the_design_are_not_blamed_on_the_seed():
    def simulate(psi, x, rng):
        return 1 / 0 if psi[0] > 0.5 else float(bowl(psi, x, rng)[0])

    assert not warned(simopt.minimize(simulate, [-2, 2], BOX, max_samples=100), "max_seed")


def test_a_run_with_bad_seeds_resumes_as_if_unbroken(tmp_path):
    count, options = itertools.count(), {"max_samples": 80, "seed": 1}

    def interrupted(psi, x, rng):
        if next(count) % 20 == 19:
            raise KeyboardInterrupt
        return picky(psi, x, rng)

    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            simopt.minimize(interrupted, [-2, 2], BOX, run_dir=tmp_path, **options)
    resumed, whole = (simopt.minimize(picky, [-2, 2], BOX, run_dir=folder, **options) for folder in (tmp_path, None))
    assert (resumed.params, resumed.warnings) == (whole.params, whole.warnings)


def test_no_job_has_a_seed_above_the_limit():
    seeds = []
    with simopt.Optimizer([-2, 2], BOX, max_samples=40, max_seed=5_000) as optimizer:
        while jobs := optimizer.ask():
            for job in jobs:
                seeds.append(job.seed)
                optimizer.tell(job, height(job.psi) + job.rng.normal())
    assert 1 <= min(seeds) < max(seeds) <= 5_000


def test_a_simulator_that_changes_folder_keeps_its_run_folder_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (elsewhere := tmp_path / "deck").mkdir()
    simopt.minimize(lambda psi, x, rng: os.chdir(elsewhere) or height(psi), [2, 1], max_samples=12, run_dir="out")
    assert {"history.csv", "ledger.sqlite", "tensorboard"} <= {path.name for path in (tmp_path / "out").iterdir()}
    assert not list(elsewhere.iterdir())


def test_the_terminal_and_the_json_have_the_warnings_and_the_outputs(cli, tmp_path):
    (tmp_path / "model.py").write_text("def run(psi, x, rng):\n    return {'cost': psi[0], 'heat': 7 + rng.normal()}")
    problem = {
        "parameters": {"gap": {"start": 2, "bounds": [1, 3]}},
        "simulator": {"function": "model:run", "outputs": ["cost", "heat"]},
        "objective": {"minimize": "cost"},
        "budget": {"samples": 30},
    }
    (tmp_path / "problem.yaml").write_text(json.dumps(problem))
    text = cli("optimize", "--config", "problem.yaml", "--run_dir", "run")
    assert "Warning: The result is on a bound of gap" in text
    assert "heat = " in text
    found = cli("optimize", "--config", "problem.yaml", "--run_dir", "run", "--json")
    assert any("on a bound" in warning for warning in found["warnings"])
    assert found["outputs"]["cost"] == [1, 1, 1]
