import pytest

import nmar_jax as nj
from nmar_jax.data.files.known import read_known

EXPECTED = {
    "population_size": 700.0,
    "sample_size": 50,
    "totals": {"age": 31000.5, "region": {"north": 400.0, "2": 300.0}},
    "means": {"log(size)": 0.75},
}
TOML = """population_size = 700
sample_size = 50
[totals]
AGE = 31_000.5
region = { north = 400, 2 = 300 }
[means]
"log(Size)" = 0.75
"""
TABLE = """Term,Level,Total,Mean
population_size,,700,
Sample size,,50,
age,,31000.5,
region,north,400,
region,2,300,
log(size),,,0.75
"""


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("known.toml", TOML),
        ("known.TOML", "\ufeff" + TOML),
        ("known.csv", TABLE),
        ("known.csv", TABLE.replace(",", ";").replace(".", ",")),
        ("known.csv", TABLE.replace("region,north", "region[north],")),
    ],
)
def test_forms_read_alike(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert read_known(tmp_path / name, names=["age", "region", "size"]) == EXPECTED


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("k.toml", "[total]\nage = 1", "Did you mean 'totals'"),
        ("k.toml", "[totals]\nage = '1'", "finite number"),
        ("k.toml", "[totals]\nage = true", "finite number"),
        ("k.toml", "[totals]\nage = 1,000", "not valid TOML"),
        ("k.toml", "", "gives none"),
        ("k.csv", "age,size\n1,2\n", "one called term"),
        ("k.csv", "term,total\nage,1\nTotal,1\n", "no term"),
        ("k.csv", "term,total\nage,1\nage,2\n", "twice"),
        ("k.csv", "term,level,total\ng,,1\ng,a,2\n", "both whole and by level"),
        ("k.csv", "term,total\nage,\nsize,2\n", "Line 2"),
        ("k.csv", 'term,total\nage,"41,000"\n', "--decimal"),
    ],
)
def test_slips_are_refused(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(nj.DataError, match=message):
        read_known(tmp_path / name)


@pytest.mark.parametrize("text", ["term,mean\nage,41.125\n", "term;mean\nage;41,125\n"])
def test_the_surveys_decimal_mark_only_settles_a_doubt(tmp_path, text):
    (tmp_path / "k.csv").write_text(text)
    assert read_known(tmp_path / "k.csv", decimal=",") == {"means": {"age": 41.125}}


def test_one_factors_counts_may_be_two_columns(tmp_path):
    path = tmp_path / "sampled.csv"
    path.write_text("Area,Sampled\n1,410\n2,290\n")
    assert nj.read_known(path, names=["area"]) == {"totals": {"area": {"1": 410.0, "2": 290.0}}}
    for text, message in (("area,rate\n1,0.4\n", "Or give it two"), ("area,n\n1,4\n2,\n", "both a level and")):
        path.write_text(text)
        with pytest.raises(nj.DataError, match=message):
            nj.read_known(path)


@pytest.mark.parametrize("text", ["n,Area\n12,north\n7,south\n", "Area,Remarks,n\nnorth,,12\nsouth,checked,7\n"])
def test_one_factors_counts_may_come_first_or_beside_other_columns(text, tmp_path):
    (tmp_path / "counts.csv").write_text(text)
    assert read_known(tmp_path / "counts.csv", names=["area", "y"]) == {"totals": {"area": {"north": 12, "south": 7}}}
