import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import simulated

import nmar_jax as nj
from nmar_jax.data.formulas.expressions import parse_expression
from nmar_jax.data.formulas.matrices import build_matrix
from nmar_jax.data.formulas.parsing import parse_terms
from nmar_jax.data.table import Table

FRAME = simulated(50)
TABLE = Table(FRAME)


def matrix(formula):
    return build_matrix(parse_terms(formula, TABLE, "response"), TABLE, lambda term: np.ones(50, bool), "the test")


@pytest.mark.parametrize(
    "formula",
    ["x * group", "0 + group + log(w)", "I(x**2) + x:z - 1", "C(stratum) + {z / w}", "(x + z + group)**2", "np.exp(x)"],
)
def test_columns_and_names_are_formulaics(formula):
    expected, found = formulaic.model_matrix(formula, FRAME), matrix(formula)
    assert found.names == list(expected.columns)
    np.testing.assert_allclose(found.values, expected)


def test_the_reference_level_can_be_chosen():
    assert [name[-5:] for name in matrix("C(group, levels=['c'])").names[1:]] == ["[T.a]", "[T.b]"]


@pytest.mark.parametrize("formula", ["I(__import__('os').getcwd())", "I(x.sum())", "I([v for v in x])", "I(x[0])"])
def test_a_formula_runs_no_arbitrary_code(formula):
    with pytest.raises(nj.DataError, match=r"Cannot compute|no column"):
        matrix(formula)


@pytest.mark.parametrize(
    ("formula", "message"), [("x**2", r"I\(x\*\*2\)"), ("y ~ x", "right-hand"), ("x +* z", "read")]
)
def test_likely_slips_are_refused(formula, message):
    with pytest.raises(nj.DataError, match=message):
        matrix(formula)


@pytest.mark.parametrize("text", ["A | B", "A & B", "~A & B", "~(A & B) | A", "B & B & A"])
def test_logic_has_three_values_as_pandas_nullable_booleans_do(text):
    written = text.replace("A", "(y > 1)").replace("B", "(group == 'a')")
    sides = {"A": FRAME["y"].astype("Float64") > 1, "B": (FRAME["group"] == "a").astype("boolean")}
    expected = eval(text, sides).to_numpy(float, na_value=np.nan)
    for spelling in (written, written.replace("~(y > 1)", "!y > 1")):
        np.testing.assert_array_equal(parse_expression(spelling, TABLE).evaluate(TABLE.column), expected)


@pytest.mark.usefixtures("float64")
def test_an_expression_can_be_traced():
    expression = parse_expression("where(w > 20, log(w), -w ** 0.5)", TABLE)
    traced = jax.jit(lambda w: expression.evaluate(lambda name: w, jnp))(FRAME["w"].to_numpy())
    np.testing.assert_allclose(traced, np.where(FRAME["w"] > 20, np.log(FRAME["w"]), -np.sqrt(FRAME["w"])))
