"""The proxy pattern-mixture model's equations.

The parameters are the proxy's coefficients, any raking coefficients, and phi. Its equation only pins it to the model's
value, so a sensitivity curve can hold it elsewhere. A binary outcome has two more: the angle whose tanh is the biserial
correlation, and the offset that makes the nonrespondents' chances average to the model's share.
"""

from abc import abstractmethod
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float

from nmar_jax.core.abilities import Given, HasLaw, Staged
from nmar_jax.core.compile.pytrees import pytree
from nmar_jax.core.distributions import normal
from nmar_jax.core.distributions.families import BERNOULLI
from nmar_jax.core.distributions.laws import Law, Tilted, probit
from nmar_jax.core.distributions.selected import selected
from nmar_jax.core.small_jacobians import through_jacobian
from nmar_jax.core.solvers.descent import Local, Metric, newton_descent
from nmar_jax.core.solvers.newton import find_root
from nmar_jax.core.sums.index_sums import Columns, index_gradient, index_sums, weighted
from nmar_jax.core.sums.terms import Block, is_by_level
from nmar_jax.core.system import Correction, Multiplicity, Problem, RowUse
from nmar_jax.models.parts.outcome import BackTransform, OutcomeBasis
from nmar_jax.models.proxy.nonrespondents import Listed, Moments, Reweighted, density_ratio, raking_loss
from nmar_jax.models.proxy.pattern import Pattern


@pytree
class ProxyArrays:
    """The data of the proxy pattern-mixture model."""

    phi: Array
    basis: OutcomeBasis
    terms: Columns
    """The respondents' terms."""
    values: Array
    """The respondents' standardised left side."""
    nonrespondents: Listed | Moments
    needs_variance: Array
    """Whether the outcome's mean depends on the variance of the left side, which must then be positive."""


class ProxyRows(NamedTuple):
    """The rows that are to be imputed."""

    terms: Block
    auxiliaries: Block | None
    back: BackTransform


class Proxy(NamedTuple):
    """The proxy at some parameters."""

    slopes: Array
    centre: Array
    """With `slopes`, it gives the proxy in the respondents' standard deviations from their mean."""
    respondents: Array
    nonrespondents: Array
    masses: Array
    """The masses of the rows that stand for nonrespondents. They add up to one."""

    def __call__(self, terms: Block) -> Array:
        return terms @ self.slopes - self.centre

    def pattern(self, phi: Array, rho: Array) -> Pattern:
        shift = self.masses @ self.nonrespondents
        return Pattern(phi, rho, shift, self.masses @ (self.nonrespondents - shift) ** 2)


