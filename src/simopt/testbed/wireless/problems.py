"""Placing an indoor antenna at (x, y, z) so that the median power over random receivers is greatest.

"Simulating, fast and slow", appendix D.2, gives the floor plans' sizes, the heights and the two reflections.
The furniture, materials and frequency are our own.
"""

import functools
import hashlib
import itertools
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from simopt.errors import SimoptError, unknown
from simopt.problem import Array, Budget, CallSettings, Family, Fidelity, Objective, Parameter, Problem, Space
from simopt.testbed.wireless.engine import open_scene
from simopt.testbed.wireless.pictures import coverage
from simopt.testbed.wireless.receivers import Receivers
from simopt.testbed.wireless.rooms import CONFERENCE, OFFICE, Point, Room
from simopt.testbed.wireless.simulators import BuiltIn, Sionna

SceneFile = str | os.PathLike[str] | None

ENGINES = ("builtin", "sionna")
MARGIN = 0.5
"""The target lies this many dB under the best position that is known."""
HEAD_START = 1.0
"""A family leaves out members whose start is less than this many dB under the target."""
WALL_DISTANCE = 0.1
LEAST_SCENE = (1.0, 1.0, 2.2)
SIONNA_CHUNK = 1_000
# Measured ratios of CPU time per sample: constants, because a resumed run must count as the first did.
BUILT_IN_COST = 0.003
ONE_REFLECTION_COST = 0.35


@dataclass(frozen=True)
class Site:
    """A room, the heights at which its antenna may hang, and the antenna's start."""

    name: str
    room: Room
    heights: tuple[float, float]
    start: Point
    target: float
    """``MARGIN`` under the best ``exact`` on the grid of ``simopt.benchmark.antenna.sweep``, in dBm."""


_CONFERENCE = Site("wireless_conference", CONFERENCE, (2.2, 2.5), (0.3, 2.7, 2.4), -42.2)
_OFFICE = Site("wireless_office", OFFICE, (3.0, 3.2), (0.8, 4.2, 3.1), -49.5)


def wireless_conference(engine: str | None = None, scene: SceneFile = None) -> Problem:
    """A meeting room of 3 × 3 m. The antenna starts in a corner, above the cupboard."""
    return _whole(_CONFERENCE, engine, scene)[0]


def wireless_office(engine: str | None = None, scene: SceneFile = None) -> Problem:
    """An office of 8 × 5 m. The antenna starts in the store, behind the shelves."""
    return _whole(_OFFICE, engine, scene)[0]


def wireless_conference_family(engine: str | None = None, scene: SceneFile = None) -> Family:
    return _family(_CONFERENCE, engine, scene)


def wireless_office_family(engine: str | None = None, scene: SceneFile = None) -> Family:
    return _family(_OFFICE, engine, scene)


def _whole(site: Site, engine: str | None, scene: SceneFile) -> tuple[Problem, Receivers]:
    """The problem with receivers all over the floor, and those receivers."""
    engine = "builtin" if engine is None else engine
    if engine not in ENGINES:
        raise unknown("engine", engine, ENGINES)
    if scene is not None:
        if engine != "sionna":
            raise SimoptError("Only Sionna can trace a scene file. Add --engine sionna, or leave out the scene.")
        return _in_scene(site.name, scene)
    room, model = site.room, BuiltIn(site.room)
    extent = np.array([(0, 0, 0), room.size], dtype=np.float64)
    receivers = Receivers.throughout(extent, room.free)
    space = _space(extent, site.heights, site.start)
    if engine == "sionna":
        open_scene(room)
        problem = _problem(site.name, space, Sionna(room))
        problem = replace(problem, fidelities=(Fidelity(model, BUILT_IN_COST),))
    else:
        problem = _problem(site.name, space, model)
        problem = replace(problem, fidelities=(Fidelity(BuiltIn(room, 1), ONE_REFLECTION_COST),))
    return replace(_serving(problem, receivers, room), paper_target=site.target), receivers


