"""A run's history as CSV, and evaluations from elsewhere in the form that a run takes them."""

import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.files.tables import write_table
from simopt.problem import Array, Problem
from simopt.run.identity import described_parameters
from simopt.simulation.ledger import Ledger
from simopt.simulation.records import Outcome, Request

# The dot keeps these apart from the user's names.
CALL, KIND, FIDELITY, ERROR = "run.call", "run.kind", "run.fidelity", "run.error"
STANDARD_ERROR = ".error"
"""After an output's name, it heads the column of its ``Estimate``'s errors."""


@dataclass(frozen=True)
class Earlier:
    """Evaluations made elsewhere: each request with its outputs, whose columns are ``names``."""

    rows: list[tuple[Request, Array]]
    names: tuple[str, ...]
    errors: list[Array] | None = None
    """The standard errors of each row's outputs."""

    def outcome(self, position: int) -> Outcome:
        errors = None if self.errors is None else self.errors[position].tolist()
        return Outcome(self.rows[position][1], self.names, errors=errors)


def export_history(ledger: Ledger, path: Path) -> None:
    """Write a row for each sample: parameters, inputs, outputs, their errors, and where it came from."""
    about = ledger.get("description") or {"parameters": {}, "inputs": []}
    parameters = described_parameters(about)
    outputs, estimated = _outputs(ledger, about)
    copies = _copies(ledger, about, outputs)
    shown = [name for name in outputs if name not in copies]
    kept, with_error = ([outputs.index(name) for name in names] for names in (shown, estimated))

    def rows() -> Iterator[Sequence[Any]]:
        for call in ledger.calls():
            for (position, first), outcome in call.outcomes.items():
                request = call.requests[position]
                psi = [p.shown(number) for p, number in zip(parameters, call.psi[position].tolist(), strict=True)]
                y = _aligned(outcome.y, outcome.names, outputs)
                errors = _aligned(np.array(outcome.errors or outcome.y * np.nan), outcome.names, outputs)
                cells = np.hstack([request.x[first : first + len(y)], y[:, kept], errors[:, with_error]])
                origin = [call.number, call.plan["kind"], request.fidelity]
                failed = (np.isfinite(outcome.y).sum(axis=1) < max(1, len(outcome.names))).tolist()
                cause = " ".join((outcome.error or "The run failed.").split())[:500]
                for numbers, bad in zip(cells.tolist(), failed, strict=True):
                    yield [*psi, *numbers, *origin, cause if bad else ""]

    errors = (name + STANDARD_ERROR for name in estimated)
    write_table(path, [*about["parameters"], *about["inputs"], *shown, *errors, CALL, KIND, FIDELITY, ERROR], rows())


def _outputs(ledger: Ledger, about: dict[str, Any]) -> tuple[tuple[str, ...], list[str]]:
    """The names of the outputs, and of those that have had an error."""
    names: tuple[str, ...] = ()
    estimated: set[str] = set()
    for outcome in (o for call in ledger.calls() for o in call.outcomes.values() if o.y.size):
        names = max(names, outcome.names, key=len)
        if outcome.errors is not None:
            spread = _aligned(np.array(outcome.errors), outcome.names, names) > 0
            estimated.update(np.array(names)[spread.any(axis=0)].tolist())
    return names, [name for name in names if name in estimated]


def _copies(ledger: Ledger, about: dict[str, Any], outputs: Sequence[str]) -> set[str]:
    """The outputs that only repeat the parameter of the same name, as an objective that is a parameter does."""
    names = list(about["parameters"])
    copies = {name for name in about.get("derived", ()) if name in names and name in outputs}
    for call in ledger.calls() if copies else ():
        for (position, _), outcome in call.outcomes.items():
            for name in copies.intersection(outcome.names):
                column = outcome.y[:, outcome.names.index(name)]
                if not np.allclose(column[np.isfinite(column)], call.psi[position][names.index(name)], atol=0):
                    copies.remove(name)
    return copies


def _aligned(values: Array, names: Sequence[str], outputs: Sequence[str]) -> Array:
    """The columns ``names`` under ``outputs``. A warm start may call them otherwise, or lack some."""
    if len(names) == len(outputs):
        return values
    aligned = np.full((len(values), len(outputs)), np.nan)
    for column, name in enumerate(names):
        if name in outputs:
            aligned[:, outputs.index(name)] = values[:, column]
    return aligned


def gather(
    problem: Problem, psi: Array, x: Array, y: Array, names: Sequence[str], source: str, errors: Array | None = None
) -> Earlier:
    """Group samples by design. Rows may lie outside the bounds, but must be of this problem."""
    space = problem.space
    if not len(psi):
        raise SimoptError(f"{source} has no rows to start from. Add some, or leave it out.")
    for parameter, column in zip(space.parameters, psi.T, strict=True):
        fixed, allowed = parameter.low == parameter.high, "finite"
        wrong = ~np.isfinite(column)
        if fixed:
            wrong, allowed = ~np.isclose(column, parameter.low, rtol=1e-6, atol=0), f"fixed at {parameter.low:g}"
        elif parameter.categorical:
            wrong, allowed = ~np.isin(column, parameter.numbers), "the index of a category"
        elif parameter.log:
            wrong, allowed = wrong | (column <= 0), "finite and above zero"
        if wrong.any():
            raise SimoptError(
                f"{source}, data row {wrong.argmax() + 1}: {parameter.name} is {column[wrong.argmax()]:g}, "
                f"but must be {allowed}. Mend or remove such rows."
            )
    members = same_designs(psi[:, space.free])
    # Each design gets its own seed: nothing says that they shared random numbers.
    rows = [(Request(space.to_design(psi[m[0]]), x[m], -1 - zlib.crc32(psi[m[0]].tobytes())), y[m]) for m in members]
    return Earlier(rows, tuple(names), None if errors is None else [errors[m] for m in members])


def same_designs(rows: Array) -> list[Any]:
    """For each distinct row, the indices at which it stands."""
    _, group = np.unique(rows, axis=0, return_inverse=True)
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
