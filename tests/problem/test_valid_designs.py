"""``Space.snap`` and its kin, against brute force and closed forms."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, NonlinearConstraint

from simopt import SimoptError
from simopt.problem import Parameter, Space

pytestmark = pytest.mark.filterwarnings("ignore:The start breaks", "ignore:.*was rounded")
seeds = st.integers(0, 2**32 - 1)
QUICK = settings(max_examples=20, deadline=None, derandomize=True)


def random_parameter(name, kind, rng):
    size = 10.0 ** rng.integers(-4, 5)
    return {
        "real": lambda: Parameter(name, None, -size, 2 * size),
        "log": lambda: Parameter(name, None, size, 50 * size, log=True),
        "open": lambda: Parameter(name, size, 0),
        "integer": lambda: Parameter(name, None, -2, int(rng.integers(1, 40)), integer=True),
        "log integer": lambda: Parameter(name, None, 1, 500, log=True, integer=True),
        "numbers": lambda: Parameter.among(name, size * rng.lognormal(0, 1, 5)),
        "category": lambda: Parameter.among(name, ["a", "b", "c"]),
    }[kind]()


KINDS = st.sampled_from(["real", "log", "open", "integer", "log integer", "numbers", "category"])


def is_allowed(parameter, number):
    listed = not parameter.values or number in parameter.numbers
    return listed and parameter.low <= number <= parameter.high and (not parameter.integer or number % 1 == 0)


@QUICK
@given(st.lists(KINDS, min_size=1, max_size=5), seeds)
def test_any_point_becomes_a_design_of_the_right_kinds(kinds, seed):
    rng = np.random.default_rng(seed)
    space = Space([random_parameter(f"p{index}", kind, rng) for index, kind in enumerate(kinds)])
    points = rng.normal(0, 4, (20, space.dimension))
    snapped = space.snap(points)
    assert np.array_equal(space.snap(snapped), snapped) and space.valid(snapped).all()
    assert np.array_equal(snapped[:, ~space.discrete], space.clip(points)[:, ~space.discrete])
    assert np.array_equal(space.to_psi(snapped)[:, space.discrete], space.to_psi(points)[:, space.discrete])
    assert all(is_allowed(p, n) for psi in space.to_psi(points) for p, n in zip(space.parameters, psi, strict=True))
    assert space.to_design(space.to_psi(snapped)) == pytest.approx(snapped, abs=1e-9)
    assert all(levels is None or np.isin(at, levels).all() for levels, at in zip(space.levels, snapped.T, strict=True))


@QUICK
@given(st.lists(KINDS, min_size=2, max_size=5), st.booleans(), st.booleans(), seeds)
def test_no_snapped_design_breaks_a_known_constraint(kinds, equality, curved, seed):
    """The constraints are built round a hidden design, so the region is not empty."""
    assume(not equality or {"real", "log", "open"} & set(kinds))
    rng = np.random.default_rng(seed)
    parameters = [random_parameter(f"p{index}", kind, rng) for index, kind in enumerate(kinds)]
    box = Space(parameters)
    hidden, sizes = box.to_psi(box.sample(1, rng)[0]), np.abs(box.to_psi(box.sample(20, rng))).max(axis=0)
    rows = rng.normal(size=(3, len(kinds))) / sizes

    def measures(psi):
        assert all(is_allowed(p, number) for p, number in zip(parameters, psi, strict=True))
        return rows @ psi + curved * 0.3 * np.sum((psi / sizes) ** 2)

    high = measures(hidden) + np.array([0.1 * (not equality), 0.1, 0.3])
    space = Space(
        parameters, [NonlinearConstraint(measures, [high[0] if equality else -np.inf, -np.inf, -np.inf], high)]
    )
    points = rng.normal(0, 3, (3, space.dimension))
    for point, design in zip(points, space.snap(points), strict=True):
        excess = measures(space.to_psi(design)) - high
        assert (excess[1:] <= 0).all() and (abs(excess[0]) < 1e-10 if equality else excess[0] <= 0)
        assert np.array_equal(space.snap(design), design)
        if not space.categorical.any():
            assert np.linalg.norm(design - point) <= np.linalg.norm(point) + 1e-9


def on_simplex(point):
    """The projection on to x >= 0, sum(x) = 1, by its known form max(point - shift, 0)."""
    ordered = np.sort(point)[::-1]
    return np.maximum(point - np.max((ordered.cumsum() - 1) / np.arange(1, len(point) + 1)), 0)


@pytest.mark.parametrize(
    "require",
    [
        [LinearConstraint(np.ones(5), 1, 1)],
        [LinearConstraint(np.ones((2, 5)), 1, 1)],
        [lambda psi: psi.sum() - 1, lambda psi: 1 - psi.sum()],
        [{"type": "eq", "fun": lambda psi, total: psi.sum() - total, "args": (1,)}],
    ],
)
def test_a_mixture_is_projected_on_to_the_simplex(require):
    space = Space([Parameter(name, None, 0, 1) for name in "abcde"], require)
    for point in np.random.default_rng(0).normal(0.3, 0.5, (8, 5)):
        assert space.to_psi(space.snap(space.to_design(point))) == pytest.approx(on_simplex(point), abs=1e-6)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_ball_is_met_along_the_radius_whatever_the_constraint_s_units(scale):
    space = Space([Parameter(name, 0, -3, 3) for name in "abc"], [lambda psi: scale * (psi @ psi - 1)])
    point = np.array([2.0, -1.0, 2.0])
    assert space.snap(point) == pytest.approx(point / 3, abs=1e-5) and space.snap(point) @ space.snap(point) <= 1


def test_integers_under_an_equality_come_near_the_best_of_brute_force():
    weights = np.array([3, 5, 7, 11])
    space = Space([Parameter(n, None, 0, 40, integer=True) for n in "abcd"], [LinearConstraint(weights, 200, 200)])
    grid = np.indices([41] * 4).reshape(4, -1).T
    every = space.to_design(grid[grid @ weights == 200])
    assert space.designs is None
    for point in np.random.default_rng(1).normal(0, 2, (8, 4)):
        design = space.snap(point)
        assert space.to_psi(design) @ weights == 200
        assert np.linalg.norm(design - point) <= 1.1 * np.linalg.norm(every - point, axis=1).min()


def test_a_small_space_is_listed_counted_and_sampled_evenly():
    parameters = [Parameter("n", 1, 1, 4, integer=True), Parameter.among("gauge", [1.5, 0.8, 1])]
    allowed = {(n, g) for n, g in itertools.product(range(1, 5), [0.8, 1, 1.5]) if n * g <= 3}
    for space, expected in ((Space(parameters, [lambda psi: psi.prod() - 3]), allowed), (Space(parameters), None)):
        drawn, counts = np.unique(
            space.to_psi(space.sample(6000, np.random.default_rng(0))), axis=0, return_counts=True
        )
        assert space.size == len(drawn) == len(expected or range(12)) and counts.max() < 1.3 * counts.min()
        assert expected is None or set(map(tuple, drawn)) == expected


def test_neighbours_are_the_next_levels_and_all_other_categories():
    space = Space([Parameter("x", 0.5), Parameter("n", 3, 3, 9, integer=True), Parameter.among("m", list("abc"), "a")])
    found = [tuple(space.named(psi).values()) for psi in space.to_psi(space.neighbours(np.zeros(3)))]
    assert found == [(0.5, 4, "a"), (0.5, 3, "b"), (0.5, 3, "c")]


def test_values_and_slopes_of_the_known_constraints():
    require = [lambda psi: psi[0] ** 2 - psi[1], LinearConstraint([1, 2], 9, 9)]
    space = Space([Parameter("x", 1, -2, 1, step=0.5), Parameter("n", 4, 0, 12, integer=True)], require)
    origin = np.zeros(2)
    assert (space.inequalities(origin), space.equalities(origin)) == ([-3], [0])
    assert np.vstack(space.jacobians(origin)) == pytest.approx(np.array([[1, -2], [0.5, 4]]), abs=1e-5)


@pytest.mark.parametrize(
    "require",
    [
        lambda psi: math.sqrt(psi[0] - 2) - 0.5,
        lambda psi: np.log(psi[0] - 2) + 1,
        lambda psi: 0.0 if 2 < psi[0] < 2.3 else 1.0,
    ],
)
def test_a_region_is_found_where_the_constraint_is_undefined_or_flat_elsewhere(require):
    with pytest.warns(UserWarning, match="start breaks require"):
        space = Space([Parameter("x", 0, -3, 3), Parameter("y", 1, -3, 3)], [require])
    x, y = space.to_psi(space.snap(np.array([-4.0, -2.0])))
    assert 2 <= space.start[0] < 2.4 and x == pytest.approx(2, abs=0.01) and y == pytest.approx(space.start[1] - 2)


@pytest.mark.parametrize(
    ("integer", "require", "cause"),
    [
        (False, [lambda psi: 21 - psi.sum()], "No design was found"),
        (False, [LinearConstraint([[1, 1], [1, 1]], [3, 4], [3, 4])], "No design was found"),
        (True, [LinearConstraint([2, 4], 7, 7)], "No design meets"),
        (False, [lambda psi: psi[0] < psi[1]], "True or False"),
        (False, [lambda psi, y: 0], "raised TypeError"),
        (False, [lambda psi: None], "real numbers"),
        (False, ["a <= b"], "must be a function"),
        (False, [LinearConstraint([1, 1, 1], 0, 1)], "column for each of the 2"),
        (False, [NonlinearConstraint(np.sum, 2, 1)], "no value meets"),
    ],
)
def test_an_empty_region_or_a_bad_constraint_is_an_error(integer, require, cause):
    with pytest.raises(SimoptError, match=cause):
        Space([Parameter(name, 1, 0, 10, integer=integer) for name in "ab"], require)
