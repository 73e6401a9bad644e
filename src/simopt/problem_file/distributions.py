"""The named distributions of a problem file."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.problem import Array
from simopt.problem_file.section import Section, quantity, spelt

Sampler = Callable[[int, np.random.Generator], Array]


@dataclass(frozen=True)
class _Kind:
    arguments: tuple[str, ...]
    rule: str
    holds: Callable[..., bool]
    draw: Callable[..., Any]


_KINDS = {
    "uniform": _Kind(("low", "high"), "low <= high", lambda a, b: a <= b, lambda rng, n, a, b: rng.uniform(a, b, n)),
    "loguniform": _Kind(
        ("low", "high"),
        "0 < low <= high",
        lambda a, b: 0 < a <= b,
        lambda rng, n, a, b: a * (b / a) ** rng.random(n),
    ),
    "normal": _Kind(("mean", "sd"), "sd >= 0", lambda m, s: s >= 0, lambda rng, n, m, s: rng.normal(m, s, n)),
    "lognormal": _Kind(
        ("median", "sigma"),
        "median > 0 and sigma >= 0",
        lambda m, s: m > 0 and s >= 0,
        lambda rng, n, m, s: rng.lognormal(math.log(m), s, n),
    ),
    "exponential": _Kind(("mean",), "mean > 0", lambda m: m > 0, lambda rng, n, m: rng.exponential(m, n)),
    "gamma": _Kind(
        ("shape", "scale"),
        "shape > 0 and scale > 0",
        lambda k, s: k > 0 and s > 0,
        lambda rng, n, k, s: rng.gamma(k, s, n),
    ),
    "poisson": _Kind(("mean",), "0 <= mean < 1e18", lambda m: 0 <= m < 1e18, lambda rng, n, m: rng.poisson(m, n)),
}


def read_distribution(parent: Section, name: str, variables: Mapping[str, float]) -> Sampler:
    """``{normal: {mean: 0, sd: 1}}`` or ``{normal: [0, 1]}``. An argument may name one of ``variables``."""
    outer = parent.section(name, (*_KINDS, "choice"))
    key = outer.one_of(*_KINDS, "choice")
    if key == "choice":
        return _choice(outer)
    kind = _KINDS[key]
    given = outer.listed(key)
    if isinstance(outer[key], dict):
        given = [outer.section(key, kind.arguments)[argument] for argument in kind.arguments]
    if len(given) != len(kind.arguments):
        raise outer.fault(f"expected [{', '.join(kind.arguments)}], got {given!r:.80}.", key)
    with outer.blame(key):
        values = [_argument(value, variables) for value in given]
    if not all(map(math.isfinite, values)) or not kind.holds(*values):
        got = ", ".join(f"{argument} = {value:g}" for argument, value in zip(kind.arguments, values, strict=True))
        raise outer.fault(f"expected finite numbers with {kind.rule}, got {got}.", key)
    return lambda count, rng: kind.draw(rng, count, *values)


def _argument(value: Any, variables: Mapping[str, float]) -> float:
    if isinstance(value, str) and (name := spelt(value, list(variables))):
        return variables[name]
    return quantity(
        value, f"An argument that is none of the family's {list(variables)}" if variables else "An argument"
    )


def _choice(outer: Section) -> Sampler:
    values: Sequence[Any] = outer.listed("choice")
    weights: Sequence[Any] = []
    if isinstance(outer["choice"], dict):
        section = outer.section("choice", ("values", "weights"))
        values, weights = section.listed("values"), section.listed("weights")
    with outer.blame("choice"):
        options = np.array([quantity(value, "A value") for value in values])
        odds = np.array([quantity(weight, "A weight") for weight in weights or [1] * len(values)])
        if not len(options) or not np.isfinite(options).all():
            raise SimoptError(f"expected a list of finite numbers, got {values!r:.80}.")
        if odds.shape != options.shape or not (odds.min() >= 0 and 0 < odds.sum() < math.inf):
            raise SimoptError(f"expected {len(options)} weights, none negative and not all zero, got {weights!r:.80}.")
    return lambda count, rng: rng.choice(options, count, p=odds / odds.sum())
