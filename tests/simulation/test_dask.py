import os
import signal
import socket
import time

import numpy as np
import pytest

from simopt.errors import SimoptError
from simopt.problem import Parameter, Problem, Space
from simopt.problem_file import read_problem, write_starter
from simopt.problem_file.functions import Function
from simopt.simulation import workers
from simopt.simulation.execution import run_jobs
from simopt.simulation.executors import open_executor, worker_count
from simopt.simulation.records import Job

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def address():
    # With no dashboard the scheduler still serves health checks, on the dashboard's address.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster.scheduler_address


def results(problem, jobs, executor):
    return {job.id: output for job, output, _ in run_jobs(problem, jobs, executor)}


def test_workers_import_the_function_of_a_problem_file(address, tmp_path):
    problem = read_problem(write_starter(tmp_path))
    jobs = [Job(str(seed), problem.space.start, {}, np.ones((4, 1)), seed) for seed in range(4)]
    with workers.dask_executor(address) as executor:
        np.testing.assert_equal(results(problem, jobs, executor), results(problem, jobs, None))


def test_a_worker_killed_mid_run_loses_nothing(address, tmp_path, pids_in):
    def simulate(psi, x, rng):
        if psi[0] == 5 and not (tmp_path / "pid").exists():
            (tmp_path / "pid").write_text(f"{os.getpid()}\n")
            time.sleep(600)
        return rng.random()

    problem = Problem("p", Space([Parameter("a", 1)]), simulate)
    jobs = [Job(str(seed), np.array([seed]), {}, np.empty((1, 0)), seed) for seed in range(12)]
    with workers.dask_executor(address) as executor:
        running = run_jobs(problem, jobs, executor)
        finished = [next(running)]
        os.kill(pids_in(tmp_path / "pid")[0], signal.SIGKILL)
        finished += running
    expected = [(seed, np.random.default_rng(seed).random()) for seed in range(12)]
    assert sorted((job.seed, output) for job, output, _ in finished) == expected


POOLED = """
import multiprocessing

def square(value):
    return value * value

def simulate(psi, x, rng):
    with multiprocessing.Pool(2) as pool:
        return sum(pool.map(square, range(int(psi[0]))))
"""


def one_sample_each(values):
    return [Job(str(seed), np.array([value]), {}, np.empty((1, 0)), seed) for seed, value in enumerate(values)]


def test_a_simulator_may_use_multiprocessing(address, tmp_path):
    (tmp_path / "pooled.py").write_text(POOLED)
    problem = Problem("p", Space([Parameter("a", 1)]), Function("pooled:simulate", tmp_path))
    with open_executor(problem, scheduler=address) as executor:
        assert results(problem, one_sample_each([4, 5]), executor) == {"0": 14, "1": 30}


def test_a_timeout_ends_the_run_and_spares_the_worker(address, all_end):
    problem = Problem("p", Space([Parameter("a", 1)]), lambda psi, x, rng: time.sleep(psi[0]) or os.getpid(), timeout=2)
    with open_executor(problem, scheduler=address) as executor:
        found = results(problem, one_sample_each([600, 0]), executor)
        assert "timeout of 2 s" in found["0"].message and worker_count(executor) == 2
    assert all_end([found["1"]])


def test_a_generator_of_the_simulator_gives_no_sample_twice(address):
    own = np.random.default_rng(8)
    problem = Problem("p", Space([Parameter("a", 1)]), lambda psi, x, rng: own.random())
    with open_executor(problem, scheduler=address) as executor:
        assert len(set(results(problem, one_sample_each([1] * 30), executor).values())) == 30


def test_an_unreachable_scheduler(monkeypatch):
    monkeypatch.setattr(workers, "CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with (
            pytest.raises(SimoptError, match="Cannot reach a Dask scheduler"),
            workers.dask_executor(address),
        ):
            pass
