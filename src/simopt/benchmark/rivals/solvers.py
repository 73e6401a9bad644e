"""Each rival through its own package. A solver searches from ``start`` until it stops or the oracle is spent.

One that has an answer of its own, other than the best value that it saw, hands it to ``recommend``.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from simopt.benchmark.rivals.oracle import OPENING, Observation, Oracle
from simopt.errors import require
from simopt.problem import Array, Parameter
from simopt.problem.requirement import Requirement

Recommend = Callable[[Array], None]
RADIUS = 0.2
"""The first step size or trust-region radius, as a share of each range."""
EXTRA = "benchmark"


def _seed(oracle: Oracle) -> int:
    return int(oracle.rng.integers(1, 2**31))


def _box(oracle: Oracle) -> tuple[Array, Array] | None:
    return (np.zeros_like(oracle.start), np.ones_like(oracle.start)) if oracle.bounded else None


def lq_cma_es(oracle: Oracle, start: Array, recommend: Recommend) -> None:
    """CMA-ES with a linear-quadratic surrogate whose optimum joins each generation (Hansen 2019)."""
    cma = require("cma", EXTRA)
    options = {"verbose": -9, "seed": _seed(oracle), "CMA_injections_threshold_keep_len": 1, "signals_filename": ""}
    strategy = cma.CMAEvolutionStrategy(start, RADIUS, options | ({"bounds": [0, 1]} if oracle.bounded else {}))
    surrogate = cma.fitness_models.SurrogatePopulation(oracle)
    while not strategy.stop():
        points = strategy.ask()
        strategy.tell(points, surrogate(points))
        strategy.inject([surrogate.model.xopt])
        recommend(strategy.result.xfavorite)


def py_bobyqa(oracle: Oracle, start: Array, recommend: Recommend, noise: bool = True) -> None:
    """With its settings for noise, which include restarts, or else with those for a global minimum."""
    np.random.seed(_seed(oracle))  # noqa: NPY002  (the package draws from NumPy's global state)
    require("pybobyqa", EXTRA).solve(
        oracle,
        start,
        bounds=_box(oracle),
        rhobeg=RADIUS,
        maxfun=oracle.left + 1,
        objfun_has_noise=noise,
        seek_global_minimum=oracle.bounded and not noise,
        scaling_within_bounds=oracle.bounded,
        do_logging=False,
    )


def cobyqa(oracle: Oracle, start: Array, recommend: Recommend) -> None:
    """SciPy's COBYQA. A design's objective and constraints come from one evaluation."""
    known: dict[bytes, Observation] = {}

    def at(point: Array) -> Observation:
        if point.tobytes() not in known:
            known[point.tobytes()] = oracle.observe(point)
        return known[point.tobytes()]

    constraints = []
    if oracle.problem.constraints:
        constraints.append(optimize.NonlinearConstraint(lambda point: at(point).constraints, -np.inf, 0))
    constraints += [_known(oracle, requirement) for requirement in oracle.problem.space.requirements]
    box = _box(oracle)
    optimize.minimize(
        lambda point: at(point).value,
        start,
        method="COBYQA",
        bounds=box and optimize.Bounds(*box),
        constraints=constraints,
        options={"initial_tr_radius": RADIUS, "final_tr_radius": 1e-3 if oracle.noisy else 1e-6, "maxfev": 10**6},
    )


def _known(oracle: Oracle, requirement: Requirement) -> optimize.NonlinearConstraint:
    """A known constraint costs no evaluation. COBYQA may simulate designs that break it, which simopt may not."""
    return optimize.NonlinearConstraint(
        lambda point: requirement.at(oracle.to_psi(point)), requirement.low, requirement.high
    )


def dfo_ls(oracle: Oracle, start: Array, recommend: Recommend, noise: bool | None = None) -> None:
    """DFO-LS on the residuals of the mean series, by default with its settings for noise if there is any."""
    np.random.seed(_seed(oracle))  # noqa: NPY002  (the package draws from NumPy's global state)
    require("dfols", EXTRA).solve(
        lambda point: oracle.scale**0.5 * oracle.problem.objective.residuals(oracle.observe(point).outputs),
        start,
        bounds=_box(oracle),
        rhoend=1e-5,
        maxfun=oracle.left + 1,
        objfun_has_noise=oracle.noisy if noise is None else noise,
        scaling_within_bounds=oracle.bounded,
        do_logging=False,
    )


def pybads(oracle: Oracle, start: Array, recommend: Recommend) -> None:
    """Bayesian adaptive direct search, told whether there is noise and how much."""
    options: dict[str, Any] = {"display": "off", "random_seed": _seed(oracle), "max_fun_evals": oracle.left}
    options["uncertainty_handling"] = oracle.noisy
    if oracle.noisy:
        options |= {"noise_final_samples": 0, "noise_size": max(oracle.deviation, 1e-4 * OPENING)}
    low, high = _box(oracle) or (None, None)
    plausible = np.zeros_like(start), np.ones_like(start)
    recommend(require("pybads", EXTRA).BADS(oracle, start, low, high, *plausible, options=options).optimize()["x"])


def optuna_gp(oracle: Oracle, start: Array, recommend: Recommend) -> None:
    """Optuna's GPSampler, told whether the objective is deterministic."""
    samplers = require("optuna", EXTRA).samplers
    _optuna(oracle, samplers.GPSampler(seed=_seed(oracle), deterministic_objective=not oracle.noisy))


def optuna_tpe(oracle: Oracle, start: Array, recommend: Recommend) -> None:
    """Optuna's tree-structured Parzen estimator, with its defaults."""
    _optuna(oracle, require("optuna", EXTRA).samplers.TPESampler(seed=_seed(oracle)))


def _suggest(trial: Any, parameter: Parameter) -> float:
    """Listed numbers are searched by their rank, which keeps their order."""
    if parameter.categorical:
        return parameter.number(trial.suggest_categorical(parameter.name, parameter.values))
    if parameter.values:
        return parameter.values[trial.suggest_int(parameter.name, 0, len(parameter.values) - 1)]
    if parameter.integer:
        return trial.suggest_int(parameter.name, int(parameter.low), int(parameter.high))
    return trial.suggest_float(parameter.name, parameter.low, parameter.high)


def _optuna(oracle: Oracle, sampler: Any) -> None:
    optuna, parameters = require("optuna", EXTRA), oracle.problem.space.parameters
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=sampler)
    start = oracle.problem.space.named(oracle.problem.space.start)
    ranks = {p.name: p.values.index(start[p.name]) for p in parameters if p.values and not p.categorical}
    study.enqueue_trial(start | ranks)
    while oracle.left:
        trial = study.ask()
        seen = oracle.observe_at(np.array([_suggest(trial, p) for p in parameters], dtype=float))
        for number, value in enumerate(seen.constraints):
            trial.set_constraint(str(number), float(value))
        study.tell(trial, seen.value)
