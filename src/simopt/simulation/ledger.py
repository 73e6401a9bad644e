"""The record of a run: a SQLite file in which every finished job is stored at once.

docs/reference.md describes the format. While a run writes, the file has a write-ahead log: a commit then
survives the death of the process without waiting for the disk, and a power cut cannot corrupt it.
"""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Array
from simopt.simulation.lock import FolderLock
from simopt.simulation.records import Outcome, Request

FORMAT = 2
APPLICATION = 0x53494D4F  # "SIMO"
FILE = "ledger.sqlite"

_SCHEMA = f"""
BEGIN;
CREATE TABLE facts (name TEXT PRIMARY KEY, value TEXT NOT NULL);
CREATE TABLE calls (call INTEGER PRIMARY KEY, plan TEXT NOT NULL, summary TEXT, turn INTEGER);
CREATE INDEX turns ON calls (turn);
CREATE TABLE requests (
    call INTEGER, position INTEGER, design BLOB NOT NULL, psi BLOB NOT NULL, samples INTEGER NOT NULL,
    x BLOB NOT NULL, seed INTEGER NOT NULL, fidelity INTEGER NOT NULL, PRIMARY KEY (call, position)
);
CREATE TABLE outcomes (
    call INTEGER, position INTEGER, first INTEGER, samples INTEGER NOT NULL, y BLOB NOT NULL, names TEXT NOT NULL,
    single INTEGER NOT NULL, error TEXT, seconds REAL NOT NULL, ended REAL, PRIMARY KEY (call, position, first)
);
PRAGMA application_id = {APPLICATION};
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_MIGRATE_FORMAT_1 = f"""
BEGIN;
ALTER TABLE calls ADD COLUMN turn INTEGER;
UPDATE calls SET turn = call WHERE summary NOTNULL;
CREATE INDEX turns ON calls (turn);
ALTER TABLE outcomes ADD COLUMN ended REAL;
PRAGMA user_version = {FORMAT};
COMMIT;
"""
# Temporary views hide the tables of the same names, and leave the file as it is.
_VIEW_FORMAT_1 = """
CREATE TEMP VIEW calls AS SELECT call, plan, summary, iif(summary ISNULL, NULL, call) AS turn FROM main.calls;
CREATE TEMP VIEW outcomes AS SELECT call, position, first, samples, y, names, single, error, seconds, NULL AS ended
    FROM main.outcomes;
