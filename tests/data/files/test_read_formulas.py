"""Workbooks with a formula in cell B3, stored in each of the ways that their writers have."""

import io
import re
import zipfile

import pytest

import nmar_jax as nj

openpyxl, _ = map(pytest.importorskip, ["openpyxl", "python_calamine"])

STALE, FRESH = '<calcPr fullCalcOnLoad="1"/>', "<calcPr/>"


def workbook(folder, cell, settings, change=lambda sheet: sheet):
    book = openpyxl.Workbook()
    for row in (["x", "y"], [1, 2], [3, 777]):
        book.active.append(row)
    book.save(raw := io.BytesIO())
    with zipfile.ZipFile(raw) as old, zipfile.ZipFile(folder / "s.xlsx", "w") as new:
        for name in old.namelist():
            text = re.sub(r"<calcPr[^>]*>", settings, old.read(name).decode())
            new.writestr(name, change(re.sub(r'<c r="B3".*?</c>', cell, text)) if "worksheets/" in name else text)
    return folder / "s.xlsx"


def prefixed(sheet):
    return re.sub(r"<(/?)(\w)", r"<\1x:\2", sheet).replace("xmlns=", "xmlns:x=")


@pytest.mark.parametrize("change", [str, prefixed, lambda sheet: re.sub(r' r="\w+"', "", sheet)])
@pytest.mark.parametrize(
    ("cell", "settings"),
    [
        ('<c r="B3"><f>A3*2</f><v/></c>', FRESH),
        ('<c r="B3" t="str"><f>A3*2</f></c>', FRESH),
        ('<c t="n" r="B3">\n <f t="shared" si="0"/>\n</c>', FRESH),
        ('<c r="B3"><f>A3*2</f><v>0</v></c>', STALE),
        ('<c r="B3" t="str"><f>A3*2</f><v></v></c>', STALE),
        ('<c r="B3"><f>A3*2</f><v>0.0</v></c>', '<calcPr calcMode="manual" calcOnSave="0"/>'),
    ],
)
def test_a_formula_without_a_result_is_refused(tmp_path, cell, settings, change):
    with pytest.raises(nj.DataError, match=r"'B3'.*never calculated"):
        nj.read(workbook(tmp_path, cell, settings, change))


def test_calculated_formulas_are_read(tmp_path):
    assert nj.read(workbook(tmp_path, '<c r="B3"><f>A3*2</f><v>6</v></c>', FRESH))["y"].tolist() == [2, 6]
    empty = workbook(tmp_path, '<c r="B3" t="str"><f>""</f><v></v></c>', FRESH)
    assert nj.read(empty)["y"].isna().tolist() == [False, True]
    with zipfile.ZipFile(zero := workbook(tmp_path, '<c r="B3"><f>A3*0</f><v>0</v></c>', FRESH), "a") as archive:
        archive.writestr("xl/calcChain.xml", '<calcChain><c r="B3" i="1"/></calcChain>')
    assert nj.read(zero)["y"].tolist() == [2, 0]


@pytest.mark.parametrize(("value", "settings"), [(6, STALE), (0, FRESH)])
def test_a_result_that_may_be_a_stand_in_warns(tmp_path, value, settings):
    with pytest.warns(nj.NmarWarning, match="'B3'.*may never have been calculated"):
        assert nj.read(workbook(tmp_path, f'<c r="B3"><f>A3*2</f><v>{value}</v></c>', settings))["y"][1] == value


@pytest.mark.parametrize("option", [{"footer": 1}, {"skip": [3]}])
def test_a_row_that_is_left_out_may_be_uncalculated(tmp_path, option):
    assert nj.read(workbook(tmp_path, '<c r="B3"><f>SUM(B2)</f><v>0</v></c>', STALE), **option)["y"].tolist() == [2]


def test_an_open_document_formula_needs_a_result_too(tmp_path):
    def document(result):
        number = '<table:table-cell office:value-type="float" office:value="1"/>'
        names = "".join(f'<table:table-cell office:value-type="string" office:string-value="{n}"/>' for n in "xy")
        rows = [names, number * 2, f'{number}<table:table-cell table:formula="of:=[.A3]*2" {result}/>']
        table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
        spaces = " ".join(f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table"))
        with zipfile.ZipFile(tmp_path / "s.ods", "w") as archive:
            archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
            archive.writestr("META-INF/manifest.xml", "<manifest/>")
            body = f'<office:spreadsheet><table:table table:name="data">{table}</table:table></office:spreadsheet>'
            archive.writestr("content.xml", f"<office:document-content {spaces}>{body}</office:document-content>")
        return tmp_path / "s.ods"

    assert nj.read(document('office:value-type="float" office:value="2"'))["y"].tolist() == [1, 2]
    with pytest.raises(nj.DataError, match=r"'B3'.*never calculated"):
        nj.read(document(""))
