"""The data that a problem file's objective is to ``match``."""

from typing import Any

import numpy as np

from simopt.errors import SimoptError
from simopt.files.numbers import parse_prefixed
from simopt.files.tables import Table, read_table
from simopt.problem import Array
from simopt.problem_file.section import Section, quantity

KEYS = ("observed", "column", "sigma", "sheet")


def read_observations(section: Section, outputs: list[str]) -> tuple[dict[str, Array], Any]:
    """The observed values of each of ``outputs``, and their errors by the same names, or None."""
    table = None
    if _is_name(section["observed"]):
        columns = list(section.names("column")) or outputs
        with section.blame("observed"):
            sheet = str(section["sheet"]) if "sheet" in section else None
            table = read_table(section.folder / section.text("observed"), columns, sheet)
        if "column" not in section and len(table.names) == len(outputs) == 1:
            columns = list(table.names)
        if len(columns) != len(outputs):
            raise section.fault(f"expected a column for each of {outputs}, got {columns}.", "column")
        with section.blame("column" if "column" in section else "observed"):
            observed = {name: _values(column, table) for name, column in zip(outputs, columns, strict=True)}
    else:
        section.refuse(["column", "sheet"], "is for a file of observed values")
        observed = _for_each(section, "observed", outputs, None)
    return observed, _for_each(section, "sigma", outputs, table) if "sigma" in section else None


def _is_name(value: Any) -> bool:
    return isinstance(value, str) and parse_prefixed(value) is None


def _for_each(section: Section, key: str, outputs: list[str], table: Table | None) -> dict[str, Array]:
    """From a mapping by output, a list with an item for each of several outputs, or one value for all."""
    given = section[key]
    if isinstance(given, dict):
        items = [given.get(name) for name in outputs] if set(given) == set(outputs) else []
    else:
        items = given if isinstance(given, list) and len(outputs) > 1 else [given] * len(outputs)
    if len(items) != len(outputs):
        raise section.fault(f"expected one entry for each of {outputs}, got {given!r:.80}.", key)
    with section.blame(key):
        return {name: _values(item, table) for name, item in zip(outputs, items, strict=True)}


def _values(item: Any, table: Table | None) -> Array:
    """A number, a list of numbers with null for a gap, or the name of a column. A column of one row is a number."""
    if table is not None and _is_name(item):
        if not len(table):
            raise SimoptError("The table has no rows. Add the observed values.")
        return table.numbers([item], empty_is_nan=True).squeeze()
    if isinstance(item, list):
        return np.array([np.nan if value is None else quantity(value, "A value") for value in item])
    return np.array(quantity(item, "The value"))
