"""The bias and variance of a surrogate's gradient (Shirobokov et al., 2020, algorithm 2)."""

from typing import Any

import numpy as np

from simopt.methods.surrogate.local_model import LocalModel
from simopt.methods.surrogate.search import SurrogateSearch
from simopt.problem import Allowance, Array, Problem
from simopt.run.methods import choose_method
from simopt.run.threads import one_thread
from simopt.simulation.bench import Bench
from simopt.testbed import built_in


def exact_gradient(problem: Problem, design: Array) -> Array:
    """By central differences of the exact value, in search coordinates."""
    assert problem.exact is not None
    steps = 1e-5 * np.eye(len(design))
    up, down = (np.array([problem.exact(problem.space.to_psi(design + s)) for s in side]) for side in (steps, -steps))
    return (up - down) / 2e-5


@one_thread()
def gradient_errors(method: str, position: float, repeats: int) -> dict[str, Any]:
    """On Rosenbrock at ψ = ``position``: the exact gradient, and its difference from that of each of
    ``repeats`` surrogates, each fitted to a call of its own."""
    problem = built_in("rosenbrock").member(0)
    design, bench, errors = problem.space.to_design(np.full(10, position)), Bench(problem), []
    exact = exact_gradient(problem, design)
    for repeat in range(repeats):
        search = choose_method(method).search(problem, np.random.default_rng([repeat, round(1000 * position)]))
        assert isinstance(search, SurrogateSearch) and isinstance(search.model, LocalModel)
        search.design = design
        search.tell(bench.evaluate(search.ask(Allowance(10**6 * problem.settings.samples, 10**6)) or []))
        errors.append((exact - search.model.predict(design).gradient).tolist())
    return {"exact": exact.tolist(), "errors": errors}
