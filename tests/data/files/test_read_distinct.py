"""What a file keeps apart stays apart: IDs, codes that share a label, and text that looks like a missing value."""

import json
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import nmar_jax as nj
from nmar_jax.cli.main import app
from nmar_jax.data.files.read import read_table
from nmar_jax.data.files.write_frame import write_frame

pyreadstat, *_ = map(pytest.importorskip, ["pyreadstat", "openpyxl", "pyarrow", "python_calamine"])

Y = np.array([1.0, 2, 5, 6, 9, 10, 3, 4])
TOTALS = (Y - Y.mean()).reshape(4, 2).sum(axis=1)
CLUSTER_SE = np.sqrt(4 / 3 * np.sum(TOTALS**2)) / 8
STRATUM_SE = np.sqrt(np.sum(Y.reshape(4, 2).var(axis=1, ddof=1) / 2)) / 4
TYPED = {
    "dta": pyreadstat.write_dta,
    "sav": pyreadstat.write_sav,
    "xpt": pyreadstat.write_xport,
    "parquet": pd.DataFrame.to_parquet,
}


def ids(folder, names=("1.1", "1.10", "1.2", "2.1"), separator=","):
    pd.DataFrame({"id": np.repeat(names, 2), "y": Y.astype(int)}).to_csv(folder / "s.csv", index=False, sep=separator)
    return folder / "s.csv"


def error(frame, **design):
    return nj.fit(nj.RespondentMean(), nj.Survey(frame, "y", **design)).mean().se


@pytest.mark.parametrize(
    "names",
    [
        ("1.1", "1.10", "1.2", "2.1"),
        ("1,1", "1,10", "1,2", "2,1"),
        ("7", "007", "8", "9"),
        ("1E2", "100", "3", "4"),
        ("\uff11.1", "\uff11.10", "3", "4"),
    ],
)
def test_ids_that_are_one_number_are_two_clusters_or_strata(tmp_path, names):
    frame = nj.read(ids(tmp_path, names, ";"))
    frame = frame.sample(frac=1, random_state=0).merge(pd.DataFrame({"y": Y, "more": 1}))
    for design, expected in (({"clusters": "id"}, CLUSTER_SE), ({"strata": "id"}, STRATUM_SE)):
        with pytest.warns(nj.NmarWarning, match="count as two labels.*--categorical"):
            assert error(pickle.loads(pickle.dumps(frame)), **design) == pytest.approx(expected)
    assert error(nj.read(tmp_path / "s.csv", categorical="id"), clusters="id") == pytest.approx(CLUSTER_SE)


def test_the_command_keeps_such_ids_apart(tmp_path):
    flags = ["--method", "respondent-mean", "--outcome", "y", "--clusters", "ID", "--json"]
    printed = json.loads(CliRunner().invoke(app, ["fit", str(ids(tmp_path)), *flags]).stdout)
    assert printed["mean"]["se"] == pytest.approx(CLUSTER_SE)
    assert "1.1 and 1.10" in printed["warnings"][0]


@pytest.mark.filterwarnings("ignore:.*(two labels|stored as text)")
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "dta", "parquet"])
def test_such_ids_are_written_apart(tmp_path, suffix):
    write_frame(nj.read(ids(tmp_path)), path := tmp_path / f"again.{suffix}", inputs=())
    assert error(nj.read(path, decimal="."), clusters="id") == pytest.approx(CLUSTER_SE)


def test_such_a_column_is_still_numbers(tmp_path):
    survey = nj.Survey(nj.read(ids(tmp_path)), "y")
    fit = nj.fit(nj.RespondentMean(), survey)
    assert fit.mean("id").estimate == pytest.approx(5.5 / 4)
    with pytest.raises(nj.DataError, match=r"1\.1 and 1\.10 may be two levels or one"):
        fit.regress("y ~ C(id)")


@pytest.mark.filterwarnings("ignore:.*two labels")
def test_a_model_does_not_merge_such_groups(tmp_path):
    frame = nj.read(ids(tmp_path)).iloc[np.resize(np.arange(8), 24)].reset_index(drop=True)
    survey = nj.Survey(frame.assign(y=frame["y"].mask(frame.index < 3)), "y")
    with pytest.raises(nj.DataError, match=r"1\.1 and 1\.10 may be two levels or one"):
        nj.fit(nj.RegressionImputation(outcome="y ~ 1", by="id"), survey)


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        (("2", "2.0", "3", "4"), [2, 2, 3, 4]),
        (("1.10", "1.20", "1.10", "2.00"), [1.1, 1.2, 1.1, 2]),
        (("-1", "1.5", "1.50", "2"), [-1, 1.5, 1.5, 2]),
        (("1.000", "1000", "2,5", "3"), [1000, 1000, 2.5, 3]),
    ],
)
def test_quantities_stay_plain_numbers(tmp_path, names, numbers):
    column = nj.read(ids(tmp_path, names, ";"))["id"]
    assert (column.dtype.kind in "if", column.tolist()[::2]) == (True, numbers)


