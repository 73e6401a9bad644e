import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from simopt.errors import SimoptError
from simopt.problem import Parameter, Problem, Space
from simopt.simulation.execution import Dispatcher, RunInterrupted, run_jobs
from simopt.simulation.executors import open_executor, worker_count
from simopt.simulation.outputs import Failure
from simopt.simulation.records import Job
from simopt.simulation.signals import Terminated


def problem(simulator, **options):
    return Problem("p", Space([Parameter("a", 1)]), simulator, **options)


def job(value):
    return Job(str(value), np.array([float(value)]), {}, np.empty((1, 0)), 0)


def nap(psi, x, rng):
    time.sleep(psi[0])
    return os.getpid()


def test_here_jobs_run_one_at_a_time_and_not_after_the_deadline():
    ran = []
    dispatcher, jobs = Dispatcher(problem(lambda psi, x, rng: ran.append(psi[0]) or 7)), [job(n) for n in range(3)]
    for each in jobs:
        dispatcher.submit(each)
    assert dispatcher.finished(time.monotonic()) == [] and not ran
    assert [found[:2] for found in dispatcher.finished()] == [(jobs[0], 7)] and list(dispatcher.running) == jobs[1:]
    dispatcher.cancel([jobs[1]])
    assert dispatcher.finished()[0][0] is jobs[2] and dispatcher.finished() == [] and ran == [0, 2]


def test_a_straggler_holds_back_nothing_and_cancelling_frees_its_worker():
    sleepy = problem(nap, parallel=2)
    with open_executor(sleepy) as pool:
        dispatcher = Dispatcher(sleepy, pool)
        for seconds in (600, 0):
            dispatcher.submit(job(seconds))
        assert [found[0].id for found in dispatcher.finished()] == ["0"] and worker_count(pool) == 2
        dispatcher.submit(job(601))
        assert dispatcher.finished(time.monotonic() + 0.2) == []
        dispatcher.cancel()
        dispatcher.submit(job(0))
        assert [found[0].id for found in dispatcher.finished(time.monotonic() + 120)] == ["0"]


@pytest.mark.parametrize("how", ["raised", "of a subprocess", "of the worker"])
def test_a_run_that_sigterm_ends_is_made_again_but_not_for_ever(how, tmp_path):
    def simulate(psi, x, rng):
        with (count := tmp_path / str(psi[0])).open("a") as file:
            file.write("x")
        if len(count.read_text()) <= psi[0]:
            if how == "raised":
                raise RunInterrupted("SIGTERM")
            subprocess.run(["sh", "-c", f"kill {os.getpid() if how == 'of the worker' else '$$'}"], check=True)
            time.sleep(600)
        return 1.0

    with open_executor(fragile := problem(simulate), workers=1 if how == "of the worker" else None) as pool:
        outputs = {found.id: output for found, output, _ in run_jobs(fragile, [job(1), job(99)], pool)}
    assert outputs["1"] == 1.0 and isinstance(outputs["99"], Failure) and "SIGTERM" in outputs["99"].message
    assert (tmp_path / "99.0").read_text() == "xxxx"


def test_sigterm_to_simopt_is_an_interrupt_and_no_failure():
    doomed = problem(lambda psi, x, rng: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(Terminated), open_executor(doomed):
        list(run_jobs(doomed, [job(0)]))
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_a_timeout_holds_on_threads(all_end):
    timed = problem(nap, timeout=1.5)
    with ThreadPoolExecutor(1) as threads, open_executor(timed, threads) as pool:
        late, child = (output for _, output, _ in run_jobs(timed, [job(600), job(0)], pool))
        assert "timeout of 1.5 s" in late.message and worker_count(pool) == 1
    assert all_end([child])


def test_two_kinds_of_worker_are_refused():
    with pytest.raises(SimoptError, match="Leave out"), open_executor(problem(nap), None, 2, "tcp://127.0.0.1:1"):
        pass
