import os
import threading

import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.data.files.names import respell, spelt
from nmar_jax.data.files.read import read, read_table

WIDE = ("utf-16", "utf-16-le", "utf-16-be", "utf-32")
BODY = "".join(f"{i},{i * i}.5,g{i % 2}\n" for i in range(1, 13))


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "survey.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def assert_clean(table):
    np.testing.assert_array_equal([table.column("x"), table.column("y")], [[1, 2], [1234.5, np.nan]])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("x,y\n1,1234.5\n2,\n", {}),
        ("\ufeffx , y\r\n\r\n1, 1234.5\r\n2,NA\r\n\r\n", {}),
        ("x,y\r1,1234.5\r2,.a", {}),
        *(("x\ty\n1\t1234.5\n2\t.".encode(name), {"encoding": name}) for name in WIDE),
        ("x;y\n1;1234,5\n2;\n", {}),
        ("x;y\n1;1.234,5\n2;\n", {"decimal": ","}),
        ("x;y\n1;1\xa0234,50 €\n2;\n", {}),
        ("x|y\n1|1'234.5\n2|\n", {}),
        ('x,y\n1,"$1,234.50"\n2,\n', {}),
        ("sep=:\nx:y\n1:1.2345E3\n2:\n", {}),
        (",x,y,\n,1,1234.5,\n,2,,\n", {}),
        ("x,y\n1,1234.5,\n2,,\n", {}),
        (",x,y\n0,1,1234.5\n1,2,\n", {}),
        ('"x","y"\n"1","1234.5"\n"2","-9.0"\n', {"missing": ["-9"]}),
        ("x,y\n1,1234.5\n2,1\n", {"missing": ["Y=1"]}),
        ("x,y\n1,1234.5\n2,1\n", {"missing": {"y": 1}}),
        ("x,y\n1,1234.5\n2,refused\n", {"missing": "refused"}),
        ("x,y,é\n1,1234.5,é\n2,,é\n".encode("cp1252"), {"encoding": "cp1252"}),
        ("a,b\nx,y\nkg,m\n1,1234.5\n2,\nTotal,1234.5\n", {"header": 2, "skip": [3], "footer": 1}),
    ],
)
def test_dialects_read_alike(save, content, options):
    assert_clean(read_table(save(content), **options))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Survey\nx,y\n1,1234.5\n2,\n", "found on line 2"),
        ("Survey, wave 3, final\n\nx;y\n1;1234,5\n2;\n", "found on line 3"),
        ("Source,Office\nYear,2020\n\nx,y\n1,1234.5\n2,\n", "found on line 4"),
        ("Survey,,\nUnit,,Money\nz,x,y\n0,1,1234.5\n0,2,\n", "found on line 3"),
        ("x,y\n1,1234.5\n,\n2,\n", "Line 3 .* was skipped"),
    ],
)
def test_what_is_skipped_or_guessed_is_reported(save, content, message):
    with pytest.warns(nj.NmarWarning, match=message):
        assert_clean(read_table(save(content)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n3\n", "line 3 has 1"),
        ("x,y\n1,2\n3,1,234\n", "line 3 has 3"),
        ("x,y\n1,2\n3,1,\n", "line 3 has 3"),
        ("x,y\n1,2,3\n2,3,4\n", "names 2 columns, but line 2 has 3"),
        ('y,x\n1,"a\n2,b\n3,c\n', "Line 2 .* quotes"),
        ("x,y\n1,2\n2,3\n3,4o\n", "line 4 has '4o'"),
        ("x,y\n1,1_0\n2,3\n", "line 2 has '1_0'"),
        ("x,y\n1,12²\n2,3\n", "line 2 has '12²'"),
        ("x,y\n1,$2\n2,€3\n", "looks numeric"),
        ("x,y\n1,2 kg\n2,3 kg\n3,5 kg\n", "looks numeric"),
        ("x,y\n1,no\n2,no\n3,no\n4,70\n5,80\n", "line 2 has 'no'"),
        ("x;y\n1;2,5\n2;3.5\n", "looks numeric"),
        ('x,y\n1,"1,234"\n2,987\n', "line 2 has '1,234'.*--decimal"),
        ("x;y\n1;1.234\n2;987\n", "line 2 has '1.234'.*--decimal"),
        ('x,y\n1.5,"1,2"\n2.5,"2,3"\n', "ambiguous"),
        ("x,y\n1,012345678901234567890\n2,12345678901234567891\n", "more digits"),
        ("y\n1\n\n2\n", "Line 3 .* is empty"),
        ('y\n1\n2\n""\n', "Line 4 .* is empty"),
        ("x,y\né,1\n".encode() + "é,2\n".encode("cp1252"), "line 3 on.*--encoding"),
        ("x,y,z\n1,2,Köln\n".encode("cp1252"), "line 2 on.*--encoding cp1252"),
        *(("x,y\n1,2\n".encode(name), "not utf-8 text.*--encoding utf-16") for name in WIDE),
        ("x,y\n1,0:35\n2,1:10\n", "hours or minutes"),
        ("y,y\n1,2\n", "2 columns are called 'y'"),
        ("1,2\n3,4\n", "numbers where the column names"),
        ("", "no data"),
        ("x,y\n", "no data"),
        (b"\x1f\x8b\x08", "compressed"),
        (f"x,y,g\n{BODY}Total,656,\n", "Line 14 .* --footer 1"),
        (f"x,y,g\nyears,,\n{BODY}", "--skip 2.*--header 1"),
        (f"x,y,g\n{BODY},656,\n", "Line 14 .* sums"),
        (f"x,y,g\n{BODY}\nProvisional,,\n", "Line 15 looks like a note"),
    ],
)
def test_what_could_be_misread_is_refused(save, content, message):
    with pytest.raises(nj.DataError, match=message):
        read_table(save(content)).column("y")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"decimal": ";"}, "--decimal must"),
        ({"decimal": ",", "thousands": ","}, "--thousands must"),
        ({"separator": "ab"}, "--separator must"),
        ({"encoding": "nothing"}, "not known"),
        ({"sheet": "a"}, "--sheet does not apply"),
        ({"missing": ["yy=1"]}, "Did you mean 'y'"),
        ({"header": 0}, "at least 1"),
        ({"skip": [99]}, "line 99"),
    ],
)
def test_bad_options_are_named(save, options, message):
    with pytest.raises(nj.DataError, match=message):
        read(save(f"x,y,g\n{BODY}"), **options)