def _in_scene(name: str, scene: str | os.PathLike[str]) -> tuple[Problem, Receivers]:
    """The antenna may be anywhere in the top quarter of the scene's extent, and starts near a corner."""
    try:
        path = Path(scene).expanduser().resolve()
        digest = hashlib.sha256(path.read_bytes()).hexdigest()
    except (OSError, TypeError, ValueError) as error:
        raise SimoptError(
            f"The scene {scene!s} cannot be read ({error}). Give the path of a Sionna scene's XML file."
        ) from error
    loaded = open_scene(path, digest)
    low, high = loaded.extent
    size = high - low
    if (size < LEAST_SCENE).any():
        raise SimoptError(
            f"The scene {path} measures {_lengths(size)}, and a room needs at least {_lengths(LEAST_SCENE)}. "
            "Export it in metres, with z up."
        )
    receivers = Receivers.throughout(loaded.extent, loaded.free)
    receivers.draw(3, np.random.default_rng(0))
    heights = (high[2] - size[2] / 4, high[2] - WALL_DISTANCE)
    space = _space(loaded.extent, heights, (*(low + size / 4)[:2], sum(heights) / 2))
    return _serving(_problem(name, space, Sionna(path, digest)), receivers, None), receivers


def _lengths(size: Iterable[float]) -> str:
    return " × ".join(f"{length:.3g}" for length in size) + " m"


def _space(extent: Array, heights: tuple[float, float], start: Iterable[float]) -> Space:
    low = [*(extent[0, :2] + WALL_DISTANCE), heights[0]]
    high = [*(extent[1, :2] - WALL_DISTANCE), heights[1]]
    rows = np.array([list(start), low, high]).round(4).T.tolist()
    return Space([Parameter(name, *row) for name, row in zip("xyz", rows, strict=True)])


def _problem(name: str, space: Space, simulator: BuiltIn | Sionna) -> Problem:
    problem = Problem(
        name,
        space,
        simulator,
        objective=Objective(maximize=True, quantile=0.5, name="power_dbm"),
        outputs=("power_dbm",),
        budget=Budget(samples=30_000, designs=120),
        settings=CallSettings(epsilon=0.5, designs=8, samples=250),
        identity={"engine": "builtin", "scene": None},
    )
    if isinstance(simulator, BuiltIn):
        return problem
    return replace(problem, chunk=SIONNA_CHUNK, identity={"engine": "sionna", "scene": simulator.version or None})


def _serving(problem: Problem, receivers: Receivers, room: Room | None) -> Problem:
    """``problem`` for these receivers. In one of our rooms, ``exact`` is the built-in model's estimate."""
    pictures = functools.partial(coverage, problem.simulator, room, receivers)
    problem = replace(problem, inputs=receivers.inputs(), pictures=pictures)
    if room is None:
        return problem
    return replace(problem, exact=lambda psi: _median(room, psi, receivers.survey))


def _median(room: Room, psi: Array, points: Array) -> float:
    return float(np.median(BuiltIn(room)(psi, points)))


def _family(site: Site, engine: str | None, scene: SceneFile) -> Family:
    """Each member has its receivers in a random rectangle of the floor."""
    whole, everywhere = _whole(site, engine, scene)

    def draw(rng: np.random.Generator) -> Problem:
        if scene is not None:
            return _serving(whole, everywhere.part(rng), None)
        while True:
            receivers = everywhere.part(rng)
            target = _good_power(site.room, whole.space, receivers) - MARGIN
            if _median(site.room, whole.space.start, receivers.survey) < target - HEAD_START:
                return replace(_serving(whole, receivers, site.room), paper_target=target)

    return Family(f"{site.name}_family", draw)


def _good_power(room: Room, space: Space, receivers: Receivers) -> float:
    """``exact`` at the winner of a knock-out among 25 positions above the receivers, so it can be reached.

    They all hang at the lowest height, nearest to the receivers. Each round uses more of the survey.
    """
    across = np.linspace(receivers.low[:2], receivers.high[:2], 9)[2:-2]
    positions = [np.array([x, y, space.parameters[2].low]) for x, y in itertools.product(*across.T)]
    for samples, survivors in ((512, 6), (2_048, 1)):
        powers = [_median(room, psi, receivers.survey[:samples]) for psi in positions]
        positions = [positions[index] for index in np.argsort(powers)[-survivors:]]
    return _median(room, positions[0], receivers.survey)
