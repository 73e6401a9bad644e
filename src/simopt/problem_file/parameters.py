"""The ``parameters`` of a problem file."""

import math

from simopt.problem import Parameter, Space
from simopt.problem.arrays import as_number
from simopt.problem_file.section import Section


def read_space(section: Section) -> Space:
    with section.blame():
        return Space([_parameter(section, name) for name in section.values])


def _parameter(parameters: Section, name: str) -> Parameter:
    if isinstance(parameters[name], list):
        raise parameters.fault(f"a list is no parameter. For a range, write {{bounds: {parameters[name]}}}.", name)
    if not isinstance(parameters[name], dict):
        return _fixed(name, parameters.number(name))
    section = parameters.section(name, ("start", "bounds", "scale", "step", "fixed"))
    if "fixed" in section:  # the rest may stay, so that fixing a parameter for a while is one edit
        return _fixed(name, section.number("fixed"))
    log = section.word("scale", ("linear", "log")) == "log"
    return Parameter(name, section.number("start"), *_bounds(section), log, section.number("step"))


def _fixed(name: str, value: float | None) -> Parameter:
    assert value is not None
    return Parameter(name, value, value, value)


def _bounds(section: Section) -> tuple[float, float]:
    bounds = section.listed("bounds") if "bounds" in section else [None, None]
    if len(bounds) != 2:
        raise section.fault(
            f"expected [lower, upper], got {section['bounds']!r:.80}. Write null for an open side, and "
            "numbers with a decimal point and no commas.",
            "bounds",
        )
    with section.blame("bounds"):
        low, high = (None if bound is None else as_number(bound, "A bound") for bound in bounds)
    return -math.inf if low is None else low, math.inf if high is None else high
