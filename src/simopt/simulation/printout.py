"""What a program printed, as a simulator's output."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from simopt.errors import OutputError, SimoptError
from simopt.files.numbers import could_be_thousands, parse_number
from simopt.files.tables import Table, parse_table

_PAIR = re.compile(r"(?m)(?:^|[,;] |\t)[ \t]*(\w[^=:,;\t\n]{0,100}?) *[=:][ \t]*(\S+?)(?=[,;]?(?:\s|$))")
_LONE_WORD = re.compile(r"(?m)^[ \t]*([^\s,]+)[ \t]*$")  # 1,5 or 1 500 may be two numbers
_MORE_PAIRS = re.compile(r"(?<=[\d.]) +(?=[^\W\d]\w* *=)")


def read_printout(text: str, source: str, names: Sequence[str], samples: int, batch: bool) -> Any:
    """The outputs ``names``, or if none are named all that there are.

    A table gives columns of length ``samples``, or numbers if the program does not take a ``batch``. Named
    values and a bare number give numbers, which tells the caller to run the program once per sample.
    """
    try:
        return _read(text, source, names, samples, batch)
    except SimoptError as error:
        ending = f"It ends with: {text.strip()[-300:]!r}" if text.strip() else "It is empty."
        raise OutputError(f"{error} {ending}") from None


def _read(text: str, source: str, names: Sequence[str], samples: int, batch: bool) -> Any:
    try:
        table = parse_table(text, source, names, printed=True)
    except SimoptError:
        table = None
    has_names = table is not None and all(name in table for name in names)
    values = _named_values(text) if samples == 1 else {}
    has_values = bool(values) and all(name.casefold() in map(str.casefold, values) for name in names)
    # Two log lines can look like a table with a column of text.
    if table and has_names and (samples > 1 or _is_numeric(table) or (names and not has_values)):
        return _columns(table, source, names or table.names, samples, batch)
    bare = [word for word in _LONE_WORD.findall(text) if parse_number(word) is not None]
    if len(bare) > 1:  # asterisks are an overflow only if there is no other number
        bare = [word for word in bare if word.strip("*")]
    if has_values and (names or not bare):
        folded = {name.casefold(): value for name, value in values.items()}
        return {name: _number(values.get(name) or folded[name.casefold()], source) for name in names or values}
    headed = batch and table and len(table.names) == 1 and table.names[0].isidentifier()
    if len(bare) == samples == 1 and len(names) <= 1 and not headed:
        return {names[0]: _number(bare[0], source)} if names else _number(bare[0], source)
    if table is not None and has_names and (names or len(table)):
        return _columns(table, source, names or table.names, samples, batch)
    raise SimoptError(
        f"{source} cannot be read: expected {list(names) or 'numbers'}, got {_summary(table, values, bare)}. "
        "Print a header with those names and a row per sample, or `name = value` lines, or a single number."
    )


def _columns(table: Table, source: str, names: Sequence[str], samples: int, batch: bool) -> dict[str, Any]:
    if len(table) != samples:
        skipped = f" Taken for a log line: {table.skipped}." if table.skipped else ""
        remedy = "Print a row per sample." if batch else "A command with no {samples} or {inputs} gives one row."
        raise SimoptError(f"{source}: expected {samples} row(s) of {list(names)}, got {len(table)}.{skipped} {remedy}")
    numbers = table.numbers(names, empty_is_nan=True)
    return dict(zip(names, numbers.T if batch else numbers[0].tolist(), strict=True))


def _is_numeric(table: Table) -> bool:
    try:
        table.numbers(table.names)
    except SimoptError:
        return False
    return True


def _named_values(text: str) -> dict[str, str]:
    """From a JSON object, or from ``name = value`` and ``name: value``. The last of a name counts."""
    with suppress(ValueError, RecursionError):
        found = json.JSONDecoder().raw_decode(text, f"\n{text}".rindex("\n{"))[0]
        return {name: str(value) for name, value in found.items() if value is None or type(value) in (int, float)}
    pairs = _PAIR.findall(_MORE_PAIRS.sub("\n", text))
    return {name: value for name, value in pairs if parse_number(value) is not None}


def _number(cell: str, source: str) -> float | None:
    if re.fullmatch(could_be_thousands(","), cell):
        raise SimoptError(f"{source}: {cell} is ambiguous. Print numbers with a decimal point and no grouping.")
    return parse_number(cell)


def _summary(table: Table | None, values: dict[str, str], bare: list[str]) -> str:
    found = [f"a table of {list(table.names)!s:.300}"] if table else []
    found += [f"values of {list(values)!s:.300}"] if values else []
    found += [f"{len(bare)} line(s) with a bare number"] if bare and not found else []
    return " and ".join(found) or "no table and no number"