class ProxySystem(HasLaw, Staged):
    """The equations that the normal and the binary proxy share."""

    correction = Correction.NONE
    row_use = RowUse.MERGEABLE
    arrays: ProxyArrays

    def __init__(self, problem: Problem, multiplicity: Multiplicity) -> None:
        super().__init__(problem, multiplicity)
        others, (self.terms,) = self.arrays.nonrespondents, self.arrays.terms.blocks
        self.moments = others if isinstance(others, Moments) else None
        self.width = self.terms.shape[1]
        self.is_wide = (is_by_level(self.arrays),)
        self.free = self.width + (0 if self.moments is None else self.moments.auxiliaries.shape[1])
        self.share = self.responded / self.responded.sum()
        self.outcome_mean = self.share @ self.arrays.values
        self.missing = 1 - self.responded.sum() / (self.sampled.sum() if self.moments is None else self.size)

    @staticmethod
    @abstractmethod
    def loss(index: Array, values: Array) -> Array:
        """Return the loss of the respondents' regression, whose index is the proxy."""

    @abstractmethod
    def correlation(self, params: Float[Array, " p"], proxy: Proxy) -> Array: ...

    @abstractmethod
    def bias_index(self, pattern: Pattern) -> Array: ...

    @abstractmethod
    def given_proxy(self, params: Float[Array, " p"], pattern: Pattern, values: Array, back: BackTransform) -> Law:
        """Return the nonrespondents' law of the outcome, on rows with these values of the proxy."""

    def starts(self) -> Float[Array, "1 q"]:
        return jnp.pad(self.arrays.basis.start[: self.width], (0, self.free - self.width))[None]

    def raking_index(self, params: Array, auxiliaries: Block) -> Array:
        return auxiliaries @ params[self.width : self.free]

    def scores(self, params: Array) -> Float[Array, " q"]:
        def per_unit(indices: tuple[Array, ...], values: Array) -> tuple[Array, ...]:
            return index_gradient(lambda index: self.loss(index, values), *indices)

        (own,) = index_sums(per_unit, (params[: self.width],), self.share, self.arrays.terms, self.arrays.values)
        if self.moments is None:
            return own
        raking, columns = params[self.width : self.free], Columns((self.moments.auxiliaries,), {})
        (means,) = index_sums(lambda index, _: (density_ratio(index[0]),), (raking,), self.share, columns)
        return jnp.append(own, means - self.moments.means(self))

    def objective(self, free: Float[Array, " q"], metric: Metric) -> Local:
        value = weighted(self.share, self.loss(self.terms @ free[: self.width], self.arrays.values)).sum()
        if self.moments is not None:
            value += weighted(self.share, raking_loss(self.raking_index(free, self.moments.auxiliaries))).sum()
            value -= self.moments.means(self) @ free[self.width :]
        return newton_descent(value, self.scores, free)

    def settled(self, local: Local) -> Bool[Array, ""]:
        return jnp.max(jnp.abs(local.step)) < 1e-7

    def proxy(self, params: Array) -> Proxy:
        index = self.terms @ params[: self.width]
        centre = self.share @ index
        spread = jnp.sqrt(self.share @ (index - centre) ** 2)
        slopes = params[: self.width] / spread
        own = (index - centre) / spread
        others = self.arrays.nonrespondents
        if isinstance(others, Listed):
            values = others.terms @ slopes - centre / spread
            masses = self.absent(others.absent)
        else:
            values = own
            masses = weighted(self.share, density_ratio(self.raking_index(params, others.auxiliaries)))
        return Proxy(slopes, centre / spread, own, values, masses / masses.sum())

    def pattern(self, params: Float[Array, " p"], proxy: Proxy) -> Pattern:
        return proxy.pattern(params[self.free], self.correlation(params, proxy))

    def phi_equation(self, pattern: Pattern) -> Array:
        """Return the equation that sets phi to the model's value. It is NaN where the model does not exist."""
        exists = (jnp.abs(pattern.phi - 0.5) < 0.5 + 1e-9) & (self.missing > 0) & jnp.isfinite(pattern.mean)
        exists &= ~self.arrays.needs_variance | (pattern.variance > 0)
        return pattern.phi - self.arrays.phi + jnp.where(exists, 0.0, jnp.nan)

    def reported(self, params: Float[Array, " p"]) -> Float[Array, " reported"]:
        ancillary = through_jacobian(ProxySystem._ancillary, self, params, is_wide=self.is_wide)
        return jnp.append(self.arrays.basis.coefficients(params[: self.width]), ancillary)

    def _ancillary(self, params: Float[Array, " p"]) -> Array:
        pattern = self.pattern(params, self.proxy(params))
        return jnp.stack([*pattern, self.bias_index(pattern)])

    def response_odds(self, params: Float[Array, " p"]) -> Float[Array, " r"]:
        """Return the odds given the auxiliaries alone. A design needs them for nonrespondents that a file omits."""
        odds = super().response_odds(params)
        if self.moments is None:
            return odds
        return odds * density_ratio(self.raking_index(params, self.moments.auxiliaries))

    def law(self, params: Float[Array, " p"], rows: ProxyRows, given: Given) -> Law:
        """Return the nonrespondents' law. For other values of `given`, only the result's `mass` is right, or used."""
        proxy = self.proxy(params)
        law = self.given_proxy(params, self.pattern(params, proxy), proxy(rows.terms), rows.back)
        if rows.auxiliaries is None:
            return law
        ratio = density_ratio(self.raking_index(params, rows.auxiliaries))
        return Reweighted(law, ratio if given == "missing" else jnp.ones_like(ratio))


