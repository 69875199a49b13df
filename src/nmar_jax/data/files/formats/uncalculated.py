"""This module finds a workbook's errors and uncalculated formulas, which calamine gives as blanks or zeros."""

import io
import posixpath
import re
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple
from xml.etree import ElementTree

from nmar_jax.errors import DataError, listing, warn

_OF_INTEREST = re.compile(rb"""[<:]f[\s/>]|\st\s*=\s*["']e["']""")
# By these, a program that cannot calculate asks the next one to do so.
_STALE = re.compile(rb"""fullCalcOnLoad\s*=\s*["'](?:1|true)|calc(?:OnSave|CompleteData)\s*=\s*["'](?:0|false)""")
_ZERO = re.compile(r"0(?:\.0*)?")
_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_REMEDY = "Open it in a spreadsheet program, recalculate every formula (Ctrl+Shift+F9 in LibreOffice) and save it."

State = Literal["uncalculated", "unconfirmed", "error"]


class Finding(NamedTuple):
    row: int
    column: int
    state: State

    @property
    def address(self) -> str:
        letters, column = "", self.column
        while column:
            column, letter = divmod(column - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.row}"


def check_cells(raw: bytes, sheet: str, path: Path, is_read: Callable[[int], bool]) -> None:
    """Refuse or warn, for the rows of an .xlsx or OpenDocument sheet that are read. Other formats tell nothing."""
    if not raw.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        members = archive.namelist()
        scan = _xlsx if "xl/workbook.xml" in members else _open_document if "content.xml" in members else None
        found = [finding for finding in scan(archive, sheet) if is_read(finding.row)] if scan else []

    def cells(state: State) -> str:
        return listing([finding.address for finding in found if finding.state == state], 3)

    if where := cells("uncalculated"):
        raise DataError(f"The formulas in cell {where} of {path} were never calculated. {_REMEDY}")
    if where := cells("unconfirmed"):
        warn(f"The results stored for the formulas in cell {where} of {path} may never have been calculated. {_REMEDY}")
    if where := cells("error"):
        warn(f"Cell {where} of {path} holds a spreadsheet error and was read as missing.")


def _sheet_xml(archive: zipfile.ZipFile, book: bytes, name: str) -> bytes:
    sheets = ElementTree.fromstring(book).iterfind(".//{*}sheet")
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    keys = [value for s in sheets if s.get("name") == name for key, value in s.items() if key.endswith("}id")]
    parts = [posixpath.join("/xl", link.get("Target", ""))[1:] for link in links if link.get("Id") in keys]
    members = {member.lower(): member for member in archive.namelist()}
    return b"".join(archive.read(members[part.lower()]) for part in parts if part.lower() in members)


def _xlsx_cells(xml: bytes) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Each cell with its row and column, which a writer may leave to be counted."""
    row = 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag.rpartition("}")[2] == "row":
            row, column = int(element.get("r", row + 1)), 0
            for cell in element:
                column += 1
                if address := re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", "")):
                    row = int(address[2])
                    column = sum((ord(letter) - 64) * 26**place for place, letter in enumerate(address[1][::-1]))
                yield row, column, cell
            element.clear()


def _xlsx(archive: zipfile.ZipFile, sheet: str) -> Iterator[Finding]:
    xml = _sheet_xml(archive, book := archive.read("xl/workbook.xml"), sheet)
    if not _OF_INTEREST.search(xml):
        return
    is_stale = bool(_STALE.search(book) or _STALE.search(xml))
    zeros, has_results = [], "xl/calcChain.xml" in archive.namelist()
    for row, column, cell in _xlsx_cells(xml):
        kind, inline = cell.get("t"), cell.find("{*}is")
        value = cell.findtext("{*}v") if inline is None else "".join(inline.itertext())
        if kind == "e" and value not in (None, "", "#N/A", "#NULL!"):
            yield Finding(row, column, "error")
        if cell.find("{*}f") is None:
            continue
        # A formula that was calculated to empty text has a type for text and an empty value.
        if value is None or (not value and kind not in ("str", "inlineStr")):
            yield Finding(row, column, "uncalculated")
            continue
        is_zero = kind != "s" and _ZERO.fullmatch(value.strip()) is not None
        if is_stale:
            yield Finding(row, column, "uncalculated" if is_zero or not value else "unconfirmed")
        elif is_zero:
            zeros.append(Finding(row, column, "unconfirmed"))
        else:
            has_results = True
    if not has_results:
        yield from zeros


def _open_document(archive: zipfile.ZipFile, sheet: str) -> Iterator[Finding]:
    if b":formula" not in (xml := archive.read("content.xml")):
        return
    tables = (t for t in ElementTree.fromstring(xml).iter(f"{_TABLE}table") if t.get(f"{_TABLE}name") == sheet)
    row = 1
    for cells in (cells for table in tables for cells in table.iter(f"{_TABLE}table-row")):
        column = 1
        for cell in cells:
            stored = {name.rpartition("}")[2]: value for name, value in cell.items()}
            has_value = len(cell) or any(name.endswith("value") for name in stored)
            if "formula" in stored and not has_value:
                yield Finding(row, column, "uncalculated")
            column += int(stored.get("number-columns-repeated", 1))
        row += int(cells.get(f"{_TABLE}number-rows-repeated", 1))
