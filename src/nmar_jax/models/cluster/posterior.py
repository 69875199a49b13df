"""The posterior of Yuan and Little's (2008) models 4 to 9, and their law for a nonrespondent.

    y = x'beta + u'effects[cluster] + delta * s + N(0, sigma2)
    z = w'gamma + chi[cluster] + N(0, 1), and a unit responds if z > 0

The mechanism says what s is: z ("outcome"), chi ("cluster"), the cluster's "response_rate", or nothing ("ignorable").
Only the first two have an equation for z.
"""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from nmar_jax.core.compile.pytrees import pytree, static
from nmar_jax.core.distributions.normal import log_cdf, positive_normal
from nmar_jax.core.sums.group_terms import group_totals
from nmar_jax.models.cluster.columns import ByTerm, Transposed, combine, only, with_term

Mechanism = Literal["outcome", "cluster", "response_rate", "ignorable"]
WITH_RESPONSE_MODEL = ("outcome", "cluster")


class Members(NamedTuple):
    """Which cluster each row is in, whether it holds a unit or padding, and whether that unit responded."""

    cluster: Int[Array | np.ndarray, " r"]
    present: Bool[Array | np.ndarray, " r"]
    responded: Bool[Array | np.ndarray, " r"]
    occupied: Bool[Array | np.ndarray, " n"]
    """Whether each cluster has any unit."""

    def totals(self, values: Float[Array, "r *k"]) -> Float[Array, "n *k"]:
        return jax.ops.segment_sum(values, self.cluster, len(self.occupied))

    def term_totals(self, columns: ByTerm, weight: Array | float = 1.0) -> Float[Array, "n p"]:
        if isinstance(columns, Transposed):
            cluster = jnp.asarray(self.cluster)
            return group_totals(weight * jnp.ones(len(cluster)), columns.T, cluster, len(self.occupied))
        return self.totals((weight * columns).T)

    @property
    def rates(self) -> Float[Array, " n"]:
        return self.totals(self.responded * 1.0) / jnp.maximum(self.totals(self.present * 1.0), 1.0)


class Prior(NamedTuple):
    """Inverse gamma priors for the variances, and centred normal ones for the coefficients."""

    shape: float
    sigma2: Array | float
    """The scale of this variance's inverse gamma law. The next two fields are scales too."""
    tau2: Float[Array, " k"]
    omega2: float
    precision: float
    """The coefficients' prior is flat if this is zero."""


class State(NamedTuple):
    """One draw of all the unknowns. Gamma, chi and omega2 are None without a response model."""

    beta: Float[Array, "*s p"]
    delta: Float[Array, "*s"]
    effects: Float[Array, "*s n k"]
    """Each cluster has a row: its intercept, then its slopes."""
    sigma2: Float[Array, "*s"]
    tau2: Float[Array, "*s k"]
    """The variance of each column of `effects`."""
    gamma: Any = None
    chi: Any = None
    omega2: Any = None
    latent: Float[Array, " r"] | None = None
    """A binary outcome's latent values pass from one sweep to the next, and are not kept."""


def inverse_gamma(variance: Array, shape: Array | float, scale: Array | float) -> Array:
    """Return the log-density of independent inverse gamma variables, up to a constant."""
    return -jnp.sum((shape + 1) * jnp.log(variance) + scale / variance)


