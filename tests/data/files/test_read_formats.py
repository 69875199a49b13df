import sys

import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.data.files.read import read, read_table

openpyxl, pl, pa, pyreadstat, _ = map(
    pytest.importorskip, ["openpyxl", "polars", "pyarrow", "pyreadstat", "python_calamine"]
)

FRAME = pd.DataFrame({"x": [1, 2, 3], "y": [1.234, np.nan, -9.0], "g": ["b", "a", None]})
WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.set_index("x").to_parquet(path),
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
}


@pytest.fixture
def workbook(tmp_path):
    def workbook(**sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "survey.xlsx")
        return tmp_path / "survey.xlsx"

    return workbook


@pytest.mark.parametrize("suffix", WRITERS)
def test_formats_read_alike_whatever_the_files_name(tmp_path, suffix):
    WRITERS[suffix](FRAME, path := tmp_path / f"survey.{suffix}")
    expected = FRAME.replace(-9.0, np.nan).astype({"g": "category"})
    pd.testing.assert_frame_equal(read(path.rename(tmp_path / "survey"), missing=["y=-9"]), expected)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "por", "sas7bdat", "xpt"])
def test_a_damaged_file_gets_a_message(tmp_path, suffix):
    (path := tmp_path / f"survey.{suffix}").write_bytes(b"damaged" * 50)
    with pytest.raises(nj.DataError, match="Cannot read"):
        read(path)


@pytest.mark.parametrize(
    ("suffix", "module"), [("xlsx", "python_calamine"), ("dta", "pyreadstat"), ("parquet", "pyarrow.parquet")]
)
def test_an_absent_library_is_named(tmp_path, monkeypatch, suffix, module):
    (path := tmp_path / f"survey.{suffix}").touch()
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(nj.DataError, match=r"pip install 'nmar-jax\[files\]'"):
        read(path)


def test_statas_extended_missing_values(tmp_path):
    frame = pd.DataFrame({"y": [5.5, "a", "z"]})
    pyreadstat.write_dta(frame, tmp_path / "s.dta", missing_user_values={"y": ["a", "z"]})
    with pytest.warns(nj.NmarWarning, match="'.a', '.z' was read as missing"):
        np.testing.assert_array_equal(read(tmp_path / "s.dta")["y"], [5.5, np.nan, np.nan])
    np.testing.assert_array_equal(read(tmp_path / "s.dta", missing=[".a", ".z"])["y"], [5.5, np.nan, np.nan])


def test_spss_missing_values_and_ranges(tmp_path):
    frame = pd.DataFrame({"y": [5.5, -8, -2, 999], "g": ["a", "X", "b", "a"]})
    pyreadstat.write_sav(frame, tmp_path / "s.sav", missing_ranges={"y": [{"lo": -9, "hi": -1}, 999], "g": ["X"]})
    with pytest.warns(nj.NmarWarning, match="'-8', '-2', '999' was read as missing"):
        found = read(tmp_path / "s.sav")
    assert found.isna().to_dict("list") == {"y": [0, 1, 1, 1], "g": [0, 1, 0, 0]}


def test_sas_special_missing_values(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"y": [5.5, np.nan, np.nan, 1.0]}), path := tmp_path / "s.xpt")
    raw, plain = path.read_bytes(), b"." + bytes(7)
    assert raw.count(plain * 2) == 1
    path.write_bytes(raw.replace(plain * 2, b"R" + bytes(7) + b"_" + bytes(7)))
    np.testing.assert_array_equal(read(path)["y"], [5.5, np.nan, np.nan, 1])


def test_value_labels_make_categories_only_on_request(tmp_path):
    frame = pd.DataFrame({"y": [100, 99, 300], "g": [3, 1, 2]})
    labels = {"y": {99: "Refused"}, "g": {1: "west", 2: "east", 3: "north"}}
    pyreadstat.write_dta(frame, path := tmp_path / "s.dta", variable_value_labels=labels)
    table = read_table(path)
    with pytest.warns(nj.NmarWarning, match=r"C\(column\)"):
        assert table.column("g").tolist() == [3, 1, 2]
    assert read(path, categorical="g", missing=99)["g"].tolist() == ["3", "1", "2"]
    found = read(path, labels=True, missing="Refused")
    np.testing.assert_array_equal(found["y"], [100, np.nan, 300])
    assert (found["g"].tolist(), found["g"].cat.categories[0]) == (["north", "west", "east"], "west")


def test_numbers_declared_as_text_are_neither_converted_nor_a_factor_unasked(tmp_path):
    pd.DataFrame({"y": ["10", "2.5", ""]}).to_parquet(path := tmp_path / "s.parquet")
    with pytest.raises(nj.DataError, match="stored as text"):
        read_table(path).column("y")
    np.testing.assert_array_equal(read(path, decimal=".")["y"], [10, 2.5, np.nan])


def test_a_decimal_comma_leaves_a_sheets_stored_numbers_alone(workbook):
    path = workbook(data=[[], [None, "x", "y"], [None, 1, 1.234], [None, 2, "2,5"], [None, 3, "#N/A"]])
    np.testing.assert_array_equal(read(path)["y"], [1.234, 2.5, np.nan])


def test_an_error_cell_and_an_uncalculated_one_are_refused(workbook):
    path = workbook(data=[["x", "y"], [1, 2], [2, "#DIV/0!"]])
    with pytest.raises(nj.DataError, match=r"line 3 has '#DIV/0!'.*--missing"):
        read_table(path).column("y")
    assert read(path, missing="#DIV/0!")["y"].isna().tolist() == [False, True]
    with pytest.raises(nj.DataError, match=r"'B3'.*never calculated"):
        read(workbook(data=[["x", "y"], [1, 2], [2, "=B2*2"]]))


def test_the_sheet_is_found_or_asked_for(workbook):
    first, second = [["x", "y"], [1, 2], [3, 4]], [["x", "y"], [5, 6], [7, 8]]
    with pytest.warns(nj.NmarWarning, match="'data' was read"):
        assert read(workbook(notes=[["About this file"]], data=first))["y"].tolist() == [2, 4]
    path = workbook(old=first, new=second)
    assert read(path, sheet="New")["y"].tolist() == read(path, sheet=2)["y"].tolist() == [6, 8]
    with pytest.raises(nj.DataError, match="--sheet"):
        read(path)
    with pytest.raises(nj.DataError, match="no sheet 3"):
        read(path, sheet=3)


@pytest.mark.parametrize("convert", [lambda frame: frame, lambda frame: frame.to_arrow()], ids=["polars", "arrow"])
def test_polars_and_arrow_frames_make_a_survey(convert):
    frame = pl.DataFrame({"y": [1, None, 3], "b": [True, None, False], "g": ["b", "a", "b"]})
    table = nj.Survey(convert(frame.with_columns(pl.col("g").cast(pl.Categorical))), "y")._checked.sample.table
    np.testing.assert_array_equal([table.column("y"), table.column("b")], [[1, np.nan, 3], [1, np.nan, 0]])
    assert (list(table.column("g")), list(table.column("g").categories)) == (["b", "a", "b"], ["a", "b"])


def test_a_lazy_frame_is_refused():
    with pytest.raises(nj.DataError, match="collect"):
        nj.Survey(pl.LazyFrame({"y": [1]}), "y")
