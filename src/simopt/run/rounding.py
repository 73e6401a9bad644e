"""Run folders from before a parameter that is only written as ``{n:d}`` was an integer.

They hold the search's fractions, in other coordinates, although the program only ever saw them rounded.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from simopt.problem import Array, Space
from simopt.simulation.ledger import StoredCall


def holds_fractions(about: dict[str, Any], space: Space) -> bool:
    """Whether the ledger with the description ``about`` is such a one."""
    return any(p.written and not about["parameters"][p.name].get("integer") for p in space.parameters)


def as_simulated(psi: Any, space: Space) -> Array:
    return np.where([p.written is not None for p in space.parameters], np.rint(psi) + 0.0, psi)


def rounded_call(call: StoredCall, space: Space) -> StoredCall:
    """The call at the designs that were simulated. One made since stays as it is."""
    psi = [as_simulated(point, space) for point in call.psi]
    requests = [replace(r, design=_design(r.design, point, space)) for r, point in zip(call.requests, psi, strict=True)]
    summary = call.summary and call.summary | {"recommended": as_simulated(call.summary["recommended"], space).tolist()}
    return replace(call, requests=requests, psi=psi, summary=summary)


def _design(stored: Array, psi: Array, space: Space) -> Array:
    """On a log scale, a fraction that was rounded to 0 has no place, and is put at the bound."""
    with np.errstate(divide="ignore"):
        design = space.to_design(psi)
    design = np.where(np.isfinite(design), design, space.low)
    return np.where([p.written is not None for p in space.varying], design, stored)
