"""One model and one survey as the flags describe them. jax and pandas are imported only when the file is read."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import nmar_jax
from nmar_jax.cli.flags import DesignFlags, FileFlags, ModelFlags
from nmar_jax.cli.methods import build_model, class_name, column_texts, model_arguments, required_outcome, respelt
from nmar_jax.errors import NmarError, warn

if TYPE_CHECKING:
    from nmar_jax.data.survey import Survey
    from nmar_jax.inference.fit import Fit
    from nmar_jax.inference.posterior.imputed_fit import ImputedFit
    from nmar_jax.models.base import Model


@dataclass(frozen=True)
class Source:
    """A command's file, with the flags that say how to read it and what to fit."""

    file: Path
    method: str
    model: ModelFlags
    design: DesignFlags
    reading: FileFlags

    def __post_init__(self) -> None:
        required_outcome(self.model)
        model_arguments(self.model)
        class_name(self.method)

    @property
    def inputs(self) -> list[str | Path]:
        """The files that are read, which no output may replace."""
        from nmar_jax.cli.surveys import input_files

        return input_files(self.file, self.design)

    def read(
        self, texts: Sequence[str] = (), *, seed: int | None = None, hands_back: bool = False
    ) -> tuple["Model", "Survey"]:
        """Return the model and the survey.

        Columns are renamed as the model and `texts` spell them, unless the command `hands_back` the file's own cells.
        """
        from nmar_jax.cli.surveys import load_survey
        from nmar_jax.data.survey import checked

        outcome = required_outcome(self.model)
        arguments = model_arguments(self.model)
        model = build_model(self.method, arguments, seed)
        named = [*column_texts(arguments), *texts]
        survey = load_survey(self.file, outcome, named, self.design, self.reading, hands_back=hands_back)
        return respelt(model, checked(survey).sample.table.names), survey


def fitted(model: "Model", survey: "Survey", solver: str = "newton", trim: float | None = None) -> "Fit | ImputedFit":
    """Fit for a command that prints no summary, so that only a warning can say which rows had gaps."""
    from nmar_jax.data.survey import checked

    result = nmar_jax.fit(model, survey, solver=solver, trim=trim)
    gaps = checked(result.survey).gaps
    if gaps:
        warn(" ".join(["Some covariates are missing.", *(f"{subject}: {fact}." for subject, fact in gaps.items())]))
    return result


def solved(result: "Fit | ImputedFit", wanted: str) -> "Fit":
    """Return a fit that solved equations. Refuse one by Markov chains, which lacks what is `wanted`."""
    if not isinstance(result, nmar_jax.Fit):
        raise NmarError(f"{type(result.model).__name__} is sampled, and has no {wanted}. Choose another --method.")
    return result
