"""Estimators of one's own, written as a JAX function of the parameters and one unit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import numpy as np

from nmar_jax.core.compile.precision import in_float64
from nmar_jax.data.sample import Sample
from nmar_jax.errors import NmarError, require_choice
from nmar_jax.models.base import Prepared
from nmar_jax.models.custom.functions import PerUnit
from nmar_jax.models.custom.options import OwnModel
from nmar_jax.models.custom.preparing import prepare_stages

Weighting = Literal["two_step", "iterated", "identity"]


class _InStages(OwnModel):
    """A model that is prepared together with its earlier stages."""

    @in_float64
    def _prepare(self, sample: Sample) -> Prepared:
        return prepare_stages(self._stages, sample)


@dataclass(frozen=True, kw_only=True, repr=False)
class EstimatingEquations(_InStages):
    """Solve for the parameters at which a function's design-weighted sum over the sample is zero, or nearest to it.

    Args:
        function: From `(params, unit)` to at least one value per parameter: an array, or a tuple of arrays and numbers.
            `unit.responded` is a Python bool, and a nonrespondent lacks whatever uses the outcome. A plain 0 leaves
            the nonrespondents out of all the equations.
        parameters: By name: terms, for a vector of coefficients whose row of terms is `unit.<name>`; or the start of
            a single number.
        values, terms: What else a unit has, by name: an expression's value, or a row of terms. `values` may also
            be a list of columns.
        auxiliary: Terms that a respondent has as `unit.auxiliary`, with their population means as `unit.targets`.
        probability: From `(params, unit)` to a respondent's chance of responding. It gives every estimand.
        expectation: From `(params, unit)` to a nonrespondent's expected outcome. It gives the mean and the total.
        start: Numbers by name, in order or by term; a function from the `sample` to such a dict; or a fit, whose
            parameters are matched by name. Other coefficients start at zero.
        starts: How many starts to search from. By default there are at least three.
        nonignorable: The single numbers that are zero under MAR, or a dict of their largest believable sizes.
            Coefficients of the outcome count without it.
        respondents_only: Sum over the respondents alone, so that nonrespondents need no covariates or rows.
        whole_sample: Give this model's functions all the rows as a third argument, `sample`.
        after: The model of the stage before this one. Its parameters are solved first, and are among `params`.
        weighting: For surplus equations: "two_step" GMM; "iterated" until the weights agree with the estimate;
            "identity", in the equations' own units; or a matrix.
        deviations: From `(params, unit)` to the vector whose outer product is a unit's part in the equations'
            covariance, for "two_step" and "iterated". By default it is `function`.

    Examples:
        >>> import nmar_jax as nj
        >>> import jax.numpy as jnp
        >>> def chance(params, unit):
        ...     return 1 / (1 + jnp.exp(-unit.gamma @ params.gamma))
        >>> def gaps(params, unit):
        ...     weight = 1 / chance(params, unit) if unit.responded else 0.0
        ...     return (weight - 1) * unit.z
        >>> model = nj.EstimatingEquations(
        ...     function=gaps, parameters={"gamma": "log(income)"}, terms={"z": "earners"}, probability=chance
        ... )
    """

    weighting: Weighting | Sequence[Sequence[float]] | np.ndarray = "two_step"
    deviations: PerUnit | None = None

    is_likelihood = False

    def __post_init__(self) -> None:
        super().__post_init__()
        is_matrix = isinstance(self.weighting, list | tuple) or np.ndim(self.weighting) == 2
        if not is_matrix:
            require_choice("weighting", self.weighting, get_args(Weighting))
        is_fixed = is_matrix or self.weighting == "identity"
        if self.deviations is not None and (is_fixed or not callable(self.deviations)):
            raise NmarError("deviations must be a function of (params, unit), and needs 'two_step' or 'iterated'.")


@dataclass(frozen=True, kw_only=True, repr=False)
class LogLikelihood(_InStages):
    """Maximise a function's design-weighted sum over the sample.

    The arguments are those of `EstimatingEquations` up to `after`, but `function` returns a unit's log-likelihood.

    Examples:
        >>> import nmar_jax as nj
        >>> import jax
        >>> def logistic(params, unit):
        ...     index = unit.gamma @ params.gamma
        ...     return jax.nn.log_sigmoid(index if unit.responded else -index)
        >>> model = nj.LogLikelihood(function=logistic, parameters={"gamma": "age + members"})
    """

    is_likelihood = True
