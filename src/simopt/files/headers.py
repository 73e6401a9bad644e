"""Finding a table's header among titles and log lines, and with it the delimiter."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from simopt.files.numbers import parse_number

SPACES = " "
"""The delimiter of aligned columns."""
MAX_CANDIDATES = 2_000
_WHOLE_LINE = "\0"
_LOOK_AHEAD = 100
_COMMENT = re.compile(r"\s*#(?!N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?|##+[,;\t])")
_ONLY_RULES = re.compile(r"[-=_+|:,;\"\s]*")
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_FORMULA = re.compile(r"'*\s*[-=+@#]|'*[\t\r]")


@dataclass(frozen=True)
class Header:
    index: int
    """Of its line, from 0."""
    delimiter: str
    names: tuple[str, ...]
    numeric: tuple[int, ...]
    """The columns in which the first row has numbers; none if that row does not fit the header."""
    rank: tuple[float, ...]


def guard(text: str) -> str:
    """``text``, after an apostrophe if a spreadsheet would take it for a formula or we for a comment."""
    return f"'{text}" if _FORMULA.match(text) else text


def is_filler(line: str) -> bool:
    """Whether a line is blank, an empty row, a rule or a comment."""
    return bool(_ONLY_RULES.fullmatch(line) or _COMMENT.match(line))


def split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split() if delimiter == SPACES else line.split(delimiter)
    if delimiter == SPACES:
        return [quoted or bare for quoted, bare in _WORD.findall(line)]
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell beyond the csv module's limit
        return line.split(delimiter)


def find_header(lines: Sequence[str], expected: Sequence[str]) -> Header | None:
    """The first of the lines that look most like a header.

    In order, what counts is: how many ``expected`` names it has, that the next row has as many cells and a
    number, that it has no number itself, and the share of numbers in that row.
    """
    wanted = {name.strip().casefold() for name in expected}
    words = [max(name.split('"'), key=len) for name in wanted]
    naming = (i for i, line in enumerate(lines) if any(map(line.casefold().__contains__, words)))
    best = _best(lines, naming, wanted) if wanted else None
    return best or _best(lines, iter(range(len(lines))), set())


def _best(lines: Sequence[str], candidates: Iterator[int], wanted: set[str]) -> Header | None:
    best: Header | None = None
    for index in islice(candidates, MAX_CANDIDATES):
        if best and best.rank[:3] == (len(wanted), True, True) and index > best.index + _LOOK_AHEAD:
            break
        header = _as_header(lines, index, wanted)
        if header and (best is None or header.rank > best.rank):
            best = header
            if best.rank == (len(wanted), True, True, 1):
                break
    return best


def _as_header(lines: Sequence[str], index: int, wanted: set[str]) -> Header | None:
    line = re.sub(r"^ *(?:#+|%+ ) *", "", lines[index])
    if _ONLY_RULES.fullmatch(line) or re.fullmatch(r'"?sep=."?\W*', line):
        return None
    row = next((text for text in lines[index + 1 : index + _LOOK_AHEAD] if not is_filler(text)), "")
    readings = []
    marks = [mark for mark in "\t;,|" if mark in line.strip()]
    for delimiter in (*marks, SPACES, _WHOLE_LINE):
        names, cells = [unguard(cell) for cell in split(line, delimiter)], split(row, delimiter)
        if marks and delimiter not in marks and len(names) == 1 and '"' not in line:
            continue
        filled = [column for column, cell in enumerate(cells) if cell.strip()]
        width = max((column + 1 for column, name in enumerate(names) if name), default=0)
        fits = len(cells) >= width and all(column < len(names) for column in filled)
        numeric = tuple(column for column in filled if fits and parse_number(cells[column]) is not None)
        found = len(wanted & {name.casefold() for name in names})
        wordy = all(parse_number(name) is None for name in names)
        if found or (wordy and width and not wanted):
            rank = (found, bool(numeric), wordy, len(numeric) / max(len(filled), 1))
            readings.append(Header(index, delimiter, tuple(names), numeric, rank))
        elif not wanted and not wordy and delimiter != _WHOLE_LINE and not readings:
            return None
    return max(readings, key=lambda header: header.rank[:2], default=None)


def unguard(cell: str) -> str:
    """A cell's text, without the spaces round it and the apostrophe that ``guard`` adds."""
    name = cell.strip()
    return name[1:].strip() if name.startswith("'") and _FORMULA.match(name) else name
