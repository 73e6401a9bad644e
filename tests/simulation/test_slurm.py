"""Against real Slurm. Its daemons check no identity, so all of it runs in a network namespace with only loopback."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from collections import Counter
from contextlib import ExitStack, closing

import pytest

from simopt.simulation.ledger import Ledger

pytestmark = pytest.mark.engine("dask_jobqueue")

CONFIGURATION = """
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthType=auth/none
CredType=cred/none
SlurmUser=root
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MpiDefault=none
StateSaveLocation={0}
SlurmdSpoolDir={0}/spool
SlurmctldPidFile={0}/slurmctld.pid
SlurmdPidFile={0}/slurmd.pid
SlurmctldLogFile={0}/slurmctld.log
SlurmdLogFile={0}/slurmd.log
NodeName=node NodeHostname=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=16000
PartitionName=main Nodes=node Default=YES MaxTime=60
"""
NAMESPACE = "hostname localhost && ip link set lo up && ip addr add 127.0.0.2/8 dev lo && echo up && cat"
MODEL = """
import contextlib, os, pathlib, time
HERE = pathlib.Path(__file__).parent

def note(*words):
    with (HERE / "runs").open("a") as runs:
        print(os.environ["SLURM_JOB_ID"], *words, file=runs)

def simulate(psi, x, rng):
    value = float((psi[0] - 1) ** 2 + rng.normal(0, 0.05))
    note("began", value)
    with contextlib.suppress(FileNotFoundError):
        (HERE / "straggler").unlink()
        time.sleep(600)
    time.sleep(float((HERE / "seconds").read_text()))
    note("ended", value)
    return value
