"""Metropolis moves for the cluster models, with the latent z integrated out.

Each follows a ridge of the posterior that the Gibbs steps cross only slowly. A move's direction depends on nothing that
the move changes, so its reverse is the same move by the opposite step. It returns the log of its Jacobian too.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.distributions.normal import mills
from nmar_jax.models.cluster.columns import ByTerm, combine, products
from nmar_jax.models.cluster.posterior import Posterior, State

Move = Callable[[State, Array], tuple[State, Array]]


def either(accept: Array, proposed: State, state: State) -> State:
    """Return the proposed state if it is accepted, and otherwise the current one."""
    return jax.tree.map(lambda new, old: old if new is old else jnp.where(accept, new, old), proposed, state)


def stretched(state: State, factor: Array) -> State:
    """Multiply the response index by a factor, and divide delta by it."""
    return state._replace(
        delta=state.delta / factor, gamma=state.gamma * factor, chi=state.chi * factor, omega2=state.omega2 * factor**2
    )


class MetropolisMoves:
    """The Metropolis moves that end each sweep, on the posterior with z integrated out."""

    def __init__(self, posterior: Posterior, regression: ByTerm) -> None:
        """Take the posterior, and the matrix that gives a vector's least-squares coefficients on the outcome terms."""
        self.posterior = posterior
        self.members = posterior.members
        self.regression = regression
        members = self.members
        self.overlap = products(regression, posterior.w)
        self.respondents = members.totals(members.responded * 1.0)
        self.clusters = members.occupied.sum()
        self.information = 2 * self.respondents * (1 - members.rates)
        """Roughly the Fisher information on each cluster's chi in its pattern of response."""
        self.moves: list[Move] = [self.shrink]
        if posterior.delta_is_free:
            self.moves.append(self.stretch)
        if posterior.mechanism == "outcome":
            self.moves += [self.shift, self.turn]

    def shrink(self, state: State, step: Array) -> tuple[State, Array]:
        """Scale tau and every alpha together, while chi makes up for it as far as the data let it."""
        factor = jnp.exp(step[0])
        evidence = self.respondents / state.sigma2
        share = state.delta * evidence / (state.delta**2 * evidence + self.information + 1 / state.omega2)
        effects = state.effects.at[:, 0].multiply(factor)
        tau2 = state.tau2.at[0].multiply(factor**2)
        chi = state.chi + (1 - factor) * share * state.effects[:, 0]
        return state._replace(effects=effects, tau2=tau2, chi=chi), (self.clusters + 2) * step[0]

    def stretch(self, state: State, step: Array) -> tuple[State, Array]:
        return stretched(state, jnp.exp(step[0])), (len(state.gamma) + self.clusters + 1) * step[0]

    def shift(self, state: State, step: Array) -> tuple[State, Array]:
        """Move gamma, while beta undoes what that does to the outcome's mean."""
        beta = state.beta - state.delta * jnp.sum(self.overlap * step, axis=1)
        return state._replace(gamma=state.gamma + step, beta=beta), jnp.zeros(())

    def turn(self, state: State, step: Array) -> tuple[State, Array]:
        """Rotate delta into sigma, keeping the respondents' mean and variance about as they are."""
        if self.posterior.held is not None:
            return state._replace(sigma2=state.sigma2 * jnp.exp(step[0])), step[0]
        index = self.posterior.response_index(state)
        ratio = mills(index)
        expected = jnp.where(self.members.responded, index + ratio, 0.0)
        spread = jnp.sqrt(1 - jnp.sum(ratio * expected) / self.respondents.sum())
        slopes = self.regression @ expected
        variance = state.sigma2 + (spread * state.delta) ** 2
        rest = jnp.where(self.members.responded, expected - combine(self.posterior.x, slopes), 0.0)
        levels = self.members.totals(rest) / (self.respondents + variance / state.tau2[0])

        sigma = jnp.sqrt(state.sigma2)
        cos = jnp.cos(step[0])
        sin = jnp.sin(step[0])
        delta, turned = cos * state.delta + sin * sigma / spread, cos * sigma - sin * spread * state.delta
        change = delta - state.delta
        effects = state.effects.at[:, 0].add(-change * levels)
        moved = state._replace(delta=delta, sigma2=turned**2, beta=state.beta - change * slopes, effects=effects)
        return moved, jnp.where(turned > 0, jnp.log(jnp.abs(turned) / sigma), -jnp.inf)

    def slide(self, state: State, steps: Float[Array, " n"], thresholds: Float[Array, " n"]) -> tuple[State, Array]:
        """Trade each cluster's chi against its alpha, accepting cluster by cluster. Also return the log-likelihood."""
        link = jnp.where(self.respondents > 0, state.delta, 0.0)
        sharpness = 1 + state.delta**2 / state.sigma2 if self.posterior.mechanism == "outcome" else 1.0
        change = 2.4 * steps / jnp.sqrt(1 / state.omega2 + link**2 / state.tau2[0] + sharpness * self.information)

        def moved(by: Array) -> State:
            return state._replace(chi=state.chi + by, effects=state.effects.at[:, 0].add(-link * by))

        def density(at: State) -> tuple[Array, Array]:
            likelihood = self.members.totals(self.posterior.log_likelihood(at))
            return likelihood, likelihood - (at.chi**2 / at.omega2 + at.effects[:, 0] ** 2 / at.tau2[0]) / 2

        old, before = density(state)
        new, after = density(moved(change))
        accept = thresholds < after - before
        return moved(jnp.where(accept, change, 0.0)), jnp.where(accept, new, old).sum()

    def __call__(self, state: State, sizes: Float[Array, " moves"], key: Array) -> tuple[State, Float[Array, " moves"]]:
        """Return the state after every move, and whether each was accepted."""
        count = len(self.moves)
        width = len(state.gamma) + 1
        uniform = jax.random.uniform(key, (count * width + 2 * len(state.chi),))
        shared, own = uniform[: count * width].reshape(count, width), uniform[count * width :].reshape(-1, 2)
        state, likelihood = self.slide(state, 3**0.5 * (2 * own[:, 0] - 1), jnp.log(own[:, 1]))

        def attempt(carried: tuple[State, Array], given: tuple[Array, ...]) -> tuple[tuple[State, Array], Array]:
            state, current = carried
            number, step, threshold = given
            proposed, log_jacobian = jax.lax.switch(number, self.moves, state, step)
            value = self.posterior.log_likelihood(proposed).sum() + self.posterior.log_prior(proposed)
            accept = threshold < value - current + log_jacobian
            return (either(accept, proposed, state), jnp.where(accept, value, current)), accept * 1.0

        given = (jnp.arange(count), sizes[:, None] * (2 * shared[:, 1:] - 1), jnp.log(shared[:, 0]))
        (state, _), accepted = jax.lax.scan(attempt, (state, likelihood + self.posterior.log_prior(state)), given)
        return state, accepted
