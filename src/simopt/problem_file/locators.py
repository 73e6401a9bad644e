"""The ``outputs`` of a problem file's simulator: their names, and where to find each."""

import re

from simopt.problem_file.section import Section, spelt
from simopt.simulation.extraction import TABLES, TAKES, Locator

_KEYS = ("file", "after", "name", "pattern", "column", "take", "skip", "table", "error", "relative_error")


def output_names(simulator: Section) -> tuple[str, ...]:
    """The declared outputs, in their order."""
    return tuple(_named(simulator).values) if _has_places(simulator) else simulator.names("outputs")


def series_names(simulator: Section) -> tuple[str, ...]:
    """The outputs of which one run gives many numbers."""
    return tuple(name for name, locator in read_locators(simulator).items() if locator.take == "all")


def read_locators(simulator: Section) -> dict[str, Locator]:
    """For each output of which more than its name is given."""
    if not _has_places(simulator):
        return {}
    named = _named(simulator)
    locators = {name: _locator(named, name) for name in named.values if name in named}
    for name, locator in locators.items():
        other = locators.get(locator.error or "", Locator())
        if locator.error and (locator.error == name or other.error or "all" in (locator.take, other.take)):
            raise named.fault("its error must be another output, and each must be one number per run.", name)
        if locator.error and locator.error not in named.values and locator.file:  # it is printed beside the mean
            locators = locators | {locator.error: Locator(locator.file)}
    return locators


def _has_places(simulator: Section) -> bool:
    return any(isinstance(item, dict) for item in simulator.listed("outputs"))


def _named(simulator: Section) -> Section:
    """``outputs`` as a mapping. It may be written as a list of names, some of them with a place."""
    merged: dict[str, object] = {}
    for item in simulator.listed("outputs"):
        if not isinstance(item, dict | str):
            raise simulator.fault(f"expected names, or `name: {{where to find it}}`, got {item!r:.80}.", "outputs")
        for name, place in item.items() if isinstance(item, dict) else [(item, None)]:
            if name in merged:
                raise simulator.fault(f"{name!r} is given twice. Remove one.", "outputs")
            merged[name] = place
    return Section(merged, simulator.file, f"{simulator.place}.outputs")


def _locator(named: Section, name: str) -> Locator:
    section = named.section(name, _KEYS)
    if len(given := [key for key in ("name", "pattern", "column") if key in section]) > 1:
        raise section.fault(f"give only one of name, pattern, column. Got {' and '.join(given)}.")
    if "column" not in section:
        section.refuse(["table"], "is for a column")
    if "error" in section:
        section.refuse(["relative_error"], "does not go with error")
    error = next((section.text(key) for key in ("error", "relative_error") if key in section), None)
    return Locator(
        section.inner_path("file") if "file" in section else None,
        section.text("after") if "after" in section else None,
        section.text("name") if "name" in section else None,
        _pattern(section) if "pattern" in section else None,
        _column(section) if "column" in section else None,
        section.word("take", list(TAKES)) if "take" in section else None,
        _skip(section),
        section.word("table", list(TABLES)) if "table" in section else None,
        error and (spelt(error, list(named.values)) or error),
        "relative_error" in section,
    )


def _pattern(section: Section) -> str:
    pattern = section["pattern"]
    if not isinstance(pattern, str) or "\b" in pattern:  # in double quotes, YAML makes \b a backspace
        raise section.fault(f"expected a regular expression in single quotes, got {pattern!r:.80}.", "pattern")
    try:
        groups = re.compile(pattern, re.MULTILINE).groups
    except (re.error, OverflowError, RecursionError) as error:
        raise section.fault(
            f"{error}. Put a backslash before a bracket, dot or star that is text.", "pattern"
        ) from None
    if groups > 1:
        raise section.fault(
            f"it has {groups} groups in round brackets, and only the number may be in one. Write the others as "
            r"(?:...), or as \(...\) if the brackets are text.",
            "pattern",
        )
    return pattern


def _column(section: Section) -> str | int:
    return section.text("column") if isinstance(section["column"], str) else section.count("column", 0, least=1)


def _skip(section: Section) -> float:
    written = section.values.get("skip")
    if isinstance(written, str) and (share := re.fullmatch(r"\s*(\d{1,2}(?:\.\d+)?) ?%\s*", written)):
        return float(share[1]) / 100
    skip = section.number("skip") or 0.0
    if skip < 0 or (skip >= 1 and not skip.is_integer()):
        raise section.fault(f"expected a share below 1, or a whole number of values, got {skip:g}.", "skip")
    return skip
