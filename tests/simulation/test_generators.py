"""Simulators with random generators, and other state, of their own."""

import ctypes
import multiprocessing
import os
import random
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest

from simopt.problem import Parameter, Problem, Space
from simopt.problem_file.functions import Function
from simopt.simulation.execution import Dispatcher
from simopt.simulation.records import Job
from simopt.simulation.repeats import are_repeats
from simopt.simulation.workers import LocalWorkers

MODULE = """
import copy, functools, os, random, time
import numpy as np

np.random.seed(5)
random.seed(5)
own = np.random.default_rng(5)

@functools.cache
def terrain():
    return own.random()

@functools.cache
def late():
    return np.random.default_rng(9)

@functools.cache
def scenario():
    return np.random.default_rng(6)

def simulate(psi, x, rng):
    time.sleep(0.002)
    shared = terrain() + copy.deepcopy(scenario()).random()
    return [[os.getpid(), shared, own.random(), np.random.normal(), random.gauss(0, 1), late().random()]]
"""


@pytest.fixture(scope="module")
def pool():
    with LocalWorkers(2) as workers:
        while len({future.result() for future in [workers.submit(os.getpid) for _ in range(4)]}) < 2:
            pass
        yield workers


def sample(simulator, executor, count=40, **options):
    dispatcher = Dispatcher(Problem("p", Space([Parameter("a", 1)]), simulator), executor, **options)
    for seed in range(count):
        dispatcher.submit(Job(str(seed), np.ones(1), {"a": 1.0}, np.empty((1, 0)), seed))
    found = {}
    while finished := dispatcher.finished():
        found |= {job.seed: output for job, output, _ in finished}
    return np.squeeze([found[seed] for seed in range(count)]), dispatcher.warnings


def test_workers_share_what_a_first_run_builds_and_no_noise(pool, tmp_path):
    (tmp_path / "model.py").write_text(MODULE)
    rows, warnings = sample(Function("model:simulate", tmp_path), pool)
    assert len(set(rows[:, 0])) == 2 and set(rows[:, 1]) == {sum(np.random.default_rng(s).random() for s in (5, 6))}
    assert len(set(rows[:, 2:].flat)) == 40 * 4 and not warnings


def test_one_worker_gives_the_stream_of_this_process_unless_the_run_is_resumed():
    own, expected = random.Random(3), random.Random(3)
    stream = [expected.random() for _ in range(40)]
    with LocalWorkers(1) as worker:
        assert sample(lambda psi, x, rng: own.random(), worker)[0].tolist() == stream
        assert set(sample(lambda psi, x, rng: own.random(), worker, resumed=True)[0]) & set(stream) == {stream[0]}


class Noisy:
    def __init__(self):
        import torch

        self.torch = torch.Generator().manual_seed(1)
        self.numpy = np.random.RandomState(1)

    def __call__(self, psi, x, rng):
        import time

        import torch

        time.sleep(0.002)
        return [[torch.rand(1, generator=self.torch).item(), self.numpy.normal()]]


def test_a_forked_process_pool():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("fork")) as processes:
        rows, warnings = sample(Noisy(), processes)
    assert len(set(rows.flat)) == 80 and not warnings


def test_a_generator_in_compiled_code_is_warned_of(pool):
    def simulate(psi, x, rng):
        ctypes.CDLL(None).usleep(3_000)
        return ctypes.CDLL(None).rand() % 10

    assert "too narrow" in sample(simulate, pool, 80)[1][0]


@pytest.mark.parametrize("simulate", [lambda psi, x, rng: rng.integers(3), lambda psi, x, rng: 1.5])
def test_ties_by_chance_or_determinism_are_not(pool, simulate):
    assert not sample(simulate, pool, 80)[1]


@pytest.mark.parametrize("law", ["normal", "poisson", "coin"])
def test_the_test_for_repeats(law):
    rng = np.random.default_rng(0)
    draw = {
        "normal": rng.normal,
        "poisson": lambda size: rng.poisson(20, size),
        "coin": lambda size: rng.random(size) < 0.3,
    }[law]
    for copies, length in ((2, 6), (2, 12), (3, 100), (32, 2)):
        assert not any(are_repeats(list(draw(size=(copies, length)))) for _ in range(150))
    stream = draw(size=110)
    assert are_repeats([stream[:100], stream[10:]])
    assert are_repeats([np.array([0.0, 1.0])] * 32)


def test_a_simulator_that_changes_and_removes_its_folder(pool):
    def simulate(psi, x, rng):
        before = os.getcwd()  # noqa: PTH109
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
        return float(bool(before))

    assert sample(simulate, pool, 6)[0].tolist() == [1.0] * 6
