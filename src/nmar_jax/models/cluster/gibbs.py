"""A blocked Gibbs sampler for the cluster models (Yuan and Little 2008, section 3), with moves that speed it up.

Missing outcomes are integrated out. The paper's steps alone crawl when delta is large, since y then pins down z and z
pins down delta. So a sweep also rescales z, and ends with the moves of `metropolis`.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from nmar_jax.core.distributions.normal import positive_normal
from nmar_jax.models.cluster.columns import only, solved, with_term
from nmar_jax.models.cluster.metropolis import MetropolisMoves, either, stretched
from nmar_jax.models.cluster.mixed_effects import draw_effects
from nmar_jax.models.cluster.posterior import Posterior, State

ACCEPTANCE = 0.4
"""The acceptance rate for which the warm-up tunes the Metropolis steps."""


class Noise(NamedTuple):
    """The random numbers of one sweep."""

    outcome: Float[Array, " p"]
    response: Float[Array, " q+1"]
    """For gamma, and one more for `recentre`."""
    effects: Float[Array, "n k"]
    chi: Float[Array, "n 1"]
    gammas: Float[Array, " g"]
    """Gamma variables: for sigma2 and tau2 first, then any for omega2 and for `rescale`."""
    uniform: Float[Array, " 2+r"]
    """Two Metropolis thresholds, and then one for each unit's z."""
    collapsed_key: Array


class Progress(NamedTuple):
    """All that a chain carries from one sweep to the next: its state, and the sizes of its Metropolis steps."""

    state: State
    steps: Float[Array, " moves"]


class Sweeps(NamedTuple):
    """A range of sweeps by number, and how many of a chain's first sweeps tune its steps."""

    first: int
    end: int
    warmup: int


