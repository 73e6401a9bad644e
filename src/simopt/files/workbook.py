"""The sheets of an Excel workbook as CSV text, so that one reader serves every table."""

import csv
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from simopt.errors import SimoptError, unknown

UNCOMPUTED = "a formula that was never calculated"
"""Stands in a cell whose formula has no stored value, as when a script wrote the workbook."""


def is_workbook(file: Path) -> bool:
    """By its content, since a table's name may end in anything."""
    try:
        if not file.is_file():  # a pipe can be read only once
            return False
        with zipfile.ZipFile(file) as archive:
            return any(name.startswith("xl/") for name in archive.namelist())
    except (OSError, ValueError, zipfile.BadZipFile):
        return False


def read_sheets(file: Path, limit: int, sheet: str | None = None) -> dict[str, str]:
    """The text of ``sheet``, or of every visible sheet that is not empty, by name. Line n is the sheet's row n."""
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > limit:
            raise SimoptError(f"{file} unpacks to more than the limit of {limit:,} bytes. Give a smaller file.")
    try:
        with warnings.catch_warnings(), file.open("rb") as stream:
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no values
            values, formulas = (openpyxl.load_workbook(stream, read_only=True, data_only=v) for v in (True, False))
            pages = [page for page in values.worksheets if page.sheet_state == "visible"]
            if sheet is not None:
                pages = [page for page in values.worksheets if page.title.casefold() == sheet.casefold()]
                if not pages:
                    raise unknown(f"sheet of {file}", sheet, [page.title for page in values.worksheets])
            texts = {page.title: _as_csv(_rows(page, formulas[page.title])) for page in pages}
    except SimoptError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise SimoptError(f"{file} is a damaged workbook ({error!r:.100}). Save it again, or as CSV.") from None
    if not (texts := {name: text for name, text in texts.items() if text.strip(',"\n')}):
        raise SimoptError(f"{file} is empty. Put a row of column names in it, and the numbers below.")
    return texts


def _rows(values: Any, formulas: Any) -> Iterator[list[str]]:
    for page in (values, formulas):
        page.reset_dimensions()  # some writers state a wrong size, which would hide rows
    for row, written in zip(values.iter_rows(), formulas.iter_rows(), strict=True):
        yield [_cell(cell, source) for cell, source in zip(row, written, strict=True)]


def _cell(cell: Any, source: Any) -> str:
    if cell.value is None:  # a formula that gave empty text is stored as text
        return UNCOMPUTED if source.data_type == "f" and cell.data_type == "n" else ""
    if isinstance(cell.value, float):  # with an exponent, so that 1.234 is never taken for thousands
        return repr(cell.value) + ("" if "e" in repr(cell.value) else "e0")
    return " ".join(str(cell.value).replace("\0", "").split())


def _as_csv(rows: Iterator[list[str]]) -> str:
    table, text = list(rows), io.StringIO()
    width = max(map(len, table), default=0)
    # A spare column gives even a single one a delimiter, so that spaces and semicolons in it split nothing.
    csv.writer(text, lineterminator="\n").writerows(row + [""] * (width + 1 - len(row)) for row in table)
    return text.getvalue()
