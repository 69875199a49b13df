"""A file's own columns come back as they were, in its own format and in the others."""

import csv
import datetime

import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.data.files.hand_back import hand_back
from nmar_jax.data.files.read import read_table

pyreadstat, calamine, pq, _ = map(pytest.importorskip, ["pyreadstat", "python_calamine", "pyarrow.parquet", "openpyxl"])

TEXT = {
    "county": ["01001", "01003", "56045"],
    "person": ["-900000000000000001", "", "900000000000000003"],
    "country": ["NA", "ZA", "lot_x0041_\r\nb"],
    "owner": ["true", "false", "true"],
    "pay": ["12.50", "-9", "NA"],
}


def back(source, suffix, **reading):
    table, path = read_table(source, True, **reading), source.with_name(f"out.{suffix}")
    hand_back(table, pd.DataFrame({"weight": [1.5, 2, 0]}), np.arange(3), np.zeros(3, bool), path, [source])
    return path


def cells(path, **dialect):
    with path.open(newline="", encoding="utf-8") as file:
        return {name: values for name, *values in zip(*csv.reader(file, **dialect), strict=True)}


def test_text_comes_back_as_it_was_written(tmp_path):
    pd.DataFrame(TEXT).to_csv(source := tmp_path / "in.csv", index=False)
    assert cells(back(source, "csv", missing=-9)) == TEXT | {"weight": ["1.5", "2.0", "0.0"]}
    sheet = calamine.load_workbook(back(source, "xlsx", missing=-9)).get_sheet_by_index(0, load_merged_cells=False)
    found = [
        pd.DataFrame(sheet.to_python()[1:], columns=sheet.to_python()[0]),
        pd.read_parquet(back(source, "parquet", missing=-9)),
        pyreadstat.read_dta(back(source, "dta", missing=-9))[0],
        pyreadstat.read_sav(back(source, "sav", missing=-9))[0],
    ]
    for frame in found:
        assert frame.iloc[:, :4].fillna("").to_dict("list") == {name: TEXT[name] for name in list(TEXT)[:4]}
        assert frame["pay"].tolist()[:2] == [12.5, -9]


def test_a_file_with_decimal_commas_keeps_its_style(tmp_path):
    (source := tmp_path / "in.csv").write_text("id;pay\n01;2,50\n02;-1,25\n03;\n")
    expected = {"id": ["01", "02", "03"], "pay": ["2,50", "-1,25", ""], "weight": ["1,5", "2,0", "0,0"]}
    assert cells(back(source, "csv"), delimiter=";") == expected


@pytest.mark.parametrize(
    ("suffix", "gap", "options"),
    [
        ("dta", "b", {"missing_user_values": {"y": ["b"]}, "variable_format": {"day": "%tdCCYY/NN/DD"}}),
        ("sav", -9, {"missing_ranges": {"y": [{"lo": -9, "hi": -1}]}, "variable_format": {"day": "EDATE10"}}),
    ],
)
def test_labels_formats_and_missing_codes_come_back(tmp_path, suffix, gap, options):
    days = [datetime.date(2023, 5, 17), None, datetime.date(1931, 1, 2)]
    frame = pd.DataFrame({"y": [2.5, gap, np.nan], "sex": [2, 1, 2], "day": days, "zip": ["007", "", "é"]})
    labels = {
        "column_labels": {"sex": "Sex"},
        "variable_value_labels": {"sex": {1: "m", 2: "f"}, "y": {gap: "Refused"}},
    }
    getattr(pyreadstat, f"write_{suffix}")(frame, source := tmp_path / f"in.{suffix}", **labels, **options)
    (old, told), (new, kept) = (
        getattr(pyreadstat, f"read_{suffix}")(path, user_missing=True)
        for path in (source, back(source, suffix, labels=True))
    )
    assert new.iloc[:, :4].astype(object).equals(old.astype(object))
    for name in ("variable_value_labels", "missing_ranges", "missing_user_values"):
        assert getattr(kept, name) == getattr(told, name)
    assert kept.column_labels[1] == "Sex"
    assert kept.original_variable_types["day"] == options["variable_format"]["day"]
    with pytest.warns(nj.NmarWarning, match="cannot hold all of its labels"):
        found = cells(back(source, "csv"))
    assert (found["y"][1], found["sex"]) == (".b" if gap == "b" else "-9.0", ["2", "1", "2"])
    assert found["day"] == ["2023-05-17", "", "1931-01-02"]


def test_parquet_keeps_its_types(tmp_path):
    columns = {"id": [2**60 + 1, None, 3], "note": [" a ", "", "NA"], "flag": [True, None, False], "x": [1.0, 2.0, 3.0]}
    pq.write_table(table := pytest.importorskip("pyarrow").table(columns), source := tmp_path / "in.parquet")
    found = pq.read_table(back(source, "parquet"))
    assert found.drop_columns("weight").to_pydict() == columns
    assert [found.schema.field(name).type for name in ("id", "x")] == [table["id"].type, table["x"].type]


def test_an_imputed_value_is_written_in_the_files_own_codes(tmp_path):
    frame = pd.DataFrame({"vote": [7, 3, "a"], "pay": [0.5, 1.5, np.nan]})
    labels = {"variable_value_labels": {"vote": {7: "Yes", 3: "No"}}, "missing_user_values": {"vote": ["a"]}}
    pyreadstat.write_dta(frame, source := tmp_path / "in.dta", **labels)
    table, rows = read_table(source, True, labels=True), np.array([0, 1, 2, 2])
    results = pd.DataFrame({"vote": ["Yes", "No", "No", "Yes"], "pay": [0.5, 1.5, 4.25, 1.5]})
    hand_back(table, results, rows, rows == 2, tmp_path / "out.dta", [source])
    found = pyreadstat.read_dta(tmp_path / "out.dta")[0].to_dict("list")
    assert found == {"vote": [7, 3, 3, 7], "pay": [0.5, 1.5, 4.25, 1.5]}
