"""A cluster model on one data set: from its arrays to a posterior, and from draws to parameters and imputations."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.padding import TIGHT, pad, padded_sizes, signature
from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.sums.cross_products import gram
from nmar_jax.core.sums.rows import on_rows
from nmar_jax.core.sums.terms import Block, first_columns
from nmar_jax.data.survey import CheckedSurvey
from nmar_jax.data.table import Coded
from nmar_jax.data.templates import realise
from nmar_jax.data.units import one_row_per_unit, table_rows
from nmar_jax.errors import DataError, IdentificationError
from nmar_jax.models.cluster.columns import transposed
from nmar_jax.models.cluster.gibbs import Gibbs, Progress, Sweeps
from nmar_jax.models.cluster.posterior import Mechanism, Members, Posterior, Prior, State, within_variance
from nmar_jax.models.cluster.probit import ProbitGibbs, ProbitPosterior
from nmar_jax.models.parts.outcome import BackTransform, OutcomeBasis

FEWEST_CLUSTERS = 3


class PriorSettings(NamedTuple):
    """The user's settings for the priors, from which each data set gets its `Prior`."""

    shape: float
    scale: float
    unit: float | None
    """The unit is on the standardised outcome's scale. None stands for half its residual spread within clusters."""
    precision: float


@pytree
class ClusterArrays:
    """The data and settings of a `ClusterModel`, on rows that hold one unit each."""

    observed: Float[Array, " r"]
    """The outcome on the data's scale. Categories are given by their codes."""
    values: Float[Array, " r"]
    terms: Block
    random_terms: Float[Array, "r k"]
    response_terms: Block | None
    """The estimated columns, followed by any offsets."""
    back: BackTransform
    basis: OutcomeBasis
    response_basis: Float[Array, "q columns"] | None
    prior_settings: PriorSettings
    is_binary: bool = static()
    mechanism: Mechanism = static()
    chains: int = static()
    warmup: int = static()
    draws: int = static()
    imputations: int = static()

    def posterior(self, members: Members, held: Array | None = None) -> Posterior:
        """Return the posterior on these rows, with delta fixed at any value `held` on the user's scale."""
        prior_settings = self.prior_settings
        y = jnp.where(members.responded, self.values, 0.0)
        u = self.random_terms.T
        within = 1.0 if self.is_binary else within_variance(y, transposed(self.terms), members)
        square = within / 4 if prior_settings.unit is None else prior_settings.unit**2
        spreads = jnp.var(u, axis=1, where=members.present).at[0].set(1.0)
        scale = prior_settings.scale * square
        prior = Prior(prior_settings.shape, scale, scale / spreads, prior_settings.scale, prior_settings.precision)
        w, offset = None, None
        if self.response_terms is not None and self.response_basis is not None:
            width = len(self.response_basis)
            w = transposed(first_columns(self.response_terms, width))
            is_fixed = np.arange(self.response_terms.shape[1]) >= width
            offset = self.response_terms @ (is_fixed * 1.0) if is_fixed.any() else None
        held = None if held is None else held / self.basis.unit
        kind = ProbitPosterior if self.is_binary else Posterior
        return kind(y, transposed(self.terms), u, w, members, prior, held, self.mechanism, offset)

    def _sampler(self, members: Members, held: Array | None) -> Gibbs:
        posterior = self.posterior(members, held)
        return ProbitGibbs(posterior) if isinstance(posterior, ProbitPosterior) else Gibbs(posterior)

    def begin(self, members: Members, key: Array, held: Array | None = None) -> Progress:
        """Start the Gibbs sampler's chains, along a first axis."""
        return jax.vmap(self._sampler(members, held).begin)(jax.random.split(key, self.chains))

    def advance(
        self, members: Members, key: Array, held: Array | None, number: Array, at: Progress, sweeps: Sweeps, room: int
    ) -> tuple[Progress, State]:
        """Take one chain through some sweeps."""
        return self._sampler(members, held).run(jax.random.split(key, self.chains)[number], at, sweeps, room)

    def advance_all(
        self, members: Members, key: Array, held: Array | None, at: Progress, sweeps: Sweeps, room: int
    ) -> tuple[Progress, State]:
        """Take all the chains through some sweeps, as a batch."""
        one = partial(self.advance, members, key, held, sweeps=sweeps, room=room)
        return jax.vmap(one)(jnp.arange(self.chains), at)

    def gibbs(self, members: Members, key: Array) -> State:
        """Run all the chains in one go, and return their states with the leading axes (chain, draw)."""
        sweeps = Sweeps(0, self.warmup + self.draws, self.warmup)
        return self.advance_all(members, key, None, self.begin(members, key), sweeps, self.draws)[1]

    def named(self, states: State) -> dict[str, Array]:
        """Return the parameters on the user's scale, by the paper's symbols. The states may have any leading axes."""
        unit = self.basis.unit
        spreads = unit * states.tau2**0.5
        effects = unit * states.effects
        found = {"beta": self.basis.coefficients(states.beta)}
        if not self.is_binary:
            found["sigma"] = unit * states.sigma2**0.5
        found |= {"tau": spreads[..., 0], "alpha": effects[..., 0]}
        if self.mechanism != "ignorable":
            found["delta"] = unit * states.delta
        if spreads.shape[-1] > 1:
            found |= {"eta": spreads[..., 1:], "slopes": effects[..., 1:]}
        if self.response_basis is not None:
            basis = self.response_basis
            width = len(self.response_basis)
            gamma = states.gamma @ basis[:, :width].T + basis[:, width:].sum(axis=1)
            found |= {"gamma": gamma, "omega": states.omega2**0.5, "chi": states.chi}
        return found

    def reported(self, states: State) -> Float[Array, "chain draw p"]:
        """Return the parameters' draws in the order of the model's labels."""
        found = self.named(states)
        order = ("gamma", "beta", "delta", "sigma", "tau", "eta", "omega")
        return jnp.concatenate([jnp.atleast_3d(found[name]) for name in order if name in found], axis=-1)

    def spaced(self, states: State, count: int) -> State:
        """Return `count` states, along one axis, that are spaced evenly over the chains."""
        places = np.arange(1, count + 1) * self.chains * self.draws // count - 1
        return jax.tree.map(lambda leaf: leaf[places // self.draws, places % self.draws], states)

    def outcomes(self, values: Array) -> Array:
        """Take values on the model's scale to that of `observed`."""
        found = self.back(values)
        return jnp.asarray(found.codes if isinstance(found, Coded) else found)

    def complete(self, members: Members, states: State, key: Array, count: int) -> Float[Array, "m r"]:
        """Return `count` copies of the outcome, each filled in from a state of its own."""
        drawn = jax.vmap(self.posterior(members).impute)(self.spaced(states, count), jax.random.split(key, count))
        return jnp.where(members.present & ~members.responded, self.outcomes(drawn), self.observed)

    def imputed(self, cluster: Array, present: Array, responded: Array, room: int, key: Array) -> tuple[Array, ...]:
        """Return a simulated data set's completed outcomes, the parameters' draws, and whether those are identified."""
        members = Members(cluster, present, responded, jnp.arange(room) <= cluster.max())
        chain_key, imputation_key = jax.random.split(key)
        states = self.gibbs(members, chain_key)
        rates = members.rates
        identified = jnp.count_nonzero(rates) >= FEWEST_CLUSTERS
        if self.mechanism != "ignorable":
            identified &= jnp.any(present & ~responded)
        if self.response_terms is not None:
            identified &= jnp.any((rates > 0) & (rates < 1))
        if self.is_binary:
            ones = members.totals(jnp.where(responded, self.values, 0.0))
            identified &= jnp.sum((ones > 0) & (ones < members.totals(responded * 1.0))) >= FEWEST_CLUSTERS
        return self.complete(members, states, imputation_key, self.imputations), self.reported(states), identified


def _require_variation(mechanism: str, cluster: np.ndarray, responded: np.ndarray, terms: Block) -> None:
    """Raise an error if the pattern of response across clusters cannot identify the model."""
    rates = np.bincount(cluster, responded) / np.bincount(cluster)
    if np.count_nonzero(rates) < FEWEST_CLUSTERS:
        raise DataError(
            f"ClusterModel needs respondents in at least {FEWEST_CLUSTERS} clusters, and there are some in only "
            f"{np.count_nonzero(rates)}. Check clusters=, or use SelectionModel."
        )
    if mechanism == "response_rate":
        own, values = on_rows(terms, np.flatnonzero(responded)), rates[cluster[responded]]
        slopes = np.linalg.solve(gram(np.ones(len(values)), own), values @ own)
        if np.std(values - own @ slopes) <= 1e-8:
            raise IdentificationError(
                "The clusters' response rates are all equal, or follow from the outcome model's terms, so their effect "
                "cannot be estimated. Remove those terms, or use mechanism='ignorable'."
            )
    elif mechanism != "ignorable" and not np.any((rates > 0) & (rates < 1)):
        raise IdentificationError(
            "In every cluster either all units respond or none does, so the response model has no finite solution. "
            "Check clusters=, or use mechanism='ignorable'."
        )


def _require_both_values(cluster: np.ndarray, values: np.ndarray) -> None:
    """Raise an error if few clusters have both values, since nothing then bounds the cluster effects."""
    ones = np.bincount(cluster, values)
    mixed = np.count_nonzero((ones > 0) & (ones < np.bincount(cluster)))
    if mixed < FEWEST_CLUSTERS:
        raise IdentificationError(
            f"A binary outcome needs both of its values within at least {FEWEST_CLUSTERS} clusters, and has them in "
            f"{mixed}, so the cluster effects have no finite size. Check clusters=, or use Heckman or SelectionModel."
        )


def _keys_from_last(arrays: ClusterArrays, cluster: np.ndarray, weights: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the keys that units are sorted by, the least important first, without writing out a wide matrix."""
    yield weights
    for block in (arrays.response_terms, arrays.terms):
        if block is not None:
            yield from (np.round(block @ column, 9) for column in np.eye(block.shape[1])[::-1])
    yield np.round(arrays.values, 9)
    yield cluster


def on_survey(
    template: ClusterArrays, survey: CheckedSurvey, *, padded: bool
) -> tuple[ClusterArrays, Members, np.ndarray]:
    """Return the template's arrays, who is on each of their rows, and the table's row for each unit.

    Units are sorted by their data, so that the order of the file's rows changes no draw.
    """
    sample, numbers = survey.sample, survey.sampling.cluster
    if numbers is None:
        raise DataError(
            "ClusterModel needs clusters, and this survey has none. Name their column, as in Survey(..., "
            "clusters='school'), or use SelectionModel."
        )
    rows = one_row_per_unit(sample)
    places = np.argsort(sample.order)[rows]
    cluster = np.unique(numbers[places], return_inverse=True)[1]
    plain = realise(template, table_rows(sample.table, rows))
    _require_variation(template.mechanism, cluster, sample.responding[rows], jax.device_get(plain.terms))
    if template.is_binary:
        _require_both_values(cluster[sample.responding[rows]], np.asarray(plain.values)[sample.responding[rows]])
    order = np.arange(len(rows))
    for key in _keys_from_last(jax.device_get(plain), cluster, sample.weights[rows]):
        order = order[np.argsort(key[order], kind="stable")]
    rows, cluster = rows[order], cluster[order]

    count = int(cluster[-1]) + 1
    size, room = padded_sizes(signature(template), (len(rows), count), TIGHT) if padded else (len(rows), count)
    present = np.arange(size) < len(rows)
    responded = pad(sample.responding[rows], size)
    members = Members(pad(cluster, size), present, responded, np.arange(room) < count)
    return realise(template, table_rows(sample.table, pad(rows, size, sample.respondents[0]))), members, rows
