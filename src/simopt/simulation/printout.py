"""What a program printed, as a simulator's output."""

import difflib
import json
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import numpy as np

from simopt.errors import OutputError, SimoptError
from simopt.files.columns import column_names
from simopt.files.numbers import could_be_thousands, parse_number
from simopt.files.tables import Table, parse_table

_PAIR = re.compile(r"(?m)(?:^|[,;] |\t)[ \t]*(\w[^=:,;\t\n]{0,100}?) *[=:][ \t]*(\S+?)(?=[,;]?(?:\s|$))")
_LONE_WORD = re.compile(r"(?m)^[ \t]*([^\s,]+)[ \t]*$")  # 1,5 or 1 500 may be two numbers
_MORE_PAIRS = re.compile(r"(?<=[\d.]) +(?=[^\W\d]\w* *=)")
_SIMILAR = 0.75
"""difflib's ratio from which a printed name is taken for the wanted one, misspelt: one slip in four letters."""


class Printed(dict[str, Any]):
    """A run's outputs by name, and how they were found.

    Attributes:
        named: False if a lone number was taken for the output, True if it was found under its name, and None if
            the run shows neither. One run cannot tell a lone answer from a stray number, but ``Layout``, which
            sees them all, can: a program that ever prints the name has no lone answers.
        doubt: What to say if other runs of the program did otherwise.
        places: Where each output was read.
        others: If an optional output is absent, what the program printed instead.
    """

    def __init__(
        self, values: Mapping[str, Any], places: Mapping[str, str], named: bool | None = True, doubt: str = ""
    ):
        super().__init__(values)
        self.places, self.named, self.doubt = dict(places), named, doubt
        self.others = ""


class Cell(NamedTuple):
    """A number as it was printed, and where in the text it begins."""

    text: str
    position: int


def read_printout(text: str, source: str, names: Sequence[str], samples: int, batch: bool, lone: bool = True) -> Any:
    """The outputs ``names``, or if none are named all that there are.

    A table gives columns of length ``samples``, or numbers if the program does not take a ``batch``. Named
    values and a ``lone`` number give numbers, which tells the caller to run the program once per sample.
    """
    with showing_the_end(text):
        output = _read(text, source, names, samples, batch, lone)
    if isinstance(output, Printed) and not any(np.isfinite(value).any() for value in output.values()):
        output.named = None  # a program may give up in another form than it answers in
    if isinstance(output, Printed) and output.named:
        output.doubt = (
            f"{source} now names {', '.join(output)}. The earlier runs did not, and a lone number in them was "
            "taken for it, so their values cannot be trusted. Start from a design at which the program works, in "
            "a new run folder, or give the output a `pattern`."
        )
    return output


@contextmanager
def showing_the_end(text: str) -> Iterator[None]:
    """Make an error in reading ``text`` an ``OutputError`` that shows how the text ends, on a line of its own."""
    try:
        yield
    except SimoptError as error:
        raise OutputError(f"{error}{_ending(text)}") from None


def _ending(text: str) -> str:
    return f"\nIt ends with: {text.strip()[-300:]!r}" if text.strip() else " It is empty."


def _read(text: str, source: str, names: Sequence[str], samples: int, batch: bool, lone: bool) -> Any:
    try:
        table = parse_table(text, source, names, printed=True)
    except SimoptError:
        table = None
    if table is not None and table.names[0].endswith(":") and len(table.names) > 1:  # "Warning: cost is high"
        table = None
    has_names = table is not None and all(name in table for name in names)
    values = named_values(text, names) if samples == 1 else {}
    has_values = bool(values) and all(cells_of(name, values) for name in names)
    # Two log lines can look like a table with a column of text.
    if table and has_names and (samples > 1 or _is_numeric(table) or (names and not has_values)):
        return _columns(table, source, names or table.names, samples, batch)
    bare = _lone_numbers(text)
    if has_values and (names or not bare):
        last = {name: cells_of(name, values)[-1] for name in names or values}
        numbers = {name: to_number(cell.text, source) for name, cell in last.items()}
        return Printed(numbers, {name: quote(text, cell) for name, cell in last.items()})
    headed = batch and table and len(table.names) == 1 and table.names[0].isidentifier()
    if lone and len(bare) == samples == 1 and not headed and not names:
        return to_number(bare[0].text, source)
    if (
        lone
        and len(bare) == samples == len(names) == 1
        and not headed
        and not _is_named(names[0], text, values, bare[0])
    ):
        number = to_number(bare[0].text, source)
        doubt = f"{source} lacks {names[0]}, which other runs printed.{_ending(text)}"
        place = f"{quote(text, bare[0])}, a lone number"
        return Printed({names[0]: number}, {names[0]: place}, False, doubt)
    if table is not None and has_names and (len(table) or (names and _is_header(table, names))):
        return _columns(table, source, names or table.names, samples, batch)
    raise SimoptError(_missing(text, source, names, table, values, len(bare)))


