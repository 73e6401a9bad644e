"""The run folder as a network file system sees it: no locks, readers on other machines, and death at any moment."""

import errno
import fcntl
import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest

from simopt.errors import SimoptError
from simopt.simulation import lock, store
from simopt.simulation.ledger import Ledger, StoredCall
from simopt.simulation.records import Outcome, Request

FORMAT_1 = Path(__file__).parents[1] / "stored" / "interrupted-1"
WRITER = """
import itertools, pathlib, sys
import numpy as np
from simopt.simulation import store
from simopt.simulation.ledger import Ledger
from simopt.simulation.records import Outcome

store.SNAPSHOT_SHARE = 0.5
ledger = Ledger(pathlib.Path(sys.argv[1]))
for n in itertools.count(ledger.get("seconds", -1) + 1):
    ledger.add_outcome(n, (0, 0), Outcome(np.full((3, 1), n)), seconds=n)
    print(n, flush=True)
"""


def begin(ledger, number):
    request = Request(np.array([number / 2]), np.arange(4.0).reshape(2, 2), seed=7)
    ledger.begin_call(StoredCall(number, {"kind": "search"}, None, [request], [request.design], {}))


def read(folder, what=lambda ledger: [span.call for span in ledger.timeline()]):
    with closing(Ledger(folder, write=False)) as ledger:
        return what(ledger)


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.fixture
def no_locks(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "lockf", refuse)


@pytest.fixture
def rare_snapshots(monkeypatch):
    monkeypatch.setattr(store, "SNAPSHOT_SHARE", 1e-9)


def test_calls_end_out_of_order_and_are_read_back(tmp_path):
    y = np.array([[1.5], [np.nan]])
    with closing(Ledger(tmp_path)) as ledger:
        for number in range(3):
            begin(ledger, number)
        for number, ended in ((2, 4.0), (0, 9.0)):
            ledger.add_outcome(number, (0, 0), Outcome(y, ("cost",), error="NaN", seconds=3.0), seconds=ended)
            ledger.end_call(number, {"evaluations": [{}]})
    assert sorted(contents(tmp_path)) == ["ledger.sqlite", "lock"]
    with closing(Ledger(tmp_path, write=False)) as ledger:
        assert [call.turn for call in ledger.calls()] == [1, None, 0]
        assert [summary["call"] for summary in ledger.summaries()] == [2, 0]
        assert ledger.timeline() == [(2, 1.0, 4.0, True), (0, 6.0, 9.0, True)]
        np.testing.assert_equal(ledger.call(2).outcomes[0, 0].y, y)
        assert ledger.call(2).requests[0].x.tolist() == [[0, 1], [2, 3]]


def test_a_reader_sees_whole_transactions_and_a_kill_loses_none(tmp_path):
    for reads in (3, 20):
        with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE) as writer:
            try:
                for _ in range(reads):
                    told = int(writer.stdout.readline())
                    last, spans = read(tmp_path, lambda ledger: (ledger.get("seconds"), ledger.timeline()))
                    assert [span.call for span in spans] == list(range(last + 1)) and last >= told
            finally:
                writer.kill()
            told = int([told, *writer.stdout.read().split()][-1])
        assert read(tmp_path)[-1] in (told, told + 1)


def test_a_log_that_is_cut_or_spoilt_anywhere_gives_the_transactions_before(tmp_path, rare_snapshots):
    with closing(Ledger(tmp_path / "run")) as ledger:
        for n in range(6):
            ledger.add_outcome(n, (0, 0), Outcome(np.ones((1, 1))), seconds=n)
        log = shutil.copytree(tmp_path / "run", tmp_path / "copy") / "ledger.log"
    whole = log.read_bytes()
    for cut in np.random.default_rng(0).integers(len(whole), size=15):
        for rest in (b"", bytes(20) + whole[cut + 20 :]):  # NFS fills what never arrived with zeros
            log.write_bytes(whole[:cut] + rest)
            assert read(log.parent) == list(range(whole[:cut].count(b"\n") - 1))
    log.write_bytes(whole[:-5])
    with closing(Ledger(log.parent)) as ledger:
        ledger.add_outcome(8, (0, 0), Outcome(np.ones((1, 1))), seconds=8)
        assert read(log.parent) == [0, 1, 2, 3, 4, 8]
    log.write_bytes(whole)  # of an earlier snapshot, as a death just after the renaming leaves it
    assert read(log.parent) == [0, 1, 2, 3, 4, 8]


