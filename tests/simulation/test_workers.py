import ctypes
import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor

import numpy as np
import pytest

from simopt.errors import SimoptError
from simopt.problem import Parameter, Problem, Space
from simopt.simulation.execution import RunFailed, run_jobs
from simopt.simulation.records import Job
from simopt.simulation.workers import LocalWorkers

JOBS = [Job(str(seed), np.ones(1), {"a": 1.0}, np.empty((3, 0)), seed) for seed in range(6)]
TREE = 'sleep 600 & echo $PPID $$ $! > "$0"; wait'


def outputs(simulator, executor, **options):
    problem = Problem("p", Space([Parameter("a", 1)]), simulator, **options)
    return {job.seed: output for job, output, _ in run_jobs(problem, JOBS, executor)}


def noise(psi, x, rng):
    return rng.normal(psi[0], size=len(x)).tolist()


@pytest.fixture(scope="module")
def pool():
    with LocalWorkers(2) as workers:
        yield workers


@pytest.mark.parametrize("simulator", [noise, lambda psi, x, rng: rng.normal(1, size=3).tolist()])
def test_results_do_not_depend_on_the_executor(pool, simulator):
    expected = {seed: np.random.default_rng(seed).normal(1, size=3).tolist() for seed in range(6)}
    with ThreadPoolExecutor(2) as threads:
        assert outputs(simulator, pool) == outputs(simulator, threads) == outputs(simulator, None) == expected


def test_workers_run_side_by_side_without_torch(pool, tmp_path):
    def meet(mine, other):
        (tmp_path / mine).touch()
        while not (tmp_path / other).exists():
            time.sleep(0.01)
        return "torch" in sys.modules

    assert list(pool.map(meet, "ab", "ba", timeout=120)) == [False, False]


@pytest.mark.parametrize(
    ("crash", "message"),
    [
        (lambda: os._exit(7), "exited with code 7"),
        (lambda: ctypes.string_at(0), "signal SIGSEGV"),
        (lambda: sys.exit(2), "SystemExit: 2"),
        (lambda: threading.Lock(), "cannot leave its worker"),
    ],
)
def test_a_crash_fails_only_its_own_future(pool, crash, message):
    futures = [pool.submit(abs, -1), pool.submit(crash), *(pool.submit(abs, -n) for n in range(4))]
    with pytest.raises(RunFailed, match=message):
        futures.pop(1).result()
    assert [future.result() for future in futures] == [1, 0, 1, 2, 3]


def test_an_exception_arrives_as_itself(pool):
    with pytest.raises(ZeroDivisionError):
        pool.submit(divmod, 1, 0).result()


def test_a_crash_is_retried_with_the_same_seed(pool, tmp_path):
    def once(psi, x, rng):
        value = int(rng.integers(1000))
        if value == np.random.default_rng(3).integers(1000) and not (tmp_path / "crashed").exists():
            (tmp_path / "crashed").touch()
            os._exit(1)
        return value

    assert outputs(once, pool, retries=1) == {s: np.random.default_rng(s).integers(1000) for s in range(6)}
    assert (tmp_path / "crashed").exists()


def test_a_worker_that_dies_while_idle_fails_nothing():
    with LocalWorkers(1) as workers:
        os.kill(first := workers.submit(os.getpid).result(), signal.SIGKILL)
        assert workers.submit(os.getpid).result() != first


def test_a_timeout_ends_the_tree_and_the_worker_is_replaced(tmp_path, pids_in, all_end):
    with LocalWorkers(1, timeout=3) as workers:
        with pytest.raises(RunFailed, match="timeout of 3 s"):
            workers.submit(subprocess.run, ["sh", "-c", TREE, tmp_path / "pids"]).result()
        assert all_end(pids_in(tmp_path / "pids"))
        assert workers.submit(abs, -1).result() == 1


def test_leaving_on_an_error_ends_running_work(tmp_path, pids_in, all_end):
    with pytest.raises(KeyError), LocalWorkers(1) as workers:
        running = workers.submit(subprocess.run, ["sh", "-c", TREE, tmp_path / "pids"])
        waiting = workers.submit(abs, -1)
        pids = pids_in(tmp_path / "pids")
        raise KeyError
    assert all_end(pids) and waiting.cancelled() and isinstance(running.exception(), CancelledError)
    with pytest.raises(RuntimeError, match="after shutdown"):
        workers.submit(abs, -1)


def test_a_simulator_that_cannot_travel_stops_the_run(pool):
    lock = threading.Lock()
    with pytest.raises(SimoptError, match=r"cannot be pickled.*lock"):
        outputs(lambda psi, x, rng: lock.locked(), pool)

    class Stranger:
        def __reduce__(self):
            return __import__, ("a_module_that_workers_lack",)

    with pytest.raises(SimoptError, match=r"could not load.*a_module_that_workers_lack"):
        outputs(Stranger(), pool)


def test_a_broken_executor_hides_no_finished_job():
    class Breaking(Executor):
        def submit(self, function, parcel, job):
            if job.seed == 4:
                raise BrokenExecutor
            future = Future()
            future.set_result(function(parcel, job)) if job.seed else future.set_exception(BrokenExecutor())
            return future

    finished = []
    with pytest.raises(SimoptError, match="can run no more jobs"):
        for job, _, _ in run_jobs(Problem("p", Space([Parameter("a", 1)]), noise), JOBS, Breaking()):
            finished.append(job.seed)
    assert finished == [1, 2, 3]


SCRIPT = f"""
import os, subprocess
from simopt.simulation.workers import LocalWorkers

def chatter():
    print("from Python")
    os.system("echo from a child")
    return "result"

try:
    with LocalWorkers(1) as workers:
        print(workers.submit(chatter).result(), flush=True)
        workers.submit(subprocess.run, ["sh", "-c", {TREE!r}, "pids"]).result()
except KeyboardInterrupt:
    pass
"""


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_a_script_without_a_main_guard_ends_quietly_and_completely(tmp_path, ending, pids_in, all_end):
    (tmp_path / "script.py").write_text("import signal; signal.signal(2, signal.default_int_handler)" + SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "script.py"], cwd=tmp_path, start_new_session=True, **pipes) as parent:
        pids = pids_in(tmp_path / "pids")
        os.killpg(parent.pid, ending)  # to the whole group, as a terminal does
        assert all_end(pids)
        assert parent.communicate() == ("result\n", "from Python\nfrom a child\n")
