"""The suite's synthetic problems: a shape, in random units and orientation, under one kind of noise."""

import zlib
from collections.abc import Callable

import numpy as np

from simopt.problem import Array, Budget, Constraint, Inputs, Parameter, Problem, Space
from simopt.testbed.common import orthonormal_rows

SHAPES = (
    "ill_conditioned",
    "curved",
    "kinked",
    "stepped",
    "many_valleyed",
    "low_rank",
    "constrained",
    "on_bounds",
)
NOISES = ("none", "additive", "multiplicative", "heavy_tailed", "rare_event")
RARE = 0.02
INFEASIBLE = 10
"""In a problem's exact value, going beyond the constraint costs this many times what it gains."""


def _shape(kind: str, dimension: int, rng: np.random.Generator) -> Callable[[Array], float]:
    """A function of the offset from the optimum, where it has its least value, zero."""
    rank = int(rng.integers(2, 7)) if kind == "low_rank" else dimension
    turn = orthonormal_rows(rank, dimension, rng) if kind == "low_rank" or rng.random() < 0.7 else np.eye(rank)
    stretch = 10 ** (np.linspace(0, rng.uniform(1, 2) if kind == "ill_conditioned" else rng.uniform(0, 0.7), rank))
    bend, spacing, ripple = rng.uniform(0.3, 1), rng.uniform(0.1, 0.4), rng.uniform(0.5, 2)

    def shape(offset: Array) -> float:
        z = turn @ offset
        if kind == "curved":
            return float(z @ z + 20 * np.sum((z[1:] - 0.5 * z[:-1] - bend * z[:-1] ** 2) ** 2))
        z = z * stretch
        if kind == "kinked":
            return float(np.sum(np.where(z > 0, z, -bend * z)))
        if kind == "stepped":
            return float(np.sum((spacing * np.round(z / spacing)) ** 2))
        if kind == "many_valleyed":
            return float(z @ z + ripple * np.sum(1 - np.cos(2 * np.pi * z / (0.5 + 2 * spacing))))
        warped = z * (1 + 0.5 * bend * np.tanh(z / stretch))  # smooth, but not a quadratic
        return float(warped @ warped)

    return shape


def _noise(kind: str, value: float, count: int, rng: np.random.Generator) -> Array:
    """Mean zero, and about unit variance at the start, where ``value`` is 1."""
    if kind == "heavy_tailed":
        return rng.standard_t(2.5, count) / 2
    if kind == "rare_event":
        chance = RARE * (0.5 + np.tanh(abs(value)))
        return ((rng.random(count) < chance) - chance) / np.sqrt(RARE)
    return rng.standard_normal(count) * {"none": 0.0, "additive": 1.0, "multiplicative": 3 * abs(value)}[kind]


def synthetic(
    name: str,
    kind: str,
    dimension: int,
    budget: Budget,
    rng: np.random.Generator,
    moved: np.random.Generator | None,
) -> Problem:
    """The noise in a design's mean, at the budget's samples per design, is 0.3% to 20% of the start's gap."""
    assert budget.samples is not None and budget.designs is not None
    shape, noise = _shape(kind, dimension, rng), str(rng.choice(NOISES))
    best, start = rng.uniform(-1.5, 1.5, dimension), rng.uniform(-2.5, 2.5, dimension)
    level = 10 ** rng.uniform(-2.5, -0.7) * np.sqrt(budget.samples / budget.designs)
    obeys_seed, has_inputs, bounded = rng.random(3) < (0.5, 0.5 * (noise != "none"), 0.75)
    unit, scale, base = 10 ** rng.uniform(-3, 3, dimension), 10 ** rng.uniform(-3, 3), rng.normal(0, 3)
    sway, normal = rng.standard_normal((2, dimension)) / np.sqrt(dimension)
    if moved is not None:
        best = best + moved.normal(0, 0.3, dimension)
    if kind == "on_bounds":
        normal = np.abs(normal) * (np.arange(dimension) % 2 == 0)
        best, bounded = np.where(normal > 0, 3.0, best), True
    # The pull presses the optimum against the constraint or the bounds, beyond which ``excess`` is positive.
    pull = 0.3 * shape(start - best) / np.sqrt(dimension) * (kind in ("constrained", "on_bounds"))
    normal *= -1 if kind == "constrained" and normal @ (start - best) > 0 else 1

    def excess(psi: Array) -> float:
        return float(normal @ (psi / unit - best))

    size = shape(start - best) - pull * excess(start * unit) or 1.0

    def relative(psi: Array) -> float:
        return (shape(psi / unit - best) - pull * excess(psi)) / size

    def simulate(psi: Array, x: Array, rng: np.random.Generator) -> Array:
        if not obeys_seed:  # repeatable, but with nothing in common between designs
            rng = np.random.default_rng([int(rng.integers(2**63)), zlib.crc32(psi.tobytes())])
        value = relative(psi)
        error = _noise(noise, value, len(x), rng)
        if has_inputs:
            error = 0.5 * error + x[:, 0] * np.tanh(sway @ (psi / unit)) + 0.6 * (x[:, 1] ** 2 - 1)
        loss = scale * (base + value + level * error)
        return np.column_stack([loss, excess(psi) + level * _noise(noise, 0.3, len(x), rng)])

    def exact(psi: Array) -> float:
        return scale * (base + relative(psi) + INFEASIBLE * pull * max(excess(psi), 0) / size)

    parameters = [
        Parameter(f"psi{i}", s * u, -3 * u, 3 * u) if bounded else Parameter(f"psi{i}", s * u, step=u)
        for i, (s, u) in enumerate(zip(start, unit, strict=True))
    ]
    return Problem(
        name,
        Space(parameters),
        simulate,
        Inputs.from_function(lambda count, rng: rng.standard_normal((count, 2))) if has_inputs else Inputs.none(),
        constraints=(Constraint(lambda psi, y: y[:, 1], "limit"),) if kind == "constrained" else (),
        budget=budget,
        exact=exact,
        optimum=scale * base,
        identity={"noise": noise, "common": bool(obeys_seed)},
    )
