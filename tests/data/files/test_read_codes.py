"""What a stored number means: a code for no answer, a unit out of scope, a short decimal, an ID, a date or a total."""

import datetime

import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.data.files.read import read_table
from nmar_jax.data.table import Table

pyreadstat, pl, pa, *_ = map(pytest.importorskip, ["pyreadstat", "polars", "pyarrow", "openpyxl", "python_calamine"])

HOURS = [2.0, 7, 3, 8, 4, 6]


def _uniform(value):
    return value if isinstance(value, str) else float(value)


def labelled(folder, values, labels, suffix="dta", **options):
    path = folder / f"s.{suffix}"
    frame = pd.DataFrame({"y": pd.Series(values, dtype=object).map(_uniform), "w": 10.0})
    getattr(pyreadstat, f"write_{suffix}")(frame, path, variable_value_labels={"y": labels}, **options)
    return path


@pytest.mark.parametrize("suffix", ["dta", "sav"])
@pytest.mark.parametrize(("code", "label"), [(99, "Refused"), (-8, "-8. Don't know"), (5, "No answer / refusal")])
def test_a_code_for_no_answer_is_missing(tmp_path, suffix, code, label):
    path = labelled(tmp_path, [*HOURS, code], {code: label}, suffix)
    with pytest.warns(nj.NmarWarning, match="read as missing"):
        np.testing.assert_array_equal(nj.read(path)["y"], [*HOURS, np.nan])
    np.testing.assert_array_equal(nj.read(path, missing=label)["y"], [*HOURS, np.nan])
    assert nj.read(path, valid=code)["y"].tolist() == [*HOURS, code]


@pytest.mark.parametrize("code", [99, -1, 500])
def test_a_code_off_the_scale_in_other_words_is_refused(tmp_path, code):
    path = labelled(tmp_path, [*HOURS, code], {code: "Odmowa 2"})
    with pytest.raises(nj.DataError, match=f"{code} = Odmowa.*--missing"):
        read_table(path).column("y")
    assert nj.read(path, missing=code)["y"].mean() == np.mean(HOURS)


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([18, 40, 99], {99: "99 or older"}),
        ([0, 1500, 2300], {0: "None"}),
        ([-2, 0, 1, 2], {-2: "Against", -1: "Rather against", 2: "For"}),
        ([1, 2, 3], {3: "Refuse collector"}),
    ],
)
def test_labelled_answers_stay_numbers(tmp_path, values, labels):
    assert nj.read(labelled(tmp_path, values, labels))["y"].tolist() == values


def test_among_categories_it_is_a_level(tmp_path):
    labels = {1: "Yes", 2: "No", "a": "Not applicable", "b": "Refused"}
    path = labelled(tmp_path, [1, 2, "a", "b"], labels, missing_user_values={"y": ["a", "b"]})
    assert nj.read(path, labels=True)["y"].dropna().tolist() == ["Yes", "No", "Not applicable"]


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]", "float64"])
def test_single_precision_has_the_value_that_it_shows(dtype):
    shown = [0.3, 0.7, 1234.56, -1e-5, 2.0**24]
    table = Table(pd.DataFrame({"x": np.float32([*shown, np.nan])}).astype(dtype))
    np.testing.assert_array_equal(table.column("x"), [*shown, np.nan])
    assert list(table.categories("x").categories) == sorted(shown)


def test_other_doubles_are_left_alone():
    values = np.float32([0.3, np.pi]).astype(float)
    np.testing.assert_array_equal(Table(pd.DataFrame({"x": values})).column("x"), values)


def test_long_ids_stay_apart_from_any_source(tmp_path):
    ids = [-(10**17), -(10**17) - 1, None, 10**17 + 1]
    frame = pl.DataFrame({"id": ids, "y": [1.0, 2, 3, 4]})
    frame.write_csv(tmp_path / "s.csv")
    frame.write_parquet(tmp_path / "s.parquet")
    for data in (frame, frame.to_arrow(), nj.read(tmp_path / "s.csv"), nj.read(tmp_path / "s.parquet")):
        column = nj.Survey(data, "y")._checked.sample.table.column("id")
        assert (list(column.categories), list(column.codes)) == (sorted(filter(None, ids)), [1, 0, -1, 2])


def test_durations_count_in_seconds(tmp_path):
    seconds = [600.0, 90_000, np.nan]
    frame = pd.DataFrame({"y": [1, 2, 3], "t": seconds})
    pyreadstat.write_sav(frame, tmp_path / "s.sav", variable_format={"t": "TIME8"})
    pyreadstat.write_dta(frame * 1000, tmp_path / "s.dta", variable_format={"t": "%tcHH:MM:SS"})
    (tmp_path / "s.csv").write_text("y,t\n1,0:10:00\n2,25:00:00\n3,\n")
    book = pytest.importorskip("openpyxl").Workbook()
    for row in (["y", "t"], [1, datetime.time(0, 10)], [2, datetime.timedelta(hours=25)], [3, None]):
        book.active.append(row)
    book.save(tmp_path / "s.xlsx")
    for suffix in ("sav", "dta", "csv", "xlsx"):
        np.testing.assert_array_equal(read_table(tmp_path / f"s.{suffix}").column("t"), seconds)


def test_a_workbooks_dates_are_no_factor_unasked(tmp_path):
    pd.DataFrame({"y": [1, 2], "t": pd.to_datetime(["2024-01-01 09:30", "2024-01-02 10:00"])}).to_excel(
        path := tmp_path / "s.xlsx", index=False
    )
    with pytest.raises(nj.DataError, match="--categorical"):
        read_table(path).column("t")
    assert len(read_table(path, categorical="t").column("t").categories) == 2


def test_a_date_out_of_range_stops_only_its_own_use(tmp_path):
    frame = pd.DataFrame({"y": [1.5, 2], "day": [366, 9_999_999]})
    pyreadstat.write_dta(frame, path := tmp_path / "s.dta", variable_format={"day": "%td"})
    assert read_table(path).column("y").tolist() == [1.5, 2]
    with pytest.raises(nj.DataError, match="Name 9999999 in --missing"):
        read_table(path).column("day")
    assert nj.read(path, missing=9_999_999)["day"].dropna().tolist() == [datetime.date(1961, 1, 1)]


@pytest.mark.parametrize("label", ["{} Total", "Total for {}", "Subtotal", "Yhteensä", ""])
@pytest.mark.parametrize("is_above", [False, True])
def test_subtotals_are_refused_until_they_are_skipped(tmp_path, label, is_above):
    groups = {"Hill": [310, 470, 520], "Vale": [280, 640, 390], "Ford": [450, 330, 710]}
    lines = ["id,area,pay"]
    for area, pays in groups.items():
        units, total = [f"u{pay},{area},{pay}" for pay in pays], f",{label.format(area)},{sum(pays)}"
        lines += [total, *units] if is_above else [*units, total]
    (path := tmp_path / "s.csv").write_text("\n".join(lines))
    skip = [2, 6, 10] if is_above else [5, 9, 13]
    with pytest.raises(nj.DataError, match=" ".join(f"--skip {line}" for line in skip)):
        nj.read(path)
    assert nj.read(path, skip=skip)["pay"].mean() == np.mean(list(groups.values()))


def test_a_name_with_total_in_it_is_a_unit(tmp_path):
    rows = [f"{name},{100 + 7 * k}" for k, name in enumerate(["Acme", "Total Oil", "Count Basie", *"abcdefg"])]
    (path := tmp_path / "s.csv").write_text("\n".join(["firm,staff", *rows]))
    assert len(nj.read(path)) == 10
