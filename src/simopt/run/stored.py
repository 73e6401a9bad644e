"""A run folder as others read it, without its problem: for priors and reports."""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.methods.auto.hindsight import Experience
from simopt.problem import Array, Objective, Parameter, Space
from simopt.run.result import Result, from_json
from simopt.simulation.ledger import Ledger


@dataclass(frozen=True)
class StoredRun:
    """``about`` describes the problem, and ``calls`` are the ledger's summaries. An unfinished run has no result."""

    folder: Path
    about: dict[str, Any]
    facts: dict[str, Any]
    calls: list[dict[str, Any]]
    errors: list[tuple[str, int]]
    result: Result | None

    @classmethod
    def read(cls, folder: Path) -> "StoredRun":
        with contextlib.closing(Ledger(folder, write=False)) as ledger:
            if (about := ledger.get("description")) is None:
                raise SimoptError(f"The run in {folder} has not begun. Run `simopt optimize` on it first.")
            facts = {name: ledger.get(name) for name in ("identity", "budget", "seconds", "pictures")}
            result = ledger.get("result")
            return cls(folder, about, facts, ledger.summaries(), ledger.errors(), result and from_json(result))

    @property
    def space(self) -> Space:
        parameters = []
        for name, p in self.about["parameters"].items():
            low, high = (side * math.inf if b is None else b for side, b in zip((-1, 1), p["bounds"], strict=True))
            parameters.append(Parameter(name, p["start"], low, high, p["scale"] == "log", p["step"]))
        return Space(parameters)

    @property
    def objective(self) -> Objective:
        """Without its loss function, which a ledger does not hold."""
        return Objective(**self.about["objective"])

    @property
    def recommended(self) -> Array:
        return np.array(self.calls[-1]["recommended"]) if self.calls else self.space.start

    def evaluations(self, *kinds: str) -> list[dict[str, Any]]:
        """Those of the real simulator that have a value."""
        found = (e for call in self.calls if call["kind"] in kinds for e in call["evaluations"])
        return [e for e in found if e["value"] is not None and not e["fidelity"]]

    def experience(self, space: Space) -> Experience:
        """What the run found, in the search coordinates of ``space``, whose parameters it must have."""
        names = list(self.about["parameters"])
        if set(names) != set(space.names):
            raise SimoptError(
                f"The run in {self.folder} has the parameters {names}, but this problem has {list(space.names)}. "
                "A prior needs the same names."
            )
        order, evaluations = (
            [names.index(name) for name in space.names],
            self.evaluations("earlier", "search"),
        )
        with np.errstate(invalid="ignore", divide="ignore"):  # below zero, where the scale is now logarithmic
            designs = np.array(
                [space.to_design(psi[order]) for psi in (self.recommended, *(e["psi"] for e in evaluations))]
            )
        usable = np.isfinite(designs).all(axis=1)
        if not usable[0] or usable[1:].sum() < 4:
            raise SimoptError(f"The run in {self.folder} has too few usable evaluations to learn from. Leave it out.")
        values, seeds = (np.array([e[key] for e in evaluations]) for key in ("value", "seed"))
        return Experience(designs[1:], values, seeds, designs[0]).subset(np.flatnonzero(usable[1:]))
