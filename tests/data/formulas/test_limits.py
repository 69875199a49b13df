import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.data import limits
from nmar_jax.data.files.read import read
from nmar_jax.data.formulas import size as formula_size
from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.formulas.matrices import build_matrix
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.table import Table

ROWS = np.arange(1800)
NAMES = [f"v{i}" for i in range(300)]
TABLE = Table(pd.DataFrame({"id": ROWS, "a": ROWS % 900, "b": ROWS // 2, "g": ROWS % 3, **dict.fromkeys(NAMES, 1.0)}))


def matrix(formula):
    return build_matrix(parse_terms(formula, TABLE, "response"), TABLE, lambda term: ROWS >= 0, "the test")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("C(id)", "1,800 levels.*ID column"),
        ("C(a) * C(b)", "810,000 columns.*ID column"),
        ("*".join(NAMES[:40]), "too many terms"),
        (f"({'+'.join(NAMES)})**3", "too many terms"),
        ("(a + b)**999999999999", "too many terms"),
        ("(a + b)**(50)", "too many terms"),
        ("(a + b)**g", "whole number"),
        (":".join(NAMES[:40]), "40 factors"),
        ("(" * 500 + "a" + ")" * 500, "500 deep"),
        (f"I({'+'.join(NAMES)})", "operations deep"),
        (f"I({'-' * 5000}a)", "Cannot read|operations deep"),
        ("a + " * 10_000 + "a", "characters"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_too_large_is_refused(formula, message):
    with pytest.raises(nj.DataError, match=message):
        matrix(formula)


def test_large_real_formulas_are_accepted():
    assert len(matrix(" + ".join(NAMES)).names) == 301
    assert len(parse_terms(f"({'+'.join(NAMES[:30])})**2", TABLE, "response")) == 466
    assert matrix(f"I({'+'.join(NAMES[:140])})").values[0, 1] == 140


def test_an_expression_has_the_same_limits():
    with pytest.raises(nj.DataError, match="operations deep"):
        parse_expression("+".join(NAMES), TABLE)


@pytest.mark.parametrize(
    "formula", ["C(g) * C(a % 4)", "0 + C(g):C(a % 4)", "id:C(g) + b", "(id + C(g) + C(a % 2))**2"]
)
def test_columns_are_counted_exactly(monkeypatch, formula):
    count = len(matrix(formula).names)
    monkeypatch.setattr(formula_size, "MOST_PAIRS", -1)
    with pytest.raises(nj.DataError, match=f" {count} columns"):
        matrix(formula)


def test_the_limit_on_rows(monkeypatch, tmp_path):
    limits.require_rows(10_000_000, "The frame")
    formula_size.require_few_cells(100, 10_000_000, "the test", {})
    monkeypatch.setattr(limits, "MOST_ROWS", 2)
    (tmp_path / "s.csv").write_text("y\n1\n2\n3\n")
    with pytest.raises(nj.DataError, match="more than 2 rows"):
        read(tmp_path / "s.csv")
    with pytest.raises(nj.DataError, match="more than 2 rows"):
        nj.Survey(pd.DataFrame({"y": [1, 2, 3]}), "y")
