"""The nearest design that meets the known constraints.

Continuous coordinates are projected by SLSQP (Kraft 1988). Discrete ones are chosen by mixed-integer linear
programs over the linearised constraints, with the continuous ones solved again after each, as in outer
approximation (Duran and Grossmann 1986). Both are local: where they fail, a walk from a valid design takes over.
"""

import warnings

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from simopt.problem.arrays import Array, Mask
from simopt.problem.region import Region

ITERATIONS = 60
NEWTON_STEPS = 6
MARGIN = 8
"""Inequalities are aimed at from this many slacks inside, so that they hold however the user's code rounds."""
LINEARISATIONS = 6
MAX_NODES = 500
"""Bounds the work of one integer program. A limit on time would make runs irreproducible."""
TANGENTS = np.concatenate([sign * 0.05 * 2.0 ** np.arange(9) for sign in (-1, 1)])
"""Where the integer program's piecewise linear cost touches the squared distance."""
BISECTIONS = 30
SEARCH_POINTS, SEARCH_STARTS = 4_096, 24
"""The random designs that are tried, and how many of them are projected, before a region is called empty."""


def project(region: Region, target: Array, begin: Array | None = None) -> Array | None:
    """A valid design near ``target``, looked for from ``begin``; None if none was found."""
    box = region.box
    design = box.round(target if begin is None else begin)
    found = [_slide(region, target, design)]
    if box.discrete.any():
        seen = set()
        for _ in range(LINEARISATIONS):
            if (chosen := _choose_levels(region, target, design)) is None or chosen.tobytes() in seen:
                break
            seen.add(chosen.tobytes())
            found.append(_slide(region, target, design := chosen))
            if found[-1] is not None:
                break
    return nearest(region, target, [design for design in found if design is not None])


def nearest(region: Region, target: Array, designs: list[Array] | Array) -> Array | None:
    return designs[int(distances(region, target, np.asarray(designs)).argmin())] if len(designs) else None


def distances(region: Region, target: Array, designs: Array) -> Array:
    """Squared distances, in which any two categories are 1 apart."""
    gaps = np.abs(designs - target)
    return (np.where(region.box.categorical, np.minimum(gaps, 1), gaps) ** 2).sum(axis=-1)


def settle(region: Region, design: Array) -> Array:
    """A valid design, moved just inside any inequality that it breaks by rounding, if there is room."""
    if (region.values(design)[~region.equal] <= 0).all():
        return design
    moved = _restore(region, design)
    return moved if (region.values(moved)[~region.equal] <= 0).all() and region.holds(moved) else design


