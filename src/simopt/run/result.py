"""What a run returns."""

import enum
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from simopt.problem import Array


class Stop(enum.StrEnum):
    """Why a run stopped. After the last three, the design is not one to use."""

    BUDGET = "budget"
    TIME = "time"
    TARGET = "target"
    CONVERGED = "converged"
    FLAT = "flat"
    INFEASIBLE = "infeasible"
    FAILED = "failed"


UNUSABLE = (Stop.FLAT, Stop.INFEASIBLE, Stop.FAILED)


@dataclass(frozen=True, eq=False)
class Result:
    """The recommended design, judged on fresh samples that played no part in choosing it.

    Attributes:
        psi: Every parameter, fixed ones too, in the user's units.
        params: The same by name.
        value: The objective at ``psi``; NaN if no sample of the final check succeeded.
        interval: The 95% confidence interval of ``value``.
        feasible: Whether the check ran and every constraint's mean in it was at most zero.
        samples: Samples spent, the final check included. Cheaper fidelities count at their cost.
        designs: Distinct designs simulated.
        calls: Batches of designs simulated.
        failures: Samples that failed.
        stop: Why the run stopped.
        message: That reason in words, and what to try next.
    """

    psi: Array
    params: dict[str, float]
    value: float
    interval: tuple[float, float]
    feasible: bool
    samples: int
    designs: int
    calls: int
    failures: int
    stop: Stop
    message: str


def to_json(result: Result) -> dict[str, Any]:
    """The fields as strict JSON values: NaN and infinity become null."""
    value, low, high = (number if math.isfinite(number) else None for number in (result.value, *result.interval))
    return vars(result) | {"psi": result.psi.tolist(), "value": value, "interval": [low, high]}


def from_json(fields: dict[str, Any]) -> Result:
    value, (low, high) = fields["value"], fields["interval"]
    revived: dict[str, Any] = {
        "psi": np.array(fields["psi"], dtype=np.float64),
        "value": math.nan if value is None else value,
        "interval": (-math.inf if low is None else low, math.inf if high is None else high),
        "stop": Stop(fields["stop"]),
    }
    return Result(**(fields | revived))
