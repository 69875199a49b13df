"""What a model that is fitted by drawing from its posterior hands to `fit` and to `simulate`."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from nmar_jax.data.sample import Sample
from nmar_jax.data.survey import Survey
from nmar_jax.models.base import Model, Prepared


class Imputer(Model):
    """A model whose estimates pool the design-based analyses of data sets completed from its posterior."""

    sampler: str
    seed: int | None

    @abstractmethod
    def _prepare(self, sample: Sample) -> Prepared:
        """The problem is that of complete data. Its one array, "recipe", draws from the posterior and imputes."""

    @abstractmethod
    def numpyro_model(self, survey: Survey) -> Callable[[], dict[str, Any]]: ...
