import jax
import mpmath
import numpy as np
import pytest

from nmar_jax.core.distributions.normal import positive_normal
from nmar_jax.models.cluster.gibbs import Gibbs
from nmar_jax.models.cluster.mixed_effects import draw_effects
from nmar_jax.models.cluster.posterior import WITH_RESPONSE_MODEL, Members, Posterior, Prior, State
from nmar_jax.models.cluster.probit import ProbitGibbs, ProbitPosterior

pytestmark = pytest.mark.usefixtures("float64")


def test_truncated_draws_invert_the_distribution_function_in_any_tail():
    means, uniforms = np.meshgrid([-1e4, -200, -35.1, -34.9, -9, -1, 0, 3, 40], [1e-3, 0.3, 0.9, 1 - 1e-9])
    draws = np.asarray(jax.jit(positive_normal)(means, uniforms))
    with mpmath.workdps(40):
        for mean, uniform, draw in zip(means.flat, uniforms.flat, draws.flat, strict=True):
            survival = mpmath.ncdf(mpmath.mpf(mean) - mpmath.mpf(draw)) / mpmath.ncdf(mean)
            assert float(mpmath.log(survival)) == pytest.approx(np.log1p(-uniform), rel=3e-5)


@pytest.mark.parametrize(("k", "p"), [(2, 3), (5, 6)])
def test_the_schur_draw_has_the_dense_mean_and_covariance(k, p):
    rng, n = np.random.default_rng(k), 3
    cluster = np.repeat(np.arange(n), 8)
    random = (np.eye(n)[cluster][:, :, None] * rng.normal(size=(len(cluster), 1, k))).reshape(len(cluster), -1)
    design, y = np.hstack([rng.normal(size=(len(cluster), p)), random]), rng.normal(size=len(cluster))
    precision = design.T @ design + np.eye(p + n * k)
    blocks, whole = p + np.arange(n * k).reshape(n, k), np.column_stack([precision[:, :p], design.T @ y])

    def draw(noise):
        own = precision[blocks[:, :, None], blocks[:, None, :]]
        return draw_effects(own, whole[blocks], whole[:p], noise[:p], noise[p:].reshape(n, k))

    fixed, effects = jax.jit(jax.vmap(draw))(np.eye(p + n * k + 1, p + n * k, -1))
    mean, *others = np.hstack([fixed, np.reshape(effects, (-1, n * k))])
    np.testing.assert_allclose(mean, np.linalg.solve(precision, design.T @ y), atol=1e-12)
    np.testing.assert_allclose((others - mean).T @ (others - mean), np.linalg.inv(precision), atol=1e-12)


LANES, SWEEPS = 1500, 15
CLUSTER = np.array([0] * 5 + [1] * 4 + [2] * 2 + [3] + [0])
PRESENT = np.arange(len(CLUSTER)) < len(CLUSTER) - 1
OCCUPIED = np.arange(5) < 4
X, W = (np.vstack([np.ones(len(CLUSTER)), np.random.default_rng(seed).normal(size=len(CLUSTER))]) for seed in (1, 2))


def from_prior(rng, prior, mechanism, held):
    def variance(scale, *shape):
        return scale / rng.gamma(prior.shape, size=(LANES, *shape))

    def normal(variance, *shape):
        return np.sqrt(variance) * rng.normal(size=(LANES, *shape))

    tau2, omega2, spread = variance(prior.tau2, len(prior.tau2)), variance(prior.omega2), 1 / prior.precision
    delta = normal(spread) * (mechanism != "ignorable") if held is None else np.full(LANES, held)
    response = (normal(spread, 2), normal(omega2[:, None], len(OCCUPIED)), omega2)
    effects = normal(tau2[:, None], len(OCCUPIED), len(prior.tau2))
    response = response if mechanism in WITH_RESPONSE_MODEL else (None,) * 3
    return State(normal(spread, 2), delta, effects, variance(prior.sigma2), tau2, *response)


def from_model(rng, state, mechanism, offset=None):
    """The observed outcomes, and who responded."""
    z, index = rng.normal(size=(LANES, len(CLUSTER))), 0.5
    if state.gamma is not None:
        index = state.gamma @ W + state.chi[:, CLUSTER] + (0.0 if offset is None else offset)
    responded = (z + index > 0) & PRESENT
    together = CLUSTER[:, None] == CLUSTER
    regressor = {"outcome": z + index, "response_rate": responded * 1.0 @ together / (PRESENT * 1.0 @ together)}
    regressor["cluster"] = None if state.chi is None else state.chi[:, CLUSTER]
    mean = state.beta @ X + np.einsum("lrk,kr->lr", state.effects[:, CLUSTER], X[: state.tau2.shape[1]])
    y = mean + state.delta[:, None] * regressor.get(mechanism, 0.0)
    return responded * (y + np.sqrt(state.sigma2)[:, None] * rng.normal(size=z.shape)), responded


