"""The options that estimators of one's own share, and their checks."""

import keyword
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, ClassVar

import pandas as pd

from nmar_jax.errors import NmarError, listing
from nmar_jax.models.base import Model
from nmar_jax.models.custom.functions import PerUnit
from nmar_jax.models.custom.reading import plain_starts, starts_of_fit

RESERVED = ("responded", "weight", "response_rate", "auxiliary", "targets")


@dataclass(frozen=True, kw_only=True)
class OwnModel(Model):
    """The options that `EstimatingEquations` and `LogLikelihood` share."""

    function: PerUnit
    parameters: Mapping[str, str | float]
    values: Mapping[str, str] = field(default_factory=dict)
    terms: Mapping[str, str] = field(default_factory=dict)
    auxiliary: str | None = None
    probability: PerUnit | None = None
    expectation: PerUnit | None = None
    start: Mapping[str, Any] | Callable[[Any], Mapping[str, Any]] | Any = field(default_factory=dict)
    starts: int | None = None
    nonignorable: Sequence[str] | Mapping[str, float] = ()
    respondents_only: bool = False
    whole_sample: bool = False
    after: "OwnModel | None" = None

    is_likelihood: ClassVar[bool]

    def __post_init__(self) -> None:
        if not all(map(callable, [self.function, *filter(None, (self.probability, self.expectation))])):
            raise NmarError("function, probability and expectation must be functions of (params, unit).")
        given = self.parameters
        if not isinstance(given, Mapping) or not given or not all(isinstance(v, str | Real) for v in given.values()):
            raise NmarError("parameters must map names to terms or to a start, as in {'beta': 'x + z', 'slope': 0.0}.")
        if self.respondents_only and self.expectation is not None:
            raise NmarError("expectation= needs the nonrespondents' covariates. Leave respondents_only out.")
        if isinstance(self.values, list | tuple):
            object.__setattr__(self, "values", {name: name for name in self.values})
        for argument, named in (("values", self.values), ("terms", self.terms)):
            if not isinstance(named, Mapping) or not all(isinstance(text, str) for text in named.values()):
                raise NmarError(
                    f"{argument} must map names to formulas, as in {{'c': 'x + z'}}. values may list columns."
                )
        self._check_names()
        self._check_earlier_stages()
        self._check_starts()
        if isinstance(self.nonignorable, str):
            object.__setattr__(self, "nonignorable", [self.nonignorable])
        stray = [name for name in self.nonignorable if not isinstance(given.get(name), Real)]
        if stray:
            raise NmarError(
                f"nonignorable names {listing(stray)}, which is no parameter that is a single number. Remove it."
            )
        reaches = self.nonignorable.values() if isinstance(self.nonignorable, Mapping) else ()
        if not all(isinstance(reach, Real) and 0 < float(reach) < math.inf for reach in reaches):
            raise NmarError("nonignorable must give each name its largest believable size, as in {'slope': 3.0}.")

    def _check_names(self) -> None:
        names = [*self.parameters, *self.values, *self.terms]
        reserved = (*RESERVED, "share") if self.whole_sample or callable(self.start) else RESERVED
        for name in names:
            usable = isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)
            if not usable or name.startswith("_") or name in reserved or names.count(name) > 1:
                raise NmarError(f"The name {name!r} is taken, or cannot follow a dot in Python. Choose another.")

    def _check_earlier_stages(self) -> None:
        if self.after is not None and not isinstance(self.after, OwnModel):
            raise NmarError(
                f"after= takes an EstimatingEquations or a LogLikelihood, and not a {type(self.after).__name__}. Write "
                "that stage as one of them."
            )
        for earlier in self._stages[:-1]:
            for name in {**earlier.parameters, **earlier.values, **earlier.terms}:
                is_same = all(
                    getattr(self, own).get(name) == getattr(earlier, own).get(name) for own in ("values", "terms")
                )
                if name in self.parameters or (name in {**self.values, **self.terms} and not is_same):
                    raise NmarError(f"The name {name!r} means something else in an earlier stage. Choose another.")
            if None not in (self.auxiliary, earlier.auxiliary) and self.auxiliary != earlier.auxiliary:
                raise NmarError("The stages share one auxiliary=. Give it to the first that needs it.")

    def _check_starts(self) -> None:
        if self.starts is not None and not (isinstance(self.starts, Integral) and self.starts >= 1):
            raise NmarError("starts is how many starts to search from, so at least 1. Give their values as start=.")
        if callable(self.start):
            return
        # A fit is kept as plain numbers, so that the model can be saved and compared.
        params = self.start if isinstance(self.start, pd.Series) else getattr(self.start, "params", None)
        if isinstance(params, pd.Series) and params.index.nlevels == 2:
            object.__setattr__(self, "start", starts_of_fit(params, list(self.parameters)))
        if not isinstance(self.start, Mapping):
            raise NmarError("start must be a dict by name, a function of the sample that returns one, or a fit.")
        object.__setattr__(self, "start", plain_starts(self.start))
        stray = [name for name in self.start if name not in self.parameters]
        if stray:
            raise NmarError(f"start names {listing(stray)}, which is no parameter. Remove it.")

    @property
    def _stages(self) -> list["OwnModel"]:
        return [self] if self.after is None else [*self.after._stages, self]  # noqa: SLF001

    def __repr__(self) -> str:
        name = getattr(self.function, "__name__", "function")
        after = "" if self.after is None else f", after={self.after!r}"
        return f"{type(self).__name__}(function={name}, parameters={dict(self.parameters)!r}{after})"