"""


@dataclass(frozen=True)
class StoredCall:
    """``plan`` says why the call was made. ``summary`` is None until the call is complete."""

    number: int
    plan: dict[str, Any]
    summary: dict[str, Any] | None
    requests: list[Request]
    psi: list[Array]
    outcomes: dict[tuple[int, int], Outcome]
    turn: int | None = None
    """Its place, from 0, in the order in which the calls were completed."""


class Span(NamedTuple):
    """When one job ran, in seconds into the run."""

    call: int
    began: float
    ended: float
    failed: bool


class Ledger:
    """Opens the ledger of ``folder``. Writing creates or migrates the ledger, and locks the folder.

    Without a folder, the ledger is a temporary file that SQLite makes once its cache is full, and removes.
    """

    def __init__(self, folder: Path | None, *, write: bool = True) -> None:
        self.folder = folder and folder.absolute()  # a simulator may change the working folder
        self._lock: FolderLock | None = None
        if folder is not None and not write and not (folder / FILE).is_file():
            raise SimoptError(f"{folder} is not a run folder: it has no {FILE}. Give the run_dir of a run.")
        with self._guard():
            if folder is not None and write:
                folder.mkdir(parents=True, exist_ok=True)
                self._lock = FolderLock(folder)
            address = f"{(folder / FILE).resolve().as_uri()}?mode={'rwc' if write else 'ro'}" if folder else ""
            self._database = sqlite3.connect(address, 60, check_same_thread=False, uri=True)
        try:
            self._check_format(write)
        except BaseException:
            self._release()
            raise

    def _check_format(self, write: bool) -> None:
        with self._guard():
            if write and not self._rows("SELECT name FROM sqlite_master"):
                self._database.executescript(_SCHEMA)
            if self._rows("PRAGMA application_id") != [(APPLICATION,)]:
                raise SimoptError(f"{self.folder}/{FILE} is not a simopt ledger. Choose another run folder.")
            if (version := self._rows("PRAGMA user_version")[0][0]) not in (1, FORMAT):
                raise SimoptError(
                    f"The run in {self.folder} has format {version}, and this simopt reads up to format {FORMAT}. "
                    "Upgrade simopt."
                )
            if version == 1:
                self._database.executescript(_MIGRATE_FORMAT_1 if write else _VIEW_FORMAT_1)
            if self.folder is None:
                self._database.execute("PRAGMA journal_mode = MEMORY")
            elif write:
                self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL")

    def close(self) -> None:
        if self._lock is not None:
            with suppress(sqlite3.Error):  # back to a single file, unless someone is reading it
                self._database.executescript("PRAGMA busy_timeout = 0; PRAGMA journal_mode = DELETE")
        self._release()

    def _release(self) -> None:
        self._database.close()
        if self._lock is not None:
            self._lock.release()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            raise SimoptError(
                f"Cannot use the run folder {self.folder}: {error}. It must be a writable folder with free space; "
                f"if its {FILE} is damaged, restore a copy or choose another folder."
            ) from error

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._guard():
            return self._database.execute(query, values).fetchall()

    @contextmanager
    def _writing(self) -> Iterator[sqlite3.Connection]:
        with self._guard(), self._database:
            yield self._database

    def get(self, name: str, default: Any = None) -> Any:
        found = self._rows("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(found[0][0]) if found else default

    def put(self, **facts: Any) -> None:
        with self._writing() as database:
            self._put(database, facts)

    @staticmethod
    def _put(database: sqlite3.Connection, facts: dict[str, Any]) -> None:
        database.executemany("REPLACE INTO facts VALUES (?, ?)", [(k, json.dumps(v)) for k, v in facts.items()])

    def begin_call(self, call: StoredCall) -> None:
        """Store a call's plan and requests, and any outcomes that it already has, all or nothing."""
        with self._writing() as database:
            database.execute("INSERT INTO calls VALUES (?, ?, NULL, NULL)", (call.number, json.dumps(call.plan)))
            database.executemany(
                "INSERT INTO requests VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
                (
                    (
                        call.number,
                        position,
                        _pack(r.design),
                        _pack(psi),
                        len(r.x),
                        _pack(r.x),
                        r.seed,
                        r.fidelity,
                    )
                    for position, (r, psi) in enumerate(zip(call.requests, call.psi, strict=True))
                ),
            )
            for place, outcome in call.outcomes.items():
                self._add(database, call.number, place, outcome)

    def add_outcome(self, call: int, place: tuple[int, int], outcome: Outcome, **facts: Any) -> None:
        """Store a job's outcome. The fact ``seconds``, the age of the run, is also kept as the time when it ended."""
        with self._writing() as database:
            self._add(database, call, place, outcome, facts.get("seconds"))
            self._put(database, facts)

    @staticmethod
    def _add(
        database: sqlite3.Connection, call: int, place: tuple[int, int], outcome: Outcome, ended: float | None = None
    ) -> None:
        error = outcome.error and outcome.error.encode(errors="replace").decode()
        fields = (
            len(outcome.y),
            _pack(outcome.y),
            json.dumps(outcome.names),
            outcome.single,
            error,
            outcome.seconds,
            ended,
        )
        database.execute("INSERT INTO outcomes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?)", (call, *place, *fields))

    def end_call(self, call: int, summary: dict[str, Any], **facts: Any) -> None:
        with self._writing() as database:
            database.execute(
                "UPDATE calls SET summary = ?, turn = (SELECT ifnull(max(turn) + 1, 0) FROM calls) WHERE call = ?",
                (json.dumps(summary), call),
            )
            self._put(database, facts)

    def forget(self) -> None:
        with self._writing() as database:
            for table in ("facts", "calls", "requests", "outcomes"):
                database.execute(f"DELETE FROM {table}")

    def calls(self) -> Iterator[StoredCall]:
        """Every call in the order in which they began, read one at a time."""
        return (self.call(number) for (number,) in self._rows("SELECT call FROM calls ORDER BY call"))

    def call(self, number: int) -> StoredCall:
        """One call, with its samples."""
        [(plan, summary, turn)] = self._rows("SELECT plan, summary, turn FROM calls WHERE call = ?", number)
        rows = self._rows("SELECT * FROM requests WHERE call = ? ORDER BY position", number)
        return StoredCall(
            number,
            json.loads(plan),
            json.loads(summary) if summary else None,
            [Request(_unpack(row[2]), _unpack(row[5], row[4]), row[6], row[7]) for row in rows],
            [_unpack(row[3]) for row in rows],
            {
                (position, first): Outcome(_unpack(y, n), tuple(json.loads(names)), bool(single), error, seconds)
                for _, position, first, n, y, names, single, error, seconds, _ in self._rows(
                    "SELECT * FROM outcomes WHERE call = ? ORDER BY position, first", number
                )
            },
            turn,
        )

    def summaries(self) -> list[dict[str, Any]]:
        """The summary of each complete call, in the order of completion.

        Each has the call's plan and its number ``call``, and each evaluation its ``psi``, seed and fidelity.
        """
        found = []
        complete = self._rows("SELECT call, plan, summary FROM calls WHERE summary NOTNULL ORDER BY turn")
        for number, plan, summary in complete:
            found.append({"call": number} | json.loads(plan) | json.loads(summary))
            requests = self._rows("SELECT psi, seed, fidelity FROM requests WHERE call = ? ORDER BY position", number)
            for evaluation, (psi, seed, fidelity) in zip(found[-1]["evaluations"], requests, strict=True):
                evaluation |= {"psi": _unpack(psi), "seed": seed, "fidelity": fidelity}
        return found

    def timeline(self) -> list[Span]:
        """The jobs in the order in which they ended. Format 1 kept no times, so its jobs are left out."""
        rows = self._rows("SELECT call, seconds, ended, error NOTNULL FROM outcomes WHERE ended NOTNULL ORDER BY ended")
        return [Span(call, max(ended - seconds, 0.0), ended, bool(failed)) for call, seconds, ended, failed in rows]

    def errors(self) -> list[tuple[str, int]]:
        """Each distinct error message with the number of runs that gave it, the earliest first."""
        return self._rows("SELECT error, count(*) FROM outcomes WHERE error NOTNULL GROUP BY error ORDER BY min(call)")


def _pack(values: Array) -> bytes:
    return np.asarray(values, dtype="<f8").tobytes()


def _unpack(packed: bytes, rows: int | None = None) -> Array:
    values = np.frombuffer(packed, dtype="<f8").astype(np.float64)
    return values if rows is None else values.reshape(rows, len(values) // max(rows, 1))
