"""A scenario whose population is a complete data set."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from nmar_jax.data.formulas.expressions import Expression, column_expression, parse_expression
from nmar_jax.data.survey import Survey, checked
from nmar_jax.data.table import Coded, Table, traceable
from nmar_jax.errors import DataError, NmarError, listing
from nmar_jax.scenarios.designs import SamplingDesign, Selector, selector
from nmar_jax.studies.quantities import Studied, in_census
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.scenario import Scenario

_PREFIX = "design_"
_ARGUMENTS = {"weights": "weight", "strata": "stratum", "clusters": "cluster", "fpc": "fpc"}
"""The column of a `Selection` that each of a scenario's design arguments names."""
Rule = Expression | Callable[..., Array]


def _draw(
    key: Array, *, _population: object, _design: Selector, _rule: Rule, _known: dict[str, Any], **parameters: Array
) -> Draw:
    design_key, response_key = jax.random.split(key)
    rows, sampled, design = _design.select(design_key, *_design.arguments)
    columns = jax.tree.map(lambda values: values[rows], _population)
    plain = {name: values.codes if isinstance(values, Coded) else values for name, values in columns.items()}
    if isinstance(_rule, Expression):
        chance = jax.nn.sigmoid(_rule.evaluate({**columns, **parameters}.__getitem__, jnp))
    else:
        chance = _rule(plain, **parameters)
    responded = jax.random.uniform(response_key, rows.shape) < chance
    design = {_PREFIX + name: values for name, values in design.items()}
    return Draw(plain | design, responded, sampled=sampled, **_known)


class FromFrame(Scenario):
    """Sample from a complete data set, and withhold answers by a rule. A study's truths are the data set's values.

    A study's `grid` can vary the `parameters`, `response`, `design`, and the design's own sizes, such as `n`.

    Args:
        design: `SimpleRandom`, `Poisson`, `Stratified` or `TwoStagePPS`.
        response: The log-odds of responding, as an expression of the columns and the parameters, such as
            "6.5 - slope * log(wage)". Or a JAX function from a dict of columns, and the parameters, to probabilities;
            it sees categories as codes.
        known: Columns whose population totals the models may use.
        respondents_only: Hide the nonrespondents' rows from the models.
        truth: The true values of quantities that the data set does not give, such as a model's parameters.
        parameters: For the response rule.

    Examples:
        >>> import nmar_jax as nj
        >>> import pandas as pd
        >>> population = pd.DataFrame({"wage": range(1, 1001)})
        >>> scenario = nj.scenarios.FromFrame(
        ...     population,
        ...     "wage",
        ...     design=nj.scenarios.SimpleRandom(200),
        ...     response="3.5 - slope * log(wage)",
        ...     parameters={"slope": 0.5},
        ... )
        >>> scenario.sample(seed=1)
        Survey('wage': 122 respondents of 200 sampled)
        >>> scenario.truth(seed=1)
        {'mean': 500.5}
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        outcome: str,
        *,
        design: SamplingDesign,
        response: str | Callable[..., Array],
        known: Sequence[str] = (),
        respondents_only: bool = False,
        truth: Mapping[str, float] | None = None,
        parameters: Mapping[str, float] | None = None,
    ) -> None:
        if not isinstance(frame, pd.DataFrame) or not isinstance(design, SamplingDesign):
            raise NmarError("FromFrame takes a DataFrame, and a design such as scenarios.SimpleRandom(500).")
        # A later change to the user's frame must not reach the variants that a grid makes.
        frame = frame.copy()
        self._arguments: dict[str, Any] = {"frame": frame, "outcome": outcome, "design": design, "response": response}
        self._arguments |= {"known": known, "respondents_only": respondents_only, "truth": dict(truth or {})}
        table = Table(frame)
        everyone = np.ones(len(frame), bool)
        values = {name: float(value) for name, value in (parameters or {}).items()}
        rule = response if callable(response) else parse_expression(response, table)
        variables = rule.variables if isinstance(rule, Expression) else []
        used = [outcome, *known, *(name for name in variables if name not in values)]
        read = {name: column_expression(name).on(table, everyone, "the population") for name in used}
        if isinstance(rule, Expression):
            with np.errstate(all="ignore"):
                undefined = np.isnan(rule.evaluate({**read, **values}.__getitem__)) & everyone
            if undefined.any():
                raise DataError(f"The response rule {response!r} is undefined in {table.rows(undefined)}. Change it.")

        population = _usable_columns(table)
        totals = {
            name: pd.Series(column).value_counts().astype(float).to_dict()
            if isinstance(column, pd.Categorical)
            else float(column.sum())
            for name, column in read.items()
            if name in known
        }
        mean = {} if isinstance(read[outcome], pd.Categorical) else {"mean": float(read[outcome].mean())}
        truths = mean | {name: float(value) for name, value in (truth or {}).items()}
        size = float(len(frame)) if known or respondents_only else None
        facts = {"truth": truths, "totals": totals, "population_size": size}
        hidden = {"_population": population, "_design": selector(design, table), "_rule": rule, "_known": facts}
        names = {argument: _PREFIX + name if name in design.columns else None for argument, name in _ARGUMENTS.items()}
        super().__init__(
            _draw,
            outcome=outcome,
            sampling=design.sampling,
            reference=False,
            respondents_only=respondents_only,
            categories={name: column.categories for name, column in population.items() if isinstance(column, Coded)},
            parameters=hidden | values,
            **names,
        )

    def with_parameters(self, **parameters: Any) -> "FromFrame":
        """Return a copy with other `parameters`, or another `response`, `design` or field of the design."""
        values = {name: parameters.pop(name, value) for name, value in self.parameters.items()}
        changed = {name: parameters.pop(name) for name in ("response", "design") if name in parameters}
        if not changed and not parameters:
            return super().with_parameters(**values)
        arguments = self._arguments | changed
        design = arguments["design"]
        sizes = [field.name for field in fields(design)] if is_dataclass(design) else []
        for name in parameters:
            if name not in sizes:
                raise NmarError(
                    f"The scenario has no parameter {name!r}. Name it in parameters= first, or choose from "
                    f"{listing([*values, 'response', 'design', *sizes], 12)}."
                )
        if parameters:
            arguments["design"] = replace(design, **parameters)
        return FromFrame(**arguments, parameters=values)

    def _truths(self, estimands: Mapping[str, Studied]) -> dict[str, float]:
        stated = self._arguments["truth"]
        asked = {name: one for name, one in estimands.items() if name not in stated}
        if not asked:
            return {}
        census = checked(Survey(self._arguments["frame"], self._arguments["outcome"]))
        return {name: value for name, value in in_census(asked, census).items() if name not in stated}


def _usable_columns(table: Table) -> dict[str, np.ndarray | Coded]:
    """Return a table's columns as arrays, without those, such as dates, that no formula could use."""
    columns = {}
    for name in table.names:
        with suppress(DataError):
            columns[name] = traceable(table.column(name))
    return columns
