"""`Scenario`: a pure JAX function from a key to a population or a sample, with its truth."""

import copy
import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal, Self, get_args

from nmar_jax.data.design.columns import by_stage
from nmar_jax.data.survey import Survey
from nmar_jax.errors import NmarError, require_choice, suggestion
from nmar_jax.studies.layout import Layout
from nmar_jax.studies.quantities import Studied
from nmar_jax.studies.sampler import Draw
from nmar_jax.studies.simulator import Simulator

SamplingKind = Literal["fixed", "poisson"]


class Scenario:
    """How data arise in a Monte Carlo study.

    Args:
        function: Takes a JAX key and the parameters as keywords, and returns a `Draw`. It runs inside `jit`.
        outcome, weights, strata, clusters, stages, fpc: Names of the draw's columns, as for `Survey`.
        sampling: "poisson" if the function samples each first-stage unit independently, and otherwise "fixed".
        respondents_only: Hide the nonrespondents' rows from the models.
        reference: The rows that respond are volunteers, sampled or not. The sampled rows are their reference survey,
            which has the design above and no outcome.
        categories: For each column that holds codes, the labels that 0, 1, ... stand for.
        parameters: For the function. Floats and arrays can change without a new compilation.

    Examples:
        >>> import jax
        >>> import nmar_jax as nj
        >>> def draw(key, slope=1.0):
        ...     outcome_key, response_key = jax.random.split(key)
        ...     y = jax.random.normal(outcome_key, (200,))
        ...     responded = jax.random.bernoulli(response_key, jax.nn.sigmoid(1 + slope * y))
        ...     return nj.Draw({"y": y}, responded, truth={"mean": 0.0})
        >>> scenario = nj.Scenario(draw, outcome="y")
        >>> scenario.parameters
        {'slope': 1.0}
        >>> int(scenario.sample(seed=1).data["y"].count())  # respondents
        127
    """

    def __init__(
        self,
        function: Callable[..., Draw],
        *,
        outcome: str,
        weights: str | None = None,
        strata: str | None = None,
        clusters: str | None = None,
        stages: Sequence[str] | None = None,
        fpc: str | Sequence[str | None] | None = None,
        sampling: SamplingKind = "fixed",
        respondents_only: bool = False,
        reference: bool = False,
        categories: Mapping[str, Sequence[Hashable]] | None = None,
        parameters: Mapping[str, object] | None = None,
    ) -> None:
        if not callable(function):
            raise NmarError(f"A Scenario takes a function from a key to a Draw, not a {type(function).__name__}.")
        labels = tuple((name, tuple(levels)) for name, levels in (categories or {}).items())
        require_choice("sampling", sampling, get_args(SamplingKind))
        first, *later = by_stage(clusters, stages, fpc)
        if not all(name is None or isinstance(name, str) for stage in (first, *later) for name in stage):
            raise NmarError("A Scenario's clusters, stages and fpc must each name one column of its Draw.")
        if reference and respondents_only:
            raise NmarError(
                "Volunteers have no nonrespondents to hide. With reference=True, leave out respondents_only."
            )
        self._function = function
        is_poisson = sampling == "poisson"
        self._layout = Layout(
            outcome, weights, strata, *first, respondents_only, labels, tuple(later), is_poisson, bool(reference)
        )
        self._parameters = self._merged({}, parameters or {})

    def _merged(self, old: dict[str, object], new: Mapping[str, object]) -> dict[str, object]:
        """Return updated parameters. A whole number given for a float becomes one, so that nothing is compiled."""
        declared = dict(list(inspect.signature(self._function).parameters.items())[1:])
        merged = {name: p.default for name, p in declared.items() if isinstance(p.default, float)} | old
        for name, value in new.items():
            if name not in merged | declared and not any(p.kind is p.VAR_KEYWORD for p in declared.values()):
                raise NmarError(f"The scenario has no parameter {name!r}. {suggestion(name, merged | declared)}")
            merged[name] = float(value) if isinstance(merged.get(name), float) and isinstance(value, Real) else value
        return merged

    @property
    def parameters(self) -> dict[str, Any]:
        """The scenario's parameters by name, which a study's `grid` can vary."""
        return {name: value for name, value in self._parameters.items() if not name.startswith("_")}

    def with_parameters(self, **parameters: object) -> Self:
        """Return a copy with some parameters changed."""
        changed = copy.copy(self)
        changed._parameters = self._merged(self._parameters, parameters)  # noqa: SLF001
        return changed

    def truth(self, seed: int | None = None, replicate: int = 0) -> dict[str, float]:
        """Return the true values that go with `sample(seed, replicate)`."""
        return {name: float(value) for name, value in simulator(self).units(seed, replicate).truth.items()}

    def _truths(self, estimands: Mapping[str, Studied]) -> dict[str, float]:
        """Return the estimands' true values, by quantity, if the scenario has one population that gives them."""
        return {}

    def sample(self, seed: int | None = None, replicate: int = 0, *, complete: bool = False) -> Survey:
        """Return the data of one replicate of a study with this seed; with `complete`, as if everyone had responded.

        For volunteers, the complete data are the reference survey with its outcomes.
        """
        return simulator(self).survey(seed, replicate, complete)

    def __repr__(self) -> str:
        name = type(self).__name__
        if type(self) is Scenario:
            name = f"Scenario {getattr(self._function, '__name__', '')}"
        shown = {name: value for name, value in self.parameters.items() if isinstance(value, Real | str)}
        return f"{name}({', '.join(f'{name}={value!r}' for name, value in shown.items())})"


def simulator(scenario: Scenario) -> Simulator:
    return Simulator(scenario._function, scenario._parameters, scenario._layout)  # noqa: SLF001


def population_truths(scenario: Scenario, estimands: Mapping[str, Studied]) -> dict[str, float]:
    return scenario._truths(estimands)  # noqa: SLF001