"""


class Slurm:
    def __init__(self, holder, configuration):
        self.enter = ["nsenter", f"--target={holder}", "--net", "--uts", "env", f"SLURM_CONF={configuration}"]

    def __call__(self, *command, **options):
        return subprocess.run([*self.enter, *command], capture_output=True, text=True, timeout=300, **options)

    def start(self, *command, **options):
        return subprocess.Popen([*self.enter, *command], start_new_session=True, **options)

    def queue(self):
        return self("squeue", "--noheader", "--format=%i", check=True).stdout.split()


@pytest.fixture(scope="module")
def daemons(tmp_path_factory):
    if not all(map(shutil.which, ("slurmctld", "slurmd", "sbatch", "unshare", "nsenter", "ip"))) or os.getuid():
        pytest.skip("Slurm's test needs root, and the packages slurmctld, slurmd, slurm-client and iproute2")
    folder = tmp_path_factory.mktemp("slurm")
    (folder / "slurm.conf").write_text(CONFIGURATION.format(folder))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(["unshare", "-n", "-u", "sh", "-c", NAMESPACE], **pipes) as holder, ExitStack() as stack:
        if holder.stdout.readline() != b"up\n":
            pytest.skip("this machine allows no network namespace")
        slurm = Slurm(holder.pid, folder / "slurm.conf")
        for command in (["slurmctld", "-D"], ["slurmd", "-D", "-N", "node"]):
            daemon = stack.enter_context(slurm.start(*command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
            stack.callback(daemon.terminate)
        yield slurm


@pytest.fixture
def slurm(daemons, eventually):
    eventually(lambda: daemons("sinfo", "--noheader", "--format=%T").stdout.strip() == "idle")
    yield daemons
    if left := daemons.queue():
        daemons("scancel", *left)
        eventually(lambda: not daemons.queue())
    assert not left


class Study:
    """A problem file in a folder whose name needs quoting, and what its simulator has done."""

    def __init__(self, slurm, folder, stack):
        self.slurm, self.folder, self.stack = slurm, folder, stack
        self.command = [sys.executable, "-m", "simopt", "optimize", "--config", "problem.yaml", "--json"]
        self.command += ["--run_dir", "run"]
        folder.mkdir()
        (folder / "model.py").write_text(MODEL)
        (folder / "runs").touch()

    def write(self, seconds=0.0, samples=40, **settings):
        problem = {
            "parameters": {"a": {"start": 2, "bounds": [-3, 3]}},
            "simulator": {"function": "model:simulate"},
            "objective": {"minimize": "cost"},
            "budget": {"samples": samples},
            "cluster": {"slurm": {"cores": 2, "memory": "1GB", "walltime": "00:10:00", "interface": "lo"} | settings},
        }
        (self.folder / "problem.yaml").write_text(json.dumps(problem))
        self.pace(seconds)

    def pace(self, seconds):
        (self.folder / "new").write_text(str(seconds))
        (self.folder / "new").replace(self.folder / "seconds")

    def start(self):
        with (self.folder / "errors").open("w") as errors:
            driver = self.stack.enter_context(self.slurm.start(*self.command, cwd=self.folder, stderr=errors))
        self.stack.callback(driver.kill)
        return driver

    def run(self, status=0):
        done = self.slurm(*self.command, cwd=self.folder)
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done.stderr if status else json.loads(done.stdout)

    def errors(self):
        return (self.folder / "errors").read_text()

    def runs(self, event):
        """Each as its batch job and its value."""
        lines = map(str.split, (self.folder / "runs").read_text().split("\n")[:-1])
        return [(job, float(value)) for job, found, value in lines if found == event]

    def stored(self):
        with closing(Ledger(self.folder / "run", write=False)) as ledger:
            assert not ledger.errors()
            return [outcome.y.item() for call in ledger.calls() for outcome in call.outcomes.values()]


@pytest.fixture
def study(slurm, tmp_path):
    with ExitStack() as stack:
        yield Study(slurm, tmp_path / "my study", stack)


def test_a_run_outlives_expiring_and_cancelled_workers_and_a_killed_driver(study, slurm, eventually):
    # Slurm takes wall times in minutes, so each job brings its own end nearer once its worker has had time to load.
    soon = f"{shlex.quote(sys.executable)} -c 'import distributed'; scontrol update JobId=$SLURM_JOB_ID EndTime=now+12"
    study.write(seconds=1.5, samples=80, job_script_prologue=[soon])
    driver = study.start()
    eventually(lambda: len(dict(study.runs("began"))) == 3)
    expired = list(dict(study.runs("began")))[:2]
    assert all(run in study.runs("ended") for run in study.runs("began") if run[0] in expired)
    assert not set(expired) & set(slurm.queue())

    study.pace(600)
    eventually(lambda: len(study.runs("began")) > len(study.runs("ended")))
    slurm("scancel", *slurm.queue())
    study.pace(0.3)
    eventually(lambda: len(dict(study.runs("ended"))) >= 4)

    driver.kill()
    eventually(lambda: not slurm.queue())
    assert "Traceback" not in study.errors()
    before, begun = Counter(study.stored()), len(study.runs("began"))
    assert len(study.runs("ended")) - 2 <= before.total() < 80
    study.write(samples=80)
    result = study.run()
    after = Counter(value for _, value in study.runs("began")[begun:])
    assert before + after == Counter(study.stored()) and (before + after).total() == result["samples"]
    assert result["params"]["a"] == pytest.approx(1, abs=0.3) and not result["failures"]


def test_a_parallel_run_outlasts_an_expiry_a_refused_replacement_and_a_straggler(study, slurm, eventually):
    study.write(seconds=600, samples=60, cores=3)
    study.command += ["--parallel", "3"]
    driver = study.start()
    eventually(lambda: study.runs("began"))
    slurm("scontrol", "update", "PartitionName=main", "State=DRAIN", check=True)
    try:
        slurm("scontrol", "update", f"JobId={slurm.queue()[0]}", "EndTime=now+2", check=True)
        eventually(lambda: "will be asked again" in study.errors())
    finally:
        slurm("scontrol", "update", "PartitionName=main", "State=UP", check=True)
    (study.folder / "straggler").touch()
    study.pace(0)
    assert driver.wait(300) == 0 and len(study.stored()) < 60, study.errors()
    assert any("DUE TO TIME LIMIT" in log.read_text() for log in study.folder.glob("run/workers/*.log"))


def test_a_wait_in_the_queue_shows_and_ctrl_c_empties_the_queue(study, eventually):
    study.write(jobs=3, job_extra_directives="--begin=now+1hour")
    driver = study.start()
    eventually(lambda: "3 of 3 jobs for workers are waiting in the queue (BeginTime)" in study.errors())
    os.killpg(driver.pid, signal.SIGINT)
    assert driver.wait() == 130 and "Traceback" not in study.errors()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"queue": "absent"}, "Invalid partition name specified"),
        ({"walltime": "2-00:00:00"}, "PartitionTimeLimit"),
        ({"jobs": 3, "python": "/no/such/python"}, "/no/such/python: No such file"),
    ],
)
def test_jobs_that_cannot_run_are_an_error_in_the_words_of_slurm(study, settings, words):
    study.write(**settings)
    assert words in study.run(status=2)


def test_a_driver_that_meets_its_own_wall_time_is_resumed_by_the_next(study, slurm, eventually):
    study.write(seconds=600, interface=None)
    script = f"#!/bin/sh\n#SBATCH --job-name=driver --dependency=singleton\nexec {shlex.join(study.command)} > result\n"
    first, _ = (slurm("sbatch", "--parsable", input=script, cwd=study.folder).stdout.strip() for _ in range(2))
    eventually(lambda: study.runs("began"))
    study.pace(0)
    slurm("scontrol", "update", f"JobId={first}", "EndTime=now+2", check=True)
    eventually(lambda: first not in slurm.queue())
    eventually(lambda: not slurm.queue())
    log = (study.folder / f"slurm-{first}.out").read_text()
    assert "ExitCode=143:" in slurm("scontrol", "show", "job", first).stdout
    assert "DUE TO TIME LIMIT" in log and "To resume" in log and "Traceback" not in log
    assert json.loads((study.folder / "result").read_text())["samples"] == len(study.stored())
