"""The record of a run: a SQLite database in which every finished job is stored at once.

docs/reference.md describes the format, and ``store`` how it is kept safe on any file system.
"""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Array
from simopt.simulation.lock import FolderLock
from simopt.simulation.records import Outcome, Request
from simopt.simulation.store import Change, Store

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
    single INTEGER NOT NULL, error TEXT, seconds REAL NOT NULL, ended REAL, details TEXT,
    PRIMARY KEY (call, position, first)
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
ALTER TABLE outcomes ADD COLUMN details TEXT;
PRAGMA user_version = {FORMAT};
COMMIT;
"""
_TABLES = ("facts", "calls", "requests", "outcomes")
# The names, and the order of the values, are part of the format: the log holds them.
_STATEMENTS = {
    "fact": "REPLACE INTO facts VALUES (?, ?)",
    "call": "INSERT INTO calls VALUES (?, ?, NULL, NULL)",
    "request": "INSERT INTO requests VALUES (?, ?, ?, ?, ?, ?, ?, ?)",
    "outcome": "INSERT INTO outcomes VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
    "summary": "UPDATE calls SET summary = ?, turn = (SELECT ifnull(max(turn) + 1, 0) FROM calls) WHERE call = ?",
    **{f"forget {table}": f"DELETE FROM {table}" for table in _TABLES},
}
_DETAILS = [field for field in fields(Outcome) if field.name not in ("y", "names", "single", "error", "seconds")]
"""The fields of an outcome that have no column. Those that differ from their defaults are stored as JSON."""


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
    """Opens the ledger of ``folder``, or a temporary one. Writing locks the folder.

    A reader sees the run as it was on opening, and changes nothing. The first write migrates format 1.
    """

    def __init__(self, folder: Path | None, *, write: bool = True) -> None:
        self.folder = folder = folder and folder.absolute()  # a simulator may change the working folder
        if folder is not None and not write and not (folder / FILE).is_file():
            raise SimoptError(f"{folder} is not a run folder: it has no {FILE}. Give the run_dir of a run.")
        with self._guard(), ExitStack() as stack:
            confirm = None
            if folder is not None and write:
                folder.mkdir(parents=True, exist_ok=True)
                lock = FolderLock(folder)
                stack.callback(lock.release)
                confirm = lock.confirm
            self._store = Store(folder and folder / FILE, _STATEMENTS, partial(self._prepare, create=write), confirm)
            stack.callback(self._store.close)
            self._resources = stack.pop_all()

    def _prepare(self, database: sqlite3.Connection, *, create: bool) -> None:
        if create and not database.execute("SELECT name FROM sqlite_master").fetchall():
            database.executescript(_SCHEMA)
        if database.execute("PRAGMA application_id").fetchone() != (APPLICATION,):
            raise SimoptError(f"{self.folder}/{FILE} is not a simopt ledger. Choose another run folder.")
        if (version := database.execute("PRAGMA user_version").fetchone()[0]) not in (1, FORMAT):
            raise SimoptError(
                f"The run in {self.folder} has format {version}, and this simopt reads up to format {FORMAT}. "
                "Upgrade simopt."
            )
        if version == 1:
            database.executescript(_MIGRATE_FORMAT_1)

    def close(self) -> None:
        self._resources.close()

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            if self.folder is None:
                raise SimoptError(f"Cannot store the run: {error}. Point TMPDIR at a disk with free space.") from error
            raise SimoptError(
                f"Cannot use the run folder {self.folder}: {error}. It must be a writable folder with free space, as "
                f"must TMPDIR; if its {FILE} is damaged, restore a copy or choose another folder."
            ) from error

    def _rows(self, query: str, *values: Any) -> list[Any]:
        with self._guard():
            return self._store.database.execute(query, values).fetchall()

    def _write(self, facts: dict[str, Any], *changes: Change) -> None:
        with self._guard():
            self._store.write(*changes, ("fact", [(name, json.dumps(value)) for name, value in facts.items()]))

    def get(self, name: str, default: Any = None) -> Any:
        found = self._rows("SELECT value FROM facts WHERE name = ?", name)
        return json.loads(found[0][0]) if found else default

    def put(self, **facts: Any) -> None:
        self._write(facts)

    def begin_call(self, call: StoredCall) -> None:
        """Store a call's plan and requests, and any outcomes that it already has, all or nothing."""
        requests = [
            (call.number, position, _pack(r.design), _pack(psi), len(r.x), _pack(r.x), r.seed, r.fidelity)
            for position, (r, psi) in enumerate(zip(call.requests, call.psi, strict=True))
        ]
        outcomes = [_row(call.number, place, outcome, None) for place, outcome in call.outcomes.items()]
        self._write({}, ("call", [(call.number, json.dumps(call.plan))]), ("request", requests), ("outcome", outcomes))

    def add_outcome(self, call: int, place: tuple[int, int], outcome: Outcome, **facts: Any) -> None:
        """Store a job's outcome. The fact ``seconds``, the age of the run, is also kept as the time when it ended."""
        self._write(facts, ("outcome", [_row(call, place, outcome, facts.get("seconds"))]))

    def end_call(self, call: int, summary: dict[str, Any], **facts: Any) -> None:
        self._write(facts, ("summary", [(json.dumps(summary), call)]))

    def forget(self) -> None:
        self._write({}, *((f"forget {table}", [()]) for table in _TABLES))

    def calls(self) -> Iterator[StoredCall]:
        """Every call in the order in which they began, read one at a time."""
        return (self.call(number) for (number,) in self._rows("SELECT call FROM calls ORDER BY call"))

    def call(self, number: int) -> StoredCall:
        """One call, with its samples."""
        [(plan, summary, turn)] = self._rows("SELECT plan, summary, turn FROM calls WHERE call = ?", number)
        rows = self._rows("SELECT * FROM requests WHERE call = ? ORDER BY position", number)
        outcomes = self._rows("SELECT * FROM outcomes WHERE call = ? ORDER BY position, first", number)
        return StoredCall(
            number,
            json.loads(plan),
            json.loads(summary) if summary else None,
            [Request(_unpack(row[2]), _unpack(row[5], row[4]), row[6], row[7]) for row in rows],
            [_unpack(row[3]) for row in rows],
            {(row[1], row[2]): _outcome(*row[3:]) for row in outcomes},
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


def _row(call: int, place: tuple[int, int], outcome: Outcome, ended: float | None) -> tuple[Any, ...]:
    error = outcome.error and outcome.error.encode(errors="replace").decode()
    details = {f.name: value for f in _DETAILS if (value := getattr(outcome, f.name)) is not f.default}
    output = len(outcome.y), _pack(outcome.y), json.dumps(outcome.names), outcome.single
    return call, *place, *output, error, outcome.seconds, ended, json.dumps(details) if details else None


def _outcome(
    samples: int, y: bytes, names: str, single: int, error: str | None, seconds: float, _: Any, details: str | None
) -> Outcome:
    more = json.loads(details) if details else {}
    return Outcome(_unpack(y, samples), tuple(json.loads(names)), bool(single), error, seconds, **more)


def _pack(values: Array) -> bytes:
    return np.asarray(values, dtype="<f8").tobytes()


def _unpack(packed: bytes, rows: int | None = None) -> Array:
    values = np.frombuffer(packed, dtype="<f8").astype(np.float64)
    return values if rows is None else values.reshape(rows, len(values) // max(rows, 1))
