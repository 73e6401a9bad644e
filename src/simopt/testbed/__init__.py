"""The built-in problems, by name. Each loads its module only when it is asked for."""

import importlib
import re

from simopt.errors import SimoptError, unknown
from simopt.problem import Family, Problem

# name -> the module with a function of that name, which returns a Problem or a Family
_MODULES = {
    "three_hump": "humps",
    "three_hump_family": "humps",
    "submanifold_hump": "humps",
    "submanifold_hump_family": "humps",
    "rosenbrock": "rosenbrock",
    "rosenbrock_family": "rosenbrock",
    "submanifold_rosenbrock": "rosenbrock",
    "boston": "boston",
    "sphere_boundary": "spheres",
    "sphere_interior": "spheres",
    "wireless_conference": "wireless",
    "wireless_conference_family": "wireless",
    "wireless_office": "wireless",
    "wireless_office_family": "wireless",
    "muon_shield": "muon",
    "muon_shield_family": "muon",
    "suite": "suite",
}
# module -> the options that its functions take
_OPTIONS = {"spheres": ("dimension",), "wireless": ("engine", "scene"), "muon": ("engine", "spectrum")}
_IN_SUITE = re.compile(r"suite/(tune|report)/(?:([a-z_]+)/)?(\d{1,9})")
NAMES = tuple(_MODULES)


def is_built_in(name: object) -> bool:
    return isinstance(name, str) and (name in _MODULES or _IN_SUITE.fullmatch(name) is not None)


def built_in(name: str, **options: object) -> Family:
    """The problem or family called ``name``. Options that are None keep their defaults.

    One problem of the generated suite is called, for example, ``suite/report/7``, and one of a group
    ``suite/report/few_runs/2``.
    """
    if found := _IN_SUITE.fullmatch(name):
        if found[2]:
            return Family.of(importlib.import_module("simopt.testbed.suite.groups").named_task(name).problem)
        return Family.of(importlib.import_module("simopt.testbed.suite").suite_problem(found[1], int(found[3])))
    if name not in _MODULES:
        raise unknown("problem", name, NAMES)
    given = {key: value for key, value in options.items() if value is not None}
    for key in given:
        if key not in _OPTIONS.get(_MODULES[name], ()):
            takers = [other for other, module in _MODULES.items() if key in _OPTIONS.get(module, ())]
            raise SimoptError(f"{name} takes no {key}. Leave it out, or choose from: {', '.join(takers)}.")
    built = getattr(importlib.import_module(f"simopt.testbed.{_MODULES[name]}"), name)(**given)
    return Family.of(built) if isinstance(built, Problem) else built
