"""Numbers as programs and spreadsheets spell them."""

import math
import re

from simopt.files.text import FULL_WIDTH

_PLAIN = re.compile(r"([-+]?(?:\d+(?:[.,]\d+|\.)?|[.,]\d+))(?:[edq]([-+]?\d+))?")
_FORTRAN = re.compile(r"([-+]?\d?\.\d+)([-+]\d{3})")  # a three-digit exponent displaces the letter
_GROUPED = re.compile(r"([-+]?[1-9]\d{0,2}([,. '’])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_INFINITE = re.compile(r"[-+]?(?:inf(?:inity)?|∞|1\.#inf0*)")
_UNKNOWN = re.compile(
    r"[-+]?(?:nan[qs]?(?:\(\w*\))?|1\.#(?:ind|qnan|snan)0*)|\*{2,}|n/?a|null|none|#n/a|#(?:div/0|num|value)!"
)
_PREFIXED = re.compile(r"(?P<digits>[-+]?(?:\d+\.?\d*|\.\d+))(?P<prefix>(?i:meg)|[^\W\d_])(?P<fraction>\d+)?")
_PREFIXES = {"p": -12, "n": -9, "u": -6, "µ": -6, "μ": -6, "k": 3, "meg": 6, "G": 9}
_AMBIGUOUS = {
    "m": ("milli, metres or minutes", (-3, 0)),
    "M": ("mega, or in SPICE milli", (6, -3)),
    "K": ("kilo or kelvin", (3, 0)),
    "T": ("tera or tesla", (12, 0)),
    "f": ("femto, or in C a plain number", (-15, 0)),
    "F": ("farads, or in SPICE femto", (0, -15)),
}
_SIGNS = str.maketrans("−\xa0\u202f\u2009", "-   ") | FULL_WIDTH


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


def parse_prefixed(text: str) -> float | None:
    """The value of ``10k``, ``4.7n``, ``2Meg`` or ``4k7``, or None if the text is not of that form.

    Letters that could as well be a unit, or that SI and SPICE read differently, are left out: see ``prefix_advice``.
    """
    match = _PREFIXED.fullmatch(text.strip().translate(_SIGNS))
    if not match or (match["fraction"] and "." in match["digits"]):
        return None
    power = _PREFIXES.get(match["prefix"], _PREFIXES["meg"] if match["prefix"].lower() == "meg" else None)
    digits = f"{match['digits']}.{match['fraction']}" if match["fraction"] else match["digits"]
    return None if power is None else float(f"{digits}e{power}")


def prefix_advice(text: str) -> str | None:
    """Why a number such as ``5m`` is not read, and what to write instead."""
    match = _PREFIXED.fullmatch(text.strip().translate(_SIGNS))
    if not match or match["prefix"] not in _AMBIGUOUS:
        return None
    meanings, powers = _AMBIGUOUS[match["prefix"]]
    digits = f"{match['digits']}.{match['fraction']}" if match["fraction"] else match["digits"]
    choices = " or ".join(f"{digits}e{power}" if power else digits for power in powers)
    return f"{text.strip()} is ambiguous, as {match['prefix']} may mean {meanings}. Write {choices}."
