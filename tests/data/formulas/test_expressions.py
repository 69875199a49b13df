"""Conditions against `DataFrame.eval`, and names in backticks against the same arithmetic in pandas."""

import numpy as np
import pandas as pd
import pytest

import nmar_jax as nj
from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.formulas.matrices import build_matrix
from nmar_jax.data.formulas.parsing import parse_equation, parse_terms, written
from nmar_jax.data.table import Table

NAMES = ["a", "b", "net pay", "net pay 2019", "pay (€)", "pay ($)", "age", "wage", "l", "class", "it's", "a&b|c"]
NAMES += ["a)", "{a}", "q#1", "a\\b", "a ~ b", "_quoted_0", "2019", "1", ".", "µg"]
FRAME = pd.DataFrame(np.random.default_rng(0).integers(1, 9, (60, len(NAMES))) / 2, columns=NAMES)
FRAME["g"] = np.resize(["x&y", "x)", "`a`", "x|y"], 60)
TABLE = Table(FRAME)


def matrix(formula):
    return build_matrix(parse_terms(formula, TABLE, "response"), TABLE, lambda term: np.ones(60, bool), "the test")


def random_number(rng, depth):
    if depth == 0:
        return rng.choice(["a", "b", "age", "`wage`", "`net pay`", "`net pay 2019`"])
    left, right = random_number(rng, depth - 1), random_number(rng, rng.integers(depth))
    forms = [f"{left} + {right}", f"{left} - {right}", f"{left}*{right}", f"({left}) / 2", f"-{left}", f"abs({left})"]
    return rng.choice([*forms, f"({left}) ** 2", f"{left} % 2", f"{left} // 2"])


def random_condition(rng, depth):
    if depth == 0:
        number, relation = random_number(rng, rng.integers(3)), rng.choice(["<", "<=", ">", ">=", "==", "!="])
        other = rng.choice([random_number(rng, 1), "2", "1.5"])
        return rng.choice([f"{number} {relation} {other}"] * 4 + [f"1 < {number} <= 3", "g == 'x&y'", "a in [1, 2.5]"])
    left, right = random_condition(rng, depth - 1), random_condition(rng, rng.integers(depth))
    left, right = (rng.choice(["{}", "{}", "({})", "~({})", "not ({})"]).format(side) for side in (left, right))
    return left + rng.choice([" & ", " | ", "&", "|", " and ", " or "]) + right


@pytest.mark.parametrize("seed", range(3))
def test_random_conditions_agree_with_pandas_alone_and_in_a_formula(seed):
    rng, varying = np.random.default_rng(seed), 0
    for _ in range(40):
        text = str(random_condition(rng, rng.integers(1, 4)))
        expected = FRAME[["a", "b", "age", "wage", "net pay", "net pay 2019", "g"]].eval(text, engine="python")
        np.testing.assert_array_equal(parse_expression(text, TABLE).evaluate(TABLE.column), expected, text)
        for formula in (f"I({text})", f"{{{text}}}"):
            again = written(parse_terms(formula, TABLE, "response"), TABLE)
            np.testing.assert_array_equal(matrix(again).values[:, 1], expected, formula)
        varying += expected.nunique() == 2
    assert varying > 25


def test_brackets_that_python_would_drop_are_kept():
    a, b, age = (FRAME[name] > 2 for name in ("a", "b", "age"))
    found = matrix("0 + I(((a > 2) & (b > 2)) == (age > 2)) + I(not ((a > 2) | (b > 2)))")
    np.testing.assert_array_equal(found.values.T, [(a & b) == age, ~(a | b)])


def test_terms_keep_their_spelling_and_count_once():
    found = matrix("I((a>2)&(b>2)) + I(a>2|b<1) + log(`net pay`) + log(a) + log(`a`) + b + `b`")
    assert found.names[1:] == ["I((a > 2) & (b > 2))", "I(a > 2 | b < 1)", "log(`net pay`)", "log(a)", "b"]


@pytest.mark.parametrize("name", NAMES)
def test_any_name_works_in_backticks_inside_any_call(name):
    column, other = FRAME[name], FRAME["net pay"]
    np.testing.assert_array_equal(matrix(f"`{name}`").values.T, [np.ones(60), column])
    found = matrix(f"0 + `{name}` + log(`{name}`) + I(`net pay` - 2*`{name}`) + {{maximum(`{name}`, `wage`) / `age`}}")
    expected = [column, np.log(column), other - 2 * column, np.maximum(column, FRAME["wage"]) / FRAME["age"]]
    np.testing.assert_allclose(found.values.T, expected)
    np.testing.assert_array_equal(matrix(f"0 + C(`{name}`)").values, pd.get_dummies(column))
    left, _ = parse_equation(f"sqrt(`{name}`) ~ `{name}`", TABLE, "outcome")
    np.testing.assert_allclose(left.evaluate(TABLE.column), np.sqrt(column))


@pytest.mark.parametrize("label", FRAME["g"].unique())
def test_nothing_inside_a_label_is_syntax(label):
    np.testing.assert_array_equal(matrix(f"I(g == '{label}')").values[:, 1], FRAME["g"] == label)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("I(~a > 2)", r"~\(y > 12\)"),
        ("I(~a == 2)", r"~\(y > 12\)"),
        ("{a#1}", "backticks"),
        ("I(a > 1 && b > 1)", "Cannot read"),
        ("log(a", "never closed"),
        ("log(a) wage", r"log\(a\).*wage"),
        ("log(`net pay`)^2", r"I\(x\*\*2\)"),
    ],
)
def test_what_would_be_misread_is_refused(formula, message):
    with pytest.raises(nj.DataError, match=message):
        matrix(formula)
