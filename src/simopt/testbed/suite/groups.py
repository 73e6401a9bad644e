"""The groups of problems on which methods are compared, each with a part to tune on and one to report on."""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np

from simopt.errors import unknown
from simopt.testbed.suite import PARTS, SIZE, calibrations, flaws, landscapes, limited, spaces, suite_problem, systems
from simopt.testbed.suite.task import Landscape, Size, Task, noisy_task

Builder = Callable[[str, Size, np.random.Generator], Task]


def _on(landscape: Callable[[int, np.random.Generator], Landscape]) -> Builder:
    return lambda name, size, rng: noisy_task(name, landscape(size.dimension, rng), size, rng)


# group -> the kind, the builder and the size of each of its problems
_GENERATED: dict[str, list[tuple[str, Builder, Size]]] = {
    "few_runs": [
        ("valleys", _on(landscapes.valleys), Size(2, 20)),
        ("ripples", _on(landscapes.ripples), Size(2, 40, 1, "own", 0.01)),
        ("valleys", _on(landscapes.valleys), Size(3, 40, 1, "own", 0.02)),
        ("plateau", _on(landscapes.plateau), Size(4, 50)),
        ("valleys", _on(landscapes.valleys), Size(5, 70)),
        ("valleys", _on(landscapes.valleys), Size(8, 100, 1, "common", 0.01)),
    ],
    "many_runs": [
        ("one_valley", _on(landscapes.one_valley), Size(10, 2_000, 10, "own", 0.1)),
        ("lopsided", _on(landscapes.lopsided), Size(6, 3_000, 10, "own", 0.2)),
        ("saturating", _on(landscapes.saturating), Size(3, 10_000, 4, "own", 0.3)),
    ],
    "awkward": [
        ("blow_up", _on(landscapes.blow_up), Size(4, 60, 10, "common", 0.01)),
        ("saturating", _on(landscapes.saturating), Size(6, 200, 10, "own", 0.01)),
        ("lopsided", _on(landscapes.lopsided), Size(8, 200)),
        ("peak_backlog", systems.peak_backlog, Size(5, 150, 10)),
        ("wide_bounds", _on(landscapes.wide_bounds), Size(4, 120)),
    ],
    "constrained": [
        ("infeasible_start", limited.infeasible_start, Size(4, 40)),
        ("several_noisy", limited.several_noisy, Size(6, 200, 20, "own", 0.02)),
        ("chance", limited.chance, Size(4, 120, 100, "common", 0.01)),
        ("zero_when_met", limited.zero_when_met, Size(5, 150)),
        ("equality", limited.equality, Size(5, 120)),
    ],
    "wild": [
        ("wild", flaws.wild, Size(3, 60, 1, "own", 0.005)),
        ("wild", flaws.wild, Size(6, 200, 10, "common", 0.02)),
    ],
    "fidelities": [
        ("faithful", flaws.faithful, Size(6, 120, 20, "own", 0.05)),
        ("misleading", flaws.misleading, Size(6, 120, 20, "own", 0.05)),
        ("faithful", flaws.faithful, Size(6, 40)),
        ("misleading", flaws.misleading, Size(6, 40)),
    ],
    "simulations": [
        ("queue_network", systems.queue_network, Size(5, 150, 20)),
        ("project", systems.project, Size(8, 200, 10)),
        ("reliability", systems.reliability, Size(5, 120, 100)),
        ("control", systems.control, Size(4, 60, 50)),
    ],
    "mixed": [
        ("integers", partial(spaces.mixed, kinds="iiirr"), Size(5, 40)),
        ("categories", partial(spaces.mixed, kinds="ccrr"), Size(4, 50)),
        ("all_discrete", partial(spaces.mixed, kinds="iillc"), Size(5, 40)),
        ("every_kind", partial(spaces.mixed, kinds="ilcrr"), Size(5, 60, 10, "own", 0.02)),
    ],
    "known_constraints": [
        ("in_order", spaces.in_order, Size(6, 35)),
        ("mixture", spaces.mixture, Size(5, 25)),
        ("curved_region", spaces.curved_region, Size(4, 25)),
        ("in_order", spaces.in_order, Size(5, 120, 10, "own", 0.02)),
        ("mixture", spaces.mixture, Size(6, 100, 10, "common", 0.02)),
    ],
    "calibration": [
        ("ringing", calibrations.ringing, Size(5, 30)),
        ("compartments", calibrations.compartments, Size(5, 20)),
        ("spectrum", calibrations.spectrum, Size(8, 30)),
        ("outbreak", calibrations.outbreak, Size(4, 20)),
    ],
    "noisy_calibration": [
        ("ringing", calibrations.ringing, Size(5, 100, 1, "own", 0.4)),
        ("compartments", calibrations.compartments, Size(5, 80, 4, "common", 0.15)),
        ("spectrum", calibrations.spectrum, Size(8, 120, 1, "own")),
        ("outbreak", calibrations.outbreak, Size(4, 80, 10, "common")),
    ],
}
_FROM_SUITE = (20, 11, 12, 5, 27)
"""The group "basic": an ill-conditioned, a curved, a kinked and a low-rank problem, and one that ends on bounds."""
GROUPS = {group: len(kinds) for group, kinds in _GENERATED.items()} | {"basic": len(_FROM_SUITE)}
"""How many problems each group has. Higher indices go through the same kinds again, with other random draws."""
SPECIAL = ("mixed", "known_constraints", "calibration", "noisy_calibration")
"""The groups that have rivals of their own."""
GENERAL = tuple(group for group in GROUPS if group not in SPECIAL)


def task(part: str, group: str, index: int) -> Task:
    """Problem ``index`` of a group, newly built."""
    if part not in PARTS:
        raise unknown("part of the suite", part, PARTS)
    if group not in GROUPS:
        raise unknown("group of problems", group, GROUPS)
    lap, place = divmod(index, GROUPS[group])
    if group == "basic":
        return Task(suite_problem(part, lap * SIZE + _FROM_SUITE[place]))
    kind, build, size = _GENERATED[group][place]
    rng = np.random.default_rng([PARTS.index(part), zlib.crc32(group.encode()), index])
    return build(f"{kind}_{part}_{index}", size, rng)


def task_names(part: str, group: str, laps: int = 1) -> list[str]:
    """The group's problems, by the names that ``built_in`` and ``named_task`` take."""
    if group not in GROUPS:
        raise unknown("group of problems", group, GROUPS)
    return [f"suite/{part}/{group}/{index}" for index in range(laps * GROUPS[group])]


def named_task(name: str) -> Task:
    _, part, group, index = name.split("/")
    return task(part, group, int(index))
