"""Excel and OpenDocument workbooks, through calamine, which gives an error cell as a blank."""

import io
import posixpath
import re
import zipfile
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from nmar_jax.data.files.cells import END, Sheet
from nmar_jax.data.files.decoding import read_bytes
from nmar_jax.data.files.grid import Layout, to_sheet
from nmar_jax.data.files.header import filled
from nmar_jax.data.files.libraries import library, reading
from nmar_jax.data.files.names import matching_name
from nmar_jax.errors import DataError, listing, warn

# A formula whose result is empty text has the type "str"; one that was never calculated has no value at all.
_UNCALCULATED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f\b[^>]*?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')
_ERROR = re.compile(rb'<c r="(\w+)"[^>]*t="e"[^>]*>(?:<f\b[^>]*?(?:/>|>[^<]*</f>))?<v>(?!#N/A|#NULL!)')


def read_excel(path: Path, sheet: str | int | None, layout: Layout) -> Sheet:
    calamine, raw = library("python_calamine", "Excel"), read_bytes(path)
    with reading(path, "Excel"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        name = _only_table(book, calamine, path) if sheet is None else _named(sheet, book.sheet_names, path)
        rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
        _check_formulas(_sheet_xml(raw, name), path)
    return to_sheet(((line, list(map(_cell, row))) for line, row in enumerate(rows, 1)), layout, path, None)


def _cell(value: Any) -> str | float:
    return float(value) if isinstance(value, int | float) else str(value).replace(END, "")


def _named(sheet: str | int, names: list[str], path: Path) -> str:
    if isinstance(sheet, str) and (name := matching_name(sheet, names)):
        return name
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(f"{path} has no sheet {sheet!r}. Give one of {listing(names, 20)}, or its number, from 1.")


def _only_table(book: Any, calamine: Any, path: Path) -> str:
    """The one visible sheet that has anything on it, or else the one with rows of several values, some numbers."""
    heads = {
        sheet.name: book.get_sheet_by_name(sheet.name).to_python(nrows=100)
        for sheet in book.sheets_metadata
        if sheet.visible == calamine.SheetVisibleEnum.Visible and sheet.typ == calamine.SheetTypeEnum.WorkSheet
    }
    used = [name for name, rows in heads.items() if rows] or book.sheet_names[:1]
    if len(used) == 1:
        return used[0]
    tables = [name for name in used if sum(len(filled(r)) > 1 and float in map(type, r) for r in heads[name]) > 1]
    if len(tables) != 1:
        raise DataError(f"{path} has the sheets {listing(used, 20)}. Choose one with --sheet.")
    warn(f"Of the sheets {listing(used)} in {path}, {tables[0]!r} was read. --sheet chooses one.")
    return tables[0]


def _sheet_xml(raw: bytes, name: str) -> bytes:
    """A sheet of an .xlsx file; nothing for the other formats."""
    if not raw.startswith(b"PK"):
        return b""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return b""
        sheets = ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet")
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        keys = [value for s in sheets if s.get("name") == name for key, value in s.items() if key.endswith("}id")]
        parts = [posixpath.join("/xl", link.get("Target", ""))[1:] for link in links if link.get("Id") in keys]
        return b"".join(archive.read(part) for part in parts if part in archive.namelist())


def _check_formulas(xml: bytes, path: Path) -> None:
    """Tell of the cells that calamine leaves blank though they are not."""
    if cells := [cell.decode() for cell in _UNCALCULATED.findall(xml)]:
        raise DataError(
            f"The formulas in cell {listing(cells, 3)} of {path} were never calculated. Open it in a spreadsheet "
            "program and save it."
        )
    if cells := [cell.decode() for cell in _ERROR.findall(xml)]:
        warn(f"Cell {listing(cells, 3)} of {path} holds a spreadsheet error and was read as missing.")
