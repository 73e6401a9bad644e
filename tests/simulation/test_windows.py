"""Windows's branches, as far as Linux can run them: under its platform name, without the calls that it lacks."""

import subprocess
import sys

SCRIPT = """
import os, pathlib, signal, subprocess, sys
import numpy as np, numpy.random, psutil, cloudpickle, sqlite3

sys.platform, sys.modules["fcntl"] = "win32", None
for module, names in ((os, "fork killpg setsid getuid register_at_fork"), (signal, "SIGKILL SIGHUP")):
    for name in names.split():
        delattr(module, name)
psutil.Process.kill = lambda self: os.kill(self.pid, 9)
flags = []

class Popen(subprocess.Popen):
    def __init__(self, *arguments, creationflags=0, **options):
        assert "start_new_session" not in options
        flags.append(creationflags)
        super().__init__(*arguments, **options)

subprocess.Popen = Popen
connect, replace, refusals = sqlite3.connect, pathlib.Path.replace, [PermissionError(13, "in use")]
sqlite3.connect = lambda name, **options: connect(name.replace("vfs=win32", "vfs=unix"), **options)

def replace_unless_read(source, target):
    if refusals:
        raise refusals.pop()
    return replace(source, target)

pathlib.Path.replace = replace_unless_read

from simopt.errors import SimoptError
from simopt.simulation.ledger import Ledger
from simopt.simulation.workers import LocalWorkers
import time

ledger = Ledger(pathlib.Path("run"))
ledger.put(fact=1)
ledger.close()
print(Ledger(pathlib.Path("run")).get("fact"))
with LocalWorkers(1, timeout=0.2) as workers:
    print(workers.submit(time.sleep, 600).exception())
    worker = workers._workers[0]
    worker.process.returncode = 0xC0000005
    print(worker.fate)
print(all(flag & 0x200 for flag in flags))
"""


def test_a_run_folder_and_workers_need_nothing_of_posix(tmp_path):
    done = subprocess.run([sys.executable, "-c", SCRIPT], cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.stdout.splitlines() == [
        "1",
        "The simulator's process was ended at its timeout of 0.2 s.",
        "was ended by Windows with status 0xC0000005",
        "True",
    ], done.stderr
