from functools import partial

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from samples import EXACT, RESPONSE, simulated

import nmar_jax as nj
from nmar_jax.core.compile.frozen import Frozen

X = np.zeros(3)


def with_slope(slope):
    @jax.custom_jvp
    def function(x):
        return jnp.sin(x)

    function.defjvps(lambda change, _, x: slope * change)
    return function


def with_table(last):
    table = np.append(np.zeros(5000), last)
    return lambda x: x + jnp.asarray(table)[x.astype(int)]


FAMILIES = {
    "a number": lambda value: lambda x: x * (1 + value * 1e-15),
    "the end of a long array": with_table,
    "a derivative rule": with_slope,
    "a table of knots": lambda value: lambda x: jnp.interp(x, np.arange(2.0), np.array([0.0, value])),
    "a loop's body": lambda value: lambda x: jax.lax.fori_loop(0, 3, lambda _, y: jax.nn.softplus(y) + value, x),
    "an option": lambda value: lambda x: x**value,
    "a key": lambda value: lambda x, key=jax.random.key(value): jax.random.gamma(key, x + 1),  # noqa: B008
    "a result's name": lambda value: lambda x: {f"part {value}": jnp.sort(x)},
}


@pytest.mark.parametrize("family", FAMILIES.values(), ids=FAMILIES)
def test_functions_are_told_apart_by_what_they_compute(family):
    one, same, other = (Frozen(family(value), X).identity for value in (2, 2, 3))
    assert None is not one == same != other


def test_roots_that_differ_only_in_their_derivative_are_told_apart():
    def root(slope):
        return lambda x: jax.lax.custom_root(lambda z: z - x, x, lambda _, z: x, lambda _, change: change / slope)

    assert Frozen(root(2.0), X) != Frozen(root(3.0), X)


def test_a_callback_is_never_taken_for_another():
    def function(x):
        return jax.pure_callback(np.sin, x, x)

    one, other = Frozen(function, X), Frozen(function, X)
    assert one.identity is None
    assert one != other


def test_a_later_change_reaches_neither_the_trace_nor_a_worker(float64):
    offsets = np.ones(3)
    frozen = Frozen(lambda x: x + offsets, X)
    assert cloudpickle.loads(cloudpickle.dumps(frozen)) == frozen
    offsets += 1
    np.testing.assert_array_equal(frozen(X), 1.0)
    with pytest.raises(nj.NmarError, match="computes something else"):
        cloudpickle.loads(cloudpickle.dumps(frozen))


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint, lambda body: partial(jax.lax.map, body)])
def test_what_jax_remembers_of_a_function_is_not_taken_for_it(wrap, float64):
    offsets = np.ones(1)
    function = wrap(lambda x: x + scale * offsets)
    frozen = []
    for scale in (1.0, 3.0):  # noqa: B007
        frozen.append(Frozen(function, X))
        offsets += 1
    assert [one(X).ravel().tolist() for one in frozen] == [[1.0] * 3, [6.0] * 3]


@pytest.mark.slow
def test_an_estimator_follows_what_it_reads_and_a_fit_keeps_what_it_read():
    survey, assumed = nj.Survey(simulated(), "y"), {}

    def equations(params, unit):
        return (unit.y if unit.responded else assumed["shift"]) - params.mu

    model, fits = nj.EstimatingEquations(function=equations, parameters={"mu": 0.0}, values={"y": "y"}), []
    for assumed["shift"] in (0.0, 5.0):
        fits.append(nj.fit(model, survey))
        assert fits[-1].params.iloc[0] == pytest.approx(survey.data["y"].fillna(assumed["shift"]).mean())
    assert fits[0].bootstrap(20, seed=1).draws.iloc[:, 0].mean() == pytest.approx(fits[0].params.iloc[0], abs=0.05)


@pytest.mark.slow
def test_a_link_follows_what_it_reads():
    survey, assumed = nj.Survey(simulated(), "y"), {"scale": 1.0}
    link = nj.custom_link(lambda index: jax.nn.sigmoid(assumed["scale"] * index))
    model = nj.Calibration(response=RESPONSE, auxiliary=EXACT, link=link)
    first = nj.fit(model, survey).params
    assumed["scale"] = 2.0
    np.testing.assert_allclose(nj.fit(model, survey).params, first / 2)


def test_a_scenario_follows_what_it_reads():
    assumed = {}

    def draw(key):
        y = assumed["level"] + jax.random.normal(key, (100,))
        return nj.Draw({"y": y}, jnp.arange(100) < 70, truth={"mean": assumed["level"]})

    scenario = nj.Scenario(draw, outcome="y")
    for assumed["level"] in (0.0, 5.0):
        row = nj.simulate(scenario, {"naive": nj.RespondentMean()}, 20, seed=1).table.loc["naive", "mean"]
        assert scenario.truth(seed=1)["mean"] == row["truth"] == assumed["level"]
        assert row["mean"] == pytest.approx(assumed["level"], abs=0.1)
