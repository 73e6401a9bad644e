"""The designs of a run as a table, for plots to draw from."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from simopt.problem import Array
from simopt.run.evidence.feasibility import Feasibility
from simopt.run.stored import StoredRun

SEARCHED = ("earlier", "probe", "search", "poll")
"""The kinds of call whose designs are drawn. The others simulate one of these again."""
FEASIBLE, INFEASIBLE, FAILED = "feasible", "infeasible", "failed"


@dataclass(frozen=True)
class Designs:
    """A row for each evaluation of the real simulator, in the order in which they ended.

    ``values`` are signed, so lower is better, and ``constraints`` are met at or below zero. Both are NaN where every
    sample failed. ``spent`` is the run's samples by then.
    """

    psi: Array
    values: Array
    constraints: Array
    samples: NDArray[np.int64]
    seeds: NDArray[np.int64]
    spent: Array
    states: NDArray[np.str_]

    @classmethod
    def of(cls, run: StoredRun) -> "Designs":
        found, spent, before, width = [], [], 0, len(run.about["constraints"])
        for call in run.calls:
            ran = [e for e in call["evaluations"] if e["samples"] and not e["fidelity"] and call["kind"] in SEARCHED]
            found += ran
            spent += list(np.linspace(before, call["samples"], len(ran) + 1)[1:])
            before = call["samples"]
        constraints = np.array([e["constraints"] or [np.nan] * width for e in found]).reshape(len(found), width)
        values = np.array([e["value"] for e in found], dtype=np.float64)
        feasibility = Feasibility(width)
        for row in constraints[~np.isnan(values)]:
            feasibility.add(row)
        broken = (constraints > feasibility.tolerances).any(axis=1)
        return cls(
            np.array([e["psi"] for e in found]).reshape(len(found), len(run.space.names)),
            values,
            constraints,
            np.array([e["samples"] for e in found], dtype=np.int64),
            np.array([e["seed"] for e in found], dtype=np.int64),
            np.array(spent),
            np.where(np.isnan(values), FAILED, np.where(broken, INFEASIBLE, FEASIBLE)),
        )

    def __len__(self) -> int:
        return len(self.values)

    def rows(self, chosen: NDArray[np.int64] | NDArray[np.bool_]) -> "Designs":
        return Designs(**{name: column[chosen] for name, column in vars(self).items()})

    def thinned(self, most: int) -> "Designs":
        """At most ``most``: the best few, and the rest evenly through the run, with a share for each state."""
        if len(self) <= most:
            return self
        kept = [np.argsort(np.where(self.states == FEASIBLE, self.values, np.inf))[: most // 20]]
        for state in (FEASIBLE, INFEASIBLE, FAILED):
            if len(own := np.flatnonzero(self.states == state)):
                count = max(most // 20, int(0.85 * most * len(own) / len(self)))
                kept.append(own[np.linspace(0, len(own) - 1, count).astype(int)])
        return self.rows(np.unique(np.concatenate(kept)))
