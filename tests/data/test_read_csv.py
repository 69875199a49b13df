import numpy as np
import pytest

import nmar_jax as nj
from nmar_jax.data.read_csv import read_csv


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "survey.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_csv(path, **options)

    return read


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("x,y\n1,2.5\n2,\n", {}),
        ("\ufeffx , y\r\n\r\n1, 2.5\r\n2,NA\r\n\r\n", {}),
        ("x\ty\n1\t2.5\n2\t.".encode("utf-16"), {}),
        ("x;y\n1;2,5\n2;\n", {"decimal": ","}),
        ('"x","y"\n"1","2.5"\n"2","-9.0"\n', {"missing": ["-9"]}),
        ("x,y,é\n1,2.5,é\n2,,é\n".encode("cp1252"), {"encoding": "cp1252"}),
    ],
)
def test_dialects_read_alike(read, content, options):
    table = read(content, **options)
    np.testing.assert_array_equal([table.column("x"), table.column("y")], [[1, 2], [2.5, np.nan]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n3\n", "line 3 has 1"),
        ("x,y\n1,2\n2,3\n3,4o\n", "line 4 has '4o'"),
        ("x;y\n1;2,5\n2;3,5\n", "--decimal"),
        ("y\n1\n\n2\n", "Line 3 .* is empty"),
        ("x,y\n1,é\n".encode("cp1252"), "--encoding"),
        ("y,y\n1,2\n", "2 columns are called 'y'"),
        ("", "no data"),
    ],
)
def test_what_could_be_misread_is_refused(read, content, message):
    with pytest.raises(nj.DataError, match=message):
        read(content).column("y")


def test_a_line_of_separators_is_not_a_nonrespondent(read):
    with pytest.warns(nj.NmarWarning, match="Line 3"):
        assert len(read("x,y\n1,2\n,\n3,4\n")) == 2
