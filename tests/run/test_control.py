"""Watching a run, ending it early, and keeping many workers busy."""

import heapq
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import simopt
from simopt import SimoptError, Stop

BOX = [(-3, 3)] * 2


def noisy(psi, x, rng):
    return float((psi[0] - 1) ** 2 + (psi[1] + 0.5) ** 2 + rng.normal(0, 0.1))


def test_a_callback_watches_without_changing_the_run():
    seen, options = [], {"start": {"a": -2, "b": 2}, "bounds": BOX, "max_samples": 60}
    result = simopt.minimize(noisy, callback=seen.append, **options)
    assert result.params == simopt.minimize(noisy, **options).params
    assert [each.samples for each in seen] == sorted({each.samples for each in seen})
    last = seen[-1]
    assert (last.params, last.designs <= result.designs) == ({"a": last.psi[0], "b": last.psi[1]}, True)
    assert last.value == pytest.approx(result.value, abs=1)


def test_a_callback_ends_the_search_and_the_answer_is_still_checked():
    def watch(progress):
        if progress.designs >= 30:
            raise StopIteration

    result = simopt.minimize(noisy, [-2, 2], BOX, max_samples=20_000, callback=watch)
    assert (result.stop, result.designs < 45, result.samples < 4_000) == (Stop.STOPPED, True, True)
    assert result.interval[0] < result.value < result.interval[1] < 1


def test_ctrl_c_prints_the_best_design_so_far_and_how_to_resume(tmp_path, capsys):
    seen = []

    def watch(progress):
        seen.append(progress)
        if progress.designs >= 12:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        simopt.minimize(noisy, {"gap": -2, "tilt": 2}, BOX, max_samples=60, callback=watch, run_dir=tmp_path)
    said = capsys.readouterr().err
    assert f"gap  = {seen[-1].psi[0]:.6g}" in said
    assert "To resume" in said


def test_a_callback_must_be_a_function():
    with pytest.raises(SimoptError, match="callback must be a function"):
        simopt.minimize(noisy, [0, 0], callback="print")


@pytest.mark.parametrize("calls", [0, 6])
@pytest.mark.parametrize("parallel", [None, 4])
def test_finish_checks_the_recommendation_even_in_a_later_process(tmp_path, calls, parallel):
    options = {"max_samples": 500, "run_dir": tmp_path, "parallel": parallel}
    with simopt.Optimizer([-2, 2], BOX, **options) as optimizer:
        for _ in range(calls):
            for job in optimizer.ask():
                optimizer.tell(job, noisy(job.psi, job.x, job.rng))
        late, recommended = optimizer.ask()[0], optimizer.recommendation
        optimizer.finish()
        optimizer.tell(late, 1.0)
    with simopt.Optimizer([-2, 2], BOX, **options) as later:
        while jobs := later.ask():
            for job in jobs:
                assert job.psi.tolist() == recommended.tolist()
                later.tell(job, noisy(job.psi, job.x, job.rng))
    assert (later.result.stop, later.recommendation.tolist()) == (Stop.STOPPED, recommended.tolist())


def on_a_clock(optimizer, workers, seconds, simulate=noisy, jobs=np.inf):
    """Runs the optimizer's jobs on simulated workers. Returns the jobs told, and the workers' share of busy time."""
    now, busy, running, told = 0.0, 0.0, [], []
    while len(told) < jobs and (waiting := optimizer.ask()):
        assert len(waiting) <= workers
        begun = {name for _, name, _, _ in running}
        for job in (job for job in waiting if job.id not in begun):
            output = simulate(job.psi, job.x, job.rng)
            busy += (taken := seconds(output))
            heapq.heappush(running, (now + taken, job.id, job, output))
        now, _, job, output = heapq.heappop(running)
        optimizer.tell(job, output)
        told.append(job)
    return told, busy / now / workers


@settings(max_examples=12)
@given(st.integers(4, 150), st.none() | st.integers(2, 40), st.integers(1, 40), st.sampled_from(["auto", "cma_es"]))
def test_a_parallel_run_keeps_to_its_budget_and_counts_truly(samples, designs, workers, method):
    rng = np.random.default_rng(samples)
    optimizer = simopt.Optimizer(
        [-2, 2], BOX, max_samples=samples, max_designs=designs, parallel=workers, method=method
    )
    told, _ = on_a_clock(optimizer, workers, lambda output: rng.lognormal())
    assert len(told) == optimizer.result.samples <= samples
    assert len({tuple(job.psi) for job in told}) == optimizer.result.designs <= (designs or samples)


def test_workers_stay_busy_and_fast_samples_do_not_bias_the_value():
    def simulate(psi, x, rng):
        return float(0.1 * psi @ psi + rng.standard_normal())

    optimizer = simopt.Optimizer([-2, 2], BOX, max_samples=1_500, parallel=16)
    _, busy = on_a_clock(optimizer, 16, lambda output: np.exp(output / 2), simulate)
    result = optimizer.result
    assert busy > 0.75
    assert result.value == pytest.approx(0.1 * result.psi @ result.psi, abs=0.25)


def test_a_parallel_run_that_is_killed_repeats_no_finished_job(tmp_path):
    rng, told = np.random.default_rng(0), []
    for jobs in (40, 95, 25, np.inf):
        with simopt.Optimizer([-2, 2], BOX, max_samples=180, parallel=8, run_dir=tmp_path) as optimizer:
            told += on_a_clock(optimizer, 8, lambda output: rng.lognormal(), jobs=jobs)[0]
    result = optimizer.result
    assert len({job.id for job in told}) == len(told) == result.samples <= 180
    assert (result.value < 0.3, result.warnings) == (True, [])


def test_a_straggler_of_the_search_holds_up_neither_the_search_nor_the_check():
    over, runs = threading.Event(), []

    def simulate(psi, x, rng):
        runs.append(mine := object())
        if len(runs) >= 20 and runs[19] is mine:
            assert over.wait(30)
        return noisy(psi, x, rng)

    with ThreadPoolExecutor(4) as pool:
        result = simopt.minimize(simulate, [-2, 2], BOX, max_samples=120, parallel=4, executor=pool)
        over.set()
    assert (result.failures, result.samples, result.value < 0.5) == (0, len(runs), True)


@pytest.mark.parametrize(("parallel", "times"), [(None, 1), (40, 0)])
def test_idle_workers_are_mentioned_once(capsys, parallel, times):
    with ThreadPoolExecutor(40) as pool:
        simopt.minimize(noisy, [-2, 2], BOX, max_samples=60, executor=pool, parallel=parallel)
    assert capsys.readouterr().err.count("--parallel 40") == times
