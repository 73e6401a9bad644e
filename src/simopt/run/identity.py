"""What a run folder remembers of its problem, and the refusal to resume another."""

import hashlib
import json
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Array, Parameter, Problem
from simopt.problem.coordinates import Coordinates
from simopt.problem.requirement import Rows
from simopt.run.methods import Method
from simopt.simulation.records import Evaluation

PROBES = 32
"""The designs at which the known constraints are fingerprinted."""


def identify(problem: Problem, method: Method, seed: int) -> dict[str, Any]:
    """JSON values by the names that an error would use. Python functions are left to ``check_scores``."""
    objective = problem.objective
    facts = {
        "list of parameters": problem.space.names,
        **{f"parameter {p.name}": describe_parameter(p.written or p) for p in problem.space.parameters},
        "inputs": _describe_inputs(problem),
        "objective": {"maximize": objective.maximize, "quantile": objective.quantile},
        "number of constraints": len(problem.constraints),
        "outputs": problem.outputs,
        "costs of the fidelities": [fidelity.cost for fidelity in problem.fidelities],
        "chunk": problem.chunk,
        **{f"definition of the {name}": value for name, value in problem.identity.items()},
        **_newer_facts(problem),
        "method": method.name,
        **method.identity,
        "seed": seed,
    }
    return json.loads(json.dumps(facts))


def _newer_facts(problem: Problem) -> dict[str, str]:
    """Left out where they are not used, so that a run folder from before they existed still resumes."""
    facts, space, objective = {}, problem.space, problem.objective
    if space.requirements:  # by their values at fixed designs, as functions cannot be compared
        box = Coordinates(space.parameters)
        psi = box.to_psi(np.random.default_rng(0).uniform(-3, 3, (PROBES, box.dimension)))
        rows = Rows(space.requirements, psi)
        facts["set of known constraints (require)"] = digest([rows(psi), rows.equal + 2.0 * rows.strict])
    if objective.observed is not None and objective.sigma is not None:
        facts["observed data"] = digest([objective.observed])
        facts["error of the data (sigma)"] = digest([objective.sigma])
    return facts


def describe(problem: Problem) -> dict[str, Any]:
    """What a reader of the ledger needs to know of the problem. ``StoredRun`` reads it."""
    space, objective = problem.space, problem.objective
    starts = zip(space.parameters, space.start.tolist(), strict=True)
    about = {
        "name": problem.name,
        "parameters": {p.name: describe_parameter(p) | {"start": start} for p, start in starts},
        "require": [requirement.name for requirement in space.requirements],
        "inputs": problem.inputs.names,
        "objective": {"name": objective.name, "maximize": objective.maximize, "quantile": objective.quantile},
        "derived": list(problem.derived),
        "constraints": [constraint.name for constraint in problem.constraints],
        "limits": [{"quantity": c.quantity, "limit": c.limit, "side": c.side} for c in problem.constraints],
    }
    if objective.observed is not None and objective.sigma is not None:
        sigma = [error if math.isfinite(error) else None for error in objective.sigma.tolist()]
        about["calibration"] = {"observed": objective.observed.tolist(), "sigma": sigma}
    return about


def describe_parameter(parameter: Parameter) -> dict[str, Any]:
    bounds = [bound if math.isfinite(bound) else None for bound in (parameter.low, parameter.high)]
    scale = "log" if parameter.log else "linear"
    kind = {key: value for key in ("integer", "values") if (value := getattr(parameter, key))}
    return {"start": parameter.first, "bounds": bounds, "scale": scale, "step": parameter.step, **kind}


def described_parameters(about: dict[str, Any]) -> list[Parameter]:
    """The parameters in what ``describe`` gave."""
    parameters = []
    for name, p in about["parameters"].items():
        low, high = (side * math.inf if b is None else b for side, b in zip((-1, 1), p["bounds"], strict=True))
        kind = p.get("integer", False), tuple(p.get("values", ()))
        parameters.append(Parameter(name, p["start"], low, high, p["scale"] == "log", p["step"], *kind))
    return parameters


def _describe_inputs(problem: Problem) -> dict[str, Any]:
    once, again = (problem.inputs.draw(256, np.random.default_rng(0)) for _ in range(2))
    return {
        "names": problem.inputs.names,
        "draws": digest([once]) if np.array_equal(once, again) else "unseeded",
    }


def digest(arrays: Sequence[Array]) -> str:
    """A short hash, in single precision so that it is the same on other machines."""
    with np.errstate(over="ignore"):
        return hashlib.sha256(b"".join(array.astype("<f4").tobytes() for array in arrays)).hexdigest()[:12]


def check_same(stored: dict[str, Any], current: dict[str, Any], folder: object) -> None:
    for name in current | stored:
        if stored.get(name) != current.get(name):
            was, now = (json.dumps(facts.get(name), ensure_ascii=False)[:300] for facts in (stored, current))
            raise _changed(folder, f"the {name} changed from {was} to {now}")


def check_scores(
    stored: Sequence[dict[str, Any]], evaluations: Sequence[Evaluation], folder: object, constraints: bool = True
) -> None:
    """Refuse a loss, or ``constraints``, that score the stored outputs differently from when they were simulated."""
    for before, now in zip(stored, evaluations, strict=True):
        after = summarise(now)
        for name, key in (("loss", "value"), ("constraints", "constraints"))[: 1 + constraints]:
            old, new = (np.array(scores[key], dtype=float) for scores in (before, after))
            if old.shape != new.shape or not np.allclose(old, new, rtol=1e-5, atol=1e-12, equal_nan=True):
                raise _changed(folder, f"the {name} changed: stored outputs that gave {old} now give {new}")


def summarise(evaluation: Evaluation) -> dict[str, Any]:
    """An evaluation's signed value and its constraints' means, for those who read the ledger without the problem."""
    losses, count, working = evaluation.losses, len(evaluation.losses), not evaluation.failed
    return {
        "value": evaluation.value if working else None,
        "error": float((losses - losses[0]).std(ddof=1) / math.sqrt(count)) if count > 1 else None,
        "constraints": evaluation.constraints.mean(axis=0).tolist() if working else [],
        "samples": count + evaluation.failures,
        "failures": evaluation.failures,
    }


def _changed(folder: object, what: str) -> SimoptError:
    return SimoptError(
        f"The run folder {folder} holds a different run: {what}. Undo the change to resume, or use a new run "
        "folder; `simopt export` writes the old one's history, which can be its warm start."
    )
