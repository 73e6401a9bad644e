"""Placeholders in a command's arguments and input files.

``{name}`` is a value, ``{name:10.4f}`` the same in a Python format, and ``{{name}}`` is the text ``{name}``.
All other braces stay as they are, and so does a shell's ``${name}``.
"""

import re
from collections.abc import Collection, Mapping

from simopt.errors import SimoptError, unknown

_FORMAT = r"[-+]?\d*(?:\.\d+)?[dEeFfGg]"


def used(text: str, names: Collection[str], place: str) -> set[str]:
    """The names that ``text`` has placeholders for. One for any other name is an error."""
    found = set()
    for match in _pattern(names).finditer(text):
        if (name := match["name"]) and name not in names:
            line = text.count("\n", 0, match.start()) + 1
            where = f"{place}, line {line}" if "\n" in text else place
            raise SimoptError(
                f"{where}: {unknown('placeholder', name, names)} For the text {match[0]}, write {{{match[0]}}}."
            )
        found.add(name)
    return found - {None}


def fill(text: str, values: Mapping[str, float | str]) -> str:
    """``text`` with its values. Numbers keep every digit, and whole ones have no decimal point."""

    def replace(match: re.Match[str]) -> str:
        if match["literal"]:
            return match["literal"]
        value, form = values[match["name"]], match["format"]
        if isinstance(value, str):
            return value
        if form:
            return format(round(value) if form.endswith("d") else value, form)
        return str(int(value)) if float(value).is_integer() and abs(value) < 1e15 else repr(float(value))

    return _pattern(values).sub(replace, text)


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    name = "|".join([r"[^\W\d]\w*", *(re.escape(name) for name in names if not name.isidentifier())])
    literal = rf"\{{(?P<literal>\{{(?:{name})(?::{_FORMAT})?\}})\}}"
    return re.compile(rf"{literal}|(?<!\$)\{{(?P<name>{name})(?::(?P<format>{_FORMAT}))?\}}")
