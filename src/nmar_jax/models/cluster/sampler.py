"""Running a cluster model's chains on a survey, and what their draws then give."""

from collections.abc import Callable
from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
import pandas as pd
from jax import Array
from scipy.special import ndtr

from nmar_jax.core.compile.cores import on_cpu
from nmar_jax.core.compile.programs import Program, program, side_by_side
from nmar_jax.data.survey import CheckedSurvey, Survey, checked
from nmar_jax.errors import ConvergenceError, DataError, NmarError
from nmar_jax.models.abilities import PosteriorDraws, PosteriorSampler
from nmar_jax.models.cluster.arrays import ClusterArrays, on_survey
from nmar_jax.models.cluster.gibbs import Progress, Sweeps
from nmar_jax.models.cluster.means import cluster_means
from nmar_jax.models.cluster.posterior import Members, State
from nmar_jax.models.parts.mixing import Mixing, mixing

WORK_PER_CALL = 2**21
"""Sweeps times rows in one compiled call, which Ctrl-C has to wait for. That is about half a second."""

MOST_SWEEPS = {"gibbs": 40_000, "nuts": 10_000}
"""Chains that have not mixed are run again, four times as long, as often as they stay within this length."""

FEW_DRAWS = 1000
"""Longer chains are thinned only once they keep this many draws in all, since fewer cannot show that they mix."""

DIVERGENT = 0.01
"""The share of its transitions that NUTS may lose."""

_REMEDY = (
    "The data may not bound the model, as when units that stop responding never return. Set prior_coefficient_sd, for "
    "example to 2; use fewer terms, or mechanism='ignorable'; or, if R-hat is near 1, raise warmup= and draws=."
)

_begin, _reported = program(ClusterArrays.begin), program(ClusterArrays.reported)
_advance = Program(ClusterArrays.advance, (7,), optimised=True)
_advance_all = Program(ClusterArrays.advance_all, (6,), optimised=True)
_complete = Program(ClusterArrays.complete, static=(4,))


def _each_chain(chain: tuple[object, ...], at: Progress, sweeps: Sweeps, room: int) -> tuple[Progress, State]:
    """Advance every chain. On a CPU, one chain on each core is quicker to compile and to run than a batch."""
    if not on_cpu():
        return jax.device_get(_advance_all(*chain, at, sweeps, room))

    def one(number: int) -> tuple[Progress, State]:
        return _advance(*chain, number, jax.tree.map(lambda leaf: leaf[number], at), sweeps, room)

    return jax.tree.map(lambda *parts: np.stack(parts), *side_by_side(one, range(len(at.steps))))


def _run_gibbs(arrays: ClusterArrays, members: Members, key: Array, thinning: int, held: float | None = None) -> State:
    """Run the chains in short calls, and keep one draw in every `thinning` after the warm-up."""
    warmup = arrays.warmup
    total = arrays.warmup + thinning * arrays.draws
    # Chains of any length then share their programs.
    chain = replace(arrays, warmup=0, draws=0, imputations=0), members, key, held
    at = jax.device_get(_begin(*chain))
    room = max(WORK_PER_CALL // (len(members.cluster) + 1000), 2)
    kept = []
    for first in range(0, total, room):
        numbers = np.arange(first, min(first + room, total))
        at, states = _each_chain(chain, at, Sweeps(first, first + len(numbers), warmup), room)
        places = np.flatnonzero((numbers >= warmup) & ((numbers + 1 - warmup) % thinning == 0))
        if len(places):
            kept.append(jax.tree.map(itemgetter((slice(None), places)), states))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *kept)


class ClusterSampler(PosteriorSampler):
    """The sampler of a `ClusterModel`: Gibbs, or NUTS if there is a NumPyro model, which a subclass may alter."""

    def __init__(
        self,
        template: ClusterArrays,
        seed: int | None,
        numpyro_model: Callable[[Survey], Callable[[], object]] | None,
        is_altered: bool,
    ) -> None:
        self.template = template
        self.seed = seed
        self.imputations = template.imputations
        self.numpyro_model = numpyro_model
        self.is_altered = is_altered and numpyro_model is not None

    def sample(self, survey: Survey, key: Array) -> PosteriorDraws:
        return ClusterDraws(self, survey, key)

    def require_batched(self, name: str) -> None:
        if self.numpyro_model is not None:
            raise NmarError(f"A study cannot batch NUTS. Give {name!r} sampler='gibbs', which has the same posterior.")

    def stand_ins(self, survey: CheckedSurvey) -> tuple[np.ndarray, np.ndarray, int]:
        arrays, members, rows = on_survey(self.template, survey, padded=False)
        observed = np.resize(arrays.observed[members.responded], len(rows))
        return rows, np.where(members.responded, arrays.observed, observed), len(members.occupied)


