"""Excel and OpenDocument workbooks, read by calamine. An error cell becomes its text, as in CSV."""

import io
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from nmar_jax.data.files.cells import Sheet
from nmar_jax.data.files.formats.grid import Layout, to_sheet
from nmar_jax.data.files.formats.header import filled
from nmar_jax.data.files.formats.uncalculated import check_formulas
from nmar_jax.data.files.names import matching_name
from nmar_jax.data.files.opening import library, read_bytes, reading
from nmar_jax.errors import DataError, listing, warn

if TYPE_CHECKING:
    from python_calamine import CalamineWorkbook


def read_excel(path: Path, sheet: str | int | None, layout: Layout) -> Sheet:
    calamine = library("python_calamine", "Excel")
    raw = read_bytes(path)
    with reading(path, "Excel"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(raw))
        name = _only_table(book, calamine, path) if sheet is None else _named(sheet, book.sheet_names, path)
        cells = book.get_sheet_by_name(name, load_merged_cells=False)
        rows = cells.to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)
        plain = [["" if cell is None else getattr(cell, "value", cell) for cell in row] for row in rows]
        check_formulas(raw, name, rows, path, _left_out(plain, layout))
    return to_sheet(enumerate(plain, 1), layout, path, None)


def _named(sheet: str | int, names: list[str], path: Path) -> str:
    name = matching_name(sheet, names) if isinstance(sheet, str) else None
    if name:
        return name
    if str(sheet).isdecimal() and 1 <= int(sheet) <= len(names):
        return names[int(sheet) - 1]
    raise DataError(f"{path} has no sheet {sheet!r}. Give one of {listing(names, 20)}, or its number, from 1.")


def _only_table(book: "CalamineWorkbook", calamine: ModuleType, path: Path) -> str:
    """Name the one visible sheet that has anything on it, or else the one that has rows with numbers."""
    heads = {
        sheet.name: book.get_sheet_by_name(sheet.name, load_merged_cells=False).to_python(nrows=100)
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


def _left_out(rows: list[list[object]], layout: Layout) -> set[int]:
    """Return the lines that the user has asked to leave out."""
    left_out = {*layout.skip, *range(min(layout.header or 0, len(rows) + 1))}
    if layout.footer:
        lines = [line for line, row in enumerate(rows, 1) if line not in left_out and filled(row)]
        left_out.update(lines[-layout.footer :])
    return left_out
