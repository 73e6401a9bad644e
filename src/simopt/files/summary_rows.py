"""Finding the Total and Mean rows that people add under a table."""

import re
from collections.abc import Sequence

import numpy as np

from simopt.files.numbers import parse_number

_SUMS = r"(?:grand |sub-? ?)?totals?|sums?|summe|gesamt\w*|zwischensumme|somme|totale|totaal|suma|soma|σ|∑|合计|合計"
_MEANS = r"means?|averages?|avg|mittel(?:wert)?|durchschnitt|moyenne|promedio|média|gemiddelde|平均"
_OTHERS = r"min(?:imum)?|max(?:imum)?|median|count|n|std\.? ?(?:dev\w*)?|st\.? ?dev\w*|sd|standard deviation|variance"
_SURE = re.compile(rf"\W*(?:(?:{_SUMS}|{_MEANS})(?![^\W\d])(?![-_]\w).*|.* (?:total|mean|average)\W*)")
_POSSIBLE = re.compile(rf"\W*(?:{_OTHERS})\W*")
_SUBTOTAL = re.compile(rf"(?<!\w)(?:{_SUMS})(?!\w)")
_LETTERS = re.compile(r"[^\W\d_eE]")  # a quick test first: most rows have only numbers
_MOST = 12
"""Rows of statistics under one table. ``describe`` in pandas gives eight."""
_LEAST_TERMS = 3
"""With fewer rows above it, a row is too often their sum by chance."""

Row = Sequence[str]


def summary_rows(rows: Sequence[str], joint: str) -> dict[int, str]:
    """The rows that sum up others, each with its label. A row is its cells with ``joint`` between them."""
    found = _at_the_end(rows, joint) or _unlabelled_sum(rows, joint)
    return _subtotals(rows[: min(found, default=len(rows))], joint) | found


def _at_the_end(rows: Sequence[str], joint: str) -> dict[int, str]:
    """Total or Mean suffices as a label, and Max beside them, unless such words name the table's cases."""
    first = len(rows)
    while first > max(len(rows) - _MOST, 2) and _is_statistic(_label(rows[first - 1].split(joint))):
        first -= 1
    ending = {index: _label(rows[index].split(joint)) for index in range(first, len(rows))}
    if not any(_SURE.fullmatch(label.casefold()) for label in ending.values()):
        return {}
    subtotals = _subtotals(rows[:first], joint)
    data = [row for index, row in enumerate(rows[:first]) if index not in subtotals]
    used_above = any(case in row and case == _label(row.split(joint)) for case in ending.values() for row in data)
    return {} if used_above or all(_is_statistic(_label(row.split(joint))) for row in rows[:first]) else ending


def _unlabelled_sum(rows: Sequence[str], joint: str) -> dict[int, str]:
    """A last row that alone has no label, and is the sum of the others."""
    if len(rows) <= _LEAST_TERMS or _label(rows[-1].split(joint)) or not _label(rows[0].split(joint)):
        return {}
    *above, last = (row.split(joint) for row in rows)
    return {len(above): ""} if all(map(_label, above)) and _adds_up(above, last) else {}


def _subtotals(rows: Sequence[str], joint: str) -> dict[int, str]:
    """Amid the data a label is not enough: the row must be the sum of those since the last subtotal."""
    found, begin = {}, 0
    for index, row in enumerate(rows):
        if _LETTERS.search(row) and _SUBTOTAL.search(row.casefold()):
            label = _label(cells := row.split(joint))
            if _SUBTOTAL.search(label.casefold()) and _adds_up([r.split(joint) for r in rows[begin:index]], cells):
                found[index] = label
            begin = index + 1
    return found


def _label(row: Row) -> str:
    """The first cell that holds text."""
    return next((cell.strip() for cell in row if cell.strip() and parse_number(cell) is None), "")


def _is_statistic(label: str) -> bool:
    return bool(_SURE.fullmatch(label.casefold()) or _POSSIBLE.fullmatch(label.casefold()))


def _adds_up(rows: Sequence[Row], last: Row) -> bool:
    """Whether each number in ``last`` is the sum of its column in ``rows``, to the rounding of a spreadsheet."""
    totals = {column: total for column, cell in enumerate(last) if (total := parse_number(cell)) is not None}
    sums = [sum(parse_number(row[column]) or 0.0 for row in rows) for column in totals]
    return any(sums) and bool(np.allclose(sums, list(totals.values()), rtol=1e-3, atol=0))