def test_a_disk_with_no_room_for_a_snapshot_loses_nothing(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(store, "SNAPSHOT_SHARE", 1e9)
    with closing(Ledger(tmp_path)) as ledger:
        ledger.put(first=1)
        monkeypatch.setattr(Path, "replace", full)
        ledger.put(second=2)
        ledger.put(third=3)
    assert read(tmp_path, lambda ledger: [ledger.get(name) for name in ("first", "second", "third")]) == [1, 2, 3]
    assert not list(tmp_path.glob("*.new"))


def test_format_1_is_read_unchanged_and_migrated_with_its_write_ahead_log(tmp_path):
    live = shutil.copytree(FORMAT_1, tmp_path / "live")
    with closing(sqlite3.connect(live / "ledger.sqlite")) as old:
        old.executescript("PRAGMA journal_mode = WAL; INSERT INTO facts VALUES ('late', '5')")
        outcomes = old.execute("SELECT count(*) FROM outcomes").fetchone()[0]
        killed = shutil.copytree(live, tmp_path / "killed")
    (killed / "owner.txt").write_text("process 1 on elsewhere\n")

    def held(ledger):
        return ledger.get("late"), sum(len(call.outcomes) for call in ledger.calls())

    before = contents(killed)
    assert read(killed, held) == (5, outcomes) and contents(killed) == before
    with closing(Ledger(killed)) as ledger:
        ledger.put(new=1)
    assert read(killed, held) == (5, outcomes) and sorted(contents(killed)) == ["ledger.sqlite", "lock"]
    with closing(sqlite3.connect(killed / "ledger.sqlite")) as new:
        assert new.execute("SELECT * FROM pragma_user_version, pragma_journal_mode").fetchone() == (2, "delete")


def test_without_locks_a_live_owner_is_respected_and_a_dead_one_is_not(tmp_path, no_locks):
    with subprocess.Popen([sys.executable, "-c", WRITER, tmp_path], stdout=subprocess.PIPE) as writer:
        try:
            writer.stdout.readline()
            writer.send_signal(signal.SIGSTOP)
            with pytest.raises(SimoptError, match=f"in use by process {writer.pid}"):
                Ledger(tmp_path)
        finally:
            writer.kill()
    with closing(Ledger(tmp_path)) as ledger:
        assert ledger.timeline()


@pytest.fixture
def on_another_machine(monkeypatch, no_locks):
    def move(name):
        monkeypatch.setattr(lock.socket, "gethostname", lambda: name)
        monkeypatch.setattr(lock, "_held", set())

    return move


def test_an_owner_on_another_machine_is_known_by_its_heartbeat(tmp_path, monkeypatch, on_another_machine):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.05)
    on_another_machine("node1")
    with closing(Ledger(tmp_path)):
        on_another_machine("node2")
        with pytest.raises(SimoptError, match=r"in use by process \d+ on node1\. Wait"):
            Ledger(tmp_path)
    Ledger(tmp_path).close()


def test_an_owner_that_lost_its_lease_cannot_spoil_the_run(tmp_path, monkeypatch, on_another_machine):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 1e6)
    monkeypatch.setattr(store, "SYNC_SECONDS", 0)
    with closing(Ledger(tmp_path)) as suspended:
        suspended.put(by="first", kept=True)
        os.utime(tmp_path / "owner.txt", (0, time.time() - lock.LEASE_SECONDS + 0.3))
        on_another_machine("node2")
        with closing(Ledger(tmp_path)) as successor:
            successor.put(by="second")
            with pytest.raises(SimoptError, match=r"taken over by process \d+ on node2"):
                suspended.put(by="first again")
            suspended.close()
            assert read(tmp_path, lambda ledger: (ledger.get("by"), ledger.get("kept"))) == ("second", True)
            successor.put(still="mine")


def test_a_relative_folder_with_odd_characters_survives_a_change_of_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with closing(Ledger(Path("run #1? 50% é"))) as ledger:
        monkeypatch.chdir("/")
        ledger.put(kept=True)
    assert read(tmp_path / "run #1? 50% é", lambda ledger: ledger.get("kept"))


def test_windows_paths_become_uris_without_a_host(tmp_path):
    assert store.file_uri(PureWindowsPath(r"C:\my runs\a.db")) == "file:///C:/my%20runs/a.db"
    assert store.file_uri(PureWindowsPath(r"\\server\share\a.db")) == "file:////server/share/a.db"
    unc = PureWindowsPath(f"/{tmp_path}/a.db")  # Linux takes //tmp/x for /tmp/x, so SQLite can really open it
    with pytest.raises(sqlite3.OperationalError, match="authority"):
        sqlite3.connect(unc.as_uri(), uri=True)
    with closing(sqlite3.connect(store.file_uri(unc), uri=True)) as database:
        database.execute("CREATE TABLE t (a)")
    assert (tmp_path / "a.db").exists()
