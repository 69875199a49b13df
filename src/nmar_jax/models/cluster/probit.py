"""The cluster models for a binary outcome, which is the sign of a latent one that follows the normal model.

The latent outcome's residual, with any term delta z in it, has variance one. So under the "outcome" mechanism delta is
a correlation, and sigma2 is 1 - delta^2. The sampler draws the respondents' latent outcomes (Albert and Chib 1993) and
makes the normal model's moves on them. Those let the scale drift, which helps the chain to mix, and each sweep ends by
dividing it out (parameter expansion; Liu and Wu 1999).
"""

import copy
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.distributions import bivariate_normal, normal
from nmar_jax.models.cluster.columns import with_term
from nmar_jax.models.cluster.gibbs import Gibbs
from nmar_jax.models.cluster.metropolis import either
from nmar_jax.models.cluster.posterior import Posterior, State, inverse_gamma


@pytree
class ProbitPosterior(Posterior):
    """The posterior given outcomes that are zero or one."""

    def log_likelihood(self, state: State) -> Float[Array, " r"]:
        """Return the log-likelihood of what is observed on each row, with both latent variables integrated out."""
        members = self.members
        sign = 2 * self.y - 1
        bound = sign * self.unconditional(state)[0]
        if not self.has_response_model:
            return jnp.where(members.responded, normal.log_cdf(bound), 0.0)
        index = self.response_index(state)
        if self.mechanism == "outcome":
            both = bivariate_normal.log_cdf(index, bound, sign * jnp.arctanh(state.delta))
        else:
            both = normal.log_cdf(index) + normal.log_cdf(bound)
        return jnp.where(members.responded, both, jnp.where(members.present, normal.log_cdf(-index), 0.0))

    def impute(self, state: State, key: Array) -> Float[Array, " r"]:
        return (super().impute(state, key) > 0) * 1.0

    def residual_variance(self, delta: Array) -> Array:
        """Return the sigma2 that gives the latent outcome its scale."""
        return 1 - delta**2 if self.mechanism == "outcome" else jnp.ones_like(delta)


@pytree
class LatentPosterior(Posterior):
    """The posterior given the respondents' latent outcomes, on a scale that may have drifted from one."""

    def squared_scale(self, state: State) -> Array:
        return state.sigma2 + state.delta**2 if self.mechanism == "outcome" else state.sigma2

    def log_prior(self, state: State) -> Float[Array, ""]:
        """Return the prior of the parameters divided by their scale, with its Jacobian, and flat in the scale's log."""
        prior = self.prior
        square = self.squared_scale(state)
        shape = prior.shape + self.members.occupied.sum() / 2
        size = jnp.sum(state.beta**2) / square
        value = inverse_gamma(state.tau2, shape, prior.tau2 * square + self.squares(state.effects) / 2)
        dimension = len(state.beta) + 2 + (self.mechanism != "ignorable") - 2 * prior.shape * len(state.tau2)
        value -= dimension / 2 * jnp.log(square)
        # Under the "outcome" mechanism, delta is a correlation with a uniform prior.
        if self.mechanism != "outcome":
            size += state.delta**2 / square
        if self.has_response_model:
            value += inverse_gamma(state.omega2, shape, prior.omega2 + self.squares(state.chi) / 2)
            size += jnp.sum(state.gamma**2)
        return value - prior.precision * size / 2


