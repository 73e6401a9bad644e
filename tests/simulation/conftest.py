import time

import psutil
import pytest


@pytest.fixture
def eventually():
    """Waits for a condition. Only a failing test waits long."""

    def eventually(condition):
        deadline = time.monotonic() + 120
        while not (value := condition()):
            assert time.monotonic() < deadline, "the condition never held"
            time.sleep(0.02)
        return value

    return eventually


@pytest.fixture
def pids_in(eventually):
    """The process ids in a file, once its line is complete."""

    def pids_in(file):
        eventually(lambda: file.exists() and file.read_text().endswith("\n"))
        return [int(word) for word in file.read_text().split()]

    return pids_in


@pytest.fixture
def all_end(eventually):
    def gone(pid):
        try:
            return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return lambda pids: eventually(lambda: pids and all(map(gone, pids)))
