import csv
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.data.files.output import check_output, replacing, write_text
from nmar_jax.data.files.printable import printable
from nmar_jax.data.files.read import read
from nmar_jax.data.files.write_frame import check_frame_output, write_frame

TEXTS = ["=1+1", "@a", " +b", "-2+3", "-2.5", "a\r=b", "#N/A", "a;@b", "1;-2", "-"]
RISKY = pd.DataFrame({"=name": pd.Categorical(TEXTS), "y": -1.5})


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx", "parquet", "dta", "sav"])
def test_a_written_frame_reads_back(tmp_path, suffix):
    for module in ("openpyxl", "python_calamine", "pyarrow", "pyreadstat"):
        pytest.importorskip(module)
    frame = pd.DataFrame({"y": [-1.25, np.nan, 3.0], "g": pd.Categorical(["é", None, "a"])})
    write_frame(frame, path := tmp_path / f"out.{suffix}", inputs=[])
    pd.testing.assert_frame_equal(read(path), frame)
    assert list(tmp_path.iterdir()) == [path]


def test_csv_text_cannot_run(tmp_path):
    write_frame(RISKY, tmp_path / "out.csv", inputs=[])
    with (tmp_path / "out.csv").open(newline="") as file:
        texts, numbers = zip(*csv.reader(file), strict=True)
    assert texts == ("'=name", "'=1+1", "'@a", "' +b", "'-2+3", "-2.5", "a\r'=b", "#N/A", "a;'@b", "1;-2", "-")
    assert set(numbers[1:]) == {"-1.5"}
    assert RISKY["=name"].tolist() == TEXTS


def test_excel_text_is_stored_as_text(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    write_frame(RISKY, tmp_path / "out.xlsx", inputs=[])
    texts, numbers = openpyxl.load_workbook(tmp_path / "out.xlsx").active.columns
    assert [cell.value for cell in texts[:3]] == ["=name", "=1+1", "@a"]
    assert {cell.data_type for cell in texts} == {"s"}
    assert {cell.value for cell in numbers[1:]} == {-1.5}


@pytest.mark.parametrize("name", ["=name", "pay_£", "str20", "if", "2nd"])
def test_stata_columns_are_not_renamed_silently(tmp_path, name):
    with pytest.raises(nj.DataError, match=f"Stata does not allow the column name '{name}'"):
        write_frame(pd.DataFrame({"größe": [1], name: [2]}), tmp_path / "out.dta", inputs=[])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("link", [None, os.symlink, os.link])
def test_an_input_is_never_overwritten(tmp_path, link):
    (source := tmp_path / "in.csv").write_text("data")
    if link:
        link(source, tmp_path / "out.csv")
    with pytest.raises(nj.DataError, match="overwrite the input"):
        write_text(tmp_path / "out.csv" if link else source, "new", inputs=[None, source])
    assert source.read_text() == "data"


def test_a_failed_write_leaves_the_old_file(tmp_path):
    def fill_the_disk(path):
        with replacing(path, []) as draft:
            draft.write_text("half")
            raise OSError(28, "No space left on device")

    (path := tmp_path / "out.txt").write_text("old")
    with pytest.raises(nj.DataError, match="No space"):
        fill_the_disk(path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_replaced_file_keeps_its_links_and_permissions(tmp_path):
    (path := tmp_path / "out.txt").touch(0o600)
    (link := tmp_path / "link").symlink_to(path)
    write_text(link, "new", inputs=[])
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == ("new", 0o600, True)


@pytest.mark.parametrize("can_be_nameless", [True, False])
def test_a_draft_is_private_and_an_abandoned_one_is_removed(tmp_path, monkeypatch, can_be_nameless):
    if not can_be_nameless:
        monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    (path := tmp_path / "out.txt").touch(0o640)
    if os.geteuid() == 0:
        os.chown(path, 1234, 567)
    before = path.stat()
    (abandoned := tmp_path / ".nmar-jax-00.part").write_text("answers")
    os.utime(abandoned, (0, 0))
    with replacing(path, []) as draft:
        draft.write_text("new")
        assert draft.stat().st_mode & 0o777 == 0o600
        assert len(list(tmp_path.iterdir())) == (1 if hasattr(os, "O_TMPFILE") else 2)
    after = path.stat()
    assert (after.st_mode, after.st_uid, after.st_gid) == (before.st_mode, before.st_uid, before.st_gid)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "new")


def test_places_that_cannot_be_written_are_refused_beforehand(tmp_path):
    with pytest.raises(nj.DataError, match="is a folder"):
        check_output(tmp_path, [])
    with pytest.raises(nj.DataError, match="no folder"):
        check_output(tmp_path / "absent" / "out.csv", [])
    with pytest.raises(nj.DataError, match="End its name"):
        check_frame_output(tmp_path / "out.doc", [])


def test_control_characters_are_escaped():
    assert printable("\x1b[31mé\r\x9b\u202e\tb\n") == "\\x1b[31mé\\r\\x9b\\u202e\tb\n"


def test_the_light_modules_import_no_heavy_library():
    code = "import sys, nmar_jax.data.files.printable, nmar_jax.data.files.output; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"jax", "numpy", "pandas"} & set(loaded)