class NormalProxy(ProxySystem):
    """Andridge and Little (2011), with the index SMUB of Little, West, Boonstra and Hu (2020)."""

    @staticmethod
    def loss(index: Array, values: Array) -> Array:
        return (values - index) ** 2 / 2

    @property
    def outcome_spread(self) -> Array:
        return jnp.sqrt(self.share @ (self.arrays.values - self.outcome_mean) ** 2)

    def correlation(self, params: Float[Array, " p"], proxy: Proxy) -> Array:
        return self.share @ (proxy.respondents * self.arrays.values) / self.outcome_spread

    def completed(self, params: Float[Array, " q"]) -> Float[Array, " p"]:
        params = jnp.append(params, self.arrays.phi)
        return params.at[-1].add(self.phi_equation(self.pattern(params, self.proxy(params))))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        return jnp.append(self.scores(params), self.phi_equation(self.pattern(params, self.proxy(params))))

    def bias_index(self, pattern: Pattern) -> Array:
        return -self.missing * pattern.mean

    def given_proxy(self, params: Float[Array, " p"], pattern: Pattern, values: Array, back: BackTransform) -> Law:
        slope, residual = pattern.line()
        spread = self.outcome_spread
        mean = self.outcome_mean + spread * (pattern.mean + slope * (values - pattern.proxy_shift))
        return selected(mean, spread * residual, back)


class BinaryProxy(ProxySystem):
    """Andridge, West, Little, Boonstra and Alvarado-Leiton (2019), with their index MUBP."""

    @staticmethod
    def loss(index: Array, values: Array) -> Array:
        return -normal.log_cdf((2 * values - 1) * index)

    def correlation(self, params: Float[Array, " p"], proxy: Proxy) -> Array:
        return jnp.tanh(params[-2])

    def biserial_score(self, angle: Array, proxy: Proxy) -> Array:
        """Return the score of the two-step biserial correlation, whose threshold is set by the respondents' share."""
        threshold = ndtri(self.outcome_mean)
        sign = 2 * self.arrays.values - 1
        values = proxy.respondents
        index = threshold * jnp.cosh(angle) + values * jnp.sinh(angle)
        slope = threshold * jnp.tanh(angle) + values
        return -self.share @ (sign * normal.mills(sign * index) * slope)

    def overall_index(self, pattern: Pattern) -> Array:
        """Return the probit of the share of ones among the nonrespondents."""
        return (ndtri(self.outcome_mean) + pattern.mean) / jnp.sqrt(pattern.variance)

    def index(self, params: Float[Array, " p"], pattern: Pattern, values: Array) -> Array:
        """Return the probit of a nonrespondent's chance of a one. If the proxy is normal, the offset is zero."""
        slope, residual = pattern.line()
        centre = (self.overall_index(pattern) + params[-1]) * jnp.sqrt(pattern.variance)
        return (centre + slope * (values - pattern.proxy_shift)) / residual

    def later_equations(self, params: Float[Array, " p"]) -> Float[Array, " 3"]:
        proxy = self.proxy(params)
        pattern = self.pattern(params, proxy)
        index = self.index(params, pattern, proxy.nonrespondents)
        reached = probit(proxy.masses @ normal.cdf(index), proxy.masses @ normal.cdf(-index))
        return jnp.stack(
            [self.phi_equation(pattern), self.biserial_score(params[-2], proxy), reached - self.overall_index(pattern)]
        )

    def completed(self, params: Float[Array, " q"]) -> Float[Array, " p"]:
        proxy = self.proxy(params)
        # For a normal proxy, the probit's own index has the standard deviation sinh(angle).
        guess = jnp.arcsinh(self.share @ (proxy.respondents * (self.terms @ params[: self.width])))
        angle = find_root(lambda at: self.biserial_score(at[0], proxy)[None], guess[None])
        early = jnp.concatenate([params, self.arrays.phi[None], angle.params])
        offset = find_root(lambda at: self.later_equations(jnp.append(early, at))[2:], jnp.zeros(1))
        return jnp.append(early, jnp.where(angle.usable & offset.usable, offset.params, jnp.nan))

    def equations(self, params: Float[Array, " p"]) -> Float[Array, " p"]:
        later = through_jacobian(BinaryProxy.later_equations, self, params, is_wide=self.is_wide)
        return jnp.append(self.scores(params), later)

    def bias_index(self, pattern: Pattern) -> Array:
        return self.missing * (self.outcome_mean - normal.cdf(self.overall_index(pattern)))

    def given_proxy(self, params: Float[Array, " p"], pattern: Pattern, values: Array, back: BackTransform) -> Law:
        index = self.index(params, pattern, values)
        return Tilted(BERNOULLI, normal.log_cdf(index) - normal.log_cdf(-index), jnp.zeros(()), None, 2, back)