def test_long_ids_keep_their_last_digit(tmp_path):
    frame = pd.DataFrame({"id": np.repeat(10**15 + np.arange(4), 2), "y": Y})
    frame.to_excel(tmp_path / "s.xlsx", index=False)
    assert error(nj.read(tmp_path / "s.xlsx", categorical="id"), clusters="id") == pytest.approx(CLUSTER_SE)
    frame.assign(id=[Decimal(10**20 + row // 2) for row in range(8)]).to_parquet(tmp_path / "s.parquet")
    assert error(nj.read(tmp_path / "s.parquet"), clusters="id") == pytest.approx(CLUSTER_SE)


@pytest.mark.parametrize(
    ("codes", "labels", "expected"),
    [
        ([1, 2, 3, 4], {1: "New", 2: "Hill", 3: "New", 4: "Ford"}, ["New (1)", "Hill", "New (3)", "Ford"]),
        ([1, 2, 3, 4], {1: "2", 3: " "}, ["2 (1)", "2 (2)", "3", "4"]),
        ([1, 2, 3, 4], {1: "A", 2: "A", 3: "A (1)"}, ["A (1) (1)", "A (2)", "A (1) (3)", "4"]),
        (list("abcd"), {"a": "New", "b": "Hill", "c": "New"}, ["New (a)", "Hill", "New (c)", "d"]),
    ],
)
def test_codes_that_share_a_label_stay_apart(tmp_path, codes, labels, expected):
    frame = pd.DataFrame({"id": np.repeat(codes, 2).tolist(), "y": Y})
    pyreadstat.write_sav(frame, path := tmp_path / "s.sav", variable_value_labels={"id": labels})
    found = nj.read(path, labels=True, categorical=None if len(labels) == 4 else "id")
    assert found["id"].tolist()[::2] == expected
    assert error(found, clusters="id") == pytest.approx(CLUSTER_SE)


def test_spss_labels_apply_to_text_columns(tmp_path):
    frame = pd.DataFrame({"sex": ["m", "f", "x", ""], "zone": ["02", "01", "01", "02"], "pay": ["10", "99", "5", "7"]})
    labels = {"sex": {"m": "Male", "f": "Female", "x": "Refused"}, "zone": {"01": "West", "02": "East"}}
    pyreadstat.write_sav(frame, path := tmp_path / "s.sav", variable_value_labels=labels | {"pay": {"99": "Refused"}})
    found = nj.read(path, labels=True, missing="Refused", decimal=".")
    assert found["sex"].tolist()[:2] == ["Male", "Female"]
    assert found["sex"].isna().tolist() == [False, False, True, True]
    assert (found["zone"].tolist()[:2], list(found["zone"].cat.categories)) == (["East", "West"], ["West", "East"])
    np.testing.assert_array_equal(found["pay"], [10, np.nan, 5, 7])
    assert read_table(path).series("sex").tolist()[:3] == ["m", "f", "x"]
    with pytest.warns(nj.NmarWarning, match="99 = Refused"):
        read_table(path, decimal=".").column("pay")


@pytest.mark.parametrize("suffix", TYPED)
def test_text_in_a_typed_column_is_never_missing_unasked(tmp_path, suffix):
    texts = ["NA", "ZA", "null", "."]
    frame = pd.DataFrame({"country": [*texts, ""], "only": "NA", "pay": ["1.5", "NA", "2", "3", ""]})
    TYPED[suffix](frame, path := tmp_path / f"s.{suffix}")
    found = nj.read(path, categorical=["country", "only"], decimal=".")
    assert (found["country"].tolist()[:4], found["country"].isna().sum()) == (texts, 1)
    np.testing.assert_array_equal(found["pay"], [1.5, np.nan, 2, 3, np.nan])
    with pytest.warns(nj.NmarWarning, match="'NA' counts as a label.*--missing"):
        assert list(read_table(path).column("only")) == ["NA"] * 5
    assert read_table(path, missing="country=NA").series("country").isna().tolist() == [True, False, False, False, True]


@pytest.mark.parametrize("suffix", ["dta", "sav", "xpt"])
@pytest.mark.parametrize(
    ("encoding", "word"),
    [("latin-1", "Café"), ("iso8859_2", "Łódź"), ("macintosh", "Café"), ("shift_jis", "東京"), ("utf_8", "Café")],
)
def test_an_encoding_applies_to_names_text_and_labels(tmp_path, suffix, encoding, word):
    stored = word.encode(encoding)
    blank = "Q" * len(stored)
    frame = pd.DataFrame({blank: [blank, "b"], "code": [1, 2]})
    labels = {} if suffix == "xpt" else {"variable_value_labels": {"code": {1: blank, 2: "b"}}}
    TYPED[suffix](frame, path := tmp_path / f"s.{suffix}", **labels)
    path.write_bytes(path.read_bytes().replace(blank.encode(), stored))
    found = nj.read(path, encoding=encoding, labels=True)
    assert found[word].tolist() == [word, "b"]
    assert found["code"].tolist() == ([word, "b"] if labels else [1, 2])


@pytest.mark.parametrize("encoding", ["ascii", "utf-16", "no-such-thing"])
def test_a_wrong_encoding_is_named(tmp_path, encoding):
    pyreadstat.write_sav(pd.DataFrame({"g": ["café", "b"]}), path := tmp_path / "s.sav")
    with pytest.raises(nj.DataError, match="--encoding"):
        nj.read(path, encoding=encoding)
