"""Refusing a workbook whose formulas have no results, which calamine would read as blanks or zeros.

openpyxl finds the formulas of an .xlsx file. No library that we use reports those of an OpenDocument file.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from xml.etree import ElementTree

from nmar_jax.data.files.opening import library
from nmar_jax.errors import DataError, listing, warn

_FORMULA = re.compile(rb"[<:]f[\s/>]")
# By these, a program that cannot calculate asks the next one to do so. openpyxl cannot report them, because it takes
# fullCalcOnLoad to be true where a file omits it.
_STALE = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](?:1|true)|calc(?:OnSave|CompleteData)\s*=\s*["'](?:0|false)""")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_REMEDY = "Open it in a spreadsheet program, recalculate every formula (Ctrl+Shift+F9 in LibreOffice) and save it."


def check_formulas(raw: bytes, sheet: str, rows: Sequence[Sequence[object]], path: Path, left_out: set[int]) -> None:
    """Check the rows of an .xlsx or OpenDocument sheet that are read. `rows` has None for a cell without a value."""
    if not raw.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.namelist()
        is_stale = "xl/workbook.xml" in members and _STALE.search(archive.read("xl/workbook.xml"))
        if "content.xml" in members:
            places = _open_document(archive.read("content.xml"), sheet)
        # openpyxl doubles the time of reading, so it opens only a workbook that may have a formula.
        elif any(_FORMULA.search(archive.read(name)) for name in members if re.search(r"sheets/.*\.xml$", name)):
            places = _xlsx(raw, sheet)
        else:
            return
    letter = library("openpyxl.utils", "Excel").get_column_letter
    results = {
        f"{letter(column)}{row}": rows[row - 1][column - 1] if row <= len(rows) and column <= len(rows[0]) else None
        for row, column in places
        if row not in left_out
    }
    absent = [cell for cell, result in results.items() if result is None or (is_stale and result in (0, ""))]
    if absent:
        raise DataError(f"The formulas in cell {listing(absent, 3)} of {path} were never calculated. {_REMEDY}")
    # Excel writes calcChain.xml when it calculates.
    may_be_placeholders = all(result == 0 for result in results.values()) and "xl/calcChain.xml" not in members
    if results and (is_stale or may_be_placeholders):
        warn(f"The formulas in cell {listing(results, 3)} of {path} may never have been calculated. {_REMEDY}")


def _xlsx(raw: bytes, sheet: str) -> Iterator[tuple[int, int]]:
    """Return the row and column of each formula."""
    # openpyxl warns of each feature that it could not write back.
    with warnings.catch_warnings(action="ignore"):
        cells = library("openpyxl", "Excel").load_workbook(io.BytesIO(raw), read_only=True)[sheet]
        cells.reset_dimensions()
        return iter([(cell.row, cell.column) for row in cells for cell in row if cell.data_type == "f"])


def _open_document(xml: bytes, sheet: str) -> Iterator[tuple[int, int]]:
    """Yield the row and column of each formula without a stored result."""
    if b":formula" not in xml:
        return
    for table in ElementTree.fromstring(xml).iter(f"{_TABLE}table"):
        if table.get(f"{_TABLE}name") != sheet:
            continue
        row = 1
        for cells in table.iter(f"{_TABLE}table-row"):
            column = 1
            for cell in cells:
                has_result = len(cell) > 0 or any(key.endswith("value") for key in cell.attrib)
                if cell.get(f"{_TABLE}formula") and not has_result:
                    yield row, column
                column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
            row += int(cells.get(f"{_TABLE}number-rows-repeated", 1))