class Gibbs:
    """The Gibbs sampler of section 3. The constructor computes the sufficient statistics that no sweep changes."""

    def __init__(self, posterior: Posterior) -> None:
        self.posterior, self.members, self.prior = posterior, posterior.members, posterior.prior
        members = self.members
        self.x, self.u = (only(members.responded, columns) for columns in (posterior.x, posterior.u))
        self.columns = with_term(self.x, posterior.y)
        self.gram = self.columns @ self.columns.T
        self.own = members.totals(self.u.T[:, :, None] * self.u.T[:, None, :])
        self.cross = jax.vmap(partial(members.term_totals, self.columns), out_axes=1)(self.u)
        self.respondents = self.own[:, 0, 0]
        self.rates = members.rates
        self.clusters, self.units = members.occupied.sum(), members.present.sum()
        self.regression = solved(self.gram[:-1, :-1], self.x)
        """The matrix that takes a vector to its least-squares coefficients on the respondents."""
        if posterior.has_response_model:
            self.w = only(members.present, posterior.w)
            self.response_gram = self.w @ self.w.T
            self.response_sums = members.term_totals(self.w)
            self.collapsed = MetropolisMoves(posterior, self.regression)

    def start(self, key: Array) -> State:
        """Draw a first state. These are spread out, so that chains that have not met show it."""
        posterior = self.posterior
        clusters = len(self.members.occupied)
        noise = jax.random.uniform(key, (5,), minval=-1.0)
        beta = self.regression @ posterior.y
        variance = (self.gram[-1, -1] - self.gram[-1, :-1] @ beta) / self.respondents.sum()
        delta = noise[0] * jnp.sqrt(variance) / 2 * posterior.delta_is_free
        if posterior.held is not None:
            delta = posterior.held
        effects = jnp.zeros((clusters, len(self.u)))
        sigma2 = variance * jnp.exp(noise[1])
        tau2 = variance * jnp.exp(noise[2] - 1) * self.prior.tau2 / self.prior.tau2[0]
        state = State(beta, delta, effects, sigma2, tau2)
        if not posterior.has_response_model:
            return state
        gamma = jnp.zeros(len(self.w)).at[0].set(noise[3])
        return state._replace(gamma=gamma, chi=jnp.zeros(clusters), omega2=jnp.exp(noise[4]))

    def draw_latent(self, state: State, index: Array, uniform: Array) -> Float[Array, " r"]:
        """Draw each unit's latent propensity z, which is positive exactly if it responded."""
        centre, spread = self.posterior.latent(state, index, self.posterior.outcome_index(state))
        side = jnp.where(self.members.responded, 1.0, -1.0)
        return jnp.where(self.members.present, side * spread * positive_normal(side * centre / spread, uniform), 0.0)

    def rescale(self, state: State, z: Array, index: Array, gamma_draw: Array, threshold: Array) -> tuple[State, Array]:
        """Multiply z and its model by one factor, and divide delta by it, which leaves the outcome's model as it is.

        The proposal is the factor's law under the equation for z alone, so only the prior and the Jacobian decide.
        """
        factor = jnp.sqrt(2 * gamma_draw / jnp.sum(jnp.where(self.members.present, z - index, 0.0) ** 2))
        scaled = stretched(state, factor)
        gain = self.posterior.log_prior(scaled) - self.posterior.log_prior(state)
        accept = threshold < gain + (self.clusters + 1) * jnp.log(factor)
        return either(accept, scaled, state), jnp.where(accept, factor, 1.0) * z

    def draw_response(self, state: State, z: Array, noise: Array, cluster_noise: Array) -> State:
        """Draw gamma and chi (step 1). An outcome that depends on chi adds evidence, with alpha integrated out."""
        if self.posterior.offset is not None:
            z -= jnp.where(self.members.present, self.posterior.offset, 0.0)
        precision = self.response_sums[:, 0] + 1 / state.omega2
        evidence = self.members.totals(z)
        if self.posterior.mechanism == "cluster":
            residual = self.cross[:, 0, -1] - jnp.sum(self.cross[:, 0, :-1] * state.beta, axis=1)
            residual -= jnp.sum(self.own[:, 0, 1:] * state.effects[:, 1:], axis=1)
            loading = state.delta / (state.sigma2 + self.respondents * state.tau2[0])
            precision = precision + loading * state.delta * self.respondents
            evidence = evidence + loading * residual
        gamma, chi = draw_effects(
            precision[:, None, None],
            jnp.column_stack([self.response_sums, evidence])[:, None],
            jnp.column_stack([self.response_gram + self.prior.precision * jnp.eye(len(self.w)), self.w @ z]),
            noise,
            cluster_noise,
        )
        return state._replace(gamma=gamma, chi=chi[:, 0])

    def recentre(self, state: State, noise: Array, threshold: Array) -> State:
        """Shift every chi against both intercepts, which changes no likelihood term."""
        mean = jnp.sum(jnp.where(self.members.occupied, state.chi, 0.0)) / self.clusters
        shift = noise * jnp.sqrt(state.omega2 / self.clusters) - mean
        moved = state._replace(beta=state.beta.at[0].add(-state.delta * shift), gamma=state.gamma.at[0].add(-shift))
        gain = self.posterior.log_prior(moved) - self.posterior.log_prior(state)
        return either(threshold < gain, moved._replace(chi=state.chi + shift), state)

    def _with_regressor(self, state: State, z: Array | None) -> tuple[Array, Array]:
        """Return the respondents' cross products of delta's term, x and y: overall, and with the random terms."""
        if self.posterior.mechanism == "outcome":
            assert z is not None
            overall = self.columns @ z
            square = jnp.sum(self.u[0] * z**2)
            by_cluster = self.members.totals((self.u * z).T)
        else:
            level = state.chi if self.posterior.mechanism == "cluster" else self.rates
            overall = level @ self.cross[:, 0]
            square = jnp.sum(self.respondents * level**2)
            by_cluster = self.own[:, 0] * level[:, None]
        gram = jnp.vstack([jnp.append(square, overall), jnp.column_stack([overall, self.gram])])
        return gram, jnp.concatenate([by_cluster[..., None], self.cross], axis=-1)

    def draw_outcome(
        self, state: State, z: Array | None, noise: Array, cluster_noise: Array, precision: Array | float
    ) -> tuple[State, Array]:
        """Draw delta, beta and the outcome's random effects (step 3). Also return the residual sum of squares."""
        gram = self.gram
        cross = self.cross
        if self.posterior.mechanism != "ignorable":
            gram, cross = self._with_regressor(state, z)
        if self.posterior.held is not None:
            offset = jnp.eye(len(gram))[:, 1:].at[0, -1].set(-state.delta)
            gram = offset.T @ gram @ offset
            cross = cross @ offset
        width = len(gram) - 1
        fixed, effects = draw_effects(
            self.own / state.sigma2 + jnp.eye(len(self.u)) / state.tau2,
            cross / state.sigma2,
            gram[:-1] / state.sigma2 + precision * jnp.eye(width, width + 1),
            noise[:width],
            cluster_noise,
        )
        contrast = jnp.append(-fixed, 1.0)
        explained = jnp.sum(self.own * effects[:, None], axis=-1) - 2 * jnp.sum(cross * contrast, axis=-1)
        squares = jnp.sum(gram * contrast * contrast[:, None]) + jnp.sum(effects * explained)
        delta = fixed[0] if self.posterior.delta_is_free else state.delta
        return state._replace(beta=fixed[-len(self.x) :], delta=delta, effects=effects), squares

    def noise(self, key: Array, shapes: Float[Array, " k+1"]) -> Noise:
        """Draw a sweep's random numbers, given the shapes of the gamma variables for sigma2 and tau2."""
        has_response_model = self.posterior.has_response_model
        p = len(self.x) + 1
        k = len(self.u)
        q = len(self.w) if has_response_model else 0
        # A padded axis is always the outermost, so that padding changes no number that is used.
        normal_key, uniform_key, gamma_key, collapsed_key = jax.random.split(key, 4)
        head = p + q + 1
        width = k + 1 if has_response_model else k
        noise = jax.random.normal(normal_key, (head + len(self.own) * width,))
        own = noise[head:].reshape(-1, width)
        every_shape = [shapes]
        if has_response_model:
            every_shape.append(shapes[-1])
            if self.posterior.delta_is_free:
                every_shape.append((self.units + q) / 2)
        gammas = jax.random.gamma(gamma_key, jnp.hstack(every_shape))
        uniform = jax.random.uniform(uniform_key, (2 + len(self.posterior.y),))
        return Noise(noise[:p], noise[p:head], own[:, :k], own[:, k:], gammas, uniform, collapsed_key)

    def draw_response_model(self, state: State, z: Array, noise: Noise) -> tuple[State, Array]:
        """Rescale z, and then draw all the parameters of its equation."""
        posterior = self.posterior
        thresholds = jnp.log(noise.uniform[:2])
        # An offset fixes the scale of z.
        if posterior.delta_is_free and posterior.offset is None:
            state, z = self.rescale(state, z, posterior.response_index(state), noise.gammas[-1], thresholds[0])
        state = self.draw_response(state, z, noise.response[:-1], noise.chi)
        if posterior.mechanism == "cluster":
            state = self.recentre(state, noise.response[-1], thresholds[1])
        scale = self.prior.omega2 + posterior.squares(state.chi) / 2
        return state._replace(omega2=scale / noise.gammas[len(self.u) + 1]), z

    def sweep(self, state: State, steps: Float[Array, " moves"], key: Array) -> tuple[State, Float[Array, " moves"]]:
        """Return the next state, and which of the Metropolis moves with these step sizes were accepted."""
        posterior = self.posterior
        prior = self.prior
        k = len(self.u)
        z = None
        noise = self.noise(key, prior.shape + jnp.array([self.respondents.sum(), *[self.clusters] * k]) / 2)
        if posterior.has_response_model:
            z = self.draw_latent(state, posterior.response_index(state), noise.uniform[2:])
            state, z = self.draw_response_model(state, z, noise)
        state, squares = self.draw_outcome(state, z, noise.outcome, noise.effects, prior.precision)
        state = state._replace(sigma2=(prior.sigma2 + squares / 2) / noise.gammas[0])
        state = state._replace(tau2=(prior.tau2 + posterior.squares(state.effects) / 2) / noise.gammas[1 : k + 1])
        return self.collapsed(state, steps, noise.collapsed_key) if posterior.has_response_model else (state, steps)

    def begin(self, key: Array) -> Progress:
        steps = jnp.full(len(self.collapsed.moves) if self.posterior.has_response_model else 0, 3 / self.units**0.5)
        return Progress(self.start(jax.random.fold_in(key, 0)), steps)

    def run(self, key: Array, progress: Progress, sweeps: Sweeps, room: int) -> tuple[Progress, State]:
        """Make some sweeps, and return the last `room` states, or as many as there are, along a new first axis."""

        def advance(number: Array, carried: tuple[Progress, State]) -> tuple[Progress, State]:
            (state, steps), kept = carried
            state, accepted = self.sweep(state, steps, jax.random.fold_in(key, number + 1))
            steps *= jnp.exp((number < sweeps.warmup) * (accepted - ACCEPTANCE) / jnp.sqrt(number + 4.0))
            place = jnp.maximum(number - jnp.maximum(sweeps.first, sweeps.end - room), 0)
            draw = state._replace(latent=None)
            kept = jax.tree.map(lambda old, new: jax.lax.dynamic_update_index_in_dim(old, new, place, 0), kept, draw)
            return Progress(state, steps), kept

        empty = jax.tree.map(lambda leaf: jnp.zeros((room, *jnp.shape(leaf))), progress.state._replace(latent=None))
        return jax.lax.fori_loop(sweeps.first, sweeps.end, advance, (progress, empty))