def walk(region: Region, target: Array, valid: Array) -> Array:
    """A valid design on the way from ``valid`` to ``target``. It needs no slopes, and always has an answer."""
    box, goal = region.box, region.box.round(target)
    for moving in (~box.categorical, *np.eye(box.dimension, dtype=bool)):
        origin, reached, failed = valid, 0.0, 2.0
        for _ in range(BISECTIONS // (3 if region.equal.any() else 1)):
            share = (reached + failed) / 2
            design = box.round(np.where(moving, origin + share * (goal - origin), origin))
            design = _restore(region, design) if region.equal.any() else design
            if region.holds(design) and distances(region, target, design) <= distances(region, target, valid):
                valid, reached = design, share
            else:
                failed = share
            if reached == 1 or (moving & box.categorical).any():
                break
    return valid


def find(region: Region) -> Array | None:
    """A valid design near the origin, by projection from there and then from random designs."""
    box, rng = region.box, np.random.default_rng(0)
    origin = np.zeros(box.dimension)
    if (found := project(region, origin)) is not None:
        return found
    reach = 10 ** rng.uniform(0, 4, (SEARCH_POINTS, 1))
    low, high = (np.where(np.isfinite(bound), bound, np.sign(bound) * reach) for bound in (box.low, box.high))
    designs = box.round(rng.uniform(low, high))
    if (found := nearest(region, origin, designs[region.met(designs)])) is not None:
        return walk(region, origin, found)
    order = (region.breaches(region.values(designs)) / region.scale).sum(axis=1).argsort(kind="stable")
    tries = (project(region, target, begin) for begin in designs[order[:SEARCH_STARTS]] for target in (origin, begin))
    return next((design for design in tries if design is not None), None)


def _slide(region: Region, target: Array, design: Array) -> Array | None:
    """The projection of ``target`` with the discrete coordinates held as in ``design``."""
    box, moving = region.box, ~region.box.discrete
    if not moving.any():
        return design if region.holds(design) else None
    if not np.isfinite(region.values(design)).all():
        return None

    def placed(point: Array) -> Array:
        whole = design.copy()
        whole[moving] = point
        return box.clip(whole)

    # A row that the continuous coordinates cannot change would make SLSQP's subproblem singular.
    slopes = region.slopes(design, moving)
    norms = np.linalg.norm(slopes, axis=1)
    scale = np.maximum(norms, 1e-3 * np.minimum(region.scale, np.where(norms > 0, 1e3 * norms, np.inf)))
    equal = _independent(slopes, region.equal)
    constraints = [
        {
            "type": kind,
            "fun": lambda point, rows=rows: -np.clip(region.values(placed(point)) / scale, -1e9, 1e9)[rows],
            "jac": lambda point, rows=rows: -(region.slopes(placed(point), moving) / scale[:, None])[rows][:, moving],
        }
        for kind, rows in (("eq", equal), ("ineq", ~region.equal))
        if rows.any()
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        solution = optimize.minimize(
            lambda point: (((point - target[moving]) ** 2).sum() / 2, point - target[moving]),
            design[moving],
            jac=True,
            method="SLSQP",
            bounds=optimize.Bounds(box.low[moving], box.high[moving]),
            constraints=constraints,
            options={"maxiter": ITERATIONS, "ftol": 1e-10},
        )
    ends = [placed(solution.x)] if np.isfinite(solution.x).all() else []
    restored = (_restore(region, end) for end in (*ends, design))
    return next((end for end in restored if region.holds(end)), None)


def _independent(slopes: Array, rows: Mask) -> Mask:
    """Those of ``rows`` that are not combinations of the ones before."""
    kept = np.zeros(len(rows), dtype=bool)
    for row in np.flatnonzero(rows & slopes.any(axis=1)):
        kept[row] = True
        directions = slopes[kept] / np.linalg.norm(slopes[kept], axis=1, keepdims=True)
        kept[row] = np.linalg.matrix_rank(directions, tol=1e-6) == kept.sum()
    return kept


def _restore(region: Region, design: Array) -> Array:
    """Newton steps of least norm on the continuous coordinates, on to the equalities and inside the inequalities."""
    box = region.box
    moving, active = ~box.discrete, region.equal.copy()
    for _ in range(NEWTON_STEPS):
        values = region.values(design)
        if not moving.any() or not np.isfinite(values).all():
            break
        slack = region.slack(design)
        if (np.where(region.equal, np.abs(values) - slack / 100, values) <= 0).all() and region.holds(design):
            break
        active |= values > -slack
        slopes = region.slopes(design, moving)[active]
        norms = np.linalg.norm(slopes, axis=1)
        norms[norms == 0] = np.inf
        wanted = -(values + MARGIN * slack * ~region.equal)[active]
        moved = design + np.linalg.lstsq(slopes / norms[:, None], wanted / norms, rcond=1e-6)[0] * moving
        design = box.clip(moved)
        moving = moving & (design == moved)
    return design


def _choose_levels(region: Region, target: Array, design: Array) -> Array | None:
    """The design nearest to ``target`` under the constraints as linearised at ``design``.

    The variables are a move for each continuous or integer coordinate, its cost, and a binary for each listed value.
    """
    box, values = region.box, region.values(design)
    if not np.isfinite(values).all():
        return None
    listed = np.array([bool(p.values) for p in box.varying])
    whole, count = box.discrete[~listed], int((~listed).sum())
    up, down, psi = box.shift(design, 1), box.shift(design, -1), box.to_psi(design)[box.free]
    length = np.where(box.discrete, np.where(up > design, up - design, design - down), 1.0)[~listed]
    ends = np.array([[max(p.low, 1) if p.log else p.low, p.high] for p in box.varying]).T - psi
    low, high = np.where(box.discrete, ends, [box.low - design, box.high - design])[:, ~listed]

    owners = np.array([index for index in np.flatnonzero(listed) for _ in box.varying[index].values], dtype=int)
    options = np.tile(design, (len(owners), 1))
    for index in np.flatnonzero(listed):
        options[owners == index, index] = box.levels[index]
    effects = (region.values(options) - values).T
    allowed = np.asarray(np.isfinite(effects).all(axis=0))
    effects[:, ~allowed] = 0

    def rows(moves: ArrayLike, costs: ArrayLike, picks: ArrayLike, height: int) -> Array:
        parts = ((moves, count), (costs, count), (picks, len(owners)))
        return np.hstack([np.broadcast_to(part, (height, width)) for part, width in parts])

    linear = rows(region.slopes(design, ~listed)[:, ~listed] * length, 0, effects, len(values))
    norms = np.abs(linear).max(axis=1)
    norms[norms == 0] = region.scale[norms == 0]
    limit = -values / norms - 1e-4 * region.rows.strict
    offset = (design - target)[~listed]
    constraints = [
        optimize.LinearConstraint(linear / norms[:, None], np.where(region.equal, limit, -np.inf), limit),
        *(optimize.LinearConstraint(rows(0, 0, owners == index, 1), 1, 1) for index in np.flatnonzero(listed)),
        *(
            optimize.LinearConstraint(rows(np.diag(-2 * at * length), np.eye(count), 0, count), at * (2 * offset - at))
            for at in (TANGENTS if count else ())
        ),
    ]
    solution = optimize.milp(
        rows(0, 1, distances(region, target, options) - distances(region, target, design), 1)[0],
        constraints=constraints,
        integrality=rows(whole, 0, 1, 1)[0],
        bounds=optimize.Bounds(rows(low, 0, 0, 1)[0], rows(high, np.inf, allowed, 1)[0]),
        options={"node_limit": MAX_NODES, "mip_rel_gap": 1e-2},
    )
    if solution.x is None:
        return None
    moves = np.zeros(box.dimension)
    moves[~listed] = solution.x[:count]
    chosen = box.shift(np.where(box.discrete, design, design + moves), np.rint(moves))
    for pick in np.flatnonzero(solution.x[2 * count :] > 0.5):
        chosen[owners[pick]] = options[pick, owners[pick]]
    return chosen
