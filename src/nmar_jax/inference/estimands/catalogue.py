"""Every estimand by its method's name, and the two that are made of others."""

import inspect
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, cast

from nmar_jax.errors import NmarError, listing
from nmar_jax.inference.estimands import indicators, queries
from nmar_jax.inference.estimands.builder import EstimandBuilder
from nmar_jax.inference.estimands.combining import contrast_of, function_of
from nmar_jax.inference.estimands.queries import Of, Queries, Query


@dataclass(frozen=True, init=False, repr=False)
class Quantity:
    """An estimand that is named and not yet estimated: a fit's method, and that method's arguments.

    It goes to a fit's `combine` or `contrast`, or among a study's `estimands`.

    Examples:
        >>> import nmar_jax as nj
        >>> nj.Quantity("quantile", 0.9, by="region")
        Quantity('quantile', 0.9, by='region')
    """

    name: str
    arguments: tuple[object, ...]
    options: dict[str, Any]

    def __init__(self, name: str, /, *arguments: object, **options: object) -> None:
        if not isinstance(name, str) or name not in BY_NAME:
            raise NmarError(
                f"The first argument names an estimand, as in ('mean', 'income', by='region'), but is {name!r}. "
                f"Choose from {listing(BY_NAME, len(BY_NAME))}."
            )
        for field, value in (("name", name), ("arguments", arguments), ("options", options)):
            object.__setattr__(self, field, value)
        try:
            inspect.signature(BY_NAME[name]).bind(None, *arguments, **self._own_options)
        except TypeError as error:
            raise NmarError(f"These arguments do not define an estimand of {name}(): {error}.") from None

    @property
    def _own_options(self) -> dict[str, Any]:
        return {name: value for name, value in self.options.items() if name not in ("by", "estimator", "dropna")}

    def __repr__(self) -> str:
        options = (f"{name}={value!r}" for name, value in self.options.items())
        return f"Quantity({', '.join([repr(self.name), *map(repr, self.arguments), *options])})"


def queries_of(quantity: Quantity, asked: EstimandBuilder) -> Queries:
    """Return a quantity's queries. It has the builder's domains, estimator and `dropna`, unless it names its own."""
    options = quantity.options
    own = asked.anew(options.get("by", asked.by), options.get("estimator"), options.get("dropna"))
    return BY_NAME[quantity.name](own, *quantity.arguments, **quantity._own_options)  # noqa: SLF001


def _one_query(quantity: object, asked: EstimandBuilder) -> Query:
    if isinstance(quantity, str):
        quantity = Quantity(quantity)
    if not isinstance(quantity, Quantity):
        raise NmarError(
            f"Name each estimate and do not compute it, as in nj.Quantity('quantile', 0.9), so that its covariance "
            f"with the others can be found. Got a {type(quantity).__name__}."
        )
    found = queries_of(quantity, asked)
    if found.variables is not None:
        raise NmarError(f"{quantity!r} has a list of variables. Give a quantity for each.")
    return found.parts[0]


def combine(asked: EstimandBuilder, function: Callable[..., Any], *quantities: Quantity | str) -> Queries:
    if not quantities:
        raise NmarError("combine takes a function and its quantities, as in (lambda a, b: a / b, 'gini', 'mean').")
    is_shared = [isinstance(one, Quantity) and "by" in one.options for one in quantities]
    if asked.labels is not None and all(is_shared):
        raise NmarError("Every quantity has a by= of its own, so the result is the same in all domains. Leave by= out.")
    given = [(_one_query(one, asked), shared) for one, shared in zip(quantities, is_shared, strict=True)]
    # A contrast has no entry for each domain.
    given = [(query, shared or query.index is None) for query, shared in given]
    return Queries([function_of(asked, function, given)])


Contrasted = Literal["mean", "total", "gini", "poverty"] | Quantity


def contrast(
    asked: EstimandBuilder, coefficients: Mapping[Hashable, float], of: Of = None, *, estimand: Contrasted = "mean"
) -> Queries:
    if estimand in ("mean", "total"):
        return queries.contrast(asked, coefficients, of, estimand=cast(Any, estimand))
    if not isinstance(estimand, Quantity) and estimand not in ("gini", "poverty"):
        raise NmarError(
            "estimand must be 'mean', 'total', 'gini', 'poverty' or a quantity such as nj.Quantity('quantile', 0.5), "
            f"not {estimand!r}."
        )
    quantity = estimand if isinstance(estimand, Quantity) else Quantity(estimand)
    if of is not None:
        quantity = Quantity(quantity.name, *quantity.arguments, **quantity.options | {"of": of})
    return Queries([contrast_of(asked.anew(None, None, None), _one_query(quantity, asked), coefficients)])


BY_NAME: dict[str, Callable[..., Queries]] = {
    build.__name__: build
    for build in (
        *(queries.mean, queries.total, queries.proportions, queries.quantile, queries.regress, queries.ratio),
        *(indicators.gini, indicators.lorenz, indicators.poverty, indicators.statistic, contrast, combine),
    )
}
"""Each function has the name and the arguments of the method that answers it."""