class ProbitGibbs(Gibbs):
    """The Gibbs sampler for a binary outcome. Its states carry the respondents' latent outcomes."""

    def __init__(self, posterior: ProbitPosterior) -> None:
        self.binary = posterior
        self.sign = 2 * posterior.y - 1
        super().__init__(LatentPosterior(**vars(posterior)))
        # A delta that is held is on the unit scale, which must then stay as it is.
        self.expands = posterior.held is None
        if posterior.mechanism == "outcome" and not self.expands:
            self.collapsed.moves.remove(self.collapsed.turn)

    def given(self, latent: Float[Array, " r"]) -> tuple[Gibbs, LatentPosterior]:
        """Return the normal model's sampler for these latent outcomes, and its posterior."""
        sampler = copy.copy(self)
        posterior = sampler.posterior = replace(LatentPosterior(**vars(self.binary)), y=latent)
        sampler.columns = with_term(self.x, latent)
        products = sampler.columns @ latent
        sampler.gram = self.gram.at[-1].set(products).at[:, -1].set(products)
        sampler.cross = self.cross.at[..., -1].set(self.members.totals((self.u * latent).T))
        if posterior.has_response_model:
            sampler.collapsed = copy.copy(self.collapsed)
            sampler.collapsed.posterior = posterior
        return sampler, posterior

    def draw_outcomes(self, mean: Array, sigma: Array, uniform: Array) -> Float[Array, " r"]:
        drawn = self.sign * sigma * normal.positive_normal(self.sign * mean / sigma, uniform)
        return jnp.where(self.members.responded, drawn, 0.0)

    def start(self, key: Array) -> State:
        key, latent_key = jax.random.split(key)
        latent = self.draw_outcomes(jnp.zeros(()), jnp.ones(()), jax.random.uniform(latent_key, self.sign.shape))
        sampler, posterior = self.given(latent)
        state = Gibbs.start(sampler, key)
        if not self.expands:
            state = state._replace(sigma2=self.binary.residual_variance(state.delta))
        return _on_unit_scale(posterior, state)

    def sweep(self, state: State, steps: Float[Array, " moves"], key: Array) -> tuple[State, Float[Array, " moves"]]:
        assert state.latent is not None
        sampler, posterior = self.given(state.latent)
        state = state._replace(latent=None)
        prior = self.prior
        mechanism = posterior.mechanism
        k = len(self.u)
        shapes = jnp.array([self.respondents.sum() / 2, *[prior.shape + self.clusters / 2] * k])
        key, uniform_key = jax.random.split(key)
        noise = self.noise(key, shapes)
        uniform = jax.random.uniform(uniform_key, (2 + len(self.sign),))
        thresholds = jnp.log(uniform[:2])

        z = None
        mean = posterior.outcome_index(state)
        if posterior.has_response_model:
            z = sampler.draw_latent(state, posterior.response_index(state), noise.uniform[2:])
            if mechanism == "outcome":
                mean += state.delta * z
        sampler, posterior = self.given(self.draw_outcomes(mean, jnp.sqrt(state.sigma2), uniform[2:]))
        if z is not None:
            state, z = sampler.draw_response_model(state, z, noise)

        # The draw is exact unless delta is part of the scale. It is then a proposal, and the prior decides.
        is_exact = mechanism != "outcome" or not self.expands
        precision = prior.precision / (posterior.squared_scale(state) if is_exact else state.sigma2)
        proposed = sampler.draw_outcome(state, z, noise.outcome, noise.effects, precision)[0]

        def left_out(at: State) -> Array:
            """Return the part of the log prior that the proposal does not allow for."""
            used = precision * (jnp.sum(at.beta**2) + at.delta**2) + jnp.sum(posterior.squares(at.effects) / at.tau2)
            return posterior.log_prior(at) + used / 2

        state = proposed if is_exact else either(thresholds[0] < left_out(proposed) - left_out(state), proposed, state)
        if self.expands:
            state = _draw_scale(posterior, state, z, noise.gammas[0], thresholds[1])
        scales = prior.tau2 * posterior.squared_scale(state) + posterior.squares(state.effects) / 2
        state = state._replace(tau2=scales / noise.gammas[1 : k + 1])
        if posterior.has_response_model:
            state, steps = sampler.collapsed(state, steps, noise.collapsed_key)
        return _on_unit_scale(posterior, state), steps


def _draw_scale(posterior: LatentPosterior, state: State, z: Array | None, gamma: Array, threshold: Array) -> State:
    """Propose sigma2 from its law under a prior that is flat in its log, and correct for the real prior."""
    residual = posterior.y - posterior.outcome_index(state)
    if z is not None and posterior.mechanism == "outcome":
        residual -= state.delta * z
    proposed = state._replace(sigma2=jnp.sum(jnp.where(posterior.members.responded, residual, 0.0) ** 2) / 2 / gamma)
    gain = posterior.log_prior(proposed) - posterior.log_prior(state) + jnp.log(proposed.sigma2 / state.sigma2)
    return either(threshold < gain, proposed, state)


def _on_unit_scale(posterior: LatentPosterior, state: State) -> State:
    square = posterior.squared_scale(state)
    scale = jnp.sqrt(square)
    state = state._replace(beta=state.beta / scale, delta=state.delta / scale, effects=state.effects / scale)
    return state._replace(sigma2=state.sigma2 / square, tau2=state.tau2 / square, latent=posterior.y / scale)