def _is_header(table: Table, names: Sequence[str]) -> bool:
    """Whether a line with no rows under it is more likely a header than a sentence that has the names in it."""
    return 2 * len(names) >= len(table.names)


def _columns(table: Table, source: str, names: Sequence[str], samples: int, batch: bool) -> Printed:
    if len(table) != samples:
        skipped = f" Taken for a log line: {table.skipped}." if table.skipped else ""
        remedy = "Print a row per sample." if batch else "A command with no {samples} or {inputs} gives one row."
        if len(table) > 1 == samples:
            remedy += f" To reduce a column, write outputs: {{{names[0]}: {{column: {names[0]}, take: last}}}}."
        raise SimoptError(f"{source}: expected {samples} row(s) of {list(names)}, got {len(table)}.{skipped} {remedy}")
    numbers = table.numbers(names, empty_is_nan=True)
    places = dict.fromkeys(names, f"line {table.lines[0]}, in the column of that name")
    return Printed(dict(zip(names, numbers.T if batch else numbers[0].tolist(), strict=True)), places)


def _is_numeric(table: Table) -> bool:
    try:
        table.numbers(table.names)
    except SimoptError:
        return False
    return True


def _lone_numbers(text: str) -> list[Cell]:
    """Numbers alone on their lines.

    ``None``, ``N/A`` and a row of asterisks are common in reports, so they count only as the whole text. ``nan``
    and ``inf`` count as its last line too.
    """
    found, whole = [], text.strip()
    for match in _LONE_WORD.finditer(text):
        if (number := parse_number(word := match[1])) is None:
            continue
        computed = re.search("(?i)nan|inf|#", word) and not text[match.end() :].strip()
        if math.isfinite(number) or word == whole or computed:
            found.append(Cell(word, match.start(1)))
    return found


def _is_named(name: str, text: str, values: Mapping[str, Any], lone: Cell) -> bool:
    """Whether the text gives ``name`` a value of some kind, so that the ``lone`` number is another's.

    Nearly that name counts only after the number. Before it, it is more likely a setting that the program echoes.
    """
    later = [own for own, cells in values.items() if cells[-1].position > lone.position]
    unit, value = r"(?:[ \t]*[(\[][^\n)\]]*[)\]])?", r"(?:[ \t]*[=:][ \t]*\S|[ \t.]+[-+]?\.?\d)"
    valued = rf"(?i)(?<!\w){re.escape(name)}{unit}{value}"
    return bool(re.search(valued, text) or _nearest(name, later, _SIMILAR))


def _nearest(name: str, known: Sequence[str], cutoff: float) -> str | None:
    folded = {own.casefold(): own for own in known}
    close = difflib.get_close_matches(name.casefold(), folded, n=1, cutoff=cutoff)
    return folded[close[0]] if close else None