class ClusterDraws(PosteriorDraws):
    """The chains of a `ClusterModel` on one survey, which the constructor runs."""

    def __init__(self, sampler: ClusterSampler, survey: Survey, key: Array) -> None:
        self.is_altered = sampler.is_altered
        self.survey = checked(survey)
        padded = sampler.numpyro_model is None
        self.arrays, self.members, self.rows = on_survey(sampler.template, checked(survey), padded=padded)
        self.clusters = int(self.members.occupied.sum())
        model = None if sampler.numpyro_model is None else sampler.numpyro_model(survey)
        self.thinning = 1
        found = self._run(model, key)
        while found.is_poor.any():
            arrays = self.arrays
            length = arrays.warmup + self.thinning * arrays.draws
            if 4 * length > MOST_SWEEPS["gibbs" if model is None else "nuts"]:
                raise ConvergenceError(
                    f"The chains have not mixed after {length:,} sweeps: R-hat reaches "
                    f"{found.r_hat.max():.3g}, and effective draws fall to {found.effective_draws.min():.0f}. {_REMEDY}"
                )
            more = 4 if arrays.chains * arrays.draws < FEW_DRAWS else 1
            self.arrays = replace(arrays, warmup=4 * arrays.warmup, draws=more * arrays.draws)
            self.thinning *= 4 // more
            found = self._run(model, key)
        if (self.divergences or 0) > DIVERGENT * self.thinning * self.arrays.chains * self.arrays.draws:
            raise ConvergenceError(f"{self.divergences:,} transitions of NUTS diverged. Use sampler='gibbs'.")

    def _run(self, model: Callable[[], object] | None, key: Array) -> Mixing:
        if model is None:
            self.states = _run_gibbs(self.arrays, self.members, key, self.thinning)
            self.divergences = None
        else:
            from nmar_jax.models.cluster.nuts import run_nuts

            self.states, self.divergences = run_nuts(model, self.arrays, self.clusters, key, self.thinning)
        self.reported = np.asarray(_reported(self.arrays, self.states))
        if not np.isfinite(self.reported).all():
            raise ConvergenceError(f"The chains ran off to infinity. {_REMEDY}")
        return mixing(self.reported)

    def completed(self, count: int, key: Array) -> np.ndarray:
        outcomes = np.asarray(_complete(self.arrays, self.members, self.states, key, count))[:, : len(self.rows)]
        if not np.isfinite(outcomes).all():
            raise DataError("Some imputed values overflow. Check the nonrespondents' covariates, and the transform.")
        return outcomes

    def holding(self, values: np.ndarray, keys: tuple[Array, Array]) -> tuple[np.ndarray, np.ndarray]:
        if self.is_altered:
            raise NmarError("An altered NumPyro model cannot be refitted in a batch. Fix delta in the model itself.")
        arrays = self.arrays
        members = self.members
        draws = []
        outcomes = []
        # Every value takes the same random numbers.
        for value in values:
            states = _run_gibbs(arrays, members, keys[0], self.thinning, float(value))
            draws.append(_reported(arrays, states))
            outcomes.append(_complete(arrays, members, states, keys[1], arrays.imputations))
        return np.stack(draws), np.stack(outcomes)[..., : len(self.rows)]

    def named(self) -> dict[str, np.ndarray]:
        states = self.states
        used = slice(self.clusters)
        chi = None if states.chi is None else states.chi[:, :, used]
        found = self.arrays.named(states._replace(effects=states.effects[:, :, used], chi=chi))
        return {symbol: np.asarray(draws) for symbol, draws in found.items()}

    def cluster_means(self, sizes: str | None, level: float, key: Array) -> pd.DataFrame:
        return cluster_means(self.survey, self.rows, self.arrays, self.members, self.states, sizes, level, key)

    def cluster_residuals(self) -> pd.DataFrame:
        arrays = self.arrays
        states = self.states
        units = len(self.rows)
        fitted = arrays.terms @ states.beta.mean(axis=(0, 1))
        if arrays.mechanism == "outcome" and arrays.response_terms is not None:
            slopes = (states.delta[..., None] * states.gamma).mean(axis=(0, 1))
            of_offsets = np.full(arrays.response_terms.shape[1] - len(slopes), states.delta.mean())
            fitted = fitted + arrays.response_terms @ np.append(slopes, of_offsets)
        if arrays.is_binary:
            # A probability is averaged over the cluster effects, where a normal mean merely leaves them out.
            variance = 1 + arrays.random_terms**2 @ states.tau2.mean(axis=(0, 1))
            if states.omega2 is not None:
                variance = variance + np.mean(states.delta**2 * states.omega2)
            fitted = ndtr(fitted / np.sqrt(variance))
        residual = np.where(self.members.responded, arrays.basis.unit * (arrays.values - fitted), np.nan)
        frame = pd.DataFrame({"cluster": self.members.cluster, "residual": residual})[:units].assign(row=self.rows)
        table = frame.groupby("cluster").agg(
            row=("row", "min"),
            sampled=("row", "size"),
            respondents=("residual", "count"),
            residual=("residual", "mean"),
        )
        table.insert(3, "response_rate", table["respondents"] / table["sampled"])
        return table.assign(row=list(self.survey.sample.table.frame.index[table["row"]]))
