"""The nearest design that meets the known constraints.

Continuous coordinates are projected by SLSQP (Kraft 1988). Discrete ones are chosen by branch and bound
over the linearised constraints, with the continuous ones solved again after each, as in outer
approximation (Duran and Grossmann 1986). Both are local: where they fail, a walk from a valid design takes over.
"""

import warnings

import numpy as np
from scipy import optimize

from simopt.problem.arrays import Array, Mask
from simopt.problem.branching import Linearised
from simopt.problem.region import NEAR, Region

ITERATIONS = 40
NEWTON_STEPS = 6
MARGIN = 8
"""Inequalities are aimed at from this many slacks inside, so that they hold however the user's code rounds."""
LINEARISATIONS = 8
BISECTIONS, RESTORED_BISECTIONS = 30, 4
"""Halvings of a step of the walk: few where each must be brought back on to an equality."""
SEARCH_POINTS, SEARCH_STARTS = 4_096, 24
"""The random designs that are tried, and how many of them are projected, before a region is called empty."""


def project(region: Region, target: Array, begin: Array | None = None) -> Array | None:
    """A valid design near ``target``, looked for from ``begin``; None if none was found.

    Categories are changed one at a time, each time where that mends most, while a nearer design is possible.
    """
    box = region.box
    design, found = box.round(target if begin is None else begin), []
    for changes in range(int(box.categorical.sum()) + 1):
        found += _with_categories_held(region, target, design)
        if not box.categorical.any() or (found and distances(region, target, np.array(found)).min() < changes + 1):
            break
        others = box.neighbours(design)
        others = others[(others != design)[:, box.categorical].any(axis=1)]
        breaches = (region.breaches(region.values(np.vstack([design, others]))) / region.scale).sum(axis=1)
        if not breaches.argmin():
            break
        design = others[breaches.argmin() - 1]
    return nearest(region, target, found)


def _with_categories_held(region: Region, target: Array, design: Array) -> list[Array]:
    box, found, seen = region.box, [], set()
    if not (box.discrete & ~box.categorical).any():
        return [slid] if (slid := _slide(region, target, design)) is not None else []
    for _ in range(LINEARISATIONS):
        if not np.isfinite(values := region.values(design)).all():
            break
        model, levels = Linearised(region, design, values), design[box.discrete].tobytes()
        if levels not in seen and model.solvable(held=box.discrete):
            seen.add(levels)
            if (slid := _slide(region, target, design)) is not None:
                found.append(slid)
                if len(found) > 1 or box.discrete.all():
                    break
                model = Linearised(region, design := slid, region.values(slid))
        chosen = model.nearest(target)
        if chosen is None or np.array_equal(chosen, design) or (found and chosen[box.discrete].tobytes() in seen):
            break
        design = chosen
    return found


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
        tried = {valid.tobytes()}
        for _ in range(RESTORED_BISECTIONS if region.equal.any() else BISECTIONS):
            share = (reached + failed) / 2
            design = box.round(np.where(moving, origin + share * (goal - origin), origin))
            if design.tobytes() in tried:  # down to neighbouring levels
                break
            tried.add(design.tobytes())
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
    slopes = region.slopes(design) * moving
    norms = np.linalg.norm(slopes, axis=1)
    scale = np.maximum(norms, 1e-3 * np.minimum(region.scale, np.where(norms > 0, 1e3 * norms, np.inf)))
    equal = _independent(slopes, region.equal)
    constraints = [
        {
            "type": kind,
            "fun": lambda point, rows=rows: -np.clip(region.values(placed(point)) / scale, -1e9, 1e9)[rows],
            "jac": lambda point, rows=rows: -(region.slopes(placed(point)) / scale[:, None])[rows][:, moving],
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
    moving, active, before = ~box.discrete, region.equal.copy(), np.inf
    for _ in range(NEWTON_STEPS):
        values = region.values(design)
        if not moving.any() or not np.isfinite(values).all():
            break
        if (breach := (region.breaches(values) / region.scale).sum()) > max(0.9 * before, NEAR):  # no way in
            break
        slack, before = region.slack(design), breach
        if (np.where(region.equal, np.abs(values) - slack / 100, values) <= 0).all() and region.holds(design):
            break
        active |= values > -slack
        slopes = region.slopes(design)[active] * moving
        norms = np.linalg.norm(slopes, axis=1)
        norms[norms == 0] = np.inf
        wanted = -(values + MARGIN * slack * ~region.equal)[active]
        moved = design + np.linalg.lstsq(slopes / norms[:, None], wanted / norms, rcond=1e-6)[0] * moving
        design = box.clip(moved)
        moving = moving & (design == moved)
    return design