def named_values(text: str, wanted: Sequence[str] = ()) -> dict[str, list[Cell]]:
    """Every value of each name, from a JSON object, or from ``name = value`` and ``name: value``.

    A ``wanted`` name is also found in nested JSON, as ``outer.inner``, and on a line that is just ``name value``.
    """
    in_json = _json_values(text, nested=bool(wanted))
    if in_json is not None and not wanted:
        return in_json
    values: dict[str, list[Cell]] = {}
    for match in _PAIR.finditer(_MORE_PAIRS.sub(lambda gap: "\t" * len(gap[0]), text)):
        if parse_number(match[2]) is not None:
            values.setdefault(match[1], []).append(Cell(match[2], match.start(2)))
    values |= in_json or {}
    for name in wanted:
        if not cells_of(name, values):
            spaced = re.finditer(rf"(?im)^[ \t]*{re.escape(name)}(?:[ \t]*\.{{2,}})?[ \t]+(\S*\d\S*)[ \t]*$", text)
            if cells := [Cell(m[1], m.start(1)) for m in spaced if parse_number(m[1]) is not None]:
                values[name] = cells
    return values


def cells_of(name: str, values: Mapping[str, list[Cell]]) -> list[Cell]:
    """Letter case decides only between names that differ in nothing else."""
    alike = (cell for own, cells in values.items() if own.casefold() == name.casefold() for cell in cells)
    return values.get(name) or sorted(alike, key=lambda cell: cell.position)


def _json_values(text: str, nested: bool) -> dict[str, list[Cell]] | None:
    """From the last JSON object that starts a line. An item of a list is also named by its place, as ``times.0``."""

    def leaves(value: Any, path: tuple[str, ...]) -> Iterator[tuple[str, list[Cell]]]:
        if value is None or type(value) in (int, float):
            yield ".".join(path), [Cell(str(value), start)]
        elif isinstance(value, dict | list) and (nested or not path):
            for key, item in value.items() if isinstance(value, dict) else enumerate(value):
                yield from leaves(item, (*path, str(key)))

    with suppress(ValueError, RecursionError):
        start = f"\n{text}".rindex("\n{")
        return dict(leaves(json.JSONDecoder().raw_decode(text, start)[0], ()))
    return None


def to_number(cell: str, source: str) -> float:
    if re.fullmatch(could_be_thousands(","), cell):
        raise SimoptError(f"{source}: {cell} is ambiguous. Print numbers with a decimal point and no grouping.")
    number = parse_number(cell)
    assert number is not None
    return number


def quote(text: str, cell: Cell) -> str:
    """The number and the text of the line that holds ``cell``."""
    begin, end = text.rfind("\n", 0, cell.position) + 1, text.find("\n", cell.position)
    line, number = text[begin : end if end >= 0 else None], text.count("\n", 0, begin) + 1
    return f"line {number}, {' '.join(line[:1000].split())!r:.120}"


def describe_names(text: str, source: str) -> str:
    """The names that ``text`` does have, for an error about one that it lacks."""
    names = [*named_values(text), *column_names(text)]
    return f"{source} has {f'the names {names!s:.300}' if names else 'no named value'}.{_ending(text)}"


def _missing(
    text: str, source: str, names: Sequence[str], table: Table | None, values: Mapping[str, list[Cell]], bare: int
) -> str:
    found = [f"a table of {list(table.names)!s:.300}"] if table else []
    found += [f"values of {list(values)!s:.300}"] if values else []
    found += [f"{bare} line(s) with a bare number"] if bare and not found else []
    absent = [name for name in names if not cells_of(name, values) and not (table and name in table)]
    remedy = "Print a header with those names and a row per sample, or `name = value` lines, or a single number."
    if absent:
        remedy = f"Print `{absent[0]} = value`, or say under simulator.outputs where to find it."
        mentions = list(re.finditer(rf"(?i)(?<!\w){re.escape(absent[0])}(?!\w)", text))
        if close := _nearest(absent[0], [*values, *(table.names if table else ())], 0.6):
            remedy = f"Did you mean {close!r}? {remedy}"
        elif mentions:
            remedy = f"The name is on {quote(text, Cell('', mentions[-1].start()))}. {remedy}"
    fault = f"is missing {', '.join(absent)}" if absent else "cannot be read"
    got = " and ".join(found) or "no table and no number"
    return f"{source} {fault}: expected {list(names) or 'numbers'}, got {got}. {remedy}"
