"""A cluster's settings and its rule for the wall time. test_slurm.py runs the real thing."""

import math
import signal
import subprocess
import sys

import pytest

from simopt.errors import SimoptError
from simopt.simulation.cluster import has_time
from simopt.simulation.cluster_settings import SCHEDULERS, read_cluster, seconds_of

pytestmark = pytest.mark.engine("dask_jobqueue")
JOB = {"cores": 8, "memory": "16GB"}


@pytest.mark.parametrize(
    ("cluster", "words"),
    [
        ({}, "one scheduler"),
        ({"slurm": JOB, "pbs": JOB}, "one scheduler"),
        ({"slrum": JOB}, "Did you mean 'slurm'"),
        ({"slurm": "big"}, "Give its settings"),
        ({"slurm": None}, "needs the cores"),
        ({"slurm": {"cores": 2}}, "needs the memory"),
        ({"slurm": JOB | {"wall_time": "1:00:00"}}, "Did you mean 'walltime'"),
        ({"slurm": JOB | {"resource_spec": "x"}}, "Unknown setting of cluster.slurm"),
        ({"slurm": JOB | {"memory": 16}}, "with its unit"),
        ({"slurm": JOB | {"memory": "plenty"}}, "with its unit"),
        ({"slurm": JOB | {"jobs": 0}}, "cluster.slurm.jobs"),
        ({"slurm": JOB | {"jobs": 5000}}, "limit of 1,000"),
        ({"slurm": JOB | {"processes": 9}}, "one process for each core"),
        ({"slurm": JOB | {"job_script_prologue": [{"echo a": "b"}]}}, "quote any"),
    ],
)
def test_bad_settings_are_named(cluster, words):
    with pytest.raises(SimoptError, match=words):
        read_cluster(cluster)


def test_jobs_follow_from_parallel():
    settings = read_cluster({"Slurm": JOB | {"processes": 4, "job-script-prologue": "module load x"}}, parallel=10)
    assert (settings.jobs, settings.slots, settings.options["job_script_prologue"]) == (3, 4, ["module load x"])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize(
    ("scheduler", "walltime", "seconds"),
    [
        *(("slurm", *case) for case in [(90, 5400), ("1:30", 90), ("1:30:00", 5400), ("2-3", 183_600)]),
        *(("slurm", *case) for case in [("1-0:30", 88_200), ("UNLIMITED", math.inf), ("0", math.inf)]),
        *[("pbs", "90", 90), ("lsf", "1:30", 5400), ("lsf", 90, 5400), ("oar", 2, 7200), ("htcondor", None, math.inf)],
    ],
)
def test_wall_times(scheduler, walltime, seconds):
    assert seconds_of(walltime, scheduler) == seconds


def test_a_worker_takes_only_what_it_can_finish():
    hour, ten_minutes = 3600, [600] * 20
    assert has_time(900, hour, ten_minutes) and not has_time(700, hour, ten_minutes)
    assert has_time(60, hour, []) and has_time(math.inf, math.inf, [1e9])
    one_straggler = [10] * 99 + [3500]
    assert has_time(2000, hour, one_straggler) and not has_time(1500, hour, one_straggler)
    assert has_time(3590, hour, [3500]) and not has_time(3000, hour, [3500])


OTHERS = """
import pathlib, sys
from simopt.simulation.cluster import ClusterWorkers
from simopt.simulation.cluster_settings import read_cluster

for name in sys.argv[1:]:
    more = {"htcondor": {"disk": "1GB"}, "lsf": {"use_stdin": False}}.get(name, {})
    settings = {"cores": 2, "memory": "1GB", "scheduler_options": {"host": "127.0.0.1"}, "security": False} | more
    with ClusterWorkers(read_cluster({name: settings}), pathlib.Path("logs")) as workers:
        print(workers.submit(abs, 1).exception().args[0].splitlines()[0])
"""


def test_the_other_schedulers_are_asked_through_their_own_commands(tmp_path):
    """Stand-ins refuse every job. None of these schedulers is run for real."""
    commands = {
        "pbs": "qsub",
        "sge": "qsub",
        "lsf": "bsub",
        "oar": "oarsub",
        "moab": "msub",
        "htcondor": "condor_submit",
    }
    assert {*commands, "slurm"} == set(SCHEDULERS)
    for command in commands.values():
        (tmp_path / command).write_text("#!/bin/sh\necho no such project >&2\nexit 1\n")
        (tmp_path / command).chmod(0o755)
    script = f"import os; os.environ['PATH'] = {str(tmp_path)!r}\n{OTHERS}"
    done = subprocess.run([sys.executable, "-c", script, *commands], cwd=tmp_path, capture_output=True, text=True)
    expected = [f"{command} refused a job for workers: no such project" for command in commands.values()]
    assert done.stdout.splitlines() == expected, done.stderr
