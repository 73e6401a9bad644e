"""Numbers as programs and spreadsheets spell them."""

import math
import re

_PLAIN = re.compile(r"([-+]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+))(?:[edq]([-+]?\d+))?")
_FORTRAN = re.compile(r"([-+]?\d?\.\d+)([-+]\d{3})")  # a three-digit exponent displaces the letter
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([,. '’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_INFINITE = re.compile(r"[-+]?(?:inf(?:inity)?|∞|1\.#inf0*)")
_UNKNOWN = re.compile(
    r"[-+]?(?:nan[qs]?(?:\(\w*\))?|1\.#(?:ind|qnan|snan)0*)|\*{2,}|n/?a|null|none|#n/a|#(?:div/0|num|value)!"
)
_SIGNS = str.maketrans("−\xa0\u202f\u2009", "-   ")


def parse_number(cell: str) -> float | None:
    """The value of a cell, or None if it is not a number.

    A lone comma or point is the decimal mark; see ``could_be_thousands``. Words for a missing value, and the
    asterisks of a Fortran field that overflowed, are NaN.
    """
    word = cell.strip().lower()
    if not word.isascii():
        word = word.translate(_SIGNS)
    if match := _PLAIN.fullmatch(word) or _FORTRAN.fullmatch(word):
        return float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
    if match := _GROUPED.fullmatch(word):
        return float(f"{match[1].replace(match[2], '')}.{match[3] or 0}")
    if _INFINITE.fullmatch(word):
        return -math.inf if word[0] == "-" else math.inf
    return math.nan if _UNKNOWN.fullmatch(word) else None


def could_be_thousands(mark: str) -> str:
    """The pattern of a number, such as 1,234, in which ``mark`` may as well separate thousands."""
    return rf"[-+−]?[1-9]\d{{0,2}}[{mark}]\d{{3}}"