@pytest.mark.parametrize(
    ("options", "value"), [({"decimal": ","}, 1.234), ({"decimal": "."}, 1234), ({"thousands": ","}, 1234)]
)
def test_a_flag_settles_an_ambiguous_mark(save, options, value):
    assert read(save("x;y\n1;1,234\n"), **options)["y"].tolist() == [value]


def test_other_columns_settle_an_ambiguous_mark(save):
    assert read(save("x;y\n0,5;1,234\n"))["y"].tolist() == [1.234]
    assert read(save("x,y\n1,1.234\n"))["y"].tolist() == [1.234]
    with pytest.warns(nj.NmarWarning, match="group thousands"):
        assert read(save("x;y\n0,5;1.234\n"))["y"].tolist() == [1234]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (f"x,y,g\n{BODY}", {"missing": ["-9,-8"]}, "occurs nowhere"),
        ("x,g\n1,north\n2,North\n", {}, "two labels"),
    ],
)
def test_likely_slips_are_reported(save, content, options, message):
    with pytest.warns(nj.NmarWarning, match=message):
        read_table(save(content), **options).column("g")


def test_an_answer_called_average_is_no_footer(save):
    assert len(read(save("health,y\nGood,1\nAverage,2\nAverage,3\n"))) == 3


@pytest.mark.parametrize("ending", ["north,,\n", "south,,\nsouth,,\n", "west,NA,\n"])
def test_nonrespondents_at_the_end_are_no_footer(save, ending):
    rows = "north,1,2\nsouth,3,4\n" * 6 + ending
    assert len(read(save(f"g,x,y\n{rows}"))) == rows.count("\n")


def test_numerals_can_be_declared_labels(save):
    frame = read(save("psu,y\n1.1,1\n1.10,3+\n-9,2\n"), categorical=["PSU", "y"], missing=-9)
    assert [list(frame[name].cat.categories) for name in frame] == [["1.1", "1.10"], ["1", "2", "3+"]]


def test_a_first_row_of_words_can_be_declared_a_unit(save):
    assert len(read(save(f"x,y,g\n,refused,g0\n{BODY}"), header=1, missing="refused")) == 13


def test_a_last_row_can_be_declared_a_unit(save):
    assert read(save("cover,y\nPartial,1\nTotal,2\n"), footer=0)["y"].tolist() == [1, 2]


def test_a_doubt_follows_the_column_into_a_survey(save):
    with pytest.warns(nj.NmarWarning, match="line 4 has '4o'"):
        frame = read(save("x,y\n1,2\n2,3\n3,4o\n"))
    edited = pd.concat([frame[frame["x"] < 3]] * 2).merge(pd.DataFrame({"x": [1, 2], "z": 0})).rename(columns=str.upper)
    with pytest.raises(nj.DataError, match="line 4 has '4o'"):
        nj.Survey(edited, "Y")
    assert "4 respondents" in repr(nj.Survey(edited.assign(Y=edited["Y"].astype(float)), "Y"))
    assert "2 strata" in repr(nj.Survey(edited, "X", strata="Y"))


def test_a_long_file_is_read_exactly(save):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"n": np.arange(40_000), "y": rng.normal(size=40_000), "g": rng.choice(["a\nb", "c"], 40_000)})
    frame.loc[::7, "y"] = np.nan
    found = read(save(frame.to_csv(index=False)))
    pd.testing.assert_frame_equal(found, frame.astype({"g": "category"}), check_exact=True)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_can_be_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["x,y\n1,1234.5\n2,\n"], daemon=True).start()
    assert_clean(read_table(pipe))


def test_columns_take_the_users_spelling(save):
    table = read_table(save("INCOME ,Home Size,LOG,NORTH,RW1,RW2,ab,AB\n1,2,3,4,5,6,7,8\n1o,2,3,4,5,6,7,8\n"))
    texts = ["income", None, "log(Income) + `home size` + I(ab == 'north') + Ab"]
    table = respell(table, texts, ["rw*"])
    assert table.names == ["income", "home size", "LOG", "NORTH", "rw1", "rw2", "ab", "AB"]
    assert list(table.faults) == ["income"]
    assert spelt(texts[2], table.names) == "log(income) + `home size` + I(ab == 'north') + Ab"
    assert spelt(" Home size ", table.names) == "home size"
