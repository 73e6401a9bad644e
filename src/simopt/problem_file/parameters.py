"""The ``parameters`` of a problem file, and what it ``require``s of them."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from simopt.errors import SimoptError, unknown
from simopt.files.numbers import parse_prefixed, prefix_advice
from simopt.problem import Array, Parameter, Requirement, Space
from simopt.problem.expression import Expression, relations
from simopt.problem_file.section import Section, quantity, spelt

_KEYS = ("start", "bounds", "scale", "step", "fixed", "type", "values")
_TYPES = {
    "real": ("real", "float", "continuous"),
    "integer": ("integer", "int"),
    "category": ("category", "categorical"),
}


def read_space(top: Section, whole: Collection[str] = ()) -> Space:
    """``whole`` names the parameters that the simulator only ever sees rounded."""
    section = top.section("parameters")
    with section.blame():
        parameters = [_parameter(section, name, name in whole) for name in section.values]
        space = Space(parameters)
    if not top.listed("require"):
        return space
    with top.blame("require"):
        return Space(parameters, [r for text in top.listed("require") for r in _requirements(text, parameters)])


def _parameter(parameters: Section, name: str, whole: bool) -> Parameter:
    if isinstance(parameters[name], list):
        raise parameters.fault(
            f"a list is no parameter. For a range, write {{bounds: {parameters[name]}}}; "
            f"for a choice, {{values: {parameters[name]}}}.",
            name,
        )
    if not isinstance(parameters[name], dict):
        return _fixed(name, parameters.number(name))
    section = parameters.section(name, _KEYS)
    kind, log = _type(section), section.word("scale", ("linear", "log")) == "log"
    if "values" in section or kind == "category":
        return _listed(section, name, kind, log)
    if "fixed" in section:  # the rest may stay, so that fixing a parameter for a while is one edit
        return _fixed(name, section.number("fixed"), kind == "integer")
    parameter = Parameter(
        name, section.number("start"), *_bounds(section), log, section.number("step"), kind == "integer"
    )
    return _rounded(parameter) if whole and kind is None and parameter.low < parameter.high else parameter


def _type(section: Section) -> str | None:
    if "type" not in section:
        return None
    word = section.text("type").casefold()
    if (kind := next((kind for kind, words in _TYPES.items() if word in words), None)) is None:
        raise section.fault(str(unknown("type", word, _TYPES)))
    return kind


def _rounded(parameter: Parameter) -> Parameter:
    low, high = parameter.low, parameter.high
    if np.ceil(low) >= np.floor(high):  # rounded inwards, the bounds would leave nothing to choose
        low, high = max(round(low), 1) if parameter.log else round(low), round(high)
    start = None if parameter.start is None else min(max(parameter.start, low), high)
    return replace(parameter, start=start, low=float(low), high=float(high), integer=True, written=parameter)


def _fixed(name: str, value: float | None, integer: bool = False) -> Parameter:
    assert value is not None
    return Parameter(name, value, value, value, integer=integer)


def _listed(section: Section, name: str, kind: str | None, log: bool) -> Parameter:
    section.refuse(["bounds"], "does not go with `values`")
    written = section["values"] if isinstance(section["values"], list) else [section["values"]]
    if any(value is None or isinstance(value, dict | list) for value in written):
        raise section.fault(f"expected a list of numbers or of words, got {written!r:.80}.", "values")
    if len(written) == 1 and isinstance(written[0], str) and "," in written[0]:
        raise section.fault(f"put the list in brackets: [{written[0]:.80}].", "values")
    numeric = [_is_number(value) for value in written]
    text = kind == "category" or (kind is None and not any(numeric))
    if not text and not all(numeric):
        word = written[numeric.index(False)]
        advice = prefix_advice(str(word)) or f"{word!r} is no number. If these are labels, add `type: category`."
        raise section.fault(advice, "values")
    values = [_label(value) if text else _number(value) for value in written]
    key = "fixed" if "fixed" in section else "start"
    with section.blame(key):
        start = None if key not in section else section.number(key) if not text else _label(section[key])
    if isinstance(start, str):
        start = spelt(start, values) or start
    options = {"log": log, "step": section.number("step"), "integer": kind == "integer"}
    return Parameter.among(name, values, start, fixed=key == "fixed", **options)


def _is_number(value: Any) -> bool:
    return parse_prefixed(value) is not None if isinstance(value, str) else not isinstance(value, bool)


def _number(value: Any) -> Any:
    return parse_prefixed(value) if isinstance(value, str) else value


def _label(value: Any) -> Any:
    return str(value).lower() if isinstance(value, bool) else str(value).strip()


def _bounds(section: Section) -> tuple[float, float]:
    bounds = section.listed("bounds") if "bounds" in section else [None, None]
    if len(bounds) != 2:
        raise section.fault(
            f"expected [lower, upper], got {section['bounds']!r:.80}. Write null for an open side, and "
            "numbers with a decimal point and no commas.",
            "bounds",
        )
    with section.blame("bounds"):
        low, high = (None if bound is None else quantity(bound, "A bound") for bound in bounds)
    return -math.inf if low is None else low, math.inf if high is None else high


def _requirements(text: Any, parameters: Sequence[Parameter]) -> list[Requirement]:
    if not isinstance(text, str):
        raise SimoptError(f'expected comparisons in quotes, such as "inner + 2 <= outer", but got {text!r:.80}.')
    found, name = [], repr(text.strip())
    for left, relation, right in relations(text):
        if any(side[0] == side[-1] in "'\"" for side in (left, right)):  # a category is compared, not subtracted
            left, relation, right = f"({left} {relation} {right})", ">=", "1"
        sides = [Expression(side, parameters, ()) for side in (left, right)]
        if not any(side.parameters for side in sides):
            raise SimoptError(f"{name} compares two numbers. Name a parameter in it.")
        lower, upper = sides[::-1] if relation[0] == ">" else sides
        gap = partial(_gap, lower, upper, relation == "!=")
        low = 0.0 if relation == "==" else -math.inf
        found.append(Requirement(gap, name, low, batched=True, strict=relation in ("<", ">", "!=")))
    return found


def _gap(lower: Expression, upper: Expression, apart: bool, psi: Array) -> Array:
    gap = lower(psi) - upper(psi)
    return -np.abs(gap) if apart else gap
