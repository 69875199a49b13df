"""The cluster models in NumPyro, with the latent z integrated out. Import this only where it is used."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro import distributions
from numpyro.infer import NUTS
from numpyro.infer.hmc import HMCState

from nmar_jax.models.cluster.arrays import ClusterArrays
from nmar_jax.models.cluster.posterior import Posterior, State
from nmar_jax.models.cluster.probit import ProbitPosterior

DENSE = 200
"""Up to this many random effects, the warm-up learns a dense mass matrix."""

ACCEPTANCE = 0.97
"""The funnel of a small variance makes the longer steps of a lower target diverge."""


def cluster_model(arrays: ClusterArrays, posterior: Posterior, flat: bool) -> dict[str, Array]:
    """Sample on standardised columns, and record and return the parameters on the user's scale."""
    prior = posterior.prior
    clusters = len(posterior.members.occupied)

    def coefficients(name: str, *shape: int) -> Array:
        if flat:
            return numpyro.sample(name, distributions.ImproperUniform(distributions.constraints.real, (), shape))
        return numpyro.sample(name, distributions.Normal(0.0, prior.precision**-0.5).expand(shape).to_event())

    def variance(name: str, scale: Array | float) -> Array:
        return numpyro.sample(name, distributions.InverseGamma(prior.shape, scale).to_event())

    def effects(name: str, *shape: int) -> Array:
        return numpyro.sample(name, distributions.Normal(0.0, 1.0).expand((clusters, *shape)).to_event())

    tau2 = variance("raw_tau2", prior.tau2)
    gamma = chi = omega2 = None
    if posterior.has_response_model:
        gamma = coefficients("raw_gamma", len(posterior.w))
        omega2 = variance("raw_omega2", prior.omega2)
        chi = jnp.sqrt(omega2) * effects("raw_chi")
    beta = coefficients("raw_beta", len(posterior.x))
    if isinstance(posterior, ProbitPosterior) and posterior.mechanism == "outcome":
        delta = numpyro.sample("raw_delta", distributions.Uniform(-1.0, 1.0))
    else:
        delta = coefficients("raw_delta") if posterior.delta_is_free else jnp.zeros(())
    random = jnp.sqrt(tau2) * effects("raw_effects", len(posterior.u))
    if isinstance(posterior, ProbitPosterior):
        sigma2 = posterior.residual_variance(delta)
    else:
        sigma2 = variance("raw_sigma2", prior.sigma2)
    state = State(beta, delta, random, sigma2, tau2, gamma, chi, omega2)
    numpyro.factor("observed", posterior.log_likelihood(state).sum())
    for name, value in state._asdict().items():
        if value is not None:
            numpyro.deterministic(f"state_{name}", value)
    return {name: numpyro.deterministic(name, value) for name, value in arrays.named(state).items()}


def run_nuts(
    model: Callable[[], object], arrays: ClusterArrays, clusters: int, key: Array, thinning: int
) -> tuple[State, int]:
    """Return states with the leading axes (chain, draw), and how many transitions diverged after the warm-up."""
    warmup = arrays.warmup
    dense = clusters * (arrays.random_terms.shape[1] + 1) <= min(DENSE, warmup / 4)
    kernel = NUTS(model, target_accept_prob=ACCEPTANCE, dense_mass=dense)

    # Each call makes one transition, so that Ctrl-C need not wait for a chain.
    @jax.jit
    def advance(at: HMCState) -> tuple[HMCState, State]:
        at = kernel.sample(at, (), {})
        found = kernel.postprocess_fn((), {})(at.z)
        return at, State(*(found.get(f"state_{name}") for name in State._fields))

    begin = jax.jit(lambda own_key: kernel.init(own_key, warmup, None, (), {}))
    kept = []
    divergences = 0
    for own_key in jax.random.split(key, arrays.chains) if arrays.chains > 1 else [key]:
        at = begin(own_key)
        for number in range(1, warmup + thinning * arrays.draws + 1):
            at, state = advance(at)
            divergences += bool(at.diverging) and number > warmup
            if number > warmup and (number - warmup) % thinning == 0:
                kept.append(jax.device_get(state))
    shape = (arrays.chains, arrays.draws)
    return jax.tree.map(lambda *parts: np.reshape(parts, (*shape, *parts[0].shape)), *kept), divergences