def summaries(state, y, responded):
    """Bounded or light-tailed functions of the state, alone and together with the data."""
    located = [state.beta, state.delta, state.effects[:, 0], state.effects[:, 3]]
    variances = [state.sigma2, state.tau2]
    mean = state.beta @ X + state.effects[:, CLUSTER, 0]
    joint = [np.tanh((responded * (y - mean) ** 2).mean(axis=1) / 4), np.tanh((y * mean).mean(axis=1))]
    if state.gamma is not None:
        located, variances = [*located, state.gamma, state.chi[:, [0, 3]]], [*variances, state.omega2]
        index = state.gamma @ W + state.chi[:, CLUSTER]
        joint += [np.tanh(np.where(responded, index, -index)).mean(axis=1)]
        joint += [np.tanh(state.delta * (responded * (y - mean) * index).mean(axis=1))]
    located = np.column_stack(located)
    return np.column_stack([located, np.abs(located), np.log(np.column_stack(variances)), *joint])


@pytest.mark.parametrize(
    ("mechanism", "k", "held", "offset"),
    [
        ("outcome", 2, None, None),
        ("cluster", 2, None, None),
        ("response_rate", 1, 0.7, None),
        pytest.param("outcome", 1, None, np.cos(np.arange(len(CLUSTER))) + 0.5, marks=pytest.mark.slow),
    ],
)
def test_sweeps_leave_the_joint_law_of_parameters_and_data_unchanged(mechanism, k, held, offset):
    """Geweke's (2004) test, on independent chains that start in that law, so that the errors are exact."""
    rng, prior = np.random.default_rng(0), Prior(3.0, 1.0, np.array([1.5, 0.5])[:k], 2.0, 0.7)

    @jax.jit
    @jax.vmap
    def sweep(state, y, responded, key):
        members = Members(CLUSTER, PRESENT, responded, OCCUPIED)
        sampler = Gibbs(Posterior(y, X, X[:k], W, members, prior, held, mechanism, offset))
        moves = len(sampler.collapsed.moves) if mechanism in WITH_RESPONSE_MODEL else 0
        return sampler.sweep(state, np.full(moves, 0.6), key)[0]

    state, changes = from_prior(rng, prior, mechanism, held), 0.0
    first = state
    for keys in jax.random.split(jax.random.key(0), (SWEEPS, LANES)):
        data = from_model(rng, state, mechanism, offset)
        after = jax.device_get(sweep(state, *data, keys))
        changes, state = changes + summaries(after, *data) - summaries(state, *data), after
    moving = changes[:, changes.std(axis=0) > 0]
    assert moving.shape[1] == changes.shape[1] - 2 * (held is not None)
    assert np.abs(moving.mean(axis=0) / moving.std(axis=0) * np.sqrt(LANES)).max() < 3.8
    assert abs(np.corrcoef(np.log(first.sigma2), np.log(state.sigma2))[0, 1]) < 0.2


@pytest.mark.parametrize(
    ("mechanism", "held"), [("outcome", None), pytest.param("cluster", None, marks=pytest.mark.slow), ("outcome", 0.6)]
)
@pytest.mark.slow
def test_so_do_the_probits_sweeps(mechanism, held):
    rng, prior = np.random.default_rng(0), Prior(3.0, 1.0, np.array([1.5]), 2.0, 0.7)

    @jax.jit
    @jax.vmap
    def sweep(state, latent, responded, key):
        members = Members(CLUSTER, PRESENT, responded, OCCUPIED)
        sampler = ProbitGibbs(ProbitPosterior((latent > 0) * 1.0, X, X[:1], W, members, prior, held, mechanism))
        moves = len(sampler.collapsed.moves) if mechanism in WITH_RESPONSE_MODEL else 0
        return sampler.sweep(state._replace(latent=latent), np.full(moves, 0.6), key)[0]

    state, changes = from_prior(rng, prior, mechanism, held)._replace(sigma2=np.ones(LANES)), 0.0
    if mechanism == "outcome":
        delta = rng.uniform(-1, 1, LANES) if held is None else state.delta
        state = state._replace(delta=delta, sigma2=1 - delta**2)
    first = state
    for keys in jax.random.split(jax.random.key(0), (SWEEPS, LANES)):
        latent, responded = from_model(rng, state, mechanism)
        after = jax.device_get(sweep(state, latent, responded, keys))
        assert np.array_equal(np.sign(after.latent), np.sign(latent))
        changes += summaries(after, after.latent, responded) - summaries(state, latent, responded)
        state = after._replace(latent=None)
    moving = changes[:, changes.std(axis=0) > 1e-9]
    assert moving.shape[1] == changes.shape[1] - 2 * (held is not None) - (mechanism != "outcome" or held is not None)
    assert np.abs(moving.mean(axis=0) / moving.std(axis=0) * np.sqrt(LANES)).max() < 3.8
    assert abs(np.corrcoef(np.log(first.tau2[:, 0]), np.log(state.tau2[:, 0]))[0, 1]) < 0.2