@pytree
class Posterior:
    """The posterior on one data set. Matrices have a row per term, the constant first; a missing y is zero."""

    y: Float[Array, " r"]
    x: ByTerm
    u: Float[Array, "k r"]
    w: Any
    members: Members
    prior: Prior
    held: Float[Array, ""] | None
    """A value at which delta is fixed, or None."""
    mechanism: Mechanism = static()
    offset: Float[Array, " r"] | None = None
    """What the response model's offsets add to its index."""

    @property
    def has_response_model(self) -> bool:
        return self.mechanism in WITH_RESPONSE_MODEL

    @property
    def delta_is_free(self) -> bool:
        return self.mechanism != "ignorable" and self.held is None

    def response_index(self, state: State) -> Float[Array, " r"]:
        index = combine(self.w, state.gamma) + state.chi[self.members.cluster]
        return index if self.offset is None else index + self.offset

    def outcome_index(self, state: State) -> Float[Array, " r"]:
        """Return the outcome's mean, short of any term in z."""
        cluster = self.members.cluster
        index = combine(self.x, state.beta) + jnp.sum(self.u * state.effects[cluster].T, axis=0)
        if self.mechanism in ("cluster", "response_rate"):
            index += state.delta * (state.chi if self.mechanism == "cluster" else self.members.rates)[cluster]
        return index

    def unconditional(self, state: State) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of the outcome of a unit whose response is not known."""
        if self.mechanism != "outcome":
            return self.outcome_index(state), jnp.sqrt(state.sigma2)
        mean = self.outcome_index(state) + state.delta * self.response_index(state)
        return mean, jnp.sqrt(state.sigma2 + state.delta**2)

    def latent(self, state: State, response_index: Array, outcome_index: Array) -> tuple[Array, Array]:
        """Return the mean and spread of z given any observed outcome, before its truncation."""
        if self.mechanism != "outcome":
            return response_index, jnp.ones(())
        variance = state.sigma2 + state.delta**2
        responded = self.members.responded
        informed = (state.delta * (self.y - outcome_index) + state.sigma2 * response_index) / variance
        centre = jnp.where(responded, informed, response_index)
        return centre, jnp.where(responded, jnp.sqrt(state.sigma2 / variance), 1.0)

    def log_likelihood(self, state: State) -> Float[Array, " r"]:
        """Return the log-likelihood of what is observed on each row, with z integrated out."""
        members = self.members
        mean = self.outcome_index(state)
        variance = state.sigma2
        selection: Array | float = 0.0
        if self.has_response_model:
            index = self.response_index(state)
            centre, spread = self.latent(state, index, mean)
            selection = jnp.where(members.present, log_cdf(jnp.where(members.responded, centre, -centre) / spread), 0.0)
            if self.mechanism == "outcome":
                mean, variance = mean + state.delta * index, variance + state.delta**2
        return selection - jnp.where(members.responded, (self.y - mean) ** 2 / variance + jnp.log(variance), 0.0) / 2

    def squares(self, effects: Float[Array, "n *k"]) -> Float[Array, " *k"]:
        """Return the sum of squares of each random effect over the occupied clusters."""
        return jnp.sum(jnp.where(self.members.occupied, effects.T**2, 0.0), axis=-1)

    def log_prior(self, state: State) -> Float[Array, ""]:
        """Return the log prior of the coefficients, the random effects and the variances, up to a constant."""
        prior = self.prior
        shape = prior.shape + self.members.occupied.sum() / 2
        value = inverse_gamma(state.sigma2, prior.shape, prior.sigma2)
        value += inverse_gamma(state.tau2, shape, prior.tau2 + self.squares(state.effects) / 2)
        size = jnp.sum(state.beta**2) + state.delta**2
        if self.has_response_model:
            value += inverse_gamma(state.omega2, shape, prior.omega2 + self.squares(state.chi) / 2)
            size += jnp.sum(state.gamma**2)
        return value - prior.precision * size / 2

    def impute(self, state: State, key: Array) -> Float[Array, " r"]:
        """Draw an outcome for each row, given that it did not respond."""
        noise_key, latent_key = jax.random.split(key)
        values = self.outcome_index(state) + jnp.sqrt(state.sigma2) * jax.random.normal(noise_key, self.y.shape)
        if self.mechanism != "outcome":
            return values
        uniform = jax.random.uniform(latent_key, self.y.shape)
        return values - state.delta * positive_normal(-self.response_index(state), uniform)


def within_variance(y: Float[Array, " r"], x: ByTerm, members: Members) -> Float[Array, ""]:
    """Return the respondents' residual variance within clusters, or across them if they are too small to tell."""
    columns = only(members.responded, with_term(x, y))
    counts = members.totals(members.responded * 1.0)
    sums = members.term_totals(columns)
    across = columns @ columns.T
    within = across - sums.T @ (sums / jnp.maximum(counts, 1.0)[:, None])

    def residual(gram: Array) -> Array:
        return gram[-1, -1] - gram[-1, :-1] @ jnp.linalg.solve(gram[:-1, :-1], gram[:-1, -1])

    free = counts.sum() - jnp.sum(counts > 0) - len(x) + 1
    # Terms that are constant within clusters would otherwise make the matrix singular.
    pooled = residual(within + 1e-6 * across) / jnp.maximum(free, 1.0)
    return jnp.where(free >= 3, pooled, residual(across) / counts.sum())
