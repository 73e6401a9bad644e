"""A run's history as CSV, and a CSV of earlier evaluations as a warm start."""

import math
import os
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.files.tables import read_table, write_table
from simopt.problem import Array, Problem
from simopt.simulation.ledger import Ledger
from simopt.simulation.records import Request

# The dot keeps these apart from the user's names.
CALL, KIND, FIDELITY, ERROR = "run.call", "run.kind", "run.fidelity", "run.error"


@dataclass(frozen=True)
class Earlier:
    """Evaluations made elsewhere: each request with its outputs, whose columns are ``names``."""

    rows: list[tuple[Request, Array]]
    names: tuple[str, ...]


def export_history(ledger: Ledger, path: Path) -> None:
    """Write a row for each sample: parameters, inputs, outputs, and where it came from."""
    about = ledger.get("description") or {"parameters": {}, "inputs": []}
    outputs = next((o.names for call in ledger.calls() for o in call.outcomes.values() if o.y.size), ())

    def rows() -> Iterator[Sequence[Any]]:
        for call in ledger.calls():
            for (position, first), outcome in call.outcomes.items():
                request, psi = call.requests[position], call.psi[position].tolist()
                y = outcome.y if outcome.y.shape[1] == len(outputs) else np.full((len(outcome.y), len(outputs)), np.nan)
                origin = [call.number, call.plan["kind"], request.fidelity]
                failed = (np.isfinite(y).sum(axis=1) < max(1, len(outputs))).tolist()
                for numbers, bad in zip(
                    np.hstack([request.x[first : first + len(y)], y]).tolist(), failed, strict=True
                ):
                    yield [
                        *psi,
                        *numbers,
                        *origin,
                        " ".join((outcome.error or "").split())[:500] if bad else "",
                    ]

    write_table(path, [*about["parameters"], *about["inputs"], *outputs, CALL, KIND, FIDELITY, ERROR], rows())


def read_earlier(path: str | os.PathLike[str], problem: Problem) -> Earlier:
    """The rows of a table with a column for each free parameter and each output. Inputs are optional."""
    space, inputs = problem.space, problem.inputs.names
    free = [name for name, is_free in zip(space.names, space.free, strict=True) if is_free]
    table = read_table(Path(path), free)
    taken = {name.casefold() for name in (*space.names, *inputs, CALL, KIND, FIDELITY, ERROR)}
    outputs = problem.outputs or tuple(name for name in table.names if name.casefold() not in taken)
    if not outputs:
        raise SimoptError(f"{path} has no column of outputs beside {list(table.names)}. Add the simulated values.")
    if len(outputs) > 1 and not problem.outputs and CALL not in table:
        raise SimoptError(f"{path} has several columns that could be outputs, {list(outputs)}. Name them in `outputs`.")
    given = [name for name in space.names if name in free or name in table]
    y = table.numbers(outputs, empty_is_nan=True)
    if len(y) and not np.isfinite(y).all(axis=1).any():
        raise SimoptError(f"No row of {path} has a number for each of {list(outputs)}. Fill them in, or leave it out.")
    psi = np.tile(space.start, (len(y), 1))
    psi[:, [space.names.index(name) for name in given]] = table.numbers(given)
    has_inputs = inputs and all(name in table for name in inputs)
    x = table.numbers(inputs, empty_is_nan=True) if has_inputs else np.full((len(y), len(inputs)), np.nan)
    real = table.numbers([FIDELITY])[:, 0] == 0 if FIDELITY in table else np.ones(len(y), dtype=bool)
    return gather(problem, psi[real], x[real], y[real], outputs, str(path))


def gather(problem: Problem, psi: Array, x: Array, y: Array, names: Sequence[str], source: str) -> Earlier:
    """Group samples by design. Rows may lie outside the bounds, but must be of this problem."""
    space = problem.space
    if not len(psi):
        raise SimoptError(f"{source} has no rows to start from. Add some, or leave it out.")
    for parameter, column in zip(space.parameters, psi.T, strict=True):
        wrong = ~np.isfinite(column) | (parameter.log & (column <= 0))
        if parameter.low == parameter.high:
            wrong |= ~np.isclose(column, parameter.low, rtol=1e-6, atol=0)
        if wrong.any():
            allowed = f"fixed at {parameter.low:g}" if parameter.low == parameter.high else "finite"
            allowed += " and above zero" if parameter.log and parameter.low < math.inf else ""
            raise SimoptError(
                f"{source}, data row {wrong.argmax() + 1}: {parameter.name} is {column[wrong.argmax()]:g}, "
                f"but must be {allowed}. Mend or remove such rows."
            )
    _, group = np.unique(psi[:, space.free], axis=0, return_inverse=True)
    members = np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
    # Each design gets its own seed: nothing says that they shared random numbers.
    rows = [(Request(space.to_design(psi[m[0]]), x[m], -1 - zlib.crc32(psi[m[0]].tobytes())), y[m]) for m in members]
    return Earlier(rows, tuple(names))
